//! A name with several addresses, and one whose address changes.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::process::Command;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use peerfill_e2e::{Answer, Gate, Origin, PATIENCE, eventually};
use tokio::time::timeout;

use super::*;
use crate::namespaces::{idle_in_namespaces, in_namespaces};
use crate::programs::{peerfill, run};

/// They have as many leading bits in common with 127.0.0.1, so the resolver keeps their order.
const BLUE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
const GREEN: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 3);
const CATALOG: &str = "groups: [{origin: 'http://catalog:8080', timeout: 10s}]";

async fn origin_at(address: Ipv4Addr, answer: Answer) -> Origin {
    let origin = Origin::start((address, 8080).into()).await.unwrap();
    origin.answer_each(move |_| answer.clone());
    origin
}

#[tokio::test]
async fn a_dead_address_fails_no_request_and_is_not_tried_for_each_connection() {
    let test = "networks::addresses::a_dead_address_fails_no_request_and_is_not_tried_for_each_connection";
    let Some(network) = in_namespaces(test).await else { return };
    network.set_hosts(&format!("{BLUE} catalog\n{GREEN} catalog"));
    network.black_hole(BLUE);
    let _green = origin_at(GREEN, Answer::value("green").header("Connection", "close")).await;
    let ring = node_with(CATALOG, &[]).await;
    ring["a"].proxy.post("/order", "one").await.has_value("green");
    let attempts = network.dropped_attempts();
    assert!(attempts > 0, "the dead address was not the first");
    for number in 0..5 {
        ring["a"].get(&format!("/cache/{number}")).await.has_miss("green");
        ring["a"].proxy.post("/order", "another").await.has_value("green");
    }
    assert_eq!(network.dropped_attempts(), attempts);
}

#[tokio::test]
async fn an_address_that_dies_under_open_connections_fails_no_load() {
    let test = "networks::addresses::an_address_that_dies_under_open_connections_fails_no_load";
    let Some(network) = in_namespaces(test).await else { return };
    network.set_hosts(&format!("{BLUE} catalog"));
    let gate = Gate::default();
    let blue = origin_at(BLUE, Answer::value("blue").behind(&gate)).await;
    let _green = origin_at(GREEN, Answer::value("green").header("Connection", "close")).await;
    let ring = node_with(CATALOG, &[]).await;
    let loads = [1, 2, 3].map(|number| in_background(ring["a"].get(&format!("/cache/{number}"))));
    eventually("three connections are open", async || blue.total_loads() == 3).await;
    gate.open();
    join_all(loads).await.into_iter().for_each(|reply| drop(reply.unwrap().has_miss("blue")));
    blue.answer("slow", Answer::value("slow").after(Duration::from_secs(3)));
    ring["a"].get("/cache/slow").await.has_miss("slow");
    assert_eq!(blue.loads("slow"), 1, "an origin that is only slow is asked once");

    network.set_hosts(&format!("{BLUE} catalog\n{GREEN} catalog"));
    network.black_hole(BLUE);
    ring["a"].get("/cache/after").await.has_miss("green");
    let mut sockets = Command::new("ss");
    sockets.args(["-Htn", "state", "established", "dst", &BLUE.to_string()]);
    assert_eq!(run(&mut sockets, "install iproute2").await, "", "the other connections to it are closed too");
}

#[tokio::test]
async fn a_busy_node_follows_a_name_to_its_new_address_and_fails_no_request() {
    let test = "networks::addresses::a_busy_node_follows_a_name_to_its_new_address_and_fails_no_request";
    let Some(network) = idle_in_namespaces(test).await else { return };
    network.set_hosts(&format!("{BLUE} catalog"));
    let pause = Duration::from_millis(50);
    let blue = origin_at(BLUE, Answer::value("blue").after(pause)).await;
    let green = origin_at(GREEN, Answer::value("green").after(pause)).await;
    let ring = node_with(CATALOG, &[]).await;
    let (sent, greens_in_a_row, began) = (Cell::new(0), Cell::new(0), Instant::now());
    let keep_asking = async |is_passed: bool| {
        while greens_in_a_row.get() < 40 {
            assert!(began.elapsed() < PATIENCE, "the old address is still in use");
            sent.set(sent.get() + 1);
            let target = format!("/cache/{}", sent.get());
            let call = if is_passed { ring["a"].proxy.post(&target, "body") } else { ring["a"].get(&target) };
            let is_green = call.await.has_status(200).body == "green";
            greens_in_a_row.set(if is_green { greens_in_a_row.get() + 1 } else { 0 });
        }
    };
    let switch = async {
        eventually("the connections are busy", async || blue.total_loads() > 20).await;
        network.set_hosts(&format!("{GREEN} catalog"));
    };
    tokio::join!(join_all([false, false, true, true].map(keep_asking)), switch);
    assert_eq!(blue.total_loads() + green.total_loads(), sent.get(), "each request was sent once");
}

#[tokio::test]
async fn the_command_line_and_a_joining_client_get_past_a_dead_address() {
    let test = "networks::addresses::the_command_line_and_a_joining_client_get_past_a_dead_address";
    let Some(network) = in_namespaces(test).await else { return };
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    ring.put_on_host("a", GREEN.into());
    let addresses = ring.addresses("a");
    ring.form(&["a"]).await;
    network.set_hosts(&format!("{BLUE} cache\n{GREEN} cache"));
    network.black_hole(BLUE);
    ring["a"].put("/cache/k", "v").await.has_status(204);

    let mut get = peerfill();
    get.args(["get", "k", "--url", &format!("http://cache:{}", addresses.app.port()), "--timeout", "1h"]);
    let printed = timeout(PATIENCE, run(get.env("RESOLV_MULTI", "on"), "build it")).await;
    assert_eq!(printed.expect("it does not wait for the kernel to give the address up").trim(), "v");
    let attempts = network.dropped_attempts();
    assert!(attempts > 0, "the dead address was not the first");

    let launch = ring.launch("x").without("--members").variable("RESOLV_MULTI", "on");
    ring.start_as(launch.flag("--join", format!("cache:{}", addresses.peer.port()))).await;
    eventually("the client reads the member's key", async || ring["x"].get("/cache/k").await.body == "v").await;
    assert!(network.dropped_attempts() > attempts);
}
