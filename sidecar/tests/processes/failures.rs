//! Owners that crash, freeze, are cut off, and come back.

use std::time::{Duration, Instant};

use peerfill_e2e::{Answer, Endpoint, Origin, PATIENCE, Ring, eventually, herd};
use tokio::time::{sleep, timeout};

use crate::support::*;

/// The longest that a node without a quorum may serve stored values.
const PARTITION_BOUND: Duration = Duration::from_secs(3);

/// Two keys of `c`, both holding `old`.
async fn old_values_at_c(ring: &Ring) -> [String; 2] {
    let keys = ring["a"].keys_of("c").await;
    for key in &keys {
        ring["a"].put(&path(key), "old").await.has_status(204);
    }
    keys
}

/// Drops `c` from the ring behind its back, then replaces one of its keys and deletes the other.
async fn change_without_c(ring: &mut Ring, [replaced, deleted]: &[String; 2]) {
    let membership = ring.next_membership(&["a", "b"]);
    ring.write_membership("a", membership);
    ring.settle().await;
    ring["a"].put(&path(replaced), "new").await.has_status(204);
    ring["b"].delete(&path(deleted)).await.has_status(204);
}

async fn assert_no_old_value(entries: &[Endpoint], keys: &[String]) {
    for (key, reply) in herd(entries, keys, entries.len() * keys.len()).await.unwrap() {
        assert!([200, 404].contains(&reply.status) && reply.body != "old", "{key}: {reply:?}");
    }
}

async fn assert_reads_go_on_and_writes_fail(ring: &Ring, origin: &Origin, key: &str) {
    origin.answer(key, Answer::value("loaded").after(Duration::from_secs(2)));
    for (_, reply) in herd(&ring.entries(&["a", "b"]), &[key], 40).await.unwrap() {
        reply.has_value("loaded");
    }
    assert_eq!(origin.loads(key), 1);
    let (write, delete) = tokio::join!(ring["a"].put(&path(key), "v"), ring["b"].delete(&path(key)));
    write.has_error(503);
    delete.has_error(503);
}

#[tokio::test]
async fn with_an_owner_crashed_a_herd_makes_one_load_and_writes_get_503() {
    let (mut ring, origin) = ring_of(THREE, LOADING_NO_WAIT).await;
    let [key] = ring["a"].keys_of("c").await;
    ring.kill("c");
    assert_reads_go_on_and_writes_fail(&ring, &origin, &key).await;
    wait_for_status(&ring["a"], "c", "down").await;
}

#[tokio::test]
async fn with_an_owner_frozen_a_herd_makes_one_load_and_writes_get_503() {
    let (mut ring, origin) = ring_of(THREE, LOADING_NO_WAIT).await;
    let [key] = ring["a"].keys_of("c").await;
    ring.freeze("c");
    assert_reads_go_on_and_writes_fail(&ring, &origin, &key).await;
    wait_for_status(&ring["a"], "c", "silent").await;
}

#[tokio::test]
async fn reads_stop_paying_the_time_out_of_a_frozen_owner() {
    let (mut ring, _origin) = ring_of(THREE, &format!("{LOADING}peerTimeout: 2s")).await;
    let [first, later @ ..] = ring["a"].keys_of::<201>("c").await;
    ring.freeze("c");
    let frozen = Instant::now();
    ring["a"].get(&path(&first)).await.has_value(Origin::usual_value(&first));
    assert!(frozen.elapsed() > Duration::from_millis(1500), "it gave up before peerTimeout: {:?}", frozen.elapsed());

    // With a time-out for each, so many would count as hung.
    let read_the_rest = async {
        for key in later {
            ring["a"].get(&path(&key)).await.has_value(Origin::usual_value(&key));
        }
    };
    timeout(PATIENCE, read_the_rest).await.expect("later reads go round the owner");
}

#[tokio::test]
async fn a_fallback_owner_keeps_nothing_beyond_a_second() {
    let (mut ring, origin) = ring_of(THREE, LOADING).await;
    let [key] = ring["a"].keys_of("c").await;
    ring.kill("c");
    ring["a"].get(&path(&key)).await.has_miss(Origin::usual_value(&key));
    origin.answer(&key, Answer::value("newer"));
    sleep(Duration::from_millis(1100)).await;
    ring["a"].get(&path(&key)).await.has_miss("newer");
}

#[tokio::test]
async fn a_write_after_the_owner_returns_beats_what_its_fallback_owner_kept() {
    let (mut ring, _origin) = ring_of(THREE, LOADING).await;
    let [key] = ring["a"].keys_of("c").await;
    ring.kill("c");
    ring["a"].get(&path(&key)).await.has_value(Origin::usual_value(&key));
    ring.start("c").await;

    let written = async || ring["c"].put(&path(&key), "new").await.status == 204;
    eventually("the owner takes writes again", written).await;
    for name in THREE {
        ring[name].get(&path(&key)).await.has_value("new");
    }
}

#[tokio::test]
async fn a_member_that_thaws_still_in_the_ring_has_its_values() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let keys = old_values_at_c(&ring).await;
    ring.freeze("c");
    wait_for_status(&ring["a"], "c", "silent").await;
    sleep(PARTITION_BOUND).await;
    ring.thaw("c");
    ring.settle().await;
    ring["a"].get(&path(&keys[0])).await.has_hit("old");
}

