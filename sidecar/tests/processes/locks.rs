//! `/locks`.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use peerfill_e2e::{Call, Endpoint, Reply, eventually};
use serde_json::json;

use crate::support::*;

struct Held {
    token: String,
    fence: u64,
}

fn try_lock(entry: &Endpoint, key: &str, ttl: &str) -> Call {
    entry.post(&format!("/locks/{key}"), json!({"ttl": ttl}))
}

#[track_caller]
fn granted(reply: Reply) -> Held {
    let body = reply.has_status(200).json();
    let held =
        Held { token: body["token"].as_str().unwrap().to_owned(), fence: body["fencing_token"].as_u64().unwrap() };
    assert!(body["acquired"] == true && held.fence < 1 << 53, "{body}");
    held
}

async fn await_lock(entry: &Endpoint, key: &str, ttl: &str) -> Held {
    granted(entry.post(&format!("/locks/{key}"), json!({"ttl": ttl, "retry_count": 5000, "retry_delay": "5ms"})).await)
}

fn extend(entry: &Endpoint, key: &str, token: &str, ttl: &str) -> Call {
    entry.put(&format!("/locks/{key}"), json!({"ttl": ttl}).to_string()).header("X-Lock-Token", token)
}

fn release(entry: &Endpoint, key: &str, token: &str) -> Call {
    entry.delete(&format!("/locks/{key}")).header("X-Lock-Token", token)
}

#[tokio::test]
async fn only_its_token_extends_or_releases_a_lock_and_nothing_else_touches_it() {
    let (ring, _) = ring_of(THREE, "groups: [{name: other}]").await;
    for key in own_and_remote_keys(&ring).await {
        let first = granted(try_lock(&ring["a"], &key, "10m").await);
        assert_eq!(try_lock(&ring["b"], &key, "10m").await.has_status(409).json(), json!({"acquired": false}));
        let other = granted(ring["a"].post(&format!("/groups/other/locks/{key}"), "").await);
        for wrong in [&other.token, &first.fence.to_string(), "no token at all"] {
            extend(&ring["c"], &key, wrong, "1ms").await.has_error(409);
            release(&ring["c"], &key, wrong).await.has_error(409);
        }
        ring["a"].get(&path(&key)).await.has_status(404);
        ring["a"].delete(&path(&key)).await.has_status(204);
        ring["a"].post("/flush", "").await.has_status(204);
        assert_eq!(extend(&ring["c"], &key, &first.token, "1h").await.json(), json!({"extended": true}));
        assert_eq!(stored_keys(&ring["a"]).await, 0);

        assert_eq!(release(&ring["b"], &key, &first.token).await.json(), json!({"released": true}));
        release(&ring["b"], &key, &first.token).await.has_error(409);
        assert!(granted(try_lock(&ring["c"], &key, "1m").await).fence > first.fence);
    }
    ring["a"].get("/groups/%2Flocks/stats").await.has_error(400);
    ring["a"].peer.get("/_cache?group=/locks&key=12345678").await.has_error(400);
}

#[tokio::test]
async fn a_lock_lapses_no_sooner_than_its_last_ttl_and_a_waiter_then_gets_it() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    let first = granted(try_lock(&ring["a"], "k", "1h").await);
    let asked = Instant::now();
    extend(&ring["a"], "k", &first.token, "700ms").await.has_status(200);
    assert!(await_lock(&ring["b"], "k", "1h").await.fence > first.fence);
    assert!(asked.elapsed() >= Duration::from_millis(700));
    extend(&ring["a"], "k", &first.token, "1m").await.has_error(409);

    let asked = Instant::now();
    ring["a"].post("/locks/k", json!({"retry_count": 3, "retry_delay": "100ms"})).await.has_status(409);
    assert!(asked.elapsed() >= Duration::from_millis(300));
    for body in [json!({"ttl": 0}), json!({"ttl": "61m"}), json!({"retry_count": -1}), json!({"retry_count": 40_000})] {
        ring["a"].post("/locks/other", body).await.has_error(400);
    }
    ring["a"].delete("/locks/k").await.has_error(400);
    ring["a"].get("/locks/k").await.has_error(405);
}

#[tokio::test]
async fn memory_pressure_evicts_no_lock_and_no_limit() {
    for eviction in ["s3fifo", "sieve", "lru"] {
        let (ring, _) = heavy_ring_of(&["a"], &format!("memory: 32Mi\neviction: {eviction}")).await;
        let limit = || ring["a"].post("/ratelimit/k", json!({"limit": 1, "window": "1h"}));
        let held = granted(try_lock(&ring["a"], "k", "1h").await);
        limit().await.has_status(200);
        flood(&ring["a"], "k", 0..3000, 20 << 10).await;
        assert!(ring["a"].metric("evictions_total").await > 1000);
        limit().await.has_status(429);
        release(&ring["a"], "k", &held.token).await.has_status(200);
    }
}

