//! Many requests at once.

use peerfill_e2e::{Answer, Gate, eventually};

use super::*;

#[tokio::test]
async fn a_long_pipeline_is_answered_in_order_and_each_request_sees_those_before_it() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let mut requests = String::new();
    let mut expected = String::new();
    for n in 0..1500 {
        let key = format!("k{}", n % 7);
        let earlier = format!("k{}", (n + 6) % 7);
        let value = |n: usize| format!("{n:0>width$}", width = 4 + n % 5 * 1500);
        let returned = |key, n| format!("VALUE {key} {n} {}|{}|", value(n).len(), value(n));
        requests += &format!("set {key} {n} 0 {}|{}|get {key} none {earlier}|", value(n).len(), value(n));
        expected += &format!(
            "STORED|{}{}END|",
            returned(&key, n),
            n.checked_sub(1).map_or(String::new(), |n| returned(&earlier, n))
        );
        if n % 10 == 0 {
            requests += "ma tally N0 v|version|";
            expected += &format!("VA *|{}|VERSION 1.6*|", n / 10);
        }
    }
    Caller::to(ring["a"].memcached).await.expect(&requests, &expected).await;
}

#[tokio::test]
async fn a_get_takes_any_number_of_keys() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let each = |step, line: fn(usize) -> String| (0..12_000).step_by(step).map(line).collect::<String>();
    caller.expect(&each(3, |n| format!("set key-{n} {n} 0 1 noreply|x|")), "").await;
    let values = each(3, |n| format!("VALUE key-{n} {n} 1|x|"));
    caller.expect(&format!("get{}|", each(1, |n| format!(" key-{n}"))), &format!("{values}END|")).await;
}

#[tokio::test]
async fn gets_and_sets_run_side_by_side_and_a_delete_waits_for_them() {
    let (ring, origin) = memcached_ring_of(THREE, LOADING).await;
    let gate = Gate::default();
    let mut caller = Caller::to(ring["a"].memcached).await;
    let slow = gate.clone();
    origin.answer_by(move |_| Some(Answer::value("v").behind(&slow)));
    caller.expect("add lock 0 0 0||", "STORED|").await;

    caller.send("get a b c|get d|set written 0 0 1|x|mg e v|get f|delete lock|").await;
    eventually("every load has begun", async || origin.total_loads() == 6).await;
    eventually("the set is made", async || count_present(&ring["b"], ["written"]).await == 1).await;
    assert_eq!(count_present(&ring["b"], ["lock"]).await, 1);
    gate.open();
    let loaded = "VALUE a 0 1|v|VALUE b 0 1|v|VALUE c 0 1|v|END|VALUE d 0 1|v|END|";
    caller.expect("", &format!("{loaded}STORED|VA 1|v|VALUE f 0 1|v|END|DELETED|")).await;
}

#[tokio::test]
async fn a_reply_does_not_wait_for_a_later_request() {
    let (ring, origin) = memcached_ring_of(&["a", "b"], LOADING).await;
    let [own, remote] = own_and_remote_keys(&ring).await;
    let gate = Gate::default();
    origin.answer(&own, Answer::value("late").behind(&gate));
    let mut caller = Caller::to(ring["a"].memcached).await;
    caller.send(&format!("set {remote} 0 0 1|x|get {own}|")).await;
    caller.receive("STORED|").await;
    gate.open();
    caller.receive(&format!("VALUE {own} 0 4|late|END|")).await;
}

#[tokio::test]
async fn a_get_of_more_than_the_nodes_memory_comes_in_rounds() {
    let (mut ring, _) = heavy_ring_of(&["a"], NO_ORIGIN).await;
    ring.open_memcached_ports();
    let launch = ring.launch("client").flag("--memory", "48Mi");
    ring.start_as(launch).await;
    ring.settle().await;
    let size = 512 << 10;
    flood(&ring["a"], "k", 0..128, size).await;
    let request = format!("get{}\r\n", (0..128).map(|n| format!(" k-{n}")).collect::<String>());
    let answer = Caller::to(ring["client"].memcached).await.exchange(request.as_bytes()).await;
    assert!(answer.ends_with(b"\r\nEND\r\n") && answer.len() > 128 * size, "{} bytes", answer.len());
    assert!(ring["client"].process.peak_memory().unwrap() < 48 << 20);
}

#[tokio::test]
async fn a_caller_that_sends_all_before_it_reads_is_answered() {
    let (ring, _) = memcached_ring_of(&["a"], NO_ORIGIN).await;
    let key = "k".repeat(200);
    let value = "v".repeat(200);
    let mut caller = Caller::to(ring["a"].memcached).await;
    assert_eq!(caller.set(&key, value.as_bytes()).await, "STORED|");
    let request = format!("get{}|quit|", format!(" {key}").repeat(100_000));
    timeout(PATIENCE, caller.send(&request)).await.expect("the node goes on reading");
    assert!(caller.until_closed().await == format!("{}END|", format!("VALUE {key} 0 200|{value}|").repeat(100_000)));
}
