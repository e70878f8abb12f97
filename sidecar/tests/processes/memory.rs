//! The process's peak resident memory, as the kernel counts it, stays under `memory`.

use futures_util::future::join_all;
use peerfill_e2e::{Answer, Dataset, Node, Origin, herd};

use crate::support::*;

const MEMORY: usize = 64 << 20;

async fn ring_at_64_mib(members: &[&str]) -> (TestRing, Origin) {
    heavy_ring_of(members, &format!("{LOADING}memory: 64Mi")).await
}

#[track_caller]
fn assert_bounded(node: &Node, after: &str) {
    let peak = node.process.peak_memory().unwrap();
    assert!(peak <= MEMORY as u64, "after {after}, the peak is {:.1} MiB", peak as f64 / f64::from(1 << 20));
}

/// Writes `total` bytes of values over four connections.
async fn overfill(node: &Node, prefix: &str, value_size: usize, total: usize) -> usize {
    let each = total / value_size / 4;
    join_all((0..4).map(|part| flood(node, prefix, part * each..(part + 1) * each, value_size))).await;
    4 * each
}

async fn assert_half_holds_data(node: &Node, after: &str) {
    let bytes = node.get("/stats").await.json()["bytes"].as_u64().unwrap();
    assert!(bytes >= MEMORY as u64 / 2, "after {after}, keys and values take only {bytes} bytes");
}

#[tokio::test]
async fn half_of_memory_holds_values_of_any_size_from_1_kib() {
    for size in [1 << 10, 33 << 10, 1 << 20] {
        let (ring, _) = ring_at_64_mib(&["a"]).await;
        overfill(&ring["a"], "k", size, MEMORY * 3 / 2).await;
        assert_bounded(&ring["a"], &format!("values of {size} bytes"));
        // Counted here, so that the node's own idea of a byte is not trusted.
        let held = stored_keys(&ring["a"]).await as usize * ("k-10000".len() + size);
        assert!(held >= MEMORY / 2, "values of {size} bytes take only {held}");
    }
}

#[tokio::test]
async fn small_values_stay_within_memory() {
    let (ring, _) = ring_at_64_mib(&["a"]).await;
    let written = overfill(&ring["a"], "k", 128, MEMORY * 5 / 8).await;
    assert!(stored_keys(&ring["a"]).await < written as u64, "nothing was evicted, so memory was never full");
    assert_bounded(&ring["a"], "small values");
}

#[tokio::test]
async fn shifting_value_sizes_leave_no_memory_stranded() {
    let (ring, _) = ring_at_64_mib(&["a"]).await;
    for (round, size) in [2 << 10, 300 << 10, 5 << 10, 2 << 20, 20 << 10].into_iter().enumerate() {
        let prefix = format!("round{round}");
        let after = format!("a shift to {size} bytes");
        let written = overfill(&ring["a"], &prefix, size, MEMORY).await;
        // Scattered survivors of each size keep an allocator from reusing whole pages.
        for n in (0..written).step_by(40) {
            for _ in 0..2 {
                ring["a"].head(&format!("/cache/{prefix}-{n}")).await;
            }
        }
        assert_bounded(&ring["a"], &after);
        assert_half_holds_data(&ring["a"], &after).await;
    }
}

#[tokio::test]
async fn a_small_value_does_not_pin_the_buffer_that_it_arrived_in() {
    let (ring, origin) = ring_at_64_mib(&["a"]).await;
    let count = 2000;
    let padding = "p".repeat(50 << 10);
    let padded = Answer::value("v").header("X-Padding", &padding);
    origin.answer_by(move |_| Some(padded.clone()));
    for n in 0..count {
        let write = ring["a"].put(&format!("/cache/written-{n}"), "v").header("Content-Type", "text/x-small");
        write.header("X-Padding", &padding).await.has_status(204);
        ring["a"].get(&format!("/cache/loaded-{n}")).await.has_miss("v");
    }
    assert_eq!(stored_keys(&ring["a"]).await, 2 * count);
    assert_bounded(&ring["a"], "small values in large messages");
}

#[tokio::test]
async fn many_large_uploads_and_loads_at_once_stay_within_memory() {
    let (ring, origin) = ring_at_64_mib(&["a", "b"]).await;
    let value = bytes::Bytes::from(vec![b'v'; 6 << 20]);
    let answer = Answer::value(value.clone());
    origin.answer_by(move |_| Some(answer.clone()));
    overfill(&ring["a"], "k", 64 << 10, 2 * MEMORY).await;

    let entries = ring.entries(&["a"]);
    let keys = (0..24).map(|n| format!("loaded-{n}")).collect::<Vec<_>>();
    let uploads = join_all((0..24).map(|n| ring["a"].put(&format!("/cache/written-{n}"), value.clone()).send()));
    let (uploads, loads) = tokio::join!(uploads, herd(&entries, &keys, keys.len()));

    // An upload may be shed, and may lose its connection with that. A read may not.
    assert!(uploads.iter().flatten().any(|reply| reply.status == 204), "{uploads:?}");
    assert!(uploads.iter().flatten().all(|reply| [204, 503].contains(&reply.status)), "{uploads:?}");
    for (_, reply) in loads.unwrap() {
        reply.has_value(&value);
    }
    assert_bounded(&ring["a"], "large requests at their entry");
    assert_bounded(&ring["b"], "large requests from a peer");
}

#[tokio::test]
async fn a_load_larger_than_memory_streams_within_it() {
    let (ring, origin) = ring_at_64_mib(&["a", "b"]).await;
    let [key] = ring["a"].keys_of("b").await;
    let value = bytes::Bytes::from(vec![b'v'; 2 * MEMORY]);
    origin.answer(&key, Answer::value(value.clone()));
    ring["a"].get(&path(&key)).await.has_miss(value);
    assert_bounded(&ring["a"], "relaying it");
    assert_bounded(&ring["b"], "loading it");
}

#[tokio::test]
async fn a_handoff_that_does_not_fit_stays_within_memory_and_keeps_the_hottest() {
    let (mut ring, origin) = ring_at_64_mib(&["a", "b"]).await;
    let entries = ring.entries(&["a"]);
    let dataset = warm(&entries, &origin, 3600, 15 << 10).await;
    let hot: Vec<_> = (0..dataset.key_count()).step_by(20).map(Dataset::key).collect();
    for (_, reply) in herd(&entries, &hot, 3 * hot.len()).await.unwrap() {
        reply.has_header("X-Cache", "HIT");
    }

    ring.change_to(&["a"]).await;
    assert_bounded(&ring["a"], "taking over");
    assert_bounded(&ring["b"], "handing over");
    assert!(stored_keys(&ring["a"]).await < 3600, "all of it fitted");
    assert_eq!(count_present(&ring["a"], &hot).await, hot.len());
}
