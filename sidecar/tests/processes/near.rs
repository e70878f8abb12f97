//! Near copies, on members and clients.

use std::time::{Duration, Instant};

use peerfill_e2e::{Node, eventually};

use crate::support::*;

async fn forwarded(node: &Node) -> u64 {
    node.metric("forwarded_requests_total").await
}

#[tokio::test]
async fn a_hot_key_is_served_without_its_owner_on_clients_and_members() {
    let (mut ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    ring.start("client").await;
    let [key] = ring["a"].keys_of("a").await.map(|key| path(&key));
    let etag = ring["a"].put(&key, "v").header("X-TTL", "600").await.header("ETag").unwrap().to_owned();
    for name in ["b", "client"] {
        ring[name].make_near(&key).await;
        let before = forwarded(&ring[name]).await;
        for _ in 0..200 {
            ring[name].get(&key).await.has_hit("v").has_ttl_near(600).has_header("ETag", &etag);
        }
        assert_eq!(forwarded(&ring[name]).await, before, "{name}");
    }
    assert_eq!(stored_keys(&ring["b"]).await, 1);
}

#[tokio::test]
async fn a_write_is_seen_by_the_very_next_read_of_every_holder() {
    let (mut ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    ring.start("client").await;
    let [key] = ring["a"].keys_of("a").await.map(|key| path(&key));
    for round in 0..200 {
        let writer = ["a", "b", "client"][round % 3];
        let value = round.to_string();
        ring[writer].put(&key, value.clone()).await.has_status(204);
        for name in ["client", "b"] {
            ring[name].get(&key).await.has_hit(&value);
            ring[name].make_near(&key).await;
        }
    }
    ring["a"].delete(&key).await.has_status(204);
    ring["client"].get(&key).await.has_error(404);
    assert_eq!(ring["a"].metric("near_recalls_total").await, 400);
}

#[tokio::test]
async fn keys_read_once_are_not_copied_so_their_writes_invalidate_nothing() {
    let (mut ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring.start("client").await;
    ring["a"].put("/cache/hot", "v").await.has_status(204);
    ring["client"].make_near("/cache/hot").await;
    flood(&ring["a"], "k", 0..500, 10).await;
    assert_eq!(count_present(&ring["client"], (0..500).map(|n| format!("k-{n}"))).await, 500);
    flood(&ring["a"], "k", 0..500, 10).await;
    assert_eq!(ring["a"].metric("near_recalls_total").await, 0);
}

#[tokio::test]
async fn a_copy_expires_with_its_original() {
    let (mut ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring.start("client").await;
    ring["a"].put("/cache/k", "v").header("X-TTL", "4").await.has_status(204);
    ring["client"].make_near("/cache/k").await;
    eventually("the original has expired", async || ring["a"].get("/cache/k").await.status == 404).await;
    ring["client"].get("/cache/k").await.has_error(404);
}

#[tokio::test]
async fn a_frozen_holder_is_waited_for_once_and_serves_no_old_value_when_it_thaws() {
    let (mut ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring.start("client").await;
    for key in ["/cache/one", "/cache/two"] {
        ring["a"].put(key, "old").await.has_status(204);
        ring["client"].make_near(key).await;
    }
    ring.freeze("client");
    for key in ["/cache/one", "/cache/two"] {
        ring["a"].put(key, "new").await.has_status(204);
    }
    assert_eq!(ring["a"].metric("near_recalls_total").await, 1);
    let asked_while_frozen =
        ["/cache/one", "/cache/two"].map(|key| tokio::spawn(ring["client"].get(key).into_future()));
    ring.thaw("client");
    for reply in asked_while_frozen {
        reply.await.unwrap().has_value("new");
    }
}

#[tokio::test]
async fn a_holder_that_is_stopped_releases_its_copies() {
    let (mut ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring.start("client").await;
    ring["a"].put("/cache/k", "old").await.has_status(204);
    ring["client"].make_near("/cache/k").await;
    ring.terminate("client");
    ring.expect_clean_exit("client").await;
    ring["a"].put("/cache/k", "new").await.has_status(204);
    assert_eq!(ring["a"].metric("near_recalls_total").await, 0);
}

#[tokio::test]
async fn holders_open_calls_do_not_keep_the_last_member_from_stopping() {
    let (mut ring, _) = ring_of(&["a"], "shutdownGrace: 10m").await;
    ring["a"].put("/cache/k", "v").await.has_status(204);
    for name in ["one", "two", "three", "four"] {
        ring.start(name).await;
        ring[name].make_near("/cache/k").await;
    }
    ring.terminate("a");
    ring.expect_clean_exit("a").await;
}

#[tokio::test]
async fn a_restarted_owner_makes_no_write_under_the_copies_that_it_had_granted() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    ring.start("client").await;
    let [key] = ring["a"].keys_of("a").await.map(|key| path(&key));
    ring["a"].put(&key, "old").await.has_status(204);
    ring["client"].make_near(&key).await;
    // Frozen, the client cannot learn of the restart before it is asked.
    ring.freeze("client");
    let killed = Instant::now();
    ring.kill("a");
    ring.start("a").await;
    ring["a"].put(&key, "new").await.has_status(204);
    assert!(killed.elapsed() >= Duration::from_millis(1500), "the write did not wait for the near lease");
    ring.thaw("client");
    assert_ne!(ring["client"].get(&key).await.text(), "old");
}

#[tokio::test]
async fn a_partitioned_group_keeps_no_copies() {
    let (ring, _) = ring_of(&["a", "b"], "groups: [{mode: partitioned}]").await;
    let [key] = ring["a"].keys_of("a").await.map(|key| path(&key));
    ring["a"].put(&key, "v").await.has_status(204);
    for _ in 0..100 {
        ring["b"].get(&key).await.has_hit("v");
    }
    assert_eq!((forwarded(&ring["b"]).await, ring["a"].metric("near_borrowers").await), (100, 0));
}

#[tokio::test]
async fn a_replicated_group_reaches_every_member_unread_and_a_joiner_too() {
    let (mut ring, _) = ring_of(&["a", "b"], "groups: [{mode: replicated}]").await;
    for (size, joiner) in [(10, Some("c")), (1000, None)] {
        flood(&ring["a"], "k", 0..300, size).await;
        if let Some(name) = joiner {
            ring.admit(&[name]).await;
        }
        // Each key takes the same room everywhere, so the three hold equally much once each has them all.
        let has_all = async || {
            let stored = async |name| ring[name].metric("memory_stored_bytes").await;
            let a = stored("a").await;
            let b = stored("b").await;
            let c = stored("c").await;
            a == b && b == c && a > 300 * size as u64
        };
        eventually("every member holds every key", has_all).await;
        for name in THREE {
            let before = forwarded(&ring[name]).await;
            for n in 0..300 {
                ring[name].get(&format!("/cache/k-{n}")).await.has_hit(vec![b'v'; size]);
            }
            assert_eq!(forwarded(&ring[name]).await, before, "{name}");
        }
    }
}

#[tokio::test]
async fn a_client_with_no_member_starts_and_loads_by_itself_and_stores_nothing() {
    let (mut ring, origin) = ring_of(&[], LOADING_NO_WAIT).await;
    let nobody = ring.addresses("a").peer.to_string();
    let launch = ring.launch("client").without("--members").flag("--join", nobody);
    ring.start_as(launch).await;
    eventually("the client has given up", async || ring["client"].get("/ready").await.status == 200).await;
    for loads in 1..=2 {
        ring["client"].get("/cache/k").await.has_miss("value of k");
        assert_eq!(origin.loads("k"), loads);
    }
    ring["client"].put("/cache/k", "v").await.has_error(503);
}

#[tokio::test]
async fn a_running_node_follows_the_groups_in_its_settings_file() {
    let (ring, origin) = ring_of(&["a"], NO_ORIGIN).await;
    let has_status = async |status| {
        eventually("the change is taken", async || ring["a"].head("/groups/new/cache/k").await.status == status).await
    };
    let with_group = format!("groups: [{{name: new, origin: '{}'}}]", origin.url());
    ring.write("settings.yaml", &with_group);
    has_status(404).await;
    ring["a"].get("/groups/new/cache/k").await.has_miss("value of k");

    ring.write("settings.yaml", "groups: [{nmae: new}]");
    ring["a"].process.wait_for_log("nmae").await;
    ring["a"].get("/groups/new/cache/k").await.has_hit("value of k");

    // While it was not declared, no write reached its entries.
    ring.write("settings.yaml", NO_ORIGIN);
    has_status(400).await;
    ring.write("settings.yaml", &with_group);
    has_status(404).await;
}
