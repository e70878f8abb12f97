//! How much a disk holds, and the bounds on its files and its index.

use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_e2e::{Answer, bytes_in, eventually};

use super::*;

/// Runs `work`, and fails if the folder's files were seen to take more than `size`.
async fn within_size(folder: PathBuf, size: usize, work: impl Future<Output = ()>) {
    let (working, ended) = mpsc::channel::<()>();
    let watcher = std::thread::spawn(move || {
        let mut peak = 0;
        while ended.recv_timeout(Duration::from_millis(2)) == Err(RecvTimeoutError::Timeout) {
            peak = peak.max(bytes_in(&folder));
        }
        peak.max(bytes_in(&folder)) as usize
    });
    work.await;
    drop(working);
    let peak = watcher.join().unwrap();
    assert!((size / 2..=size).contains(&peak), "the files peaked at {peak} bytes of {size}");
}

#[tokio::test]
async fn data_of_five_times_memory_is_all_kept_within_memory() {
    let (mut ring, origin) = heavy_disk_ring_of(&["a"], &format!("{LOADING}{TIGHT}")).await;
    let dataset = warm(&ring.entries(&["a"]), &origin, 16_000, 10 << 10).await;
    for restarted in [false, true] {
        if restarted {
            crash_and_restart(&mut ring, "a").await;
        }
        assert_eq!(stored_keys(&ring["a"]).await, 16_000);
        assert_still_warm(&ring.entries(&["a"]), &origin, &dataset).await;
        assert!(ring["a"].metric("disk_hits_total").await > 12_000);
        assert_within_tight_memory(&ring["a"]);
    }
}

#[tokio::test]
async fn an_index_that_outgrows_memory_evicts_instead() {
    const EACH: usize = 200_000;
    let (mut ring, _) = heavy_disk_ring_of(&["a"], &format!("{PARTITIONED}{TIGHT}")).await;
    join_all((0..4).map(|part| flood(&ring["a"], "k", part * EACH..(part + 1) * EACH, 8))).await;
    let newest = Book::write(&ring["a"], 100, 100).await;
    assert!(ring["a"].metric("disk_evictions_total").await > 0, "the index never filled");
    assert_within_tight_memory(&ring["a"]);

    crash_and_restart(&mut ring, "a").await;
    newest.assert_whole(&ring["a"]).await;
    assert!(stored_keys(&ring["a"]).await > 50_000);
    assert_within_tight_memory(&ring["a"]);
}

