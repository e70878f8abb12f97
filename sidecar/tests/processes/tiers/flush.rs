//! What a flush has emptied stays empty, whichever tier had it.

use super::book::Book;
use super::bucket::{bucket_ring_of, replace_ring, uploaded};
use super::disk::disk_ring_of;
use super::*;

const TWO_GROUPS: &str = "groups: [{mode: partitioned}, {name: other, mode: partitioned}]\n";
const KEYS: usize = 200;

async fn fill(entry: &Endpoint) {
    Book::write(entry, KEYS, 500).await;
    for number in 0..20 {
        entry.put(&format!("/groups/other/cache/{number}"), "spared").await.has_status(204);
    }
}

async fn assert_only_the_other_group_is_left(entry: &Endpoint) {
    assert_eq!(count_present(entry, (0..KEYS).map(Book::key)).await, 0);
    for number in 0..20 {
        entry.get(&format!("/groups/other/cache/{number}")).await.has_hit("spared");
    }
}

#[tokio::test]
async fn a_flush_reaches_the_disks_and_one_that_was_away() {
    let (mut ring, _) = disk_ring_of(THREE, TWO_GROUPS).await;
    fill(&ring["a"]).await;
    ring.kill("c");
    ring.change_to(&["a", "b"]).await;
    ring["a"].post("/flush", "").await.has_status(204);
    crash_and_restart(&mut ring, "a").await;
    ring.admit(&["c"]).await;
    assert_only_the_other_group_is_left(&ring["c"]).await;
}

#[tokio::test]
async fn a_flush_reaches_the_bucket_and_spares_what_is_written_after_it() {
    let (mut ring, _, _s3) = bucket_ring_of(THREE, TWO_GROUPS).await;
    fill(&ring["a"]).await;
    uploaded(&ring).await;
    replace_ring(&mut ring, &["d", "e"]).await;
    ring["d"].post("/flush", "").await.has_status(204);
    ring["d"].put("/cache/later", "v").await.has_status(204);
    uploaded(&ring).await;
    replace_ring(&mut ring, &["f"]).await;
    assert_only_the_other_group_is_left(&ring["f"]).await;
    ring["f"].get("/cache/later").await.has_hit("v");
}
