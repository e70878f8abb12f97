//! Planned changes and crashes under steady reads and writes.

use peerfill_e2e::{Dataset, Mix, Origin, Ring, Traffic, usually_or_in_a_soak};

use crate::support::*;

/// Between changes, so that traffic meets every state of the ring.
const READS_BETWEEN: u64 = 300;

fn key_count() -> usize {
    usually_or_in_a_soak(20_000, 100_000)
}

/// Kills `c` under traffic, leaves it in the ring for a while, drops it, and reads every key.
async fn lose_c(ring: &mut Ring, dataset: &Dataset) {
    let entries = ring.entries(&["a", "b"]);
    let traffic = Traffic::start(dataset, &entries, Mix::default());
    traffic.wait_for_reads(READS_BETWEEN).await;
    ring.kill("c");
    traffic.wait_for_reads(READS_BETWEEN).await;
    ring.change_to(&["a", "b"]).await;

    // Lets the writes end that were sent while `c` was in the ring.
    traffic.enter_through(&entries).await;
    let while_in_ring = traffic.take_report();
    assert_eq!((while_in_ring.failed_reads, while_in_ring.stale_reads), (0, 0), "{while_in_ring:#?}");
    traffic.wait_for_reads(READS_BETWEEN).await;
    assert_clean(&traffic.stop().await);
    assert_clean(&dataset.read_all(&entries).await);
}

fn reloaded_keys(origin: &Origin, dataset: &Dataset) -> Vec<String> {
    (0..dataset.key_count()).map(Dataset::key).filter(|key| origin.loads(key) > 1).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rolling_restart_and_scaling_from_3_to_5_to_2_cost_no_failure_no_load_and_no_stale_read() {
    let (mut ring, origin) = heavy_ring_of(THREE, LOADING).await;
    ring.start("client").await;
    let dataset = warm(&ring.entries(THREE), &origin, key_count(), 100).await;
    let traffic = Traffic::start(&dataset, &ring.entries(&["client"]), Mix::default());

    for restarted in THREE {
        let staying: Vec<_> = ["a", "b", "c", "client"].into_iter().filter(|name| name != restarted).collect();
        traffic.enter_through(&ring.entries(&staying)).await;
        traffic.wait_for_reads(READS_BETWEEN).await;
        ring.restart_warm(restarted).await;
    }
    ring.admit(&["d", "e"]).await;
    traffic.enter_through(&ring.entries(&["a", "e", "client"])).await;
    traffic.wait_for_reads(READS_BETWEEN).await;
    ring.retire(&["b", "c", "d"]).await;
    ring.settle().await;
    traffic.wait_for_reads(READS_BETWEEN).await;

    let report = traffic.stop().await;
    assert!(report.is_clean() && report.writes > 0, "{report:#?}");
    assert_still_warm(&ring.entries(&["a", "e"]), &origin, &dataset).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_killed_member_fails_no_read_and_only_its_share_reloads() {
    let (mut ring, origin) = heavy_ring_of(THREE, LOADING).await;
    let dataset = warm(&ring.entries(THREE), &origin, key_count(), 100).await;
    lose_c(&mut ring, &dataset).await;

    let reloaded = reloaded_keys(&origin, &dataset);
    assert!((key_count() / 4..key_count() * 2 / 5).contains(&reloaded.len()), "{} keys reloaded", reloaded.len());
    // Names alone decide ownership, so this is the ring as it was.
    ring.admit(&["c"]).await;
    for key in reloaded {
        assert_eq!(ring["a"].owner_of(&key).await, "c", "{key} was reloaded");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn with_two_copies_a_killed_member_costs_no_load() {
    let (mut ring, origin) = heavy_ring_of(THREE, &format!("{LOADING}copies: 2")).await;
    let dataset = warm(&ring.entries(THREE), &origin, key_count(), 100).await;
    ring.settle().await;
    lose_c(&mut ring, &dataset).await;
    assert_eq!(reloaded_keys(&origin, &dataset), [""; 0]);
}
