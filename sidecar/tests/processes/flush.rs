//! `/flush` in memory. The lower tiers' tests have theirs.

use peerfill_e2e::{Answer, Gate};

use crate::support::*;

#[tokio::test]
async fn a_flush_reaches_every_member_copy_near_copy_and_fill_lease_and_spares_other_groups() {
    let (mut ring, _) = ring_of(THREE, "copies: 2\ngroups: [{name: other, writeWait: 0s}]").await;
    ring.start("client").await;
    ring.settle().await;
    flood(&ring["a"], "k", 0..3000, 10).await;
    ring["client"].make_near("/cache/k-1").await;
    ring["a"].put("/groups/other/cache/k", "v").await.has_status(204);
    let lease = ring["a"].get("/cache/leased").header("X-Lease", "1h").await.has_status(404);

    ring["a"].post("/flush?group=other", "").await.has_error(400);
    ring["a"].get("/flush").await.has_error(405);
    assert_eq!(stored_keys(&ring["a"]).await, 3000);
    ring["b"].post("/flush", "").await.has_status(204);
    ring["client"].get("/cache/k-1").await.has_status(404);
    ring["a"]
        .put("/cache/leased", "v")
        .header("X-Lease-Token", lease.header("X-Lease-Token").unwrap())
        .await
        .has_error(409);
    ring["b"].get("/groups/other/cache/k").await.has_hit("v");

    ring.kill("a");
    ring["client"].post("/groups/other/flush", "").await.has_error(503);
    ring.change_to(&["b", "c"]).await;
    assert_eq!(stored_keys(&ring["b"]).await, 0, "a copy came back");
}

#[tokio::test]
async fn a_load_that_began_before_the_flush_is_neither_stored_nor_served_to_a_later_caller() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in own_and_remote_keys(&ring).await {
        let gate = Gate::default();
        origin.answer(&key, Answer::value("old").behind(&gate));
        let earlier = begin_load(&ring["a"], &origin, &key).await;
        origin.answer(&key, Answer::value("new"));
        ring["b"].post("/flush", "").await.has_status(204);
        ring["a"].get(&path(&key)).await.has_miss("new");
        gate.open();
        earlier.await.unwrap().has_status(200);
        ring["b"].get(&path(&key)).await.has_hit("new");
    }
}
