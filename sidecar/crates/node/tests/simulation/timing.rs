//! Limits on how long things take. Virtual time makes them exact, where a test on a busy machine could not be.

use std::time::Duration;

use peerfill_node::command::{KeyCommand, Read};
use peerfill_node::peer::Request;
use peerfill_node::ring::HEARTBEAT;
use tokio::time::Instant;

use crate::operator::Patience;
use crate::script::Script;
use crate::world::until;

const THREE: &[&str] = &["a", "b", "c"];

async fn time_to_stop(ring: &Script, names: &[&str]) -> Duration {
    let began = Instant::now();
    names.iter().for_each(|name| ring.world.stop(name));
    until("they have ended", || names.iter().all(|name| ring.world.process(name).is_none())).await;
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn only_the_first_read_waits_for_a_frozen_owner() {
    let ring = Script::ring(THREE, 1).await;
    let key = ring.key_of("c", "written");
    let time_out = ring.world.settings.peer_timeout();
    ring.world.process("c").unwrap().scheduler.freeze();
    for limit in [2 * time_out + 2 * HEARTBEAT, time_out / 2, time_out / 2] {
        let began = Instant::now();
        ring.read("a", &key).await;
        assert!(began.elapsed() < limit, "a read took {:?}", began.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_waits_ten_seconds_for_a_membership_and_a_whole_ring_waits_for_none() {
    let ring = Script::ring(THREE, 1).await;
    assert_eq!(time_to_stop(&ring, &["c"]).await.as_secs(), 10);
    assert!(time_to_stop(&ring, &["a", "b"]).await < Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn neither_a_stuck_request_nor_a_stuck_handoff_outlasts_the_grace_period() {
    let mut ring = Script::ring(THREE, 1).await;
    *ring.world.body_pause.lock() = Some(Duration::from_secs(3600));
    let _stuck = ring.send("a", &ring.key_of("a", "loaded"), KeyCommand::Read(Read::whole()));
    ring.write("a", &ring.key_of("a", "written"), 1).await;
    let _handoff = ring.hold(|call| matches!(call.request, Request::Pull(_)));
    ring.operator.wanted.remove("a");
    assert!(ring.operator.look(Patience::Lasts));
    let took = time_to_stop(&ring, &["a"]).await;
    let grace = ring.world.settings.shutdown_grace();
    assert!((grace * 9 / 10..grace).contains(&took), "{took:?}");
}
