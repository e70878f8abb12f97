//! Slots move with all that they hold.

use peerfill_e2e::{Answer, Dataset, Gate, Mix, Origin, Traffic, eventually};

use crate::support::*;

/// A ring in which `old` owns everything and `new` is a client, so that one membership moves every slot.
async fn before_a_move(settings: &str) -> (TestRing, Origin) {
    let (mut ring, origin) = ring_of(&["old"], settings).await;
    ring.start("new").await;
    ring.settle().await;
    (ring, origin)
}

#[tokio::test]
async fn a_moved_value_keeps_its_group_type_tags_and_validators() {
    let (mut ring, origin) = before_a_move("groups: [{name: loaded, origin: 'ORIGIN', ttl: 0}]").await;
    let validated =
        Answer::value("v").header("ETag", "W/\"7\"").header("Last-Modified", "Thu, 01 Jan 2015 00:00:00 GMT");
    origin.answer("k", validated.header("Surrogate-Key", "green"));
    ring["old"]
        .put("/cache/k", "w")
        .header("Content-Type", "text/csv")
        .header("X-Tags", "red,blue")
        .await
        .has_status(204);
    let targets = ["/cache/k", "/groups/loaded/cache/k"];
    let before = [ring["old"].get(targets[0]).await, ring["old"].get(targets[1]).await];

    ring.change_to(&["new"]).await;
    ring.kill("old");
    for (target, before) in targets.into_iter().zip(&before) {
        let after = ring["new"].get(target).await.has_hit(&before.body);
        for name in ["Content-Type", "ETag", "Last-Modified", "X-Tags", "X-TTL"] {
            assert_eq!(after.header(name), before.header(name), "{name} of {target}");
        }
    }
    ring["new"].put("/cache/k", "swapped").header("If-Match", before[0].header("ETag").unwrap()).await.has_status(204);
}

#[tokio::test]
async fn a_moved_value_keeps_only_the_ttl_that_it_had_left() {
    let (mut ring, _) = before_a_move(NO_ORIGIN).await;
    ring["old"].put("/cache/k", "v").header("X-TTL", "600").await.has_status(204);
    eventually("two seconds are used up", async || ring["old"].head("/cache/k").await.header("X-TTL") <= Some("598"))
        .await;
    ring.change_to(&["new"]).await;
    ring["new"].get("/cache/k").await.has_hit("v").has_ttl_near(598);
}

#[tokio::test]
async fn a_load_in_progress_is_not_repeated_by_the_new_owner() {
    let (mut ring, origin) = before_a_move(LOADING).await;
    let gate = Gate::default();
    origin.answer("k", Answer::value("v").behind(&gate));
    let earlier = begin_load(&ring["old"], &origin, "k").await;

    ring.push(&["new"]).await;
    let later = tokio::spawn(ring["new"].get("/cache/k").into_future());
    // One stuck load holds up no other key, and this round trip lets the later reader arrive.
    ring["new"].get("/cache/other").await.has_miss(Origin::usual_value("other"));
    gate.open();
    earlier.await.unwrap().has_value("v");
    later.await.unwrap().has_value("v");

    ring.settle().await;
    ring["new"].get("/cache/k").await.has_hit("v");
    assert_eq!(origin.loads("k"), 1);
}

#[tokio::test]
async fn a_write_or_delete_at_the_new_owner_wins_over_the_old_owners_load() {
    let (mut ring, origin) = before_a_move(LOADING).await;
    let gate = Gate::default();
    let mut readers = Vec::new();
    for key in ["written", "deleted"] {
        origin.answer(key, Answer::value("old").behind(&gate));
        readers.push(begin_load(&ring["old"], &origin, key).await);
        origin.answer(key, Answer::value("reloaded"));
    }

    ring.push(&["new"]).await;
    ring["new"].put("/cache/written", "new").await.has_status(204);
    ring["new"].delete("/cache/deleted").await.has_status(204);
    gate.open();
    for reader in readers {
        reader.await.unwrap().has_status(200);
    }
    ring.settle().await;
    ring["old"].get("/cache/written").await.has_hit("new");
    ring["old"].get("/cache/deleted").await.has_value("reloaded");
}

