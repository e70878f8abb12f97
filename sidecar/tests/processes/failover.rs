//! Writes that wait for the ring to go on without a member, or for its return.

use std::time::{Duration, Instant};

use peerfill_e2e::{Call, Origin, Ring, eventually};
use serde_json::json;
use tokio::time::sleep;

use crate::support::*;

/// No write gives up, however slow the test is.
const PATIENT: &str = "groups: [{writeWait: 1h, mode: partitioned}, {name: other, writeWait: 1h, mode: partitioned}]\n";

#[derive(Clone, Copy)]
enum Fault {
    Crash,
    Freeze,
}

#[derive(Clone, Copy)]
enum Remedy {
    Failover,
    Return,
}

/// A write waits for its owner at the node that was asked, and for a replica at its owner.
async fn sum_at_a_and_b(ring: &Ring, metric: &str) -> u64 {
    ring["a"].metric(metric).await + ring["b"].metric(metric).await
}

/// One write of each kind through `a`, on keys of `owner`, while `c` is unreachable. Each waits, and is then made once.
async fn assert_writes_wait(ring: &mut Ring, owner: &str, fault: Fault, remedy: Remedy) {
    let [put, deleted, batched, counted, locked, limited, leased, tagged] = ring["a"].keys_of(owner).await;
    let a = ring["a"].app.clone();
    a.put(&path(&deleted), "old").await.has_status(204);
    a.put(&path(&tagged), "old").header("X-Tags", "t").await.has_status(204);
    let [flushed] = targets_of(&ring["a"], "other", owner).await;
    a.put(&flushed, "old").await.has_status(204);
    match fault {
        Fault::Crash => ring.kill("c"),
        Fault::Freeze => ring.freeze("c"),
    }
    wait_until_missed(ring, &["a", "b"], "c").await;

    let writes: [(&str, Call, u16); 9] = [
        ("the put", a.put(&path(&put), "new"), 204),
        ("the delete", a.delete(&path(&deleted)), 204),
        ("the batch", a.post("/cache/_mset", json!({"items": {&batched: {"value": "bmV3"}}})), 204),
        ("the count", a.post(&format!("/counters/{counted}"), ""), 200),
        ("the lock", a.post(&format!("/locks/{locked}"), json!({"ttl": "1h"})), 200),
        ("the limit", a.post(&format!("/ratelimit/{limited}"), json!({"limit": 1, "window": "1h"})), 200),
        ("the fill lease", a.get(&path(&leased)).header("X-Lease", "1h"), 404),
        ("the purge", a.delete("/tags/t"), 204),
        ("the flush", a.post("/groups/other/flush", ""), 204),
    ];
    let mut waiting = Vec::new();
    for (name, call, status) in writes {
        let before = sum_at_a_and_b(ring, "waited_writes_total").await;
        let caller = in_background(call);
        let is_decided = async || caller.is_finished() || sum_at_a_and_b(ring, "waited_writes_total").await > before;
        eventually(&format!("{name} waits"), is_decided).await;
        waiting.push((name, caller, status));
    }
    for (name, caller, _) in &mut waiting {
        // A replica that is down has no value left to drop.
        let need_not_wait = *name == "the delete" && owner != "c" && matches!(fault, Fault::Crash);
        assert!(need_not_wait || !caller.is_finished(), "{name} did not wait: {:?}", caller.await);
    }

    match (remedy, fault) {
        (Remedy::Failover, _) => ring.publish(&["a", "b"]),
        (Remedy::Return, Fault::Crash) => ring.start("c").await,
        (Remedy::Return, Fault::Freeze) => ring.thaw("c"),
    }
    for (name, caller, status) in waiting {
        let reply = caller.await.unwrap();
        assert_eq!(reply.status, status, "{name}: {reply:?}");
        assert!(status != 404 || reply.header("X-Lease-Token").is_some(), "{name}: {reply:?}");
    }
    ring.settle().await;
    let b = &ring["b"];
    for (key, value) in [(&put, "new"), (&batched, "new"), (&counted, "1")] {
        b.get(&path(key)).await.has_hit(value);
    }
    for target in [path(&deleted), path(&tagged), flushed] {
        b.get(&target).await.has_error(404);
    }
    b.post(&format!("/locks/{locked}"), "").await.has_status(409);
    b.post(&format!("/ratelimit/{limited}"), json!({"limit": 1, "window": "1h"})).await.has_status(429);
    assert_eq!(sum_at_a_and_b(ring, "waiting_writes").await, 0);
}

