//! How nodes learn the membership, and what they do with a bad one.

use peerfill_e2e::Origin;
use serde_json::Value;

use crate::support::*;

fn in_cluster(mut membership: Value, cluster: &str) -> Value {
    membership["cluster"] = cluster.into();
    membership
}

#[tokio::test]
async fn one_node_reading_a_newer_file_teaches_all() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    ring.start("d").await;
    ring.start("client").await;
    for (reader, members) in [("b", ["a", "b", "c", "d"].as_slice()), ("client", &["a", "d"]), ("c", &["a", "c"])] {
        let membership = ring.next_membership(members);
        ring.write_membership(reader, membership);
        ring.settle().await;
        assert_eq!(ring["a"].view().await["node_count"], members.len());
    }
}

#[tokio::test]
async fn a_membership_pushed_to_one_node_reaches_all_and_only_a_higher_epoch_is_taken() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let newer = ring.next_membership(&["a", "b"]);
    ring["c"].peer.put("/_membership", newer.to_string()).await.has_status(200);
    ring.settle().await;

    for epoch in [1, 2] {
        let late = ring.membership(epoch, &["c"]).to_string();
        assert_eq!(ring["a"].peer.put("/_membership", late).await.has_status(200).json()["epoch"], 2);
    }
    ring["a"].peer.put("/_membership", r#"{"epoch": 9, "members": []}"#).await.has_error(400);
    assert_eq!(ring["a"].peer.get("/_membership").await.json()["members"], newer["members"]);
}

#[tokio::test]
async fn a_broken_file_is_reported_and_the_last_good_membership_stays() {
    let (mut ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    let [local, remote] = own_and_remote_keys(&ring).await;
    let twice = ring.membership(9, &["a", "a"]).to_string();
    for (contents, cause) in [("epoch: [", "not YAML"), ("epoch: 9\nmembers: []", "empty"), (&twice, "twice")] {
        ring.write_membership("a", contents);
        ring["a"].process.wait_for_log(cause).await;
        assert_eq!(ring["a"].view().await["epoch"], 1);
        for key in [&local, &remote] {
            ring["a"].put(&path(key), cause).await.has_status(204);
            ring["b"].get(&path(key)).await.has_hit(cause);
        }
    }
    let mended = ring.next_membership(&["a"]);
    ring.write_membership("a", mended);
    ring.settle().await;
}

#[tokio::test]
async fn a_node_that_starts_with_an_old_file_catches_up() {
    let (mut ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    let with_old_file = ring.launch("client");
    ring.admit(&["c"]).await;
    ring.start_as(with_old_file).await;
    ring.settle().await;
    assert_eq!(ring["client"].view().await["node_count"], 3);
}

#[tokio::test]
async fn a_client_joins_by_address_and_follows_the_membership() {
    let (mut ring, origin) = ring_of(&["a", "b"], LOADING).await;
    // `localhost` may resolve to ::1 first, where nobody listens.
    let seed = format!("localhost:{}", ring.addresses("a").peer.port());
    let launch = ring.launch("client").without("--members").without("--peer-listen").flag("--join", seed);
    ring.start_as(launch).await;
    ring.settle().await;
    let dataset = warm(&ring.entries(&["client"]), &origin, 200, 100).await;

    ring.admit(&["c"]).await;
    ring.retire(&["a"]).await;
    ring.settle().await;
    assert_still_warm(&ring.entries(&["client"]), &origin, &dataset).await;
}

#[tokio::test]
async fn a_client_whose_members_are_all_gone_asks_its_join_address() {
    let (mut ring, _) = ring_of(&["old"], NO_ORIGIN).await;
    let seed = ring.addresses("new").peer.to_string();
    let launch = ring.launch("client").flag("--join", seed);
    ring.start_as(launch).await;
    ring.settle().await;

    ring.kill("old");
    ring.next_membership(&["new"]);
    ring.start("new").await;
    ring.settle().await;
    ring["client"].put("/cache/k", "v").await.has_status(204);
    ring["new"].get("/cache/k").await.has_hit("v");
}

#[tokio::test]
async fn a_client_owns_nothing_so_its_death_loses_nothing() {
    let (mut ring, origin) = ring_of(&["a", "b"], LOADING).await;
    ring.start("client").await;
    ring.settle().await;
    let dataset = warm(&ring.entries(&["client"]), &origin, 200, 100).await;
    ring.kill("client");
    assert_still_warm(&ring.entries(&["a", "b"]), &origin, &dataset).await;
}

#[tokio::test]
async fn a_node_changes_role_when_the_membership_does() {
    let (mut ring, origin) = ring_of(&["a"], LOADING).await;
    let launch = ring.launch("b").without("--peer-listen");
    ring.start_as(launch).await;
    let entries = ring.entries(&["a", "b"]);
    let dataset = warm(&entries, &origin, 200, 100).await;

    for owner in ["b", "a", "b"] {
        ring.change_to(&[owner]).await;
        assert_eq!([ring["a"].owner_of("k").await, ring["b"].owner_of("k").await], [owner; 2]);
        assert_still_warm(&entries, &origin, &dataset).await;
    }
    ring.kill("a");
    assert_still_warm(&entries[1..], &origin, &dataset).await;
}

#[tokio::test]
async fn a_node_that_awaits_listing_is_alive_but_not_ready() {
    let (mut ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let launch = ring.launch("b").switch("--await-listing");
    ring.start_as(launch).await;
    wait_for_status(&ring["b"], "a", "up").await;
    ring["b"].admin.get("/ready").await.has_status(503);
    ring.change_to(&["a", "b"]).await;
    ring["b"].admin.get("/ready").await.has_status(200);
}

#[tokio::test]
async fn nodes_that_each_take_the_other_for_the_owner_neither_loop_nor_deadlock() {
    let (mut ring, _origin) = ring_of(&[], LOADING_NO_WAIT).await;
    ring.next_membership(&["a", "b"]);
    for (name, other) in [("a", "b"), ("b", "a")] {
        let membership = ring.membership(1, &[other]);
        ring.start_with_membership(name, &membership).await;
    }
    for name in ["a", "b"] {
        let (read, write) = tokio::join!(ring[name].get("/cache/read"), ring[name].put("/cache/written", "v"));
        read.has_value(Origin::usual_value("read"));
        write.has_error(503);
    }

    ring.change_to(&["a", "b"]).await;
    ring["a"].put("/cache/written", "v").await.has_status(204);
    ring["b"].get("/cache/written").await.has_hit("v");
}

#[tokio::test]
async fn another_cluster_gets_no_data_and_spreads_no_membership() {
    let (mut ring, _origin) = ring_of(&[], LOADING_NO_WAIT).await;
    let ours = in_cluster(ring.next_membership(&["a"]), "shop/catalog");
    let theirs = in_cluster(ring.membership(9, &["a"]), "shop/users");
    ring.start_with_membership("a", &ours).await;
    ring.start_with_membership("stranger", &theirs).await;
    ring["a"].put("/cache/k", "ours").await.has_status(204);

    ring["stranger"].put("/cache/k", "theirs").await.has_error(503);
    ring["stranger"].get("/cache/k").await.has_value(Origin::usual_value("k"));
    ring["a"].peer.put("/_membership", theirs.to_string()).await.has_error(409);
    ring["a"].get("/cache/k").await.has_hit("ours");
    assert_eq!(ring["a"].view().await["epoch"], 1);
}
