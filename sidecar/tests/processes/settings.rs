//! Flags, variables and the config file.

use peerfill_e2e::{Launch, Ring};

use crate::support::*;

async fn assert_refused(ring: &Ring, launch: Launch, cause: &str) {
    let mut process = ring.spawn(&launch);
    assert_eq!(process.exit().await.code(), Some(2), "{launch:?}");
    assert!(process.log().contains(cause), "{cause:?} is not in the error");
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let (mut ring, origin) = ring_of(&[], "groups: [{origin: 'ORIGIN/file'}]").await;
    let variable = |launch: Launch| launch.variable("PEERFILL_ORIGIN", format!("{}/variable", origin.url()));
    let launches = [
        ring.launch("file"),
        variable(ring.launch("variable")),
        variable(ring.launch("flag")).flag("--origin", format!("{}/flag", origin.url())),
    ];
    for (launch, winner) in launches.into_iter().zip(["file", "variable", "flag"]) {
        ring.start_as(launch).await;
        ring[winner].get("/cache/k").await.has_miss(format!("value of {winner}/k"));
    }
}

#[tokio::test]
async fn the_memory_flag_beats_the_file() {
    let (mut ring, _) = ring_of(&[], "memory: 1Gi").await;
    let launch = ring.launch("a").flag("--memory", "32Mi");
    ring.start_as(launch).await;
    let past_a_quarter = format!("PUT /cache/k HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n", 9 << 20);
    assert_eq!(ring["a"].status_of_raw(past_a_quarter).await.unwrap(), 413);
}

#[tokio::test]
async fn variables_alone_run_a_member() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let addresses = ring.addresses("a");
    let membership = ring.next_membership(&["a"]);
    let flags = ["--name", "--config", "--members", "--listen", "--peer-listen", "--admin-listen"];
    let launch = (flags.into_iter().fold(ring.launch("a"), Launch::without))
        .variable("PEERFILL_NAME", "a")
        .variable("PEERFILL_CONFIG", ring.write("settings.json", r#"{"groups": [{"ttl": 600}]}"#))
        .variable("PEERFILL_MEMBERS", ring.write_membership("a", membership))
        .variable("PEERFILL_LISTEN", addresses.app.to_string())
        .variable("PEERFILL_ADMIN_LISTEN", addresses.admin.to_string())
        .variable("PEERFILL_THREADS", "1");
    ring.start_as(launch).await;
    ring.settle().await;

    // Nothing named the peer port, so it is the member's address in the membership.
    ring["a"].peer.put("/_cache?key=k", "v").await.has_status(204);
    ring["a"].get("/cache/k").await.has_hit("v").has_ttl_near(600);
    ring["a"].admin.get("/ready").await.has_status(200);
}

#[tokio::test]
async fn with_no_files_a_node_is_a_ring_of_one() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let launch = ring.launch("a").without("--config").without("--peer-listen").without("--admin-listen");
    ring.start_as(launch).await;
    ring["a"].get("/ready").await.has_status(200);
    ring["a"].put("/cache/k", "v").await.has_status(204);
    ring["a"].get("/cache/k").await.has_hit("v");
    assert_eq!((ring["a"].owner_of("k").await.as_str(), &ring["a"].view().await["node_count"]), ("a", &1.into()));
}

#[tokio::test]
async fn a_bad_file_exits_2_and_names_the_cause() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let huge = "#".repeat((1 << 20) + 1);
    for (flag, contents, cause) in [
        ("--config", "memroy: 64Mi", "did you mean \"memory\""),
        ("--config", "eviction: fifo", "s3fifo"),
        ("--config", "groups: [{origin: 'http://{key}/'}]", "host"),
        ("--config", "memory: [", "bad.yaml"),
        ("--config", &huge, "1 MiB"),
        ("--members", "epoch: 1\nmembers: [{name: a, address: nowhere}]", "host:port"),
    ] {
        let launch = ring.launch("a").flag(flag, ring.write("bad.yaml", contents));
        assert_refused(&ring, launch, cause).await;
    }
}

#[tokio::test]
async fn a_bad_flag_or_variable_exits_2_and_names_the_cause() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let usual = ring.launch("a");
    for (flag, value, cause) in [
        ("--memory", "64MB", "64Mi"),
        ("--memory", "1Mi", "32Mi"),
        ("--origin", "catalog:8080", "http://"),
        ("--threads", "0", "threads"),
        ("--listen", "nowhere", "listen"),
        ("--proxy-listen", "127.0.0.1:1", "--origin"),
        ("--proxy-listen", "absent=127.0.0.1:1", "absent"),
        ("--config", "absent.yaml", "absent.yaml"),
        ("--memroy", "64Mi", "--memroy"),
    ] {
        assert_refused(&ring, usual.clone().flag(flag, value), cause).await;
    }
    assert_refused(&ring, usual.variable("PEERFILL_MEMORY", "plenty"), "plenty").await;
}

#[tokio::test]
async fn a_port_that_is_taken_is_named() {
    let (mut ring, origin) = ring_of(&[], NO_ORIGIN).await;
    let taken = origin.address().to_string();
    let launch = ring.launch("a").flag("--listen", &taken);
    let mut process = ring.spawn(&launch);
    assert!(!process.exit().await.success());
    assert!(process.log().contains(&taken));
}

#[tokio::test]
async fn the_variables_of_a_service_named_peerfill_are_not_taken_for_settings() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let variables = [
        ("PEERFILL_SERVICE_HOST", "192.0.2.1"),
        ("PEERFILL_SERVICE_PORT", "6380"),
        ("PEERFILL_PORT", "tcp://192.0.2.1:6380"),
        ("PEERFILL_PORT_6380_TCP", "tcp://192.0.2.1:6380"),
        ("PEERFILL_PORT_6380_TCP_ADDR", "192.0.2.1"),
    ];
    let launch = variables.into_iter().fold(ring.launch("a"), |launch, (name, value)| launch.variable(name, value));
    ring.start_as(launch).await;
    ring["a"].put("/cache/k", "v").await.has_status(204);
}
