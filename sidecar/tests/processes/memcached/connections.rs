//! Where the port is, how many callers it takes, and how it closes.

use peerfill_e2e::{Answer, Gate, Ports, eventually};

use super::*;

#[tokio::test]
async fn each_port_serves_its_own_group_and_one_from_the_settings_follows_them() {
    let mut ports = Ports::claim();
    let [plain, named, followed] = [(); 3].map(|()| ports.take());
    let settings = |group| format!("groups: [{{name: kept}}, {{name: {group}, memcachedPort: {}}}]", followed.port());
    let (mut ring, _) = ring_of(&[], &settings("first")).await;
    let launch = ring.launch("a").variable("PEERFILL_MEMCACHED_LISTEN", format!("{plain},kept={named}"));
    ring.start_as(launch).await;
    for (address, group) in [(plain, "default"), (named, "kept"), (followed, "first")] {
        assert_eq!(Caller::to(address).await.set("k", group.as_bytes()).await, "STORED|");
        ring["a"].get(&format!("/groups/{group}/cache/k")).await.has_hit(group);
    }

    let mut earlier = Caller::to(followed).await;
    earlier.expect_value("k", b"first").await;
    change_settings(&ring, &["a"], &settings("second")).await;
    assert_eq!(earlier.until_closed().await, "");
    Caller::to(followed).await.expect("get k|", "END|").await;
    change_settings(&ring, &["a"], NO_ORIGIN).await;
    assert!(TcpStream::connect(followed).await.is_err());
    Caller::to(named).await.expect("get k|", "CLIENT_ERROR there is no group \"kept\"*|").await;
}

#[tokio::test]
async fn a_port_for_an_undeclared_group_stops_the_start() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let address = ring.addresses("a").memcached;
    let launch = ring.launch("a").flag("--memcached-listen", format!("sessions={address}"));
    let mut process = ring.spawn(&launch);
    assert!(!process.exit().await.success());
    assert!(process.log().contains("--memcached-listen: there is no group \"sessions\""), "{}", process.log());
}

#[tokio::test]
async fn a_stopping_node_answers_the_request_in_progress_and_closes_idle_connections() {
    let (mut ring, origin) = ring_of(&[], LOADING).await;
    let gate = Gate::default();
    ring.open_memcached_ports();
    ring.start("a").await;
    let mut idle = Caller::to(ring["a"].memcached).await;
    let mut busy = Caller::to(ring["a"].memcached).await;
    idle.expect("", "").await;
    origin.answer("k", Answer::value("late").behind(&gate));
    busy.send("get k|").await;
    eventually("the load has begun", async || origin.loads("k") == 1).await;
    ring.terminate("a");
    assert_eq!(idle.until_closed().await, "");
    gate.open();
    assert_eq!(busy.until_closed().await, "VALUE k 0 4|late|END|");
    ring.expect_clean_exit("a").await;
}

#[tokio::test]
async fn callers_past_what_memory_allows_are_told_so_and_the_rest_are_served() {
    let (mut ring, _) = heavy_ring_of(&[], "memory: 48Mi").await;
    ring.open_memcached_ports();
    ring.start("a").await;
    let mut admitted = Vec::new();
    let value = "v".repeat(10_000);
    let refusal = loop {
        let mut caller = Caller::to(ring["a"].memcached).await;
        let mut start = [0; 8];
        caller.send(&format!("set k 0 0 10000|{value}|")).await;
        caller.0.read_exact(&mut start).await.unwrap();
        if &start != b"STORED\r\n" {
            caller.0.shutdown().await.unwrap();
            break caller.until_closed().await;
        }
        admitted.push(caller);
        assert!(admitted.len() < 3000, "48Mi cannot hold so many connections");
    };
    assert!(admitted.len() > 300 && refusal.contains("reached its connection limit"), "{}: {refusal}", admitted.len());
    assert!(ring["a"].metric(r#"dropped_connections_total{reason="no_room"}"#).await > 0);
    for caller in &mut admitted {
        caller.expect_value("k", value.as_bytes()).await;
    }
    assert!(ring["a"].process.peak_memory().unwrap() < 48 << 20);
    drop(admitted);
    let is_let_in = async || Caller::to(ring["a"].memcached).await.binary_noop().await.status == 0;
    eventually("there is room again", is_let_in).await;
}
