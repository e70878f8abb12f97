//! What keeps one group from harming its origin or the other groups, and what a changed origin does.

use std::time::Duration;

use futures_util::future::join_all;
use peerfill_e2e::{Answer, Gate, Origin, eventually};

use crate::support::*;

#[tokio::test]
async fn the_cap_bounds_a_groups_requests_at_its_origin_and_no_other_groups() {
    let (ring, origin) =
        ring_of(&["a"], "groups: [{origin: 'ORIGIN', maxLoads: 3}, {name: free, origin: 'ORIGIN'}]").await;
    let gate = Gate::default();
    let held = Answer::value("v").pausing_at(&gate);
    origin.answer_by(move |key| (key != b"free").then(|| held.clone()));
    let callers: Vec<_> = (0..20).map(|key| in_background(ring["a"].get(&path(&key.to_string())))).collect();
    eventually("the cap is reached", async || origin.total_loads() >= 3).await;
    tokio::time::sleep(Duration::from_millis(300)).await;
    ring["a"].get("/groups/free/cache/free").await.has_status(200);
    assert_eq!(origin.total_loads(), 4);
    gate.open();
    join_all(callers).await.into_iter().for_each(|reply| drop(reply.unwrap().has_miss("v")));
}

#[tokio::test]
async fn a_group_with_a_memory_share_evicts_its_own_keys_and_not_the_others() {
    let (ring, _) = heavy_ring_of(&["a"], "memory: 64Mi\ngroups: [{memoryShare: 25}, {name: quiet}]").await;
    let quiet: Vec<_> = (0..100).map(|key| format!("/groups/quiet/cache/{key}")).collect();
    for target in &quiet {
        ring["a"].put(target, vec![b'v'; 100_000]).await.has_status(204);
    }
    flood(&ring["a"], "loud", 0..10_000, 10_000).await;
    for target in &quiet {
        ring["a"].head(target).await.has_status(200);
    }
    let bytes = ring["a"].get("/stats").await.json()["bytes"].as_u64().unwrap();
    assert!((6 << 20..=16 << 20).contains(&bytes), "{bytes}");
    ring["a"].put("/cache/large", vec![b'v'; 5 << 20]).await.has_error(413);
}

#[tokio::test]
async fn a_changed_origin_serves_none_of_the_old_ones_values_and_other_changes_cost_no_load() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    let keys = own_and_remote_keys(&ring).await;
    ring["a"].get(&path(&keys[0])).await.has_status(200);
    ring["a"].make_near(&path(&keys[1])).await;
    ring["a"].put("/cache/written", "kept").await.has_status(204);

    change_settings(&ring, &["a", "b"], &format!("groups: [{{origin: '{}', timeout: 9s}}]", origin.url())).await;
    for key in &keys {
        ring["a"].get(&path(key)).await.has_hit(Origin::usual_value(key));
    }
    change_settings(&ring, &["a", "b"], &format!("groups: [{{origin: '{}/new'}}]", origin.url())).await;
    for key in &keys {
        ring["a"].get(&path(key)).await.has_miss(format!("value of new/{key}"));
    }
    ring["a"].get("/cache/written").await.has_hit("kept");
}
