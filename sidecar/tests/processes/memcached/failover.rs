//! What a write that waits for a failover holds up on its connection, and what it does not.

use peerfill_e2e::Ring;

use super::*;

/// A ring whose member `c` is frozen. Of the keys, which all hold `old`, the first is `a`'s and the second `b`'s.
async fn with_c_frozen<const N: usize>(write_wait: &str) -> (TestRing, [String; 2], [String; N]) {
    let settings = format!("groups: [{{writeWait: {write_wait}, mode: partitioned}}]");
    let (mut ring, _) = memcached_ring_of(THREE, &settings).await;
    let others = own_and_remote_keys(&ring).await;
    let of_c: [String; N] = ring["a"].keys_of("c").await;
    for key in others.iter().chain(&of_c) {
        ring["a"].put(&path(key), "old").await.has_status(204);
    }
    ring.freeze("c");
    wait_until_missed(&ring, &["a"], "c").await;
    (ring, others, of_c)
}

async fn thaw_c(ring: &mut Ring) {
    ring.thaw("c");
    ring.settle().await;
}

fn old(key: &str) -> String {
    format!("VALUE {key} 0 3|old|END|")
}

#[tokio::test]
async fn replies_before_a_waiting_write_are_sent_and_those_after_it_follow_the_failover() {
    let (mut ring, [own, remote], [key, other]) = with_c_frozen("1h").await;
    let mut callers = Vec::new();
    for write in [format!("set {key} 0 0 3|new|"), format!("add {other} 0 0 1|x|")] {
        let mut caller = Caller::to(ring["a"].memcached).await;
        caller.send(&format!("get {own}|get {remote}|{write}get {own}|")).await;
        caller.receive(&(old(&own) + &old(&remote))).await;
        callers.push(caller);
    }
    wait_for_metric(&ring["a"], "waiting_writes", 2).await;
    ring.publish(&["a", "b"]);
    for mut caller in callers {
        caller.receive(&format!("STORED|{}", old(&own))).await;
    }
    ring["b"].get(&path(&key)).await.has_hit("new");
}

#[tokio::test]
async fn a_reply_before_a_waiting_flush_is_sent() {
    let (mut ring, [own, _], [key]) = with_c_frozen("1h").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    caller.send(&format!("get {own}|flush_all|get {key}|")).await;
    caller.receive(&old(&own)).await;
    wait_for_metric(&ring["a"], "waiting_writes", 1).await;
    thaw_c(&mut ring).await;
    caller.receive("OK|END|").await;
}

#[tokio::test]
async fn a_reply_before_a_waiting_value_that_is_too_large_for_memory_is_sent() {
    let (ring, [_, remote], [key]) = with_c_frozen("1h").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    caller.send(&format!("get {remote}|set {key} 0 0 1000000000|")).await;
    caller.receive(&old(&remote)).await;
    assert_eq!(ring["a"].metric("waiting_writes").await, 1);
}

#[tokio::test]
async fn waiting_noreply_writes_hold_up_only_gets_of_their_own_keys() {
    let (mut ring, [own, remote], [set, large, deleted, touched]) = with_c_frozen("1h").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let value = "v".repeat(100_000);
    for write in [
        format!("set {set} 0 0 5 noreply|first|"),
        format!("set {large} 0 0 100000 noreply|{value}|"),
        format!("set {set} 0 0 6 noreply|second|"),
        format!("delete {deleted} noreply|"),
        format!("touch {touched} 600 noreply|"),
    ] {
        caller.send(&format!("{write}get {own}|")).await;
        caller.receive(&old(&own)).await;
        caller.send(&format!("get {remote}|")).await;
        caller.receive(&old(&remote)).await;
    }

    caller.send(&format!("get {remote}|get {set} {deleted}|")).await;
    caller.receive(&old(&remote)).await;
    thaw_c(&mut ring).await;
    caller.receive(&format!("VALUE {set} 0 6|second|END|")).await;
    caller.expect_value(&large, value.as_bytes()).await;
    ring["b"].get(&path(&touched)).await.has_ttl_near(600);
    assert_eq!(ring["a"].metric(r#"memcached_requests_total{command="store",result="done"}"#).await, 3);
}

#[tokio::test]
async fn a_lock_is_not_released_before_a_waiting_noreply_write_is_made() {
    let (mut ring, [lock, remote], [key]) = with_c_frozen("1h").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    caller.send(&format!("set {key} 0 0 3 noreply|new|delete {lock} noreply|set {remote} 0 0 3|new|")).await;
    caller.receive("STORED|").await;
    ring["b"].get(&path(&lock)).await.has_hit("old");
    thaw_c(&mut ring).await;
    caller.expect("", "").await;
    ring["b"].get(&path(&lock)).await.has_error(404);
    ring["b"].get(&path(&key)).await.has_hit("new");
}

#[tokio::test]
async fn a_connection_has_128_noreply_writes_waiting_at_most_and_loses_none_when_it_closes() {
    let (mut ring, [own, _], keys) = with_c_frozen::<150>("1h").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let sets: String = keys.iter().map(|key| format!("set {key} 0 0 3 noreply|new|")).collect();
    caller.send(&format!("get {own}|{sets}get {own}|delete {own} noreply|")).await;
    wait_for_metric(&ring["a"], "waiting_writes", 128).await;
    // With a reply unread, this resets the connection, so the next reply cannot be sent.
    caller.0.peek(&mut [0]).await.unwrap();
    drop(caller);
    assert_eq!(ring["a"].metric("waiting_writes").await, 128);

    thaw_c(&mut ring).await;
    wait_for_metric(&ring["a"], "memcached_open_connections", 0).await;
    for key in &keys {
        ring["b"].get(&path(key)).await.has_hit("new");
    }
    ring["b"].get(&path(&own)).await.has_error(404);
}

#[tokio::test]
async fn a_delete_that_fails_is_delivered_later_unless_it_has_a_cas() {
    let (mut ring, _, [deleted, unanswered, meta, kept]) = with_c_frozen("0s").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let deletes = format!("delete {deleted}|delete {unanswered} noreply|md {meta}|md {kept} C1|");
    caller.expect(&deletes, &"SERVER_ERROR *|".repeat(3)).await;
    assert_eq!(ring["a"].metric("pending_invalidations").await, 3);
    thaw_c(&mut ring).await;
    caller.expect(&format!("get {deleted} {unanswered} {meta} {kept}|"), &old(&kept)).await;
}
