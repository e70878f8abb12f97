//! Requests that go to the origin uncached, and what they purge.

use http::Method;
use peerfill_e2e::{Gate, eventually};

use super::*;

#[tokio::test]
async fn another_method_passes_with_its_body_and_purges_what_it_names_unless_it_fails() {
    let (ring, origin) = proxies_of(THREE, LOADING).await;
    let elsewhere = format!("{}/by-url", origin.url());
    origin.answer_each(move |asked| match (&asked.method, asked.header("X-Status")) {
        (&Method::GET, _) => fresh("v"),
        (_, Some(status)) => Answer::status(status.parse().unwrap()),
        _ => Answer::value(asked.body.clone()).header("Location", "by-path").header("Content-Location", &elsewhere),
    });
    let body = pattern(3_000_000);
    let stored = async || {
        let mut stored = Vec::new();
        for target in ["/k?q", "/by-path", "/by-url", "/k"] {
            stored.push(ring["b"].proxy.get(target).await.header("X-Cache") == Some("HIT"));
        }
        stored
    };
    stored().await;
    for method in ["POST", "PUT", "PATCH", "DELETE", "M-SEARCH"] {
        let call = || ring["a"].proxy.call(method.parse().unwrap(), "/k?q");
        call().header("X-Status", "409").await.has_status(409);
        assert_eq!(stored().await, [true; 4]);
        assert_status_has(&call().body(body.clone()).await.has_miss(&body), "fwd=method; fwd-status=200");
        assert_eq!(origin.last_request().method, method);
        assert_eq!(stored().await, [false, false, false, true]);
    }
    let preflight = ring["a"].proxy.call(Method::OPTIONS, "/k?q").header("Access-Control-Request-Method", "PUT");
    preflight.await.has_status(200);
    assert_eq!(stored().await, [true; 4]);
}

#[tokio::test]
async fn a_body_is_framed_afresh_and_a_get_with_one_is_not_cached() {
    let (ring, origin) = proxies_of(&["a"], LOADING).await;
    origin.answer_each(|_| fresh("v"));
    for framing in [
        "Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n",
        "Connection: content-length\r\nContent-Length: 4\r\n\r\nbody",
    ] {
        for method in ["GET", "POST"] {
            let status = ring["a"].proxy.status_of_raw(format!("{method} /k HTTP/1.1\r\nHost: x\r\n{framing}")).await;
            assert_eq!((status.unwrap(), &*origin.last_request().body), (200, &b"body"[..]), "{method} {framing}");
            ring["a"].proxy.get("/k").header("Cache-Control", "only-if-cached").await.has_error(504);
        }
    }
}

#[tokio::test]
async fn a_long_target_a_cold_head_and_a_distant_range_of_an_unstored_reply_go_to_the_origin() {
    let (ring, origin) = proxies_of(&["a"], &format!("{LOADING}maxValueSize: 1Mi")).await;
    let large = pattern(4 << 20);
    origin.answer_each(move |asked| match (asked.target.as_str(), asked.header("Range")) {
        ("/large", Some(_)) => Answer::status(206),
        ("/large", None) => Answer::value(large.clone()).header("Cache-Control", "max-age=1000"),
        _ => fresh("v"),
    });
    let proxy = &ring["a"].proxy;
    assert_status_has(&proxy.get(&format!("/{}", "k".repeat(2000))).await.has_miss("v"), "fwd=bypass");
    assert_status_has(&proxy.head("/k").await.has_header("Content-Length", "1"), "fwd=bypass");
    assert_status_has(&proxy.get("/large").header("Range", "bytes=3000000-").await.has_status(206), "fwd=bypass");
    assert_eq!(proxy.get("/large").header("Range", "bytes=4-7").await.has_status(206).body, &[1, 0, 0, 0][..]);
}

#[tokio::test]
async fn a_change_purges_even_if_its_caller_leaves() {
    let (ring, origin) = proxies_of(&["a", "b"], LOADING).await;
    let gate = Gate::default();
    origin.answer("k", fresh("old"));
    ring["a"].proxy.get("/k").await.has_miss("old");
    origin.answer("k", fresh("new").behind(&gate).after(std::time::Duration::from_millis(200)));
    let caller = ring["a"].proxy.open("POST /k HTTP/1.1\r\nHost: x\r\n\r\n").await.unwrap();
    eventually("the origin has the change", async || origin.loads("k") == 2).await;
    drop(caller);
    gate.open();
    eventually("the old reply is gone", async || ring["b"].proxy.get("/k").await.text() == "new").await;
}

/// A target of `c`'s, whose stored reply the origin has since changed.
async fn outdated_target(ring: &TestRing, origin: &Origin) -> String {
    let mut targets = (0..).map(|number| format!("/{number}"));
    let mut target = String::new();
    while target.is_empty() || ring["a"].owner_of(&target).await != "c" {
        target = targets.next().unwrap();
    }
    origin.answer_each(|_| fresh("old"));
    ring["a"].proxy.get(&target).await.has_miss("old");
    origin.answer_each(|_| fresh("new"));
    target
}

#[tokio::test]
async fn a_purge_waits_for_its_owners_return() {
    let (mut ring, origin) = proxies_of(THREE, "groups: [{origin: 'ORIGIN', writeWait: 1h}]").await;
    let target = outdated_target(&ring, &origin).await;
    ring.freeze("c");
    wait_until_missed(&ring, &["a"], "c").await;
    let caller = in_background(ring["a"].proxy.put(&target, ""));
    wait_for_metric(&ring["a"], "waiting_writes", 1).await;
    ring.thaw("c");
    let reply = caller.await.unwrap().has_status(200);
    assert!(!reply.header("Cache-Status").unwrap().contains("purge-pending"), "{reply:?}");
    ring["c"].proxy.get(&target).await.has_value("new");
}

#[tokio::test]
async fn a_purge_that_the_ring_cannot_take_is_said_to_be_pending_and_is_made_later() {
    let (mut ring, origin) = proxies_of(THREE, "groups: [{origin: 'ORIGIN', writeWait: 0s}]").await;
    let target = outdated_target(&ring, &origin).await;
    ring.freeze("c");
    assert_status_has(&ring["a"].proxy.put(&target, "").await.has_status(200), "detail=purge-pending");
    assert_eq!(ring["a"].metric("pending_invalidations").await, 1);
    ring["b"].proxy.get(&target).await.has_value("new");
    ring.thaw("c");
    ring.settle().await;
    ring["c"].proxy.get(&target).await.has_value("new");
    eventually("the new reply is stored", async || {
        let reply = ring["c"].proxy.get(&target).await;
        reply.text() == "new" && reply.header("X-Cache") == Some("HIT")
    })
    .await;
}
