//! The port and the app API are two ways into one group, with its origin and its tiers.

use peerfill_e2e::{Answer, Delivery, Gate, eventually};

use super::*;

#[tokio::test]
async fn http_and_memcached_see_each_others_values_through_near_copies() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let [key] = ring["a"].keys_of("b").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let target = path(&key);
    caller.expect(&format!("set {key} 3 100 3|one|"), "STORED|").await;
    ring["c"].get(&target).await.has_hit("one").has_ttl_near(100);

    ring["c"].make_near(&target).await;
    caller.expect(&format!("append {key} 0 0 1|!|"), "STORED|").await;
    ring["c"].get(&target).await.has_hit("one!");

    let is_near = async || {
        caller.expect(&format!("get {key}|"), &format!("VALUE {key} 3 4|one!|END|")).await;
        ring["a"].metric("near_hits_total").await > 0
    };
    eventually("a near copy serves memcached", is_near).await;
    ring["c"].put(&target, "41").header("Content-Type", "text/plain").header("X-Tags", "t").await.has_status(204);
    caller.expect(&format!("get {key}|incr {key} 1|"), &format!("VALUE {key} 0 2|41|END|42|")).await;
    ring["c"].get(&target).await.has_hit("42").has_header("Content-Type", "text/plain");
    ring["c"].delete("/tags/t").await.has_status(204);
    caller.expect(&format!("get {key}|"), "END|").await;
}

#[tokio::test]
async fn a_get_reads_through_once_and_an_origins_failure_is_no_miss() {
    let (ring, origin) = memcached_ring_of(THREE, LOADING).await;
    origin.answer("gone", Answer::status(404));
    origin.answer("broken", Answer::status(500));
    for name in THREE {
        let mut caller = Caller::to(ring[name].memcached).await;
        caller.expect("get k gone|", "VALUE k 0 10|value of k|END|").await;
        caller.expect("get broken k|get gone|", "VALUE k 0 10|value of k|SERVER_ERROR *|END|").await;
        caller.expect("mg unread|touch unread 5|", "EN|NOT_FOUND|").await;
        caller.expect("gat 5000 t|", "VALUE t 0 10|value of t|END|").await;
    }
    assert_eq!(["k", "gone", "t", "unread"].map(|key| origin.loads(key)), [1, 1, 1, 0]);
    ring["a"].get("/cache/t").await.has_hit("value of t").has_ttl_near(5000);
    Caller::to(ring["a"].memcached).await.expect("add gone 0 0 1|x|append k 0 0 1|!|", "STORED|STORED|").await;
    ring["b"].get("/cache/k").await.has_hit("value of k!").has_ttl_near(300);
}

#[tokio::test]
async fn a_delete_that_finds_nothing_still_voids_the_running_load() {
    let (ring, origin) = memcached_ring_of(THREE, LOADING).await;
    let gate = Gate::default();
    origin.answer("k", Answer::value("old").behind(&gate));
    let loading = begin_load(&ring["b"], &origin, "k").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    caller.expect("delete k|", "NOT_FOUND|").await;
    origin.answer("k", Answer::value("new"));
    gate.open();
    loading.await.unwrap();
    caller.expect_value("k", b"new").await;
}

#[tokio::test]
async fn a_load_that_is_too_large_to_keep_is_served_if_its_length_is_known() {
    let (ring, origin) = memcached_ring_of(&["a", "b"], &format!("{LOADING}maxValueSize: 64Ki")).await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let large = pattern(1 << 20);
    for key in own_and_remote_keys(&ring).await {
        origin.answer(&key, Answer::value(large.clone()));
        caller.expect_value(&key, &large).await;
        origin.answer(&key, Answer::value(large.clone()).delivered(Delivery::Trickle(Default::default())));
        caller.expect(&format!("get {key}|"), "SERVER_ERROR object too large*|").await;
    }
}

#[tokio::test]
async fn a_value_larger_than_memory_goes_to_the_disk_and_back() {
    let (mut ring, _) = heavy_ring_of(&[], "{memory: 48Mi, disk: {}}").await;
    ring.open_memcached_ports();
    ring.give_disks(&["a", "b"]);
    ring.form(&["a", "b"]).await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let large = pattern(50 << 20);
    for key in own_and_remote_keys(&ring).await {
        assert_eq!(caller.set(&key, &large).await, "STORED|");
        caller.expect(&format!("append {key} 0 0 1|x|touch {key} 5|"), "SERVER_ERROR *|SERVER_ERROR *|").await;
        assert_eq!(caller.number(&key, 's').await, 50 << 20);
        caller.expect_value(&key, &large).await;
        caller.expect(&format!("add {key} 0 0 1|x|delete {key}|"), "NOT_STORED|DELETED|").await;
    }
    assert!(ring["a"].process.peak_memory().unwrap() < 48 << 20);
}
