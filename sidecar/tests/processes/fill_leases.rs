//! Get-or-set: one caller computes a missing value, and the others wait for it.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use peerfill_e2e::{Call, Endpoint, Reply};
use tokio::task::JoinHandle;

use crate::support::*;

fn ask(entry: &Endpoint, key: &str, time: &str) -> Call {
    entry.get(&path(key)).header("X-Lease", time)
}

fn fill(entry: &Endpoint, key: &str, token: &str) -> Call {
    entry.put(&path(key), "computed").header("X-Lease-Token", token)
}

#[track_caller]
fn token_in(reply: Reply) -> String {
    reply.has_error(404).header("X-Lease-Token").expect("the 404 has a token").to_owned()
}

/// Callers on every node.
fn callers(ring: &TestRing, key: &str, count: usize) -> FuturesUnordered<JoinHandle<Reply>> {
    ring.entries(THREE).iter().cycle().take(count).map(|entry| in_background(ask(entry, key, "1h"))).collect()
}

async fn assert_all_get_the_value(mut waiting: FuturesUnordered<JoinHandle<Reply>>) {
    while let Some(reply) = waiting.next().await {
        reply.unwrap().has_value("computed");
    }
}

#[tokio::test]
async fn one_caller_in_the_cluster_computes_and_the_origin_is_never_asked() {
    let (ring, origin) = ring_of(THREE, LOADING).await;
    let mut waiting = callers(&ring, "k", 60);
    let token = token_in(waiting.next().await.unwrap().unwrap());
    // Longer than an owner keeps a waiter at a time.
    tokio::time::sleep(Duration::from_millis(1500)).await;
    ring["a"].head("/cache/k").await.has_status(404);
    assert_eq!(stored_keys(&ring["a"]).await, 0);
    fill(&ring["b"], "k", &token).header("X-TTL", "500").await.has_status(204);
    assert_all_get_the_value(waiting).await;
    ask(&ring["c"], "k", "10s").await.has_hit("computed").has_ttl_near(500);
    fill(&ring["b"], "k", &token).await.has_error(409);
    assert_eq!(origin.total_loads(), 0);
}

#[tokio::test]
async fn a_lapsed_lease_passes_to_one_waiter() {
    let (ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let lapsing = token_in(ask(&ring["a"], "k", "300ms").await);
    let mut waiting = callers(&ring, "k", 12);
    let next = token_in(waiting.next().await.unwrap().unwrap());
    fill(&ring["a"], "k", &lapsing).await.has_error(409);
    fill(&ring["a"], "k", &next).await.has_status(204);
    assert_all_get_the_value(waiting).await;
}

#[tokio::test]
async fn a_delete_a_write_or_a_purge_of_its_tag_voids_the_lease() {
    let (ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let entry = &ring["b"];
    for (key, change) in [
        ("deleted", entry.delete("/cache/deleted")),
        ("written", entry.put("/cache/written", "v")),
        ("tagged", entry.delete("/tags/t")),
    ] {
        let token = token_in(ask(&ring["a"], key, "1h").await);
        change.await.has_status(204);
        fill(&ring["c"], key, &token).header("X-Tags", "t").await.has_error(409);
        assert_ne!(ring["a"].get(&path(key)).await.text(), "computed");
    }
    let token = token_in(ask(&ring["a"], "other", "1h").await);
    entry.delete("/tags/t").await.has_status(204);
    fill(&ring["c"], "other", &token).header("X-Tags", "u").await.has_status(204);
}

#[tokio::test]
async fn a_lease_and_its_waiters_move_with_the_slot() {
    let (mut ring, _) = ring_of(&["a", "b", "c", "d"], NO_ORIGIN).await;
    let [key, unawaited] = ring["a"].keys_of("d").await;
    let other_token = token_in(ask(&ring["a"], &unawaited, "1h").await);
    let token = token_in(ask(&ring["a"], &key, "1h").await);
    let waiting = callers(&ring, &key, 9);
    ring.restart_warm("d").await;
    fill(&ring["a"], &unawaited, &other_token).await.has_status(204);
    fill(&ring["a"], &key, &token).await.has_status(204);
    assert_all_get_the_value(waiting).await;
}

#[tokio::test]
async fn a_lease_is_for_a_while_and_a_token_must_be_one() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring["a"].put("/cache/present", "v").await.has_status(204);
    for time in ["0", "61m", "soon", ""] {
        ask(&ring["a"], "present", time).await.has_error(400);
    }
    token_in(ask(&ring["a"], "k", "1h").await);
    for token in ["", "guess", "0"] {
        fill(&ring["a"], "k", token).await.has_error(409);
    }
}
