//! What is stored, and whom it answers.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use httpdate::fmt_http_date;
use peerfill_e2e::{Gate, eventually};

use super::*;

const LONG_AGO: &str = "Thu, 01 Jan 2015 00:00:00 GMT";

#[tokio::test]
async fn a_reply_is_loaded_once_for_the_ring_and_keeps_its_status_headers_and_age() {
    let (ring, origin) = proxies_of(THREE, "groups: [{origin: 'ORIGIN/unused/{key}'}]").await;
    let moved = Answer::status(301).header("Cache-Control", "max-age=1000").header("Age", "100");
    let headers = [("Location", "/b"), ("Link", "<1>"), ("Link", "<2>"), ("Connection", "x-hop"), ("X-Hop", "1")];
    origin.answer_each(move |_| headers.iter().fold(moved.clone(), |answer, (name, value)| answer.header(name, value)));
    let target = "/a//../%2f?b=%20&a";

    let first = ring["a"].proxy.get(target).await.has_header("X-Cache", "MISS");
    assert_status_has(&first, "fwd=uri-miss; fwd-status=301; ttl=900; stored");
    assert_eq!(
        (origin.last_request().target.as_str(), origin.last_request().header("Via")),
        (target, Some("1.1 peerfill"))
    );
    for name in THREE {
        let reply = ring[name]
            .proxy
            .get(target)
            .await
            .has_status(301)
            .has_header("Location", "/b")
            .has_header("X-Cache", "HIT");
        assert_status_has(&reply, "hit; ttl=");
        assert!((100..130).contains(&reply.header("Age").unwrap().parse::<u64>().unwrap()), "{reply:?}");
        assert_eq!((reply.headers.get_all("Link").iter().count(), reply.header("X-Hop")), (2, None));
        assert_eq!(reply.header("Date"), first.header("Date"));
    }
    assert_eq!(origin.total_loads(), 1);
    ring["a"].proxy.get("/a//../%2f?a&b=%20").await.has_header("X-Cache", "MISS");
}

#[tokio::test]
async fn without_freshness_a_reply_is_stored_only_by_the_heuristic_or_the_groups_ttl() {
    let an_hour_ago = fmt_http_date(SystemTime::now() - Duration::from_secs(3600));
    for (settings, bare) in [(LOADING, "MISS"), ("groups: [{origin: 'ORIGIN', ttl: 1h}]", "HIT")] {
        let (ring, origin) = proxies_of(&["a", "b"], settings).await;
        for (key, answer, second) in [
            ("bare", Answer::value("v"), bare),
            ("dated", Answer::value("v").header("Last-Modified", &an_hour_ago), "HIT"),
            ("failed", Answer::status(500), "MISS"),
            (
                "for-cdn",
                Answer::value("v").header("Cache-Control", "no-store").header("CDN-Cache-Control", "max-age=99"),
                "HIT",
            ),
            ("not-for-cdn", fresh("v").header("CDN-Cache-Control", "no-store"), "MISS"),
        ] {
            origin.answer(key, answer);
            ring["a"].proxy.get(&format!("/{key}")).await.has_header("X-Cache", "MISS");
            ring["b"].proxy.get(&format!("/{key}")).await.has_header("X-Cache", second);
        }
    }
}

#[tokio::test]
async fn a_herd_makes_one_load_for_each_variant_and_a_purge_drops_them_all() {
    let (ring, origin) = proxies_of(THREE, LOADING).await;
    origin.answer_each(|asked| {
        let language = asked.header("Accept-Language").unwrap_or_default();
        let answer = fresh(language).header("Vary", "Accept-Language").after(Duration::from_millis(200));
        answer.header("Cache-Tag", &format!("page {language}"))
    });
    let languages = ["de", "en", "fr", "it"];
    let purges = [ring["a"].delete("/cache//page"), ring["b"].delete("/tags/en"), ring["c"].proxy.put("/page", "")];
    let read_all = async || {
        let ask = |caller: usize| (languages[caller % 4], &ring[THREE[caller % 3]].proxy);
        let before = origin.total_loads();
        let read = async |(language, proxy): (&str, &peerfill_e2e::Endpoint)| {
            proxy.get("/page").header("Accept-Language", language).await.has_value(language);
        };
        join_all((0..36).map(ask).map(read)).await;
        origin.total_loads() - before
    };
    assert_eq!([read_all().await, read_all().await], [4, 0]);
    for purge in purges {
        assert!(purge.await.status < 300);
        assert_eq!([read_all().await, read_all().await], [4, 0]);
    }
    assert_status_has(&ring["a"].proxy.get("/page").await, "fwd=vary-miss");
}

