//! What each policy keeps when memory is full.

use peerfill_e2e::{Answer, Endpoint, Origin};

use crate::support::*;

const VALUE: usize = 16 << 10;
/// This many values are the size of the whole `memory` below.
const FULL: usize = 2048;
const HOT: usize = 50;

async fn node_with(eviction: &str) -> (TestRing, Origin) {
    heavy_ring_of(&["a"], &format!("{LOADING}memory: 32Mi\neviction: {eviction}")).await
}

fn keys(prefix: &str, numbers: impl Iterator<Item = usize>) -> impl Iterator<Item = String> {
    numbers.map(move |n| format!("{prefix}-{n}"))
}

async fn read_hot_keys(node: &Endpoint) {
    for key in keys("hot", 0..HOT) {
        node.get(&path(&key)).await.has_header("X-Cache", "HIT");
    }
}

#[tokio::test]
async fn every_policy_keeps_what_is_in_use_and_drops_the_oldest_of_the_rest() {
    for policy in ["s3fifo", "sieve", "lru"] {
        let (ring, _) = node_with(policy).await;
        flood(&ring["a"], "hot", 0..HOT, VALUE).await;
        for first in (0..2 * FULL).step_by(256) {
            read_hot_keys(&ring["a"]).await;
            flood(&ring["a"], "cold", first..first + 256, VALUE).await;
        }
        assert_eq!(count_present(&ring["a"], keys("cold", 0..50)).await, 0, "{policy}");
        assert_eq!(count_present(&ring["a"], keys("cold", 2 * FULL - 20..2 * FULL)).await, 20, "{policy}");
    }
}

#[tokio::test]
async fn a_scan_flushes_hot_keys_under_lru_alone() {
    for (policy, survivors) in [("s3fifo", HOT), ("sieve", HOT), ("lru", 0)] {
        let (ring, _) = node_with(policy).await;
        flood(&ring["a"], "hot", 0..HOT, VALUE).await;
        for _ in 0..3 {
            read_hot_keys(&ring["a"]).await;
        }
        flood(&ring["a"], "scan", 0..2 * FULL, VALUE).await;
        assert_eq!(count_present(&ring["a"], keys("hot", 0..HOT)).await, survivors, "{policy}");
    }
}

#[tokio::test]
async fn s3fifo_alone_protects_a_key_that_returns_soon_after_its_eviction() {
    // Evicted keys are remembered in a table where one may overwrite another, which costs about a fifth of these.
    for (policy, expected) in [("s3fifo", HOT / 3..=HOT), ("sieve", 0..=0)] {
        let (ring, _) = node_with(policy).await;
        flood(&ring["a"], "early", 0..FULL, VALUE).await;
        let evicted = FULL - stored_keys(&ring["a"]).await as usize;
        let returning = evicted - 200..evicted - 200 + HOT;
        flood(&ring["a"], "early", returning.clone(), VALUE).await;
        flood(&ring["a"], "scan", 0..2 * FULL, VALUE).await;
        let survivors = count_present(&ring["a"], keys("early", returning)).await;
        assert!(expected.contains(&survivors), "{policy} kept {survivors}");
    }
}

#[tokio::test]
async fn without_eviction_a_write_that_does_not_fit_gets_507_and_nothing_is_lost() {
    let (ring, origin) = node_with("none").await;
    let a = &ring["a"];
    let mut stored = Vec::new();
    let write = |key: &str| a.put(&path(key), vec![b'v'; VALUE]);
    for key in keys("k", 0..FULL) {
        let reply = write(&key).await;
        if reply.status == 204 {
            stored.push(key);
        } else {
            reply.has_error(507);
        }
    }
    assert!((FULL / 4..FULL).contains(&stored.len()), "{} of {FULL} were stored", stored.len());

    origin.answer("loaded", Answer::value(vec![b'l'; 4 * VALUE]));
    a.get("/cache/loaded").await.has_miss(vec![b'l'; 4 * VALUE]);
    assert_eq!(count_present(a, &stored).await, stored.len());

    for key in &stored[..200] {
        a.delete(&path(key)).await.has_status(204);
    }
    write(&stored[0]).await.has_status(204);
}