async fn assert_writes_wait_for_the_owner(fault: Fault, remedy: Remedy) {
    let (mut ring, _) = ring_of(THREE, PATIENT).await;
    assert_writes_wait(&mut ring, "c", fault, remedy).await;
}

/// With three copies, `c` has one of every key.
async fn assert_writes_wait_for_a_replica(owner: &str, fault: Fault, remedy: Remedy) {
    let (mut ring, _) = ring_of(THREE, &format!("{PATIENT}copies: 3")).await;
    assert_writes_wait(&mut ring, owner, fault, remedy).await;
}

#[tokio::test]
async fn writes_wait_until_a_crashed_owner_is_dropped() {
    assert_writes_wait_for_the_owner(Fault::Crash, Remedy::Failover).await;
}

#[tokio::test]
async fn writes_wait_until_a_frozen_owner_is_dropped() {
    assert_writes_wait_for_the_owner(Fault::Freeze, Remedy::Failover).await;
}

#[tokio::test]
async fn writes_wait_until_a_crashed_owner_has_restarted() {
    assert_writes_wait_for_the_owner(Fault::Crash, Remedy::Return).await;
}

#[tokio::test]
async fn writes_wait_until_a_frozen_owner_thaws() {
    assert_writes_wait_for_the_owner(Fault::Freeze, Remedy::Return).await;
}

#[tokio::test]
async fn writes_wait_until_a_crashed_replica_is_dropped() {
    assert_writes_wait_for_a_replica("b", Fault::Crash, Remedy::Failover).await;
}

#[tokio::test]
async fn writes_at_their_owner_wait_until_a_frozen_replica_is_dropped() {
    assert_writes_wait_for_a_replica("a", Fault::Freeze, Remedy::Failover).await;
}

#[tokio::test]
async fn writes_wait_until_a_crashed_replica_has_restarted() {
    assert_writes_wait_for_a_replica("b", Fault::Crash, Remedy::Return).await;
}

#[tokio::test]
async fn with_no_failover_the_first_write_gets_503_after_the_wait_and_later_ones_do_not_wait() {
    let (mut ring, _) = ring_of(THREE, "groups: [{writeWait: 4s}, {name: hasty, writeWait: 0s}]").await;
    let [key] = ring["a"].keys_of("c").await;
    let [hasty] = targets_of(&ring["a"], "hasty", "c").await;
    let before_the_crash = Instant::now();
    ring.kill("c");
    wait_until_missed(&ring, &["a"], "c").await;
    ring["a"].put(&hasty, "v").await.has_code("unavailable");
    assert_eq!(ring["a"].metric("waited_writes_total").await, 0);

    ring["a"].put(&path(&key), "first").await.has_code("unavailable");
    assert!(before_the_crash.elapsed() >= Duration::from_secs(4));
    ring["a"].put(&path(&key), "later").await.has_code("unavailable");
    assert_eq!(ring["a"].metric("waited_writes_total").await, 1);

    ring.change_to(&["a", "b"]).await;
    ring["a"].get(&path(&key)).await.has_error(404);
}

