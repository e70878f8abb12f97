//! Values past their time: revalidated, served while they are refreshed, and served when the origin fails.

use peerfill_e2e::{Answer, Delivery, Gate, eventually, herd};

use crate::support::*;

/// It is stale as it arrives, so no test waits for that.
fn just_stale(value: &'static str) -> Answer {
    Answer::value(value).header("Cache-Control", "max-age=60").header("Age", "60")
}

#[tokio::test]
async fn a_stale_value_is_revalidated_once_and_keeps_its_body_type_and_tags() {
    let (ring, origin) = ring_of(THREE, LOADING).await;
    for (key, validator, condition, value) in [
        ("tagged", "ETag", "If-None-Match", "\"v1\""),
        ("dated", "Last-Modified", "If-Modified-Since", "Thu, 01 Jan 2015 00:00:00 GMT"),
    ] {
        let first = just_stale("v").header(validator, value).header("Content-Type", "a/b").header("Cache-Tag", "t");
        origin.answer(key, first);
        ring["a"].get(&path(key)).await.has_miss("v");
        origin.answer(key, Answer::status(304).header("Cache-Control", "max-age=1000"));
        for (_, reply) in herd(&ring.entries(THREE), &[key], 30).await.unwrap() {
            reply.has_value("v").has_header("Content-Type", "a/b").has_header("X-Tags", "t").has_ttl_near(1000);
        }
        assert_eq!((origin.loads(key), origin.last_request().header(condition)), (2, Some(value)));
    }
}

#[tokio::test]
async fn a_304_that_names_other_bytes_refreshes_nothing() {
    let (ring, origin) = ring_of(&["a"], LOADING).await;
    origin.answer_each(|_| just_stale("old").header("ETag", "\"1\""));
    ring["a"].get("/cache/k").await.has_miss("old");
    origin.answer_each(|asked| {
        asked.header("If-None-Match").map_or(Answer::value("new"), |_| Answer::status(304)).header("ETag", "\"2\"")
    });
    ring["a"].get("/cache/k").await.has_miss("new");
}

#[tokio::test]
async fn while_one_refresh_runs_every_node_serves_the_stale_value_at_once() {
    let (ring, origin) = ring_of(THREE, "groups: [{origin: 'ORIGIN', staleWhileRevalidate: 1h}]").await;
    let gate = Gate::default();
    origin.answer("k", just_stale("old"));
    ring["a"].get("/cache/k").await.has_miss("old");
    origin.answer("k", Answer::value("new").behind(&gate));
    for (_, reply) in herd(&ring.entries(THREE), &["k"], 90).await.unwrap() {
        reply.has_stale("old").has_header("X-TTL", "0");
    }
    gate.open();
    for name in THREE {
        eventually("the new value is served", async || ring[name].get("/cache/k").await.text() == "new").await;
    }
    assert_eq!(origin.loads("k"), 2);
}

#[tokio::test]
async fn a_failed_refresh_never_displaces_the_value() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN', staleWhileRevalidate: 1h}]").await;
    for (key, failure) in [("refused", Answer::status(500)), ("cut", Answer::value("newer").delivered(Delivery::Cut))] {
        origin.answer(key, just_stale("old"));
        ring["a"].get(&path(key)).await.has_miss("old");
        origin.answer(key, failure);
        eventually("a second refresh has followed the first", async || {
            ring["a"].get(&path(key)).await.has_stale("old");
            origin.loads(key) >= 3
        })
        .await;
    }
}

#[tokio::test]
async fn when_the_origin_fails_a_stale_value_is_served_within_its_time_and_not_after_a_delete() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN', staleIfError: 1h, timeout: 1s}]").await;
    let silent = Answer::value("never").behind(&Gate::default());
    for key in own_and_remote_keys(&ring).await {
        origin.answer(&key, just_stale("old"));
        ring["a"].get(&path(&key)).await.has_miss("old");
        for failure in [Answer::status(503), Answer::value(pattern(999_999)).delivered(Delivery::Cut), silent.clone()] {
            origin.answer(&key, failure);
            ring["a"].get(&path(&key)).await.has_stale("old");
        }
        assert_eq!(origin.loads(&key), 4);
        origin.answer(&key, Answer::status(503));
        ring["b"].delete(&path(&key)).await.has_status(204);
        ring["a"].get(&path(&key)).await.has_error(502);
    }
    for (key, rule) in [("strict", "max-age=60, must-revalidate"), ("too-old", "max-age=9, stale-if-error=9")] {
        origin.answer(
            key,
            Answer::value("old").header("Cache-Control", rule).header("Age", "60").header("ETag", "\"1\""),
        );
        ring["a"].get(&path(key)).await.has_miss("old");
        origin.answer(key, Answer::status(503));
        ring["a"].get(&path(key)).await.has_error(502);
    }
}

#[tokio::test]
async fn a_write_wins_over_the_refresh_that_it_overtook() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN', staleWhileRevalidate: 1h}]").await;
    let gate = Gate::default();
    let [key] = ring["a"].keys_of("b").await;
    origin.answer(&key, just_stale("old").header("ETag", "\"1\""));
    ring["a"].get(&path(&key)).await.has_miss("old");
    origin.answer(&key, Answer::status(304).behind(&gate));
    begin_load(&ring["a"], &origin, &key).await.await.unwrap().has_stale("old");
    ring["a"].delete(&path(&key)).await.has_status(204);
    gate.open();
    eventually("the refresh has ended", async || ring["b"].metric("origin_load_seconds_count").await == 2).await;
    ring["a"].head(&path(&key)).await.has_status(404);
}

#[tokio::test]
async fn a_group_whose_refreshes_hang_starves_no_other() {
    let group = |name| format!("{{name: {name}, origin: 'ORIGIN/{name}', staleWhileRevalidate: 1h, refreshQueue: 3}}");
    let (ring, origin) =
        ring_of(&["a"], &format!("refreshPool: 4\ngroups: [{}, {}]", group("slow"), group("quick"))).await;
    let get = |group: &str, key: usize| ring["a"].get(&format!("/groups/{group}/cache/{key}"));
    origin.answer_by(|_| Some(just_stale("old")));
    for key in 0..10 {
        get("slow", key).await.has_miss("old");
    }
    get("quick", 0).await.has_miss("old");
    let never = Gate::default();
    origin.answer_by(move |key| key.starts_with(b"slow").then(|| Answer::value("new").behind(&never)));
    origin.answer("quick/0", Answer::value("new"));
    for key in 0..10 {
        get("slow", key).await.has_stale("old");
    }
    // Two run, three wait, and the rest find the queue full.
    assert_eq!(ring["a"].metric("skipped_refreshes_total").await, 5);
    eventually("the other group is refreshed", async || get("quick", 0).await.text() == "new").await;
    assert_eq!(ring["a"].metric("refreshes_total").await, 3);
}
