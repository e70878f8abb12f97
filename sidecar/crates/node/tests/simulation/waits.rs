//! Writes that wait for a failover, invalidations that are queued, and firewalls, each at an exact moment.

use std::time::Duration;

use peerfill_crds::{RateLimit, Span};
use peerfill_node::Limited;
use peerfill_node::api::{Flush, OnKey, TakeAllowance};
use peerfill_node::command::{Condition, KeyCommand, Outcome};
use peerfill_node::peer::Request;
use peerfill_node::ring::Health;
use peerfill_store::failure::FailureKind;
use tokio::time::{Instant, sleep, timeout};

use crate::holds::Leg;
use crate::machines::{Ending, Ways};
use crate::operator::Patience;
use crate::script::{Script, put};
use crate::traffic::key_at;
use crate::world::{CLIENT, until};

const THREE: &[&str] = &["a", "b", "c"];
const SECOND: Duration = Duration::from_secs(1);
const WRITE_WAIT: Duration = Duration::from_secs(8);

fn delete() -> KeyCommand {
    KeyCommand::Delete { condition: Condition::default() }
}

#[track_caller]
fn refusal(outcome: Option<Outcome>) -> FailureKind {
    outcome.unwrap().unwrap_err().kind
}

async fn crash(ring: &Script, name: &str) {
    ring.world.end(name, Ending::Exit);
    let has_found_it =
        |node: &str| ring.world.process(node).is_none() || ring.view(node).health(name) == Some(Health::Down);
    until("all have found it down", || THREE.iter().copied().chain([CLIENT]).all(has_found_it)).await;
}

