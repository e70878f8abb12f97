//! A member that comes back with its disk keeps what did not change, and serves nothing that did.

use std::fs;
use std::time::Duration;

use peerfill_e2e::{Mix, Traffic};
use tokio::time::sleep;

use super::*;

const KEYS: usize = 600;

async fn three_with_a_book(settings: &str) -> (TestRing, Book) {
    let (ring, _) = disk_ring_of(THREE, settings).await;
    let book = Book::write(&ring["a"], KEYS, 1 << 10).await;
    (ring, book)
}

async fn crash_and_drop_c(ring: &mut Ring) {
    ring.kill("c");
    ring.change_to(&["a", "b"]).await;
}

async fn assert_took_back_only(node: &Node, changed: u64) {
    let received = node.metric("handoff_entries_total").await;
    let verified = node.metric("disk_revived_entries_total").await;
    assert!((1..=changed).contains(&received), "it received {received} values, and {changed} had changed");
    assert!(verified > KEYS as u64 / 10, "it verified only {verified}");
    assert_eq!(node.metric("disk_dormant_entries").await, 0);
}

#[tokio::test]
async fn a_member_that_restarts_while_in_the_ring_keeps_everything() {
    let (mut ring, mut book) = three_with_a_book(NO_ORIGIN).await;
    for name in THREE {
        book.change(&ring["a"]).await;
        crash_and_restart(&mut ring, name).await;
        assert_eq!(ring[name].metric("handoff_entries_total").await, 0);
    }
    book.assert_whole(&ring["b"]).await;
}

#[tokio::test]
async fn a_member_that_is_added_again_after_a_crash_takes_only_what_changed() {
    let (mut ring, mut book) = three_with_a_book(NO_ORIGIN).await;
    crash_and_drop_c(&mut ring).await;
    let changed = book.change(&ring["a"]).await;
    ring.start("c").await;
    book.assert_fresh(&ring["c"]).await;
    ring.publish(THREE);
    book.assert_fresh(&ring["c"]).await;
    ring.settle().await;
    book.assert_whole(&ring["a"]).await;
    assert_took_back_only(&ring["c"], changed).await;

    // What it learnt is on its disk too.
    crash_and_restart(&mut ring, "c").await;
    book.assert_whole(&ring["c"]).await;
}

#[tokio::test]
async fn a_member_that_was_frozen_and_dropped_serves_nothing_older() {
    let (mut ring, mut book) = three_with_a_book(NO_ORIGIN).await;
    ring.freeze("c");
    ring.change_to(&["a", "b"]).await;
    book.change(&ring["a"]).await;
    ring.thaw("c");
    book.assert_fresh(&ring["c"]).await;
    ring.settle().await;
    ring.change_to(THREE).await;
    book.assert_whole(&ring["c"]).await;
}

