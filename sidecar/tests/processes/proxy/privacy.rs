//! Nothing crosses between users.

use std::time::Duration;

use futures_util::future::join_all;
use peerfill_e2e::Asked;

use super::*;

fn user_of(asked: &Asked) -> &str {
    asked.header("Authorization").or(asked.header("Cookie")).or(asked.header("X-User")).unwrap_or("nobody")
}

#[tokio::test]
async fn no_user_gets_anothers_reply_from_the_store_or_from_a_shared_flight() {
    let (ring, origin) = proxies_of(THREE, "groups: [{origin: 'ORIGIN', ttl: 1h, staleWhileRevalidate: 1h}]").await;
    origin.answer_each(|asked| {
        let user = user_of(asked);
        let plain = Answer::value(user_of(asked).to_owned());
        let answer = match asked.target.as_str() {
            "/authorized" => fresh(user).header("Cache-Control", "public"),
            "/sets-cookie" => fresh(user).header("Set-Cookie", user),
            "/private" => fresh(user).header("Cache-Control", "private"),
            "/varies" => fresh(user).header("Vary", "Cookie"),
            "/varies-by-all" => fresh(user).header("Vary", "*"),
            "/no-cache" => {
                plain.header("Cache-Control", "no-cache").header("Last-Modified", "Thu, 01 Jan 2015 00:00:00 GMT")
            }
            _ => plain,
        };
        answer.after(Duration::from_millis(100))
    });
    for (target, header) in [
        ("/authorized", "Authorization"),
        ("/sets-cookie", "X-User"),
        ("/private", "X-User"),
        ("/varies", "Cookie"),
        ("/varies-by-all", "X-User"),
        ("/no-cache", "Cookie"),
        ("/says-nothing", "Cookie"),
    ] {
        let read = async |number: usize| {
            let user = format!("user={number}");
            let reply = ring[THREE[number % 3]].proxy.get(target).header(header, &user).await.has_value(&user);
            assert_eq!(reply.header("Set-Cookie"), (target == "/sets-cookie").then_some(&*user));
        };
        join_all((0..12).map(read)).await;
        read(12).await;
        ring["a"].proxy.get(target).await.has_value("nobody");
    }
}

#[tokio::test]
async fn a_cookie_that_comes_with_a_304_or_an_error_goes_to_its_own_caller_alone() {
    let (ring, origin) = proxies_of(THREE, LOADING).await;
    origin.answer_each(|_| fresh("v").header("ETag", "\"1\"").header("Age", "1000"));
    ring["a"].proxy.get("/304").await.has_miss("v");
    origin.answer_each(|asked| {
        let answer = Answer::status(asked.target[1..].parse().unwrap()).header("Cache-Control", "max-age=1000");
        answer.header("Set-Cookie", user_of(asked)).after(Duration::from_millis(200))
    });
    for target in ["/304", "/503"] {
        let read = async |number: usize| {
            let user = number.to_string();
            let proxy = &ring[THREE[number % 3]].proxy;
            let reply = proxy.get(target).header("X-User", &user).await;
            assert!(reply.header("Set-Cookie").is_none_or(|cookie| cookie == user), "{user}: {reply:?}");
            reply.header("Set-Cookie").is_some()
        };
        assert!(join_all((0..9).map(read)).await.contains(&true));
        assert!(read(9).await);
    }
}

#[tokio::test]
async fn no_host_in_a_request_steers_the_connection_or_reaches_a_shared_load() {
    let (ring, origin) = proxies_of(&["a"], LOADING).await;
    let other = Origin::start(([127, 0, 0, 1], 0).into()).await.unwrap();
    let host = other.address();
    let own = origin.address().to_string();
    for method in ["GET", "POST"] {
        for target in ["/k".to_owned(), format!("http://{host}/k"), format!("//{host}/k"), format!("/@{host}")] {
            let request = format!("{method} {target} HTTP/1.1\r\nHost: {host}\r\n\r\n");
            assert_eq!(ring["a"].proxy.status_of_raw(request).await.unwrap(), 200);
            assert_eq!(origin.last_request().header("Host"), Some(&*own));
        }
    }
    for (request, status) in [(format!("CONNECT {host}"), 501), (format!("GET {host}"), 400), ("OPTIONS *".into(), 400)]
    {
        let answered = ring["a"].proxy.status_of_raw(format!("{request} HTTP/1.1\r\nHost: {host}\r\n\r\n")).await;
        assert_eq!(answered.unwrap(), status, "{request}");
    }
    assert_eq!((origin.total_loads(), other.total_loads()), (8, 0));

    for name in [
        "X-Forwarded-Host",
        "X_Forwarded_Host",
        "X-Forwarded-Proto",
        "Forwarded",
        "X-Original-URL",
        "Proxy-Authorization",
    ] {
        ring["a"].proxy.get("/k").header(name, "other").header("X-Kept", name).await.has_status(200);
        assert_eq!([name, "X-Kept"].map(|name| origin.last_request().header(name).is_some()), [false, true], "{name}");
    }
}
