//! The routes beside `/cache`: the peer protocol, `/cluster`, `/stats`, and the admin port.

use std::collections::BTreeMap;

use peerfill_e2e::Origin;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_plain_peer_request_works_at_any_member() {
    let (ring, origin) = ring_of(THREE, "groups: [{origin: 'ORIGIN'}, {name: carts}]").await;
    for member in THREE {
        let peer = &ring[member].peer;
        peer.get("/_cache?key=k").await.has_value(Origin::usual_value("k"));
        peer.put("/_cache?key=k&group=carts", "cart").await.has_status(204);
        ring["a"].get("/groups/carts/cache/k").await.has_hit("cart");
        peer.delete("/_cache?group=carts&key=k").await.has_status(204);
        peer.get("/_cache?key=k&group=carts").await.has_status(404);
    }
    assert_eq!(origin.total_loads(), 1);
    for bad in ["/_cache", "/_cache?key=", "/_cache?key=k&group=undeclared"] {
        ring["a"].peer.get(bad).await.has_error(400);
    }
}

#[tokio::test]
async fn every_node_describes_the_same_ring() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let nodes: Vec<_> =
        THREE.iter().map(|name| json!({"name": name, "addr": ring.addresses(name).peer, "status": "up"})).collect();
    for name in THREE {
        let view = ring[name].view().await;
        assert_eq!((&view["self"], &view["node_count"], &view["nodes"]), (&json!(name), &json!(3), &json!(nodes)));
        let status = ring[name].peer.get("/_status").await.json();
        assert_eq!((&status["name"], &status["epoch"], &status["settled"]), (&json!(name), &json!(1), &json!(true)));
    }
}

#[tokio::test]
async fn nodes_agree_on_owners_and_each_member_has_a_share() {
    let (ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let mut shares = BTreeMap::<String, usize>::new();
    for key in (0..300).map(|n| n.to_string()) {
        let owner = ring["a"].owner_of(&key).await;
        assert_eq!([&ring["b"].owner_of(&key).await, &ring["c"].owner_of(&key).await], [&owner; 2]);
        *shares.entry(owner).or_default() += 1;
    }
    assert!(shares.len() == 3 && shares.values().all(|share| (70..130).contains(share)), "{shares:?}");
}

#[tokio::test]
async fn stats_count_each_key_of_a_group_once_across_the_cluster() {
    let (mut ring, _) = ring_of(THREE, "copies: 2\ngroups: [{name: carts}]").await;
    ring.start("client").await;
    ring.settle().await;
    flood(&ring["a"], "k", 0..100, 1000).await;
    ring["b"].put("/groups/carts/cache/k", "v").await.has_status(204);
    for name in ["a", "b", "c", "client"] {
        let stats = ring[name].get("/stats").await.json();
        assert!(stats["keys"] == 100 && (100_000..130_000).contains(&stats["bytes"].as_u64().unwrap()), "{stats}");
        assert_eq!(ring[name].get("/groups/carts/stats").await.json()["keys"], 1);
    }
}

#[tokio::test]
async fn the_admin_port_serves_health_and_metrics_but_no_key_or_value() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring["a"].put("/cache/secret-key", "secret-value").await.has_status(204);
    let admin = &ring["a"].admin;
    for open in ["/health", "/ready", "/metrics"] {
        assert!(!admin.get(open).await.has_status(200).text().contains("secret"));
    }
    for closed in ["/cache/secret-key", "/_cache?key=secret-key", "/groups/default/cache/secret-key", "/_membership"] {
        admin.get(closed).await.has_status(404);
        admin.delete(closed).await.has_status(404);
    }
    ring["a"].get("/cache/secret-key").await.has_hit("secret-value");
}

#[tokio::test]
async fn metrics_count_requests_at_their_entry_and_loads_at_their_owner() {
    let (ring, _origin) = ring_of(&["a", "b"], LOADING).await;
    let [local, remote] = own_and_remote_keys(&ring).await;
    for key in [&local, &remote, &local, &local, &remote] {
        ring["a"].get(&path(key)).await.has_status(200);
    }
    for (name, series) in [
        ("a", r#"peerfill_requests_total{group="default",result="hit"} 3"#),
        ("a", r#"peerfill_requests_total{group="default",result="miss"} 2"#),
        ("a", "peerfill_forwarded_requests_total 2"),
        ("b", r#"peerfill_requests_total{group="default",result="hit"} 0"#),
        ("b", r#"peerfill_origin_loads_total{group="default",result="value"} 1"#),
        ("b", "peerfill_members 2"),
    ] {
        let page = ring[name].get("/metrics").await.has_status(200).text();
        assert!(page.lines().any(|line| line == series), "{name} lacks {series}:\n{page}");
    }
}