#[tokio::test]
async fn after_its_owners_crash_nobody_gets_a_lock_until_its_ttl_is_over() {
    for is_restarted in [false, true] {
        let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
        let [brief, long, unused] = ring["a"].keys_of("c").await;
        granted(try_lock(&ring["a"], &long, "1h").await);
        let asked = Instant::now();
        let first = granted(try_lock(&ring["c"], &brief, "3s").await);
        ring.kill("c");
        match is_restarted {
            true => ring.start("c").await,
            false => ring.publish(&["a", "b"]),
        }
        ring.settle().await;
        granted(try_lock(&ring["a"], &unused, "1h").await);
        assert!(await_lock(&ring["a"], &brief, "1h").await.fence > first.fence);
        assert!(asked.elapsed() >= Duration::from_secs(3));

        // Those who heard of it first hand are gone, one at a time.
        ring.admit(&["d", "e"]).await;
        for name in ["a", "b"] {
            ring.kill(name);
            ring.start(name).await;
            ring.settle().await;
        }
        assert!(try_lock(&ring["d"], &long, "1m").await.has_error(503).text().contains("were lost"));
    }
}

#[tokio::test]
async fn with_two_copies_a_crash_loses_no_lock_and_holds_none_back() {
    let (mut ring, _) = ring_of(THREE, "copies: 2").await;
    let [kept, released] = ring["a"].keys_of("c").await;
    let held = granted(try_lock(&ring["a"], &kept, "1h").await);
    let earlier = granted(try_lock(&ring["a"], &released, "1h").await);
    release(&ring["a"], &released, &earlier.token).await.has_status(200);
    ring.kill("c");
    ring.change_to(&["a", "b"]).await;
    try_lock(&ring["a"], &kept, "1h").await.has_status(409);
    extend(&ring["b"], &kept, &held.token, "1h").await.has_status(200);
    assert!(granted(try_lock(&ring["a"], &released, "1h").await).fence > earlier.fence);
}

#[tokio::test]
async fn a_ring_that_loses_every_member_forgets_its_locks_and_its_tokens_still_rise() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    ring.give_disks(&["a"]);
    ring.form(THREE).await;
    let [key] = ring["a"].keys_of("a").await;
    let first = granted(try_lock(&ring["a"], &key, "1h").await);
    THREE.iter().for_each(|name| ring.kill(name));
    ring.form(THREE).await;
    assert!(granted(try_lock(&ring["b"], &key, "1h").await).fence > first.fence);
}

#[tokio::test]
async fn an_owner_without_a_quorum_grants_nothing() {
    let (mut ring, _) = ring_of(THREE, NO_WAIT).await;
    let [key, other] = ring["a"].keys_of("a").await;
    ring.freeze("b");
    granted(try_lock(&ring["a"], &other, "1h").await);
    ring.freeze("c");
    try_lock(&ring["a"], &key, "1h").await.has_error(503);
}

#[tokio::test]
async fn no_two_holders_overlap_and_tokens_rise_through_a_rolling_restart() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let mut keys = Vec::new();
    for name in THREE {
        keys.extend(ring["a"].keys_of::<2>(name).await);
    }
    let throughout = keys.iter().step_by(2);
    let keys = &keys.iter().skip(1).step_by(2).collect::<Vec<_>>();
    let mut long_held = Vec::new();
    for key in throughout {
        long_held.push((key, granted(try_lock(&ring["a"], key, "1h").await)));
    }
    let turns = &Cell::new(0);
    let state = &RefCell::new([(false, 0); 3]);
    let take_a_turn = |entry: Endpoint| async move {
        let number = turns.replace(turns.get() + 1) % 3;
        let held = await_lock(&entry, keys[number], "1h").await;
        let (was_held, last_fence) = std::mem::replace(&mut state.borrow_mut()[number], (true, held.fence));
        assert!(!was_held && held.fence > last_fence);
        extend(&entry, keys[number], &held.token, "1h").await.has_status(200);
        state.borrow_mut()[number].0 = false;
        release(&entry, keys[number], &held.token).await.has_status(200);
    };
    assert!(through_a_rolling_restart(&mut ring, 8, take_a_turn).await.len() > 50);
    for (key, held) in long_held {
        release(&ring["b"], key, &held.token).await.has_status(200);
    }
}

#[tokio::test]
async fn a_waiter_does_not_hold_up_a_node_that_stops() {
    let (mut ring, _) = ring_of(&["a"], "shutdownGrace: 1h").await;
    granted(try_lock(&ring["a"], "k", "1h").await);
    let waiter = in_background(ring["a"].post("/locks/k", json!({"retry_count": 1, "retry_delay": "30m"})));
    let has_asked = async || ring["a"].metric(r#"lock_requests_total{result="refused"}"#).await == 1;
    eventually("the waiter has asked", has_asked).await;
    ring.terminate("a");
    waiter.await.unwrap().has_error(503);
    ring.expect_clean_exit("a").await;
}
