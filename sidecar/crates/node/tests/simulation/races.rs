//! Races that are too rare for a few seeds to meet. Each test makes one happen, and fails if it did not.

use std::time::Duration;

use peerfill_e2e::history::Told;
use peerfill_node::api::Purge;
use peerfill_node::command::{Condition, EntityTags, KeyCommand, Reply};
use peerfill_node::peer::Request;
use peerfill_node::ring::Health;
use peerfill_store::failure::FailureKind;
use peerfill_store::{Field, Record, RecordHead};
use tokio::time::sleep;

use crate::holds::{Hold, Leg};
use crate::machines::Ending;
use crate::operator::Patience;
use crate::script::{Script, put};
use crate::traffic::{key_at, told_whole};
use crate::world::{CLIENT, until};

const THREE: &[&str] = &["a", "b", "c"];

#[tokio::test(start_paused = true)]
async fn a_leaver_hands_over_to_its_only_successor_though_that_has_just_restarted() {
    let mut ring = Script::ring(&["a", "b"], 1).await;
    let key = ring.key_of("a", "written");
    ring.write("a", &key, 1).await;
    ring.world.end("b", Ending::Exit);
    until("a has found b down", || ring.view("a").health("b") == Some(Health::Down)).await;

    ring.operator.start("b");
    ring.operator.wanted.remove("a");
    assert!(ring.operator.look(Patience::Lasts));
    ring.node("a").admin.offer(ring.operator.membership().clone()).unwrap();
    assert_eq!(ring.view("a").health("b"), Some(Health::Down), "a has yet to hear of the restart");
    ring.world.stop("a");
    ring.settle().await;
    assert_eq!(ring.read("b", &key).await, Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_read_from_a_sender_that_has_been_forgotten() {
    let mut ring = Script::ring(THREE, 1).await;
    let key = ring.key_of("a", "loaded");
    *ring.world.body_pause.lock() = Some(Duration::from_millis(100));
    let head = ring.world.holds.hold(Leg::Answer, |call| matches!(call.request, Request::Run { .. }));
    let read = ring.send(CLIENT, &key, KeyCommand::Get { load: true });
    head.caught(1).await;

    ring.operator.wanted.remove("a");
    assert!(ring.operator.look(Patience::Lasts));
    until("the client has forgotten a", || !ring.view(CLIENT).peers.contains_key("a")).await;
    head.release();
    let client = ring.node(CLIENT);
    let outcome = read.await.unwrap();
    assert!(matches!(&outcome, Ok(Reply::Fetched(fetched)) if fetched.stream.is_some()), "{outcome:?}");
    let told = told_whole(&client, &key_at(&client, &key), outcome).await;
    assert!(matches!(told, Told::Value { .. }), "{told:?}");
    assert_eq!((client.api.metrics().routing.resumed_streams.get(), ring.world.loads_of(&key)), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_purge_drops_what_an_older_fill_lease_is_filled_with_while_it_runs() {
    let mut ring = Script::ring(&["a", "b"], 1).await;
    for number in 0..100 {
        ring.write("a", &format!("written{number}"), number).await;
    }
    // While its slots are still to arrive, an owner begins a purge at their former holders.
    let _handoff = ring.hold(|call| matches!(call.request, Request::Pull(_)));
    ring.add("c").await;
    let name = ring.key_of("c", "computed");
    let leased = ring.send("c", &name, KeyCommand::FillLease { ttl: Duration::from_secs(60) }).await;
    let Some(Ok(Reply::Leased { token })) = leased else { panic!("{leased:?}") };

    let purges_at_holders = ring.hold(|call| call.from == "c" && matches!(call.request, Request::PurgeHeld { .. }));
    let purge = ring.at("c", |node| async move {
        node.api.execute(Purge { group: node.api.groups().default_id(), tag: b"tag" }).await
    });
    purges_at_holders.caught(1).await;
    let mut head = RecordHead::new(name.as_bytes());
    head.add(Field::Tags, b"tag").unwrap();
    let record = Record::inline(head, &1_u64.to_le_bytes());
    ring.send("c", &name, KeyCommand::Fill { record, ttl: None, condition: Condition::default(), token })
        .await
        .unwrap()
        .unwrap();
    assert!(ring.has_entry("c", &name), "the fill lease was used in the middle of the purge");
    purges_at_holders.release();
    purge.await.unwrap().unwrap();
    assert_eq!(ring.read("c", &name).await, None);
}

#[tokio::test(start_paused = true)]
async fn requests_that_wait_for_the_bucket_while_their_slot_goes_and_returns_read_it_again() {
    let settings = "{objectStore: {url: 's3://bucket'}, groups: [{mode: partitioned, tiers: [{name: objectStore}]}]}";
    let mut ring = Script::ring_with(THREE, settings).await;
    let key = ring.key_of("c", "written");
    ring.write("c", &key, 1).await;
    ring.lose("c").await;

    // A new owner must commit to the bucket before it may read there, and the requests wait for that.
    ring.world.bucket.lock().delay = Duration::from_millis(200);
    ring.add("c").await;
    until("c has claimed its slots", || ring.view("c").round_is_over).await;
    let KeyCommand::Put { record, .. } = put(&key, 2) else { unreachable!() };
    let condition = Condition { if_none_match: Some(EntityTags::Any), ..Condition::default() };
    let add = ring.send("c", &key, KeyCommand::Put { record, ttl: None, condition });
    let read = ring.send("c", &key, KeyCommand::Get { load: false });
    sleep(Duration::from_millis(10)).await;
    let bucket = ring.world.process("c").unwrap().tiers.bucket().cloned().unwrap();
    assert!(bucket.is_catching_up());

    let claims = ring.hold(|call| call.from == "c" && matches!(call.request, Request::Claim));
    ring.operator.wanted.remove("c");
    assert!(ring.operator.look(Patience::Lasts));
    until("c has the membership without itself", || !ring.view("c").in_ring).await;
    assert!(bucket.may_hold(&key_at(&ring.node("c"), &key)), "it cannot know that a key of a lost slot is absent");
    ring.operator.wanted.insert("c".to_owned());
    assert!(ring.operator.look(Patience::Lasts));
    sleep(Duration::from_secs(1)).await;
    claims.release();
    assert_eq!(add.await.unwrap().unwrap_err().kind, FailureKind::PreconditionFailed);
    assert!(read.await.unwrap().unwrap().found().is_some(), "the bucket's value was missed");
}

/// A key of `a` has the value 1 in two copies. Then `a` takes a write of 2, and its message to the replica is held.
struct LateWrite {
    ring: Script,
    key: String,
    replica: String,
    message: Hold,
}

impl LateWrite {
    async fn begin() -> Self {
        let ring = Script::ring(THREE, 2).await;
        let key = ring.key_of("a", "written");
        ring.write("a", &key, 1).await;
        let message = ring.hold(|call| matches!(call.request, Request::Changed { .. }));
        drop(ring.send("a", &key, put(&key, 2)));
        message.caught(1).await;
        message.close();
        Self { replica: ring.holders("a", &key).remove(1), ring, key, message }
    }

    /// The write of 2 has failed, so its message must not take away the replica's 1.
    async fn assert_its_arrival_costs_no_copy(&self) {
        assert!(self.ring.has_entry(&self.replica, &self.key));
        self.message.deliver().await;
        assert!(self.ring.has_entry(&self.replica, &self.key), "the replica has dropped its copy");
    }

    async fn assert_the_confirmed_value_is_read(&self) {
        self.ring.settle().await;
        assert_eq!(self.ring.read(CLIENT, &self.key).await, Some(1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_from_before_its_owners_crash_costs_no_copy() {
    let mut write = LateWrite::begin().await;
    write.ring.world.end("a", Ending::Exit);
    write.ring.operator.start("a");
    write.ring.settle().await;
    write.assert_its_arrival_costs_no_copy().await;
    write.ring.lose("a").await;
    write.assert_the_confirmed_value_is_read().await;
}

#[tokio::test(start_paused = true)]
async fn a_dead_owners_write_that_comes_before_its_next_process_has_claimed_the_slot_costs_no_copy() {
    let write = LateWrite::begin().await;
    let claims = write.ring.hold(|call| matches!(call.request, Request::Claim));
    write.ring.world.end("a", Ending::Exit);
    write.ring.operator.start("a");
    claims.caught(2).await;
    write.assert_its_arrival_costs_no_copy().await;
    claims.release();
    write.assert_the_confirmed_value_is_read().await;
}

#[tokio::test(start_paused = true)]
async fn a_write_from_before_its_owners_reset_costs_no_copy() {
    let mut write = LateWrite::begin().await;
    let ring = &mut write.ring;
    ring.world.cut_off(&["a"]);
    ring.drop_the_silent();
    ring.go_on_without("a").await;
    ring.world.heal();
    assert!(ring.operator.look(Patience::Lasts));
    ring.settle().await;
    assert!(ring.view("a").incarnation.resets > 0 && ring.holders("a", &write.key)[0] == "a");
    write.assert_its_arrival_costs_no_copy().await;
    write.ring.lose("a").await;
    write.assert_the_confirmed_value_is_read().await;
}

#[tokio::test(start_paused = true)]
async fn a_dead_owners_write_that_comes_after_the_membership_that_drops_it_costs_no_copy() {
    let mut write = LateWrite::begin().await;
    write.ring.world.end("a", Ending::PowerCut);
    write.ring.drop_the_silent();
    let is_a_leaver = || write.ring.view(&write.replica).peers.get("a").is_some_and(|peer| !peer.in_ring);
    until("the replica has the membership, and has yet to vote a out", is_a_leaver).await;
    write.assert_its_arrival_costs_no_copy().await;
    write.assert_the_confirmed_value_is_read().await;
}

#[tokio::test(start_paused = true)]
async fn a_dead_owners_write_that_comes_once_it_is_forgotten_costs_no_copy() {
    for has_taken_over in [false, true] {
        let mut write = LateWrite::begin().await;
        let claims = write.ring.hold(|call| call.to != "a" && matches!(call.request, Request::Claim));
        write.ring.world.end("a", Ending::Exit);
        write.ring.drop_the_silent();
        claims.caught(1).await;
        if has_taken_over {
            claims.release();
        }
        let view = || write.ring.view(&write.replica);
        until("a is forgotten", || !view().peers.contains_key("a") && view().round_is_over == has_taken_over).await;
        write.assert_its_arrival_costs_no_copy().await;
        claims.release();
        write.assert_the_confirmed_value_is_read().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_restarted_owners_copy_is_taken_though_a_failed_write_of_its_had_a_higher_version() {
    let ring = Script::ring(THREE, 3).await;
    let key = ring.key_of("a", "written");
    ring.write("a", &key, 1).await;
    // Two writes fail, since c hears of neither. The first leaves b with no copy, and b is still fetching the second.
    let to_c = ring.hold(|call| call.to == "c" && matches!(call.request, Request::Changed { .. } | Request::Copy(_)));
    to_c.lose();
    ring.send("a", &key, KeyCommand::Delete { condition: Condition::default() }).await.unwrap().unwrap_err();
    let fetch = ring.hold(|call| call.from == "b" && matches!(call.request, Request::Fetch { .. }));
    drop(ring.send("a", &key, put(&key, 2)));
    fetch.caught(1).await;
    fetch.close();
    assert!(!ring.has_entry("b", &key) && ring.has_entry("c", &key));

    ring.world.end("a", Ending::Exit);
    to_c.close();
    ring.operator.start("a");
    ring.settle().await;
    fetch.deliver().await;
    assert_eq!(THREE.iter().find(|name| !ring.has_entry(name, &key)), None, "a settled ring lacks a copy");
    assert_eq!(ring.read("a", &key).await, Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_leaver_that_has_ended_before_it_was_claimed_from_costs_no_second_load() {
    let mut ring = Script::ring(THREE, 1).await;
    let key = ring.key_of("c", "loaded");
    let claims = ring.hold(|call| call.to == "c" && matches!(call.request, Request::Claim));
    ring.operator.wanted.remove("c");
    assert!(ring.operator.look(Patience::Lasts));
    ring.world.stop("c");
    until("c has ended", || ring.world.process("c").is_none()).await;
    claims.lose();
    let owner = ring.holders("a", &key).remove(0);
    until("its new owner is refused", || ring.view(&owner).health("c") == Some(Health::Silent)).await;
    for _ in 0..2 {
        ring.send(CLIENT, &key, KeyCommand::Get { load: true }).await.unwrap().unwrap();
        sleep(Duration::from_secs(3)).await;
    }
    assert_eq!(ring.world.loads_of(&key), 1);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_waits_for_the_bucket_follows_its_slot_to_the_next_owner() {
    let settings = "{objectStore: {url: 's3://bucket'}, groups: [{mode: partitioned}]}";
    let mut ring = Script::ring_with(&["a", "b"], settings).await;
    // A new owner must commit to the bucket before it may read there.
    ring.world.bucket.lock().delay = Duration::from_secs(3);
    ring.add("c").await;
    until("c has claimed its slots", || ring.view("c").round_is_over).await;
    let key = ring.key_of("c", "written");
    let KeyCommand::Put { record, .. } = put(&key, 1) else { unreachable!() };
    let condition = Condition { if_none_match: Some(EntityTags::Any), ..Condition::default() };
    let add = ring.send("a", &key, KeyCommand::Put { record, ttl: None, condition });
    sleep(Duration::from_millis(200)).await;
    assert!(ring.world.process("c").unwrap().tiers.bucket().unwrap().is_catching_up());
    ring.world.bucket.lock().delay = Duration::ZERO;
    ring.operator.wanted.remove("c");
    assert!(ring.operator.look(Patience::Lasts));
    add.await.unwrap().unwrap();
}
