//! `copies: 2`.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_e2e::{Mix, Ring, Traffic, eventually};
use serde_json::{Map, json};
use tokio::time::sleep;

use crate::support::*;

fn two_copies(settings: &str) -> String {
    format!("{settings}copies: 2")
}

#[tokio::test]
async fn a_write_or_delete_that_has_returned_survives_its_owners_crash() {
    let (mut ring, _) = ring_of(THREE, &two_copies(NO_ORIGIN)).await;
    let [written, deleted] = ring["a"].keys_of("c").await.map(|key| path(&key));
    for key in [&written, &deleted] {
        ring["a"].put(key, "old").await.has_status(204);
    }
    let write = ring["a"].put(&written, "new").header("X-TTL", "600").header("X-Tags", "red");
    let (write, delete) = tokio::join!(write, ring["b"].delete(&deleted));
    ring.kill("c");
    delete.has_status(204);

    for dropped in [false, true] {
        if dropped {
            ring.change_to(&["a", "b"]).await;
        }
        for name in ["a", "b"] {
            let copy = ring[name].get(&written).await.has_hit("new").has_ttl_near(600);
            copy.has_header("X-Tags", "red").has_header("ETag", write.header("ETag").unwrap());
            ring[name].get(&deleted).await.has_error(404);
        }
    }
}

#[tokio::test]
async fn a_write_gets_503_while_its_copy_holder_is_unreachable() {
    let (mut ring, _) = ring_of(&["a", "b"], &two_copies(NO_WAIT)).await;
    let [key] = ring["a"].keys_of("a").await;
    ring.kill("b");
    ring["a"].put(&path(&key), "v").await.has_error(503);
    ring.change_to(&["a"]).await;
    ring["a"].put(&path(&key), "v").await.has_status(204);
}

#[tokio::test]
async fn the_count_is_restored_without_reads_so_crashes_in_turn_lose_nothing() {
    let (mut ring, origin) = ring_of(&["a", "b", "c", "d"], &two_copies(LOADING)).await;
    let dataset = warm(&ring.entries(&["a"]), &origin, 500, 100).await;
    ring.settle().await;
    for (victim, left) in [("d", THREE), ("c", &["a", "b"]), ("b", &["a"])] {
        ring.kill(victim);
        ring.change_to(left).await;
    }
    assert_still_warm(&ring.entries(&["a"]), &origin, &dataset).await;
}

#[tokio::test]
async fn a_member_that_restarts_empty_is_refilled_from_the_copies() {
    let (mut ring, origin) = ring_of(THREE, &two_copies(LOADING)).await;
    let dataset = warm(&ring.entries(THREE), &origin, 500, 100).await;
    ring.settle().await;
    for name in THREE {
        ring.kill(name);
        ring.start(name).await;
        ring.settle().await;
    }
    assert_still_warm(&ring.entries(THREE), &origin, &dataset).await;
}

#[tokio::test]
async fn copies_go_to_different_zones_or_machines_so_losing_one_loses_nothing() {
    for domain in ["zone", "node"] {
        let (mut ring, _) = ring_of(&[], &two_copies(NO_ORIGIN)).await;
        let placed = [("a", "east"), ("b", "east"), ("c", "west"), ("d", "west")];
        let mut membership = ring.next_membership(&placed.map(|(name, _)| name));
        for (index, (_, place)) in placed.iter().enumerate() {
            membership["members"][index][domain] = (*place).into();
        }
        for (name, _) in placed {
            ring.start_with_membership(name, &membership).await;
        }
        ring.settle().await;
        flood(&ring["a"], "k", 0..200, 10).await;

        ring.kill("c");
        ring.kill("d");
        assert_eq!(count_present(&ring["a"], (0..200).map(|n| format!("k-{n}"))).await, 200, "{domain}");
    }
}

