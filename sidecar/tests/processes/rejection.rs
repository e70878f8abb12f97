//! A firewall that refuses a restarted member's calls, as kube-router does until it has heard of the new pod.

use std::cell::Cell;
use std::time::Duration;

use peerfill_e2e::{Network, Origin, Ring, eventually};
use tokio::time::sleep;

use crate::namespaces::in_namespaces;
use crate::programs::program;
use crate::support::*;

/// Longer than a quorum lease and a vote.
const REJECTED_FOR: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
enum Rejection {
    OneWay,
    TwoWay,
    /// The others have not heard that it is a member again, so they go on serving its keys.
    TwoWayAndUnannounced,
}

/// Runs the test of this name again in namespaces of its own, and there makes the restart.
async fn run_in_namespaces(test: &str, rejection: Rejection) {
    if let Some(network) = in_namespaces(&format!("rejection::{test}")).await {
        restart_behind_a_firewall(&network, rejection).await;
    }
}

async fn start_member(ring: &mut Ring, network: &Network, name: &str) {
    let launch = ring.launch(name).switch("--insecure-peers");
    ring.start_as(if name == "c" { launch.in_network(network.far_namespace()) } else { launch }).await;
}

/// Writes through the member, and says whether that was made. If so, no node may have an older value.
async fn write_and_read_back(ring: &Ring, entry: &str, target: &str, value: &str) -> bool {
    let reply = ring[entry].put(target, value.to_owned()).await;
    if reply.status != 204 {
        reply.has_error(503);
        return false;
    }
    for name in THREE {
        let read = ring[name].get(target).await;
        assert!(read.status != 200 || read.body == value, "{name} after {entry} wrote {value:?}: {read:?}");
    }
    true
}

async fn restart_behind_a_firewall(network: &Network, rejection: Rejection) {
    let origin = Origin::start((Network::NEAR, 0).into()).await.unwrap();
    let mut ring = Ring::new(program(), &format!("groups: [{{origin: '{}'}}, {{name: plain}}]", origin.url()));
    for (name, host) in THREE.iter().zip([Network::NEAR, Network::NEAR, Network::FAR]) {
        ring.put_on_host(name, host);
    }
    ring.publish(THREE);
    for name in THREE {
        start_member(&mut ring, network, name).await;
    }
    ring.settle().await;
    let dataset = warm(&ring.entries(THREE), &origin, 600, 100).await;
    let targets = targets_of::<2>(&ring["a"], "plain", "c").await;
    for target in &targets {
        ring["a"].put(target, "old").await.has_status(204);
    }
    ring.retire(&["c"]).await;

    for name in ["a", "b"] {
        network.reject_from_far(ring.addresses(name).peer.port());
    }
    if rejection != Rejection::OneWay {
        network.reject_to_far(ring.addresses("c").peer.port());
    }
    match rejection {
        Rejection::TwoWayAndUnannounced => drop(ring.next_membership(THREE)),
        _ => ring.publish(THREE),
    }
    start_member(&mut ring, network, "c").await;
    let is_rejecting = Cell::new(true);
    let keep_writing = async |entry: &str, target: &str| {
        let mut version = 0;
        while is_rejecting.get() {
            version += 1;
            write_and_read_back(&ring, entry, target, &format!("version {version}")).await;
            sleep(Duration::from_millis(100)).await;
        }
    };
    let stop_rejecting = async {
        sleep(REJECTED_FOR).await;
        is_rejecting.set(false);
        network.stop_rejecting()
    };
    let (rejected, (), ()) =
        tokio::join!(stop_rejecting, keep_writing("c", &targets[0]), keep_writing("a", &targets[1]));
    // Members do not call one that they have not heard of.
    let rules_met = if rejection == Rejection::TwoWay { 3 } else { 2 };
    assert!(rejected.iter().filter(|packets| **packets > 0).count() >= rules_met, "{rejected:?}");

    ring.settle().await;
    assert_still_warm(&ring.entries(THREE), &origin, &dataset).await;
    for target in &targets {
        eventually("a write is made", async || write_and_read_back(&ring, "c", target, "last").await).await;
        ring["b"].get(target).await.has_hit("last");
    }
}

#[tokio::test]
async fn a_member_whose_calls_are_rejected_restarts_warm_and_fresh() {
    run_in_namespaces("a_member_whose_calls_are_rejected_restarts_warm_and_fresh", Rejection::OneWay).await;
}

#[tokio::test]
async fn a_member_that_is_rejected_both_ways_restarts_warm_and_fresh() {
    run_in_namespaces("a_member_that_is_rejected_both_ways_restarts_warm_and_fresh", Rejection::TwoWay).await;
}

#[tokio::test]
async fn a_rejected_member_takes_no_write_while_the_former_owner_serves() {
    let test = "a_rejected_member_takes_no_write_while_the_former_owner_serves";
    run_in_namespaces(test, Rejection::TwoWayAndUnannounced).await;
}
