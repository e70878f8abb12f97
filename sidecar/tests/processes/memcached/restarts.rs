//! CAS and counters, while keys move.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;

use super::*;

/// A ring with a client, as an app's pod has: that one stays while the members restart.
pub(super) async fn ring_with_a_client() -> TestRing {
    let (mut ring, _) = heavy_ring_of(&[], NO_ORIGIN).await;
    ring.open_memcached_ports();
    ring.form(THREE).await;
    ring.start("client").await;
    ring.settle().await;
    ring
}

/// Every other key is touched, which writes its entry anew and must keep its CAS.
async fn write_and_read_cas(caller: &mut Caller) -> Vec<(String, i64)> {
    let mut keys = Vec::new();
    for (n, key) in (0..30).map(|n| (n, format!("k{n}"))) {
        caller.expect(&format!("set {key} 9 0 3|old|"), "STORED|").await;
        keys.push((key.clone(), caller.number(&key, 'c').await));
        if n % 2 == 0 {
            caller.expect(&format!("touch {key} 1000|"), "TOUCHED|").await;
        }
    }
    keys
}

async fn assert_each_cas_works_once(caller: &mut Caller, keys: &[(String, i64)]) {
    for (key, cas) in keys {
        let requests = format!("gets {key}|cas {key} 0 0 3 {cas}|new|cas {key} 0 0 4 {cas}|late|");
        caller.expect(&requests, &format!("VALUE {key} 9 3 {cas}|old|END|STORED|EXISTS|")).await;
    }
}

#[tokio::test]
async fn a_cas_outlives_its_keys_handoff() {
    let (mut ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let keys = write_and_read_cas(&mut Caller::to(ring["a"].memcached).await).await;
    for name in THREE {
        ring.restart_warm(name).await;
    }
    assert_each_cas_works_once(&mut Caller::to(ring["b"].memcached).await, &keys).await;
}

#[tokio::test]
async fn a_cas_outlives_a_crash_where_there_is_a_disk() {
    let (mut ring, _) = ring_of(&[], "disk: {sync: always}").await;
    ring.open_memcached_ports();
    ring.give_disks(THREE);
    ring.form(THREE).await;
    let keys = write_and_read_cas(&mut Caller::to(ring["a"].memcached).await).await;
    THREE.iter().for_each(|name| ring.kill(name));
    for name in THREE {
        ring.start(name).await;
    }
    ring.settle().await;
    assert_each_cas_works_once(&mut Caller::to(ring["b"].memcached).await, &keys).await;
}

#[tokio::test]
async fn concurrent_increments_sum_exactly_through_a_rolling_restart() {
    let mut ring = ring_with_a_client().await;
    let is_over = AtomicBool::new(false);
    let address = ring["client"].memcached;
    let each = |line: &dyn Fn(usize) -> String| (0..8).map(line).collect::<String>();
    let mut caller = Caller::to(address).await;
    caller.expect(&each(&|n| format!("set k{n} 0 0 1 noreply|0|")), "").await;
    let count = async |_| {
        let mut caller = Caller::to(address).await;
        let mut rounds = 0;
        while !is_over.load(Relaxed) {
            let answers = caller.ask(&each(&|n| format!("incr k{n} 1|"))).await;
            assert_eq!(answers.split('|').filter(|it| it.parse::<u64>().is_ok()).count(), 8, "{answers}");
            rounds += 1;
        }
        rounds
    };
    let restart = async {
        for name in THREE {
            ring.restart_warm(name).await;
        }
        is_over.store(true, Relaxed);
    };
    let sum: usize = tokio::join!(join_all((0..4).map(count)), restart).0.into_iter().sum();
    caller.expect(&each(&|n| format!("incr k{n} 0|")), &format!("{sum}|").repeat(8)).await;
}