#[tokio::test(start_paused = true)]
async fn with_no_failover_only_the_first_writes_wait() {
    for lost_holder in [0, 1] {
        let ring = Script::ring(THREE, 2).await;
        let key = ring.key_of("a", "written");
        let crashed = Instant::now();
        crash(&ring, &ring.holders("a", &key)[lost_holder]).await;
        sleep(3 * SECOND).await;
        assert_eq!(refusal(ring.send(CLIENT, &key, put(&key, 1)).await), FailureKind::Unavailable);
        assert!((WRITE_WAIT..WRITE_WAIT + SECOND).contains(&crashed.elapsed()), "{:?}", crashed.elapsed());
        let asked = Instant::now();
        assert_eq!(refusal(ring.send(CLIENT, &key, put(&key, 2)).await), FailureKind::Unavailable);
        assert!(asked.elapsed() < SECOND / 4);
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_waits_as_its_own_group_says_whichever_holder_is_lost() {
    for lost_holder in [0, 1] {
        let ring = Script::ring_with(THREE, "{copies: 2, groups: [{writeWait: 0s}, {name: loaded}]}").await;
        let name = ring.key_of("a", "written");
        crash(&ring, &ring.holders("a", &name)[lost_holder]).await;
        let asked = Instant::now();
        let taken = ring.at(CLIENT, |node| async move {
            let rate = RateLimit { limit: 1, window: Span(SECOND), algorithm: None };
            node.api.execute(TakeAllowance { key: &key_at(&node, &name), of: Limited::Key, rate }).await
        });
        assert_eq!(taken.await.unwrap().unwrap_err().kind, FailureKind::Unavailable);
        assert!(asked.elapsed() < SECOND / 4);
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_goes_on_through_one_failover_after_another() {
    let mut ring = Script::ring(&["a", "b", "c", "d", "e"], 2).await;
    let key = ring.key_of("a", "written");
    let holders = ring.holders("a", &key);
    crash(&ring, "a").await;
    let write = ring.send(CLIENT, &key, put(&key, 1));
    // The new owner's replica is lost before the first failover is over.
    ring.world.end(&holders[2], Ending::PowerCut);
    ring.operator.exited.insert("a".to_owned());
    assert!(ring.operator.look(Patience::Lasts) && ring.operator.in_ring().contains(&holders[2]));
    sleep(4 * SECOND).await;
    ring.drop_the_silent();
    write.await.unwrap().unwrap();
    assert!(ring.holders(CLIENT, &key)[..2].iter().all(|holder| ring.has_entry(holder, &key)));
}

#[tokio::test(start_paused = true)]
async fn a_write_whose_replica_dies_before_it_has_heard_returns_with_a_copy_at_the_next() {
    let mut ring = Script::ring(THREE, 2).await;
    let key = ring.key_of("a", "written");
    let holders = ring.holders("a", &key);
    let notice = ring.hold(|call| matches!(call.request, Request::Changed { .. }));
    let write = ring.send(CLIENT, &key, put(&key, 1));
    notice.caught(1).await;
    ring.world.end(&holders[1], Ending::Exit);
    notice.release();
    let _copies = ring.hold(|call| matches!(call.request, Request::Copy(_)));
    sleep(SECOND).await;
    ring.drop_the_silent();
    write.await.unwrap().unwrap();
    assert!(ring.has_entry(&holders[2], &key));
}

#[tokio::test(start_paused = true)]
async fn a_write_that_crosses_its_owners_leaving_has_two_copies_when_it_returns() {
    let mut ring = Script::ring(THREE, 2).await;
    let key = ring.key_of("a", "written");
    ring.write("a", &key, 1).await;
    let notice = ring.hold(|call| matches!(call.request, Request::Changed { .. }));
    let write = ring.send(CLIENT, &key, put(&key, 2));
    notice.caught(1).await;
    let _handoff = ring.hold(|call| call.to == "a" && matches!(call.request, Request::Pull(_)));
    ring.operator.wanted.remove("a");
    assert!(ring.operator.look(Patience::Lasts));
    sleep(SECOND / 4).await;
    notice.release();
    write.await.unwrap().unwrap();
    ring.world.end("a", Ending::Exit);
    sleep(3 * SECOND).await;
    assert_eq!(ring.read(CLIENT, &key).await, Some(2));
}

#[tokio::test(start_paused = true)]
async fn a_former_replica_keeps_its_slot_until_the_new_one_has_it() {
    let mut ring = Script::ring(THREE, 2).await;
    let keys: Vec<_> = (0..100).map(|number| format!("written{number}")).collect();
    for key in &keys {
        ring.write("a", key, 1).await;
    }
    let copies = ring.hold(|call| matches!(call.request, Request::Copy(_)));
    ring.add("d").await;
    copies.caught(1).await;
    sleep(2 * SECOND).await;
    let holder_count = |key: &str| ["a", "b", "c", "d"].iter().filter(|name| ring.has_entry(name, key)).count();
    assert_eq!(keys.iter().find(|key| holder_count(key) < 2), None);
    copies.release();
    ring.settle().await;
    assert_eq!(keys.iter().find(|key| holder_count(key) != 2), None);
}

#[tokio::test(start_paused = true)]
async fn a_delete_or_a_flush_that_got_a_503_still_removes_the_replicas_value() {
    for is_flush in [false, true] {
        let mut ring = Script::ring(THREE, 2).await;
        let key = ring.key_of("a", "written");
        ring.write("a", &key, 1).await;
        crash(&ring, "a").await;
        let told = if is_flush {
            let flush =
                ring.at(CLIENT, |node| async move { node.api.execute(Flush(key_at(&node, "written").group)).await });
            flush.await.unwrap().unwrap_err().kind
        } else {
            refusal(ring.send(CLIENT, &key, delete()).await)
        };
        assert_eq!((told, ring.read(CLIENT, &key).await), (FailureKind::Queued, Some(1)));
        sleep(60 * SECOND).await;
        ring.drop_the_silent();
        sleep(SECOND).await;
        assert_eq!(ring.read(CLIENT, &key).await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_delete_whose_caller_leaves_is_delivered_before_its_node_stops() {
    let ring = Script::ring(THREE, 1).await;
    let name = ring.key_of("a", "written");
    ring.write("a", &name, 1).await;
    let owner = ring.world.process("a").unwrap();
    owner.scheduler.freeze();
    until("the client has found a silent", || ring.view(CLIENT).health("a") == Some(Health::Silent)).await;
    let key = key_at(&ring.node(CLIENT), &name);
    let impatient =
        ring.at(CLIENT, |node| async move { timeout(SECOND, node.api.execute(OnKey(&key, delete()))).await });
    assert!(impatient.await.unwrap().is_err());

    ring.world.stop(CLIENT);
    sleep(10 * SECOND).await;
    assert!(ring.world.process(CLIENT).is_some(), "it has stopped with its queue");
    owner.scheduler.thaw();
    ring.settle().await;
    assert_eq!((ring.view("a").incarnation.resets, ring.read("a", &name).await), (0, None));
}

#[tokio::test(start_paused = true)]
async fn a_member_that_restarts_behind_a_firewall_costs_no_load_and_takes_no_write() {
    for ways in [Ways::Outgoing, Ways::Both] {
        let mut ring = Script::ring(THREE, 1).await;
        let loaded = ring.key_of("c", "loaded");
        let written = ring.key_of("c", "written");
        let load =
            async |ring: &Script, at| ring.send(at, &loaded, KeyCommand::Get { load: true }).await.unwrap().unwrap();
        load(&ring, "a").await;
        ring.operator.wanted.remove("c");
        assert!(ring.operator.look(Patience::Lasts));
        ring.world.stop("c");
        ring.settle().await;
        // The load's body may have been slow.
        sleep(SECOND).await;

        let rejected = Instant::now();
        ring.world.reject("c", ways, 5 * SECOND);
        ring.add("c").await;
        let write = ring.send("c", &written, put(&written, 1));
        // With no heartbeat from them, c cannot tell its peers from dead ones, and loads for its own callers.
        let own_read = (ways == Ways::Outgoing).then(|| ring.send("c", &loaded, KeyCommand::Get { load: true }));
        while rejected.elapsed() < 4 * SECOND {
            for at in ["a", "b", CLIENT] {
                load(&ring, at).await;
            }
            assert!(!ring.has_entry("c", &written));
            sleep(SECOND / 10).await;
        }
        write.await.unwrap().unwrap();
        if let Some(read) = own_read {
            read.await.unwrap().unwrap();
        }
        ring.settle().await;
        load(&ring, "c").await;
        assert_eq!((ring.world.loads_of(&loaded), ring.read("a", &written).await), (1, Some(1)), "{ways:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_whose_peers_have_never_run_serves_alone_after_thirty_seconds() {
    let ring = Script::ring(THREE, 1).await;
    THREE.iter().for_each(|name| ring.world.end(name, Ending::Exit));
    ring.operator.start("a");
    let key = ring.key_of("a", "written");
    sleep(28 * SECOND).await;
    assert_eq!(refusal(ring.send("a", &key, put(&key, 1)).await), FailureKind::Unavailable);
    sleep(4 * SECOND).await;
    ring.write("a", &key, 1).await;
}

#[tokio::test(start_paused = true)]
async fn after_a_running_member_was_rejected_both_ways_it_drops_its_data_and_the_others_keep_theirs() {
    let ring = Script::ring(THREE, 1).await;
    ring.world.reject("c", Ways::Both, 5 * SECOND);
    until("each side takes the other for down", || ring.view("c").health("a") == Some(Health::Down)).await;
    sleep(6 * SECOND).await;
    ring.settle().await;
    assert_eq!(["a", "b", "c"].map(|name| ring.view(name).incarnation.resets > 0), [false, false, true]);
}

#[tokio::test(start_paused = true)]
async fn a_member_that_restarts_just_after_a_refusal_is_not_taken_for_the_process_before_it() {
    let ring = Script::ring(THREE, 1).await;
    crash(&ring, "c").await;
    sleep(2 * SECOND).await;
    // A slow answer makes whatever it reports look later than it was.
    let answers = ring.world.holds.hold(Leg::Answer, |call| call.from == "c" && call.to == "a");
    ring.operator.start("c");
    sleep(SECOND * 3 / 4).await;
    answers.release();
    ring.settle().await;
    assert_eq!(ring.view("c").incarnation.resets, 0);
}

#[tokio::test(start_paused = true)]
async fn a_write_whose_owner_loses_its_quorum_while_the_bucket_records_it_waits_for_the_failover() {
    let settings = "{objectStore: {url: 's3://bucket'}, groups: [{mode: partitioned}]}";
    let mut ring = Script::ring_with(&["a", "b"], settings).await;
    let key = ring.key_of("a", "written");
    ring.write("a", &key, 1).await;
    sleep(5 * SECOND).await;
    ring.world.bucket.lock().delay = 3 * SECOND;
    ring.world.end("b", Ending::PowerCut);
    let write = ring.send("a", &key, put(&key, 2));
    sleep(4 * SECOND).await;
    ring.drop_the_silent();
    write.await.unwrap().unwrap();
    assert_eq!(ring.read("a", &key).await, Some(2));
}