#[tokio::test]
async fn a_member_that_thaws_after_it_was_dropped_never_serves_an_old_value() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let keys = old_values_at_c(&ring).await;
    ring.freeze("c");
    change_without_c(&mut ring, &keys).await;

    // These wait in its sockets, and are the first thing that it sees on waking.
    let entries = ring.entries(THREE);
    tokio::join!(assert_no_old_value(&entries, &keys), async {
        sleep(Duration::from_millis(100)).await;
        ring.thaw("c");
    });

    ring.change_to(THREE).await;
    ring["c"].get(&path(&keys[0])).await.has_hit("new");
    ring["c"].get(&path(&keys[1])).await.has_error(404);
}

#[tokio::test]
async fn a_member_that_slept_through_its_own_removal_and_return_serves_no_old_value() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let keys = old_values_at_c(&ring).await;
    ring.freeze("c");
    change_without_c(&mut ring, &keys).await;
    ring.publish(THREE);
    ring.thaw("c");

    assert_no_old_value(&ring.entries(THREE), &keys).await;
    ring.settle().await;
    assert_no_old_value(&ring.entries(THREE), &keys).await;
}

#[tokio::test]
async fn a_write_whose_outcome_was_unknown_does_not_come_back_over_a_later_one() {
    let (mut ring, _) = ring_of(THREE, NO_WAIT).await;
    let [key] = ring["a"].keys_of("c").await;
    ring.freeze("c");
    ring["a"].put(&path(&key), "unknown").await.has_error(503);
    ring.thaw("c");
    ring.settle().await;

    ring["b"].put(&path(&key), "later").await.has_status(204);
    // Time for a retry, if there were one, over several heartbeats.
    sleep(Duration::from_millis(1500)).await;
    ring["a"].get(&path(&key)).await.has_hit("later");
}

#[tokio::test]
async fn a_node_without_a_quorum_serves_no_stored_value_and_half_is_not_one() {
    let (mut ring, _origin) = ring_of(&["a", "b"], LOADING_NO_WAIT).await;
    let [key] = ring["a"].keys_of("a").await;
    ring["a"].put(&path(&key), "stored").await.has_status(204);
    ring.freeze("b");
    sleep(PARTITION_BOUND).await;

    ring["a"].get(&path(&key)).await.has_value(Origin::usual_value(&key));
    ring["a"].put(&path(&key), "v").await.has_error(503);
}

#[tokio::test]
async fn peers_that_refuse_connections_do_not_count_against_the_quorum() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let [key, _] = old_values_at_c(&ring).await;
    ring.kill("a");
    ring.kill("b");
    sleep(PARTITION_BOUND).await;

    ring["c"].get(&path(&key)).await.has_hit("old");
    ring["c"].put(&path(&key), "new").await.has_status(204);
}

#[tokio::test]
async fn a_member_that_its_peers_cannot_reach_is_replaced_without_an_old_value_showing() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let link_to_c = ring.put_behind_relay("c").await;
    ring.form(THREE).await;
    let keys = old_values_at_c(&ring).await;

    link_to_c.cut();
    wait_for_status(&ring["a"], "c", "silent").await;
    change_without_c(&mut ring, &keys).await;
    assert_no_old_value(&ring.entries(THREE), &keys).await;

    link_to_c.mend();
    ring.change_to(THREE).await;
    assert_no_old_value(&ring.entries(THREE), &keys).await;
    ring["c"].get(&path(&keys[0])).await.has_hit("new");
}

#[tokio::test]
async fn a_client_with_no_member_left_is_ready_and_still_reads() {
    let (mut ring, _origin) = ring_of(&[], LOADING_NO_WAIT).await;
    ring.next_membership(&["a", "b"]);
    ring.start("client").await;
    eventually("it has given up", async || ring["client"].get("/ready").await.status == 200).await;
    ring["client"].get("/cache/k").await.has_value(Origin::usual_value("k"));
    ring["client"].put("/cache/k", "v").await.has_error(503);
}

#[tokio::test]
async fn an_idle_client_of_a_large_ring_sends_heartbeats_to_its_members_in_turn_and_still_finds_one_silent() {
    let names: Vec<_> = (0..17).map(|number| format!("m{number}")).collect();
    let (mut ring, _origin) = heavy_ring_of(&names.iter().map(String::as_str).collect::<Vec<_>>(), LOADING).await;
    ring.start("client").await;
    ring.settle().await;
    let sent = async || [ring["m0"].metric("heartbeats_total").await, ring["client"].metric("heartbeats_total").await];
    let before = sent().await;
    eventually("a member has sent each other one nine heartbeats", async || sent().await[0] >= before[0] + 9 * 16)
        .await;
    let after = sent().await;
    assert!(after[1] - before[1] < (after[0] - before[0]) / 2, "{before:?} {after:?}");

    let [key] = ring["client"].keys_of("m1").await;
    ring.freeze("m1");
    ring["client"].get(&path(&key)).await.has_miss(Origin::usual_value(&key));
}