#[tokio::test]
async fn the_files_stay_under_the_size_and_keep_the_newest() {
    let settings = "disk: {size: 8Mi}\ngroups: [{mode: partitioned, tiers: [{name: disk}]}]";
    let (mut ring, _) = heavy_disk_ring_of(&["a"], settings).await;
    within_size(ring.data_dir("a"), 8 * MIB, async {
        for size in [1 << 10, 10 << 10, 1200 << 10, 100 << 10] {
            let prefix = format!("of{size}");
            let each = 8 * MIB / size;
            join_all((0..2).map(|part| flood(&ring["a"], &prefix, part * each..(part + 1) * each, size))).await;
            let held = ring["a"].get("/stats").await.json()["bytes"].as_u64().unwrap() as usize;
            assert!((4 * MIB..8 * MIB).contains(&held), "it holds {held} bytes of values of {size}");
        }
        let mut newest = Book::write(&ring["a"], 100, 10 << 10).await;
        newest.change(&ring["a"]).await;
        crash_and_restart(&mut ring, "a").await;
        newest.assert_whole(&ring["a"]).await;

        // Evicting a newer value, or the record of a delete, must not uncover an older one.
        for round in 0..8 {
            flood(&ring["a"], &format!("round{round}"), 0..100, 10 << 10).await;
            crash_and_restart(&mut ring, "a").await;
            newest.assert_fresh(&ring["a"]).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_smaller_size_is_kept_to_from_the_next_start() {
    let (mut ring, _) = disk_ring_of(&["a"], &format!("{PARTITIONED}disk: {{size: 64Mi}}")).await;
    let mut book = Book::write(&ring["a"], 300, 100 << 10).await;
    book.change(&ring["a"]).await;
    ring.write("settings.yaml", &format!("{PARTITIONED}disk: {{size: 16Mi}}"));
    crash_and_restart(&mut ring, "a").await;
    eventually("the files fit", async || bytes_in(&ring.data_dir("a")) as usize <= 16 * MIB).await;
    assert!(book.assert_fresh(&ring["a"]).await.len() < 250, "it kept next to nothing");
}

#[tokio::test]
async fn with_no_eviction_a_full_disk_refuses_writes_and_loses_nothing() {
    let settings = format!("{LOADING}{TIGHT}eviction: none\ndisk: {{size: 64Mi}}");
    let (mut ring, origin) = heavy_disk_ring_of(&["a"], &settings).await;
    let key = |n| path(&Book::key(n));
    let value = |n, version| value_of(n, version, 100 << 10);
    within_size(ring.data_dir("a"), 64 * MIB, async {
        let mut stored = 0;
        let refusal = loop {
            let reply = ring["a"].put(&key(stored), value(stored, 0)).await;
            if reply.status != 204 || stored == 700 {
                break reply;
            }
            stored += 1;
        };
        refusal.has_error(507);
        assert!(stored * (100 << 10) > 40 * MIB, "only {stored} fitted");
        ring["a"].put(&key(0), pattern(20 * MIB)).send().await.into_iter().for_each(|reply| drop(reply.has_error(507)));
        origin.answer("loaded", Answer::value(pattern(20 * MIB)));
        ring["a"].get("/cache/loaded").await.has_miss(pattern(20 * MIB));

        // A full disk still takes deletes, and their room can be used again and again.
        for version in 1..=2 {
            for n in (0..stored).step_by(2) {
                ring["a"].delete(&key(n)).await.has_status(204);
            }
            for n in (0..stored).step_by(2).skip(5) {
                ring["a"].put(&key(n), value(n, version)).await.has_status(204);
            }
        }
        crash_and_restart(&mut ring, "a").await;
        for n in 10..stored {
            ring["a"].get(&key(n)).await.has_hit(value(n, if n % 2 == 0 { 2 } else { 0 }));
        }
    })
    .await;
}

#[tokio::test]
async fn deleted_purged_and_expired_entries_give_their_space_back_unasked() {
    let (mut ring, _) = disk_ring_of(&["a"], &format!("{PARTITIONED}disk: {{size: 64Mi}}")).await;
    let node = ring["a"].app.clone();
    let folder = ring.data_dir("a");
    let survivors = Book::write(&node, 20, 1 << 10).await;
    for way in ["deleted", "purged", "expired"] {
        let keys = (0..204).map(|n| (path(&format!("{way}-{n}")), if n < 4 { 2 * MIB } else { 100 << 10 }));
        let mut peak = 0;
        for (key, size) in keys.clone() {
            let put = node.put(&key, pattern(size)).header("X-Tags", way);
            put.header("X-TTL", if way == "expired" { "4" } else { "0" }).await.has_status(204);
            peak = peak.max(bytes_in(&folder) as usize);
        }
        assert!(peak > 12 * MIB, "the values took only {peak} bytes");
        node.delete("/tags/purged").await.has_status(204);
        for (key, _) in keys.filter(|_| way == "deleted") {
            node.delete(&key).await.has_status(204);
        }
        eventually(&format!("the {way} have left the disk"), async || bytes_in(&folder) as usize <= 6 * MIB).await;
    }
    eventually("the last has expired", async || stored_keys(&node).await == 20).await;
    crash_and_restart(&mut ring, "a").await;
    survivors.assert_whole(&ring["a"]).await;
    assert_eq!(stored_keys(&ring["a"]).await, 20);
}
