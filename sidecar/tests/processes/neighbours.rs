//! No one caller, log reader or volume stalls a node or empties its cache.

use std::time::Duration;

use peerfill_e2e::neighbours::{MEMORY, Neighbour, run_beside, settings};
use peerfill_e2e::{Answer, Endpoint, herd};
use tokio::io::AsyncWriteExt;

use crate::support::*;

async fn assert_unharmed_beside(neighbour: Neighbour) -> TestRing {
    let (mut ring, _origin) = heavy_ring_of(&[], &settings("ORIGIN")).await;
    let outcome = run_beside(&mut ring, neighbour, Duration::from_secs(2)).await.unwrap();
    let is_unharmed = outcome.errors.is_empty() && outcome.hits_kept >= 0.9 && outcome.times_lost == 0;
    assert!(is_unharmed && outcome.peak_memory <= MEMORY, "{:.2000}", format!("{neighbour:?}: {outcome:#?}"));
    ring
}

const CLOSED_AS_IDLE: &str = r#"dropped_connections_total{reason="idle"}"#;

#[tokio::test]
async fn heads_whose_bodies_never_come() {
    for neighbour in [Neighbour::HeadsWithoutBodies, Neighbour::HeadsAtProxy, Neighbour::HeadsAtMemcached] {
        assert_unharmed_beside(neighbour).await;
    }
}

#[tokio::test]
async fn idle_connections_at_each_port() {
    for neighbour in [Neighbour::IdleAtAdminPort, Neighbour::IdleAtPeerPort, Neighbour::IdleAtAppPort] {
        assert!(assert_unharmed_beside(neighbour).await["a"].metric(CLOSED_AS_IDLE).await > 1000, "{neighbour:?}");
    }
}

#[tokio::test]
async fn more_idle_connections_than_the_node_may_open_files() {
    let ring = assert_unharmed_beside(Neighbour::IdlePastOpenFiles).await;
    assert_eq!(ring["a"].metric("disk_errors_total").await, 0);
    assert!(!ring["a"].process.log().contains("cannot accept"));
}

#[tokio::test]
async fn large_documents() {
    assert_unharmed_beside(Neighbour::LargeDocuments).await;
}

#[tokio::test]
async fn a_log_reader_that_stalls() {
    let mut ring = assert_unharmed_beside(Neighbour::StalledLogReader).await;
    assert!(ring["a"].metric("dropped_log_lines_total").await > 0);
    // Each of these logs a line from a worker.
    ring.change_to(&["a"]).await;
    ring.terminate("a");
    ring.expect_clean_exit("a").await;
}

#[tokio::test]
async fn subscribers_with_slow_patterns() {
    assert_unharmed_beside(Neighbour::SlowPatterns).await;
}

#[tokio::test]
async fn purges_stats_and_batches_without_end() {
    assert_unharmed_beside(Neighbour::LongWork).await;
}

#[tokio::test]
async fn a_volume_that_is_smaller_than_the_disks_size() {
    let ring = assert_unharmed_beside(Neighbour::SmallVolume).await;
    assert_eq!(ring["a"].process.wait_for_log("has less room").await.matches("has less room").count(), 1);
    assert_eq!(ring["a"].metric("disk_errors_total").await, 0);
    assert!(ring["a"].metric("disk_evictions_total").await > 0);
}

#[tokio::test]
async fn bodies_that_stop_halfway_give_way_to_a_write_that_needs_their_memory() {
    let (ring, _) = heavy_ring_of(&["a"], "memory: 64Mi").await;
    let mut stalled = Vec::new();
    for number in 0..6 {
        let head = format!("PUT /cache/{number} HTTP/1.1\r\nContent-Length: {}\r\n\r\n", 4 << 20);
        let mut upload = ring["a"].open(head).await.unwrap();
        upload.write_all(&pattern((4 << 20) - 1)).await.unwrap();
        stalled.push(upload);
    }
    ring["a"].put("/cache/k", pattern(12 << 20)).await.has_status(204);
    assert!(ring["a"].metric(r#"dropped_connections_total{reason="stalled"}"#).await > 0);
}

#[tokio::test]
async fn more_loads_at_once_than_the_node_may_open_files_wait_their_turn() {
    let (mut ring, origin) = heavy_ring_of(&[], LOADING).await;
    let launch = ring.launch("a").with_open_files(512);
    ring.start_as(launch).await;
    origin.answer_by(|_| Some(Answer::value("v").after(Duration::from_millis(100))));
    let keys: Vec<_> = (0..240).map(|number| format!("k{number}")).collect();
    for (_, reply) in herd(&ring.entries(&["a"]), &keys, keys.len()).await.unwrap() {
        reply.has_miss("v");
    }
}

#[tokio::test]
async fn subscribers_past_their_share_are_refused_and_other_callers_are_not() {
    let (ring, _) = ring_of(&["a"], "memory: 32Mi").await;
    let mut subscribers = Vec::new();
    while let subscriber = ring["a"].get("/subscribe/*").begin().await.unwrap()
        && subscriber.head.status == 200
    {
        subscribers.push(subscriber);
    }
    assert!((30..80).contains(&subscribers.len()), "{}", subscribers.len());
    assert!(ring["a"].get("/subscribe/*").await.has_error(503).text().contains("subscribers"));
    Endpoint::new(ring["a"].address()).put("/cache/k", "v").await.has_status(204);
}