#[tokio::test]
async fn mid_move_reads_find_their_values_and_writes_and_deletes_win() {
    let (mut ring, _) = heavy_ring_of(&["old"], NO_ORIGIN).await;
    ring.start("new").await;
    let keys = 10_000;
    let value = vec![b'v'; 10 << 10];
    flood(&ring["old"], "k", 0..keys, value.len()).await;
    let target = |round: usize, nth: usize| format!("/cache/k-{}", 4 * round + nth);

    ring.push(&["new"]).await;
    let new = &ring["new"];
    let mut rounds = 0;
    while rounds < keys / 4 && new.view().await["settled"] == false {
        new.get(&target(rounds, 0)).await.has_value(&value);
        new.put(&target(rounds, 1), "written").await.has_status(204);
        new.delete(&target(rounds, 2)).await.has_status(204);
        new.put(&target(rounds, 3), "created").header("If-None-Match", "*").await.has_error(412);
        rounds += 1;
    }
    assert!(rounds > 0, "the move ended before the first request");

    ring.settle().await;
    for round in 0..rounds {
        new.get(&target(round, 1)).await.has_hit("written");
        new.get(&target(round, 2)).await.has_error(404);
    }
    assert_eq!(stored_keys(new).await, (keys - rounds) as u64);
}

#[tokio::test]
async fn a_slot_that_comes_back_does_not_bring_its_old_contents() {
    let (mut ring, _) = before_a_move(NO_ORIGIN).await;
    flood(&ring["old"], "k", 0..2, 1).await;
    ring.change_to(&["new"]).await;
    ring["new"].put("/cache/k-0", "replaced").await.has_status(204);
    ring["new"].delete("/cache/k-1").await.has_status(204);

    ring.change_to(&["old"]).await;
    ring["old"].get("/cache/k-0").await.has_hit("replaced");
    ring["old"].get("/cache/k-1").await.has_error(404);
}

#[tokio::test]
async fn a_joining_member_is_ready_only_once_it_has_taken_over() {
    let (mut ring, origin) = heavy_ring_of(&["old"], LOADING).await;
    let dataset = warm(&ring.entries(&["old"]), &origin, 3000, 10 << 10).await;
    let launch = ring.launch("new").switch("--await-listing");
    ring.start_as(launch).await;

    ring.publish(&["new"]);
    eventually("it is ready", async || ring["new"].get("/ready").await.status == 200).await;
    ring.kill("old");
    assert_eq!(count_present(&ring["new"], (0..dataset.key_count()).map(Dataset::key)).await, dataset.key_count());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn memberships_that_arrive_mid_move_lose_nothing() {
    let (mut ring, origin) = heavy_ring_of(THREE, LOADING).await;
    for name in ["d", "e"] {
        ring.start(name).await;
    }
    ring.settle().await;
    let entries = ring.entries(&["a", "b", "c", "d", "e"]);
    let dataset = warm(&entries, &origin, 6000, 10 << 10).await;
    let traffic = Traffic::start(&dataset, &entries, Mix::default());

    let memberships: [&[&str]; 6] = [&["d", "e"], &["a", "e"], &["b"], THREE, &["a", "b", "c", "d", "e"], &["c", "d"]];
    for members in memberships {
        let membership = ring.next_membership(members).to_string();
        ring[members[0]].peer.put("/_membership", membership).await.has_status(200);
        traffic.wait_for_reads(20).await;
    }
    ring.settle().await;
    assert_clean(&traffic.stop().await);
    assert_still_warm(&entries, &origin, &dataset).await;
    assert_eq!(stored_keys(&ring["a"]).await, 6000);
}