#[tokio::test]
async fn a_rolling_restart_takes_back_only_what_changed() {
    let (mut ring, mut book) = three_with_a_book(NO_ORIGIN).await;
    for (name, other) in [("a", "b"), ("b", "c"), ("c", "a")] {
        ring.retire(&[name]).await;
        let changed = book.change(&ring[other]).await;
        ring.admit(&[name]).await;
        assert_took_back_only(&ring[name], changed).await;
        book.assert_whole(&ring[name]).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rolling_restart_of_more_than_memory_under_traffic_costs_no_request_and_no_load() {
    let (mut ring, origin) = heavy_disk_ring_of(THREE, &format!("{LOADING}{TIGHT}disk: {{}}")).await;
    ring.start("client").await;
    let entries = ring.entries(&["client"]);
    let dataset = warm(&entries, &origin, 3000, 40 << 10).await;
    let traffic = Traffic::start(&dataset, &entries, Mix::default());
    for name in THREE {
        assert_within_tight_memory(&ring[name]);
        ring.restart_warm(name).await;
    }
    assert_clean(&traffic.stop().await);
    assert_still_warm(&entries, &origin, &dataset).await;
}

#[tokio::test]
async fn a_whole_ring_that_is_stopped_or_killed_keeps_everything() {
    for copies in [1, 2] {
        let (mut ring, mut book) =
            three_with_a_book(&format!("{PARTITIONED}shutdownGrace: 2s\ncopies: {copies}")).await;
        for killed in [false, true] {
            book.change(&ring["a"]).await;
            match killed {
                true => THREE.iter().for_each(|name| ring.kill(name)),
                false => stop_all(&mut ring).await,
            }
            for name in THREE {
                ring.start(name).await;
            }
            ring.settle().await;
            book.assert_whole(&ring["c"]).await;
        }
    }
}

#[tokio::test]
async fn time_passes_while_a_member_is_down() {
    let (mut ring, _) = disk_ring_of(&["a"], PARTITIONED).await;
    ring["a"].put("/cache/long", "v").header("X-TTL", "600").await.has_status(204);
    ring["a"].put("/cache/brief", "older and for ever").await.has_status(204);
    ring["a"].put("/cache/brief", "v").header("X-TTL", "1").await.has_status(204);
    ring.kill("a");
    sleep(Duration::from_millis(2100)).await;
    ring.start("a").await;
    ring["a"].get("/cache/long").await.has_hit("v").has_ttl_near(598);
    ring["a"].get("/cache/brief").await.has_error(404);
}

#[tokio::test]
async fn a_newer_value_that_expired_meanwhile_still_voids_the_older() {
    let (mut ring, _) = disk_ring_of(THREE, NO_ORIGIN).await;
    let [kept, replaced] = ring["a"].keys_of("c").await.map(|key| path(&key));
    for key in [&kept, &replaced] {
        ring["a"].put(key, "old").await.has_status(204);
    }
    crash_and_drop_c(&mut ring).await;
    ring["a"].put(&replaced, "new").header("X-TTL", "100ms").await.has_status(204);
    sleep(Duration::from_millis(1500)).await;
    ring.admit(&["c"]).await;
    ring["c"].get(&replaced).await.has_error(404);
    ring["c"].get(&kept).await.has_hit("old");
}

#[tokio::test]
async fn changes_are_not_forgotten_when_those_who_saw_them_crash_or_lose_their_disks() {
    for loses_disk in [false, true] {
        let (mut ring, mut book) = three_with_a_book(PARTITIONED).await;
        crash_and_drop_c(&mut ring).await;
        book.change(&ring["a"]).await;
        ring.kill("a");
        if loses_disk {
            fs::remove_dir_all(ring.data_dir("a")).unwrap();
        }
        ring.start("a").await;
        ring.settle().await;
        ring.admit(&["c"]).await;
        book.assert_fresh(&ring["c"]).await;
    }
}

#[tokio::test]
async fn changes_made_at_a_member_that_has_since_left_are_not_forgotten() {
    let (mut ring, mut book) = three_with_a_book(PARTITIONED).await;
    crash_and_drop_c(&mut ring).await;
    ring.give_disks(&["d"]);
    ring.admit(&["d"]).await;
    book.change(&ring["a"]).await;
    ring.retire(&["d"]).await;
    ring.admit(&["c"]).await;
    book.assert_fresh(&ring["c"]).await;
}

#[tokio::test]
async fn a_member_that_starts_on_its_old_membership_serves_nothing_older() {
    let (mut ring, mut book) = three_with_a_book(PARTITIONED).await;
    let old_membership = ring.membership(1, THREE);
    crash_and_drop_c(&mut ring).await;
    book.change(&ring["a"]).await;
    ring.start_with_membership("c", &old_membership).await;
    book.assert_fresh(&ring["c"]).await;
    ring.change_to(THREE).await;
    book.assert_whole(&ring["c"]).await;
}

#[tokio::test]
async fn a_run_without_the_disk_voids_what_is_on_it() {
    let (mut ring, mut book) = three_with_a_book(PARTITIONED).await;
    ring.kill("c");
    let diskless = ring.launch("c").without("--data-dir");
    ring.start_as(diskless).await;
    ring.settle().await;
    book.change(&ring["a"]).await;
    crash_and_restart(&mut ring, "c").await;
    book.assert_fresh(&ring["c"]).await;
}