#[tokio::test]
async fn waiting_writes_take_an_eighth_of_memory_at_most_and_other_requests_go_on() {
    const MEMORY: usize = 64 << 20;
    const VALUE: usize = 512 << 10;
    let (mut ring, _origin) = ring_of(THREE, "memory: 64Mi\ngroups: [{writeWait: 1h, origin: 'ORIGIN'}]").await;
    let keys = ring["a"].keys_of::<{ MEMORY / 8 / VALUE + 1 }>("c").await;
    let others = own_and_remote_keys(&ring).await;
    ring.kill("c");
    wait_until_missed(&ring, &["a"], "c").await;

    let mut waiting = Vec::new();
    let (refused, refusal) = loop {
        let key = keys.get(waiting.len()).expect("a write is refused before they take more");
        let caller = in_background(ring["a"].put(&path(key), pattern(VALUE)));
        let is_decided =
            async || caller.is_finished() || ring["a"].metric("waiting_writes").await > waiting.len() as u64;
        eventually("the write waits or is refused", is_decided).await;
        if caller.is_finished() {
            break (key, caller.await.unwrap());
        }
        waiting.push((key, caller));
    };
    refusal.has_code("unavailable");
    assert!(waiting.len() > 1, "only {} waited", waiting.len());
    for key in &others {
        ring["a"].put(&path(key), "v").await.has_status(204);
        ring["a"].get(&path(key)).await.has_hit("v");
    }
    ring["a"].get(&path(&keys[0])).await.has_miss(Origin::usual_value(&keys[0]));

    ring.publish(&["a", "b"]);
    for (key, caller) in waiting {
        caller.await.unwrap().has_status(204);
        ring["a"].get(&path(key)).await.has_hit(pattern(VALUE));
    }
    ring["a"].head(&path(refused)).await.has_status(404);
}

#[tokio::test]
async fn a_waiting_put_holds_up_no_earlier_reply_and_is_dropped_when_its_caller_leaves() {
    let (mut ring, _) = ring_of(THREE, PATIENT).await;
    let [key] = ring["a"].keys_of("c").await;
    let [_, remote] = own_and_remote_keys(&ring).await;
    ring["a"].put(&path(&remote), "earlier").await.has_status(204);
    ring.kill("c");
    wait_until_missed(&ring, &["a"], "c").await;
    let get = format!("GET /cache/{remote} HTTP/1.1\r\nHost: x\r\n\r\n");
    let put = format!("PUT /cache/{key} HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\nv");
    let mut caller = ring["a"].open(get + &put).await.unwrap();
    read_until(&mut caller, "earlier").await;
    wait_for_metric(&ring["a"], "waiting_writes", 1).await;

    drop(caller);
    wait_for_metric(&ring["a"], "waiting_writes", 0).await;
    ring.change_to(&["a", "b"]).await;
    ring["a"].get(&path(&key)).await.has_error(404);
}

/// `a` has logged and counted this many losses and returns.
async fn assert_reported(ring: &Ring, losses: u64, returns: u64) {
    let reports =
        [("member_losses_total", "lost a member", losses), ("member_returns_total", "a member has returned", returns)];
    for (metric, words, expected) in reports {
        let logged = || ring["a"].process.log().matches(words).count() as u64;
        eventually(&format!("{words:?} is logged"), async || logged() >= expected).await;
        assert_eq!((ring["a"].metric(metric).await, logged()), (expected, expected), "{words}");
    }
}

#[tokio::test]
async fn each_loss_and_each_return_is_logged_and_counted_once_and_a_planned_restart_is_neither() {
    // A member that is only slow must not count as lost.
    let (mut ring, _) = ring_of(&["a", "b"], &format!("{PATIENT}peerTimeout: 2s")).await;
    ring.restart_warm("b").await;
    assert_reported(&ring, 0, 0).await;

    ring.kill("b");
    wait_for_status(&ring["a"], "b", "down").await;
    // Several more heartbeats fail.
    sleep(Duration::from_secs(1)).await;
    assert_reported(&ring, 1, 0).await;
    ring.start("b").await;
    ring.settle().await;
    assert_reported(&ring, 1, 1).await;

    ring.freeze("b");
    wait_for_status(&ring["a"], "b", "silent").await;
    assert_reported(&ring, 2, 1).await;
    ring.thaw("b");
    ring.settle().await;
    assert_reported(&ring, 2, 2).await;
}
