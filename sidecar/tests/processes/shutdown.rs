//! SIGTERM. The simulation checks how long each way of stopping takes.

use std::time::{Duration, Instant};

use peerfill_e2e::{Answer, Gate, Ring, eventually};
use peerfill_node::command::KeyCommand;
use peerfill_node::peer::{Envelope, KeyName, Outgoing, PEER_PATH, PROTOCOL, REVISION, Request};
use peerfill_node::ring::Stamp;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const NO_MEMBERSHIP_CAME: &str = "was not removed from the membership in time";
const GRACE_ENDED: &str = "the grace period ended";

async fn terminate_and_wait_until_stopping(ring: &mut Ring, name: &str) {
    ring.terminate(name);
    eventually("it is stopping", async || ring[name].peer.get("/_status").await.json()["stopping"] == true).await;
}

/// Stops `names` together, publishes no membership, and returns the waits that ran out at any of them.
async fn stop(ring: &mut Ring, names: &[&str]) -> Vec<&'static str> {
    names.iter().for_each(|name| ring.terminate(name));
    let mut logs = String::new();
    for name in names {
        logs += &ring.expect_clean_exit(name).await;
    }
    [NO_MEMBERSHIP_CAME, GRACE_ENDED].into_iter().filter(|line| logs.contains(line)).collect()
}

#[tokio::test]
async fn a_member_serves_on_until_a_membership_leaves_it_out_and_then_hands_over() {
    let (mut ring, origin) = ring_of(THREE, LOADING).await;
    let dataset = warm(&ring.entries(THREE), &origin, 300, 100).await;
    terminate_and_wait_until_stopping(&mut ring, "c").await;
    assert_still_warm(&ring.entries(&["a"]), &origin, &dataset).await;

    ring.publish(&["a", "b"]);
    ring.expect_clean_exit("c").await;
    assert_still_warm(&ring.entries(&["a", "b"]), &origin, &dataset).await;
}

#[tokio::test]
async fn the_membership_may_come_before_the_signal() {
    let (mut ring, origin) = ring_of(THREE, LOADING).await;
    let dataset = warm(&ring.entries(THREE), &origin, 300, 100).await;
    ring.publish(&["a"]);
    assert_eq!(stop(&mut ring, &["b", "c"]).await, [""; 0]);
    assert_still_warm(&ring.entries(&["a"]), &origin, &dataset).await;
}

#[tokio::test]
async fn with_no_new_membership_a_member_exits_cold_and_is_usable_when_it_returns() {
    let (mut ring, origin) = ring_of(THREE, &format!("{LOADING}shutdownGrace: 4s")).await;
    let dataset = warm(&ring.entries(THREE), &origin, 100, 100).await;
    let began = Instant::now();
    assert_eq!(stop(&mut ring, &["c"]).await, [NO_MEMBERSHIP_CAME]);
    assert!(began.elapsed() >= Duration::from_secs(2), "it waits half of its grace");
    assert_clean(&dataset.read_all(&ring.entries(&["a", "b"])).await);

    ring.start("c").await;
    ring.settle().await;
    let [key] = ring["a"].keys_of("c").await;
    ring["a"].put(&path(&key), "v").await.has_status(204);
    ring["b"].get(&path(&key)).await.has_hit("v");
}

#[tokio::test]
async fn a_node_with_nobody_to_hand_over_to_does_not_wait() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    ring.start("client").await;
    flood(&ring["client"], "k", 0..30, 10).await;
    assert_eq!(stop(&mut ring, &["client"]).await, [""; 0], "a client");
    assert_eq!(stop(&mut ring, THREE).await, [""; 0], "a whole ring");

    ring.start("a").await;
    assert_eq!(stop(&mut ring, &["a"]).await, [""; 0], "the only member that is up");
}

#[tokio::test]
async fn a_request_in_progress_finishes_after_the_port_has_closed() {
    let (mut ring, origin) = ring_of(&["a"], LOADING).await;
    let gate = Gate::default();
    origin.answer("k", Answer::value("v").behind(&gate));
    let caller = begin_load(&ring["a"], &origin, "k").await;

    ring.terminate("a");
    eventually("the port has closed", async || ring["a"].open("").await.is_err()).await;
    gate.open();
    caller.await.unwrap().has_miss("v");
    ring.expect_clean_exit("a").await;
}

#[tokio::test]
async fn neither_a_stuck_request_nor_a_frozen_heir_outlasts_the_grace_period() {
    let (mut ring, origin) = ring_of(THREE, &format!("{LOADING}shutdownGrace: 2s")).await;
    flood(&ring["a"], "k", 0..30, 10).await;
    let [key] = ring["a"].keys_of("a").await;
    origin.answer(&key, Answer::value("never").behind(&Gate::default()));
    let _stuck = ring["a"].open(format!("GET /cache/{key} HTTP/1.1\r\nHost: x\r\n\r\n")).await.unwrap();
    eventually("the load has begun", async || origin.loads(&key) == 1).await;

    ring.freeze("b");
    ring.publish(&["b", "c"]);
    assert!(stop(&mut ring, &["a"]).await.contains(&GRACE_ENDED));
}

#[tokio::test]
async fn an_answer_that_a_peer_has_yet_to_read_is_written_before_the_exit() {
    let (mut ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let value = pattern(7 << 20);
    ring["a"].put("/cache/k", value.clone()).await.has_status(204);
    let upgrade =
        format!("GET {PEER_PATH} HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: {PROTOCOL}\r\npeerfill-name: a\r\n\r\n");
    let mut link = ring["a"].peer.open(upgrade).await.unwrap();
    read_until(&mut link, "\r\n\r\n").await;
    let key = KeyName { group: "default".into(), key: b"k".into() };
    let call = Envelope {
        cluster: None,
        from: "client".into(),
        to: "a".into(),
        stamp: Stamp { epoch: 0, fingerprint: 0 },
        membership: None,
        request: Request::Run { key, command: KeyCommand::Get { load: false }, apply_by: None },
        revision: REVISION,
        incarnation: None,
        stores: None,
        trace: None,
    };
    link.write_all(&Outgoing::new(1, call).unwrap().into_bytes().await.unwrap()).await.unwrap();
    link.peek(&mut [0]).await.unwrap();

    ring.terminate("a");
    eventually("the peer port has closed", async || ring["a"].peer.open("").await.is_err()).await;
    tokio::time::sleep(Duration::from_millis(200)).await;
    let mut answer = Vec::new();
    link.read_to_end(&mut answer).await.unwrap();
    assert!(answer.ends_with(&value), "{} bytes", answer.len());
    ring.expect_clean_exit("a").await;
}