#[tokio::test]
async fn a_copy_holder_that_missed_a_delete_does_not_bring_the_value_back() {
    let (mut ring, _) = ring_of(THREE, &two_copies(NO_ORIGIN)).await;
    let keys = ring["a"].keys_of::<20>("a").await;
    for key in &keys {
        ring["a"].put(&path(key), "old").await.has_status(204);
    }
    ring.freeze("c");
    ring.change_to(&["a", "b"]).await;
    for reply in join_all(keys.iter().map(|key| ring["a"].delete(&path(key)).into_future())).await {
        reply.has_status(204);
    }
    ring.publish(THREE);
    ring.thaw("c");
    ring.settle().await;

    ring.kill("a");
    assert_eq!(count_present(&ring["c"], &keys).await, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rolling_restart_under_traffic_keeps_both_copies() {
    let (mut ring, origin) = heavy_ring_of(THREE, &two_copies(LOADING)).await;
    ring.start("client").await;
    let entries = ring.entries(&["client"]);
    let dataset = warm(&entries, &origin, 3000, 100).await;
    let traffic = Traffic::start(&dataset, &entries, Mix::default());
    for name in THREE {
        ring.restart_warm(name).await;
    }
    assert_clean(&traffic.stop().await);

    ring.kill("a");
    assert_still_warm(&entries, &origin, &dataset).await;
}

/// Enough that a handoff is still going on when a test has seen it begin.
const VALUES: usize = 6000;
const COUNTERS: usize = 128;
/// Too short for a frozen member to be found silent.
const MOMENT: Duration = Duration::from_millis(200);

async fn four_members_with_much_to_move() -> TestRing {
    let (ring, _) = heavy_ring_of(&["a", "b", "c", "d"], "copies: 2\ngroups: [{mode: partitioned}]").await;
    let value = json!({"value": "dmFs".repeat(1000)});
    for first in (0..VALUES).step_by(500) {
        let items: Map<_, _> = (first..first + 500).map(|number| (format!("k-{number}"), value.clone())).collect();
        ring["a"].post("/cache/_mset", json!({"items": items})).await.has_status(204);
    }
    ring
}

/// Makes the change while a caller for each counter counts through `a`. No counter may fall back, and no key be lost.
async fn assert_nothing_is_lost(ring: &mut Ring, change: impl AsyncFnOnce(&mut Ring)) {
    let entry = ring["a"].app.clone();
    let counts = Cell::new(0);
    let is_over = Cell::new(false);
    let is_reset = async |number: usize| {
        let mut last = 0;
        loop {
            let is_last = is_over.get();
            let reply = entry.post(&format!("/counters/n-{number}"), "").await;
            counts.set(counts.get() + 1);
            if reply.status == 503 && !is_last {
                continue;
            }
            let value = reply.has_status(200).json()["value"].as_u64().unwrap();
            if value <= last || is_last {
                return value <= last;
            }
            last = value;
        }
    };
    let change = async {
        eventually("the counters have risen", async || counts.get() > 2 * COUNTERS).await;
        change(ring).await;
        ring.settle().await;
        is_over.set(true);
    };
    let (resets, ()) = tokio::join!(join_all((0..COUNTERS).map(is_reset)), change);
    let reset = resets.into_iter().filter(|is_reset| *is_reset).count();
    let lost = VALUES + COUNTERS - stored_keys(&entry).await as usize;
    assert_eq!((lost, reset), (0, 0), "keys that are lost, and counters that were reset");
}

#[tokio::test]
async fn a_crash_and_restart_while_another_member_joins_loses_nothing() {
    let mut ring = four_members_with_much_to_move().await;
    ring.start("e").await;
    assert_nothing_is_lost(&mut ring, async |ring| {
        ring.push(&["a", "b", "c", "d", "e"]).await;
        eventually("the handoff has begun", async || ring["e"].metric("handoff_entries_total").await > 0).await;
        ring.kill("c");
        ring.start("c").await;
    })
    .await;
}

#[tokio::test]
async fn a_leaver_that_is_killed_while_it_hands_over_loses_nothing() {
    let mut ring = four_members_with_much_to_move().await;
    assert_nothing_is_lost(&mut ring, async |ring| {
        // Counts pile up at a replica, so that they cross the change of membership.
        ring.freeze("b");
        sleep(MOMENT).await;
        // No slot changes hands until this one answers, so the kill cannot come too late.
        ring.freeze("c");
        let membership = ring.next_membership(THREE).to_string();
        for name in ["d", "a"] {
            ring[name].peer.put("/_membership", membership.clone()).await.has_status(200);
        }
        ring.thaw("b");
        sleep(MOMENT).await;
        ring.kill("d");
        ring.thaw("c");
    })
    .await;
}