#[tokio::test]
async fn conditions_and_ranges_are_answered_here_from_the_whole_reply() {
    let (ring, origin) = proxies_of(&["a", "b"], LOADING).await;
    origin.answer_each(|_| fresh("0123456789").header("ETag", "\"1\"").header("Last-Modified", LONG_AGO));
    let range = ("Range", "bytes=2-4");
    let earlier = "Wed, 31 Dec 2014 00:00:00 GMT";
    let cases: [(&[_], _, _); 8] = [
        (&[("If-None-Match", "\"0\", W/\"1\"")], 304, ""),
        (&[("If-None-Match", "\"0\""), ("If-Modified-Since", LONG_AGO)], 200, "0123456789"),
        (&[("If-Modified-Since", LONG_AGO)], 304, ""),
        (&[("If-Modified-Since", earlier)], 200, "0123456789"),
        (&[range], 206, "234"),
        (&[range, ("If-Range", "\"1\"")], 206, "234"),
        (&[range, ("If-Range", LONG_AGO)], 206, "234"),
        (&[range, ("If-Range", "\"0\"")], 200, "0123456789"),
    ];
    for (number, (headers, status, body)) in cases.into_iter().enumerate() {
        for (name, x_cache) in [("a", "MISS"), ("b", "HIT")] {
            let call =
                headers.iter().fold(ring[name].proxy.get(&format!("/{number}")), |call, it| call.header(it.0, it.1));
            let reply = call.await.has_status(status).has_header("X-Cache", x_cache).has_header("ETag", "\"1\"");
            assert_eq!(reply.text(), body, "{headers:?}");
            assert!(headers.iter().all(|(name, _)| origin.last_request().header(name).is_none()));
        }
    }
    ring["a"].proxy.get("/0").header("Range", "bytes=10-").await.has_status(416);
    ring["a"].proxy.head("/0").await.has_header("Content-Length", "10").has_header("X-Cache", "HIT");
}

#[tokio::test]
async fn a_304_refreshes_the_stored_headers_and_a_request_may_ask_for_one() {
    let (ring, origin) = proxies_of(&["a", "b"], LOADING).await;
    origin.answer_each(|asked| match asked.header("If-None-Match") {
        Some("\"1\"") => Answer::status(304).header("Cache-Control", "max-age=1000").header("X-Round", "2"),
        _ => Answer::value("v").header("Cache-Control", "no-cache").header("ETag", "\"1\"").header("X-Round", "1"),
    });
    let get = |rule| ring["a"].proxy.get("/k").header("Cache-Control", rule);
    get("only-if-cached").await.has_error(504);
    get("").await.has_miss("v").has_header("X-Round", "1");
    assert_status_has(&get("").await.has_value("v").has_header("X-Round", "2"), "fwd=stale; fwd-status=304");
    for rule in ["only-if-cached", "max-age=500", "min-fresh=500"] {
        get(rule).await.has_hit("v").has_header("X-Round", "2");
    }
    for rule in ["no-cache", "max-age=0", "min-fresh=2000"] {
        assert_status_has(&get(rule).await.has_value("v"), "fwd=request; fwd-status=304");
    }
}

#[tokio::test]
async fn a_stale_reply_is_served_only_as_its_origin_allows() {
    let (ring, origin) = proxies_of(&["a", "b"], LOADING).await;
    for (key, status) in [("stale-while-revalidate=999", 200), ("stale-if-error=999", 200), ("public", 503)] {
        let get = || ring["a"].proxy.get(&format!("/{key}"));
        origin.answer(key, fresh("old").header("Cache-Control", key).header("Age", "1000").header("ETag", "\"1\""));
        get().await.has_miss("old");
        origin.answer(key, Answer::status(503));
        get().await.has_status(status).has_header("X-Cache", if status == 200 { "STALE" } else { "MISS" });
        get().header("Cache-Control", "max-stale").await.has_stale("old");
        origin.answer(key, fresh("new"));
        eventually("the new reply is served", async || get().await.text() == "new").await;
    }
}

