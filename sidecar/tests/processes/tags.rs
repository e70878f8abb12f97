//! Purging a tag.

use peerfill_e2e::{Answer, Gate};

use crate::support::*;

#[tokio::test]
async fn a_purge_reaches_every_member_copy_and_near_copy_and_spares_other_tags_and_groups() {
    let (mut ring, origin) = ring_of(THREE, "copies: 2\ngroups: [{origin: 'ORIGIN'}, {name: other}]").await;
    ring.start("client").await;
    ring.settle().await;
    let keys: Vec<_> = (0..30).map(|number| format!("k{number}")).collect();
    for key in &keys {
        ring["a"].put(&path(key), "v").header("X-Tags", "x, a b/c").await.has_status(204);
    }
    origin.answer("loaded", Answer::value("v").header("Surrogate-Key", "y x"));
    ring["client"].make_near("/cache/loaded").await;
    ring["a"].put("/cache/spared", "v").header("X-Tags", "xx").await.has_status(204);
    ring["a"].put("/groups/other/cache/k", "v").header("X-Tags", "x").await.has_status(204);

    ring["client"].delete("/tags/a%20b%2Fc").await.has_status(204);
    assert_eq!(count_present(&ring["b"], &keys).await, 0);
    ring["b"].delete("/tags/x").await.has_status(204);
    ring["client"].head("/cache/loaded").await.has_status(404);
    ring["b"].get("/cache/spared").await.has_hit("v");
    ring["b"].get("/groups/other/cache/k").await.has_hit("v");

    ring.kill("a");
    ring.change_to(&["b", "c"]).await;
    assert_eq!(count_present(&ring["b"], &keys).await, 0, "a copy came back");
}

#[tokio::test]
async fn a_load_that_began_before_the_purge_is_neither_stored_nor_served_to_a_later_caller() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in own_and_remote_keys(&ring).await {
        let gate = Gate::default();
        origin.answer(&key, Answer::value("old").header("Cache-Tag", "t").behind(&gate));
        let earlier = begin_load(&ring["a"], &origin, &key).await;
        origin.answer(&key, Answer::value("new").header("Cache-Tag", "t"));
        ring["b"].delete("/tags/t").await.has_status(204);
        let later = in_background(ring["a"].get(&path(&key)));
        gate.open();
        earlier.await.unwrap().has_status(200);
        later.await.unwrap().has_value("new");
        ring["b"].get(&path(&key)).await.has_hit("new");
    }
}

#[tokio::test]
async fn a_purge_that_misses_a_member_says_so_and_a_bad_tag_is_refused() {
    let (mut ring, _) = ring_of(THREE, NO_WAIT).await;
    for target in ["/tags/", "/tags/a,b", "/tags/a?b", "/tags/%0A", &format!("/tags/{}", "t".repeat(257))] {
        ring["a"].delete(target).await.has_error(400);
    }
    ring["a"].get("/tags/t").await.has_error(405);
    ring.freeze("c");
    assert!(ring["a"].delete("/tags/t").await.has_code("queued").text().contains("could not confirm"));
}