#[tokio::test]
async fn replies_stream_and_stay_warm_through_a_restart() {
    let (mut ring, origin) = proxies_of(THREE, LOADING).await;
    let value = pattern(600_000);
    let gate = Gate::default();
    let answer = Answer::value(value.clone()).header("Cache-Control", "max-age=1000").header("Vary", "X-Kind");
    let answer = answer.pausing_at(&gate);
    origin.answer_each(move |_| answer.clone());
    let proxy = ring["a"].proxy.clone();
    let mut arrivals = Vec::new();
    let calls =
        || (0..24).map(|number| proxy.get(&format!("/{}", number / 2)).header("X-Kind", ["x", "y"][number % 2]));
    for call in calls() {
        let mut arrival = call.begin().await.unwrap();
        assert_eq!(arrival.first(300_000).await.unwrap().len(), 300_000);
        arrivals.push(arrival);
    }
    gate.open();
    for arrival in arrivals {
        arrival.finish().await.unwrap().has_miss(&value);
    }
    ring.restart_warm("b").await;
    ring.restart_warm("c").await;
    for call in calls() {
        call.await.has_hit(&value);
    }
}

#[tokio::test]
async fn near_copies_go_with_a_reload_and_with_a_tag_that_a_later_variant_brought() {
    let (ring, origin) = proxies_of(THREE, LOADING).await;
    let answer = |value: &'static str| {
        origin.answer_each(move |asked| {
            fresh(value).header("Vary", "X-Kind").header("Cache-Tag", asked.header("X-Kind").unwrap_or("none"))
        })
    };
    let owner = &ring[&ring["a"].owner_of("/k").await];
    let all_return = async |value| {
        let near_hits = async || join_all(THREE.iter().map(|name| ring[name].metric("near_hits_total"))).await;
        let before = near_hits().await;
        eventually("both of the others have near copies", async || {
            for name in THREE {
                ring[name].proxy.get("/k").await.has_value(value);
            }
            near_hits().await.iter().zip(&before).filter(|(now, before)| now > before).count() == 2
        })
        .await;
    };
    answer("first");
    all_return("first").await;
    answer("reloaded");
    owner.proxy.get("/k").header("Cache-Control", "no-cache").await.has_miss("reloaded");
    all_return("reloaded").await;
    owner.proxy.get("/k").header("X-Kind", "later").await.has_miss("reloaded");
    answer("purged");
    owner.delete("/tags/later").await.has_status(204);
    all_return("purged").await;
}

#[tokio::test]
async fn one_callers_cookie_or_error_and_a_slow_origin_leave_single_flight_on() {
    let (ring, origin) = proxies_of(THREE, "groups: [{origin: 'ORIGIN', ttl: 1s}]").await;
    let slow = Answer::value("v").after(Duration::from_millis(1500));
    for (key, first, header) in [
        ("cookie", Answer::value("v"), "Cookie"),
        ("limited", Answer::status(429), "X-Other"),
        ("absent", Answer::status(404).header("Cache-Control", "no-store"), "X-Other"),
    ] {
        let get = |caller: usize| ring[THREE[caller % 3]].proxy.get(&format!("/{key}"));
        origin.answer(key, first);
        get(0).header(header, "a=1").await.has_header("X-Cache", "MISS");
        origin.answer(key, slow.clone());
        for reply in join_all((0..12).map(|caller| get(caller).into_future())).await {
            reply.has_value("v");
        }
        assert_eq!(origin.loads(key), 2, "{key}");
    }
}

#[tokio::test]
async fn a_late_caller_joins_a_stream_only_if_the_store_would_serve_it_that_reply() {
    let (ring, origin) = proxies_of(&["a"], LOADING).await;
    origin.answer("k", fresh("old").pausing_at(&Gate::default()));
    let _first = ring["a"].proxy.get("/k").begin().await.unwrap();
    origin.answer("k", fresh("new"));
    assert_status_has(&ring["a"].proxy.get("/k").begin().await.unwrap().head, "collapsed");
    ring["a"].proxy.get("/k").header("Cache-Control", "no-cache").await.has_miss("new");
}
