//! A ring that lost every process and disk is warm from the bucket.

use std::time::Duration;

use peerfill_e2e::Answer;

use super::*;

#[tokio::test]
async fn a_ring_of_another_size_is_warm_with_all_that_was_loaded_5_s_before() {
    let (mut ring, origin, _s3) = heavy_bucket_ring_of(THREE, LOADING).await;
    let dataset = warm(&ring.entries(THREE), &origin, 1500, 500).await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    for members in [&["d", "e"][..], &["f", "g", "h", "i"]] {
        replace_ring(&mut ring, members).await;
        assert_still_warm(&ring.entries(members), &origin, &dataset).await;
        assert!(ring[members[0]].metric("bucket_hits_total").await > 0);
    }
}

#[tokio::test]
async fn a_member_that_is_told_to_stop_uploads_first() {
    let (mut ring, _, _s3) = bucket_ring_of(&["a"], PARTITIONED).await;
    let book = Book::write(&ring["a"], 200, 500).await;
    stop_all(&mut ring).await;
    ring.form(&["x"]).await;
    book.assert_whole(&ring["x"]).await;
}

#[tokio::test]
async fn values_that_changed_hands_before_their_upload_still_reach_the_bucket() {
    let (mut ring, _, _s3) = bucket_ring_of(&["a", "b"], PARTITIONED).await;
    let mut book = Book::write(&ring["a"], 400, 500).await;
    ring.admit(&["c"]).await;
    book.change(&ring["c"]).await;
    ring.retire(&["a"]).await;
    ring.settle().await;
    uploaded(&ring).await;
    replace_ring(&mut ring, &["x"]).await;
    book.assert_whole(&ring["x"]).await;
}

#[tokio::test]
async fn the_survivors_of_a_crash_find_its_values_in_the_bucket() {
    let (mut ring, _, _s3) = bucket_ring_of(THREE, PARTITIONED).await;
    let book = Book::write(&ring["a"], 300, 500).await;
    uploaded(&ring).await;
    ring.kill("c");
    ring.change_to(&["a", "b"]).await;
    book.assert_whole(&ring["a"]).await;
}

#[tokio::test]
async fn a_ring_whose_epochs_begin_again_is_warm_and_takes_writes() {
    let (mut ring, _, _s3) = bucket_ring_of(&[], PARTITIONED).await;
    let later = ring.membership(900, &["old"]);
    ring.start_with_membership("old", &later).await;
    let mut book = Book::write(&ring["old"], 100, 500).await;
    uploaded(&ring).await;
    replace_ring(&mut ring, &["a", "b"]).await;
    book.assert_whole(&ring["a"]).await;
    book.change(&ring["a"]).await;
    replace_ring(&mut ring, &["x"]).await;
    book.assert_unchanged_are_kept(&ring["x"]).await;
}

#[tokio::test]
async fn a_hit_in_the_bucket_fills_the_tiers_above() {
    let (mut ring, _, mut s3) = bucket_ring_of(&["a"], PARTITIONED).await;
    let book = Book::write(&ring["a"], 100, 500).await;
    let large = pattern(3 * MIB);
    ring["a"].put("/cache/large", large.clone()).await.has_status(204);
    uploaded(&ring).await;
    ring.give_disks(&["x"]);
    replace_ring(&mut ring, &["x"]).await;
    for reachable in [true, false] {
        if !reachable {
            eventually("the disk has them all", async || ring["x"].metric("disk_entries").await == 101).await;
            s3.relay.cause(Fault::Refuse).await;
        }
        book.assert_whole(&ring["x"]).await;
        ring["x"].get("/cache/large").await.has_hit(&large);
    }
}

#[tokio::test]
async fn values_larger_than_memory_need_no_disk() {
    let (mut ring, origin, _s3) = heavy_bucket_ring_of(&["a"], &format!("{LOADING}{TIGHT}")).await;
    let value = pattern(48 * MIB + 17);
    origin.answer("loaded", Answer::value(value.clone()));
    ring["a"].get("/cache/loaded").await.has_miss(&value);
    ring["a"].put("/cache/written", value.clone()).await.has_status(204);
    ring["a"].head("/cache/loaded").await.has_status(200);
    uploaded(&ring).await;
    assert_within_tight_memory(&ring["a"]);

    replace_ring(&mut ring, &["x", "y"]).await;
    for (name, key) in [("x", "loaded"), ("y", "written")] {
        assert_ranges(&ring[name], key, &value).await;
        ring[name].get(&path(key)).await.has_hit(&value);
    }
    ["x", "y"].iter().for_each(|name| assert_within_tight_memory(&ring[name]));
}

#[tokio::test]
async fn loads_of_three_times_memory_all_reach_the_bucket_within_memory() {
    for delay in [None, Some(Duration::from_millis(100))] {
        let (mut ring, origin, mut s3) = heavy_bucket_ring_of(&["a"], &format!("{LOADING}{TIGHT}")).await;
        if let Some(delay) = delay {
            s3.relay.cause(Fault::Delay(delay)).await;
        }
        let dataset = warm(&ring.entries(&["a"]), &origin, 1000, 100 << 10).await;
        uploaded(&ring).await;
        assert_eq!(ring["a"].metric("bucket_skipped_uploads_total").await, 0, "with a delay of {delay:?}");
        assert_within_tight_memory(&ring["a"]);
        s3.relay.mend().await;
        replace_ring(&mut ring, &["x"]).await;
        assert_still_warm(&ring.entries(&["x"]), &origin, &dataset).await;
        assert_within_tight_memory(&ring["x"]);
    }
}

#[tokio::test]
async fn writes_of_three_times_memory_all_reach_the_bucket_within_memory() {
    let (mut ring, _, _s3) = heavy_bucket_ring_of(&["a"], &format!("{PARTITIONED}{TIGHT}")).await;
    let book = Book::write(&ring["a"], 1000, 100 << 10).await;
    uploaded(&ring).await;
    assert_within_tight_memory(&ring["a"]);
    replace_ring(&mut ring, &["x"]).await;
    book.assert_whole(&ring["x"]).await;
    assert_within_tight_memory(&ring["x"]);
}

#[tokio::test]
async fn listings_in_short_pages_hide_nothing() {
    let (mut ring, _, s3) = bucket_ring_of(&["a", "b"], PARTITIONED).await;
    s3.relay.list_in_pages_of(1);
    let mut book = Book::write(&ring["a"], 200, 500).await;
    uploaded(&ring).await;
    for _ in 0..4 {
        book.change(&ring["a"]).await;
    }
    uploaded(&ring).await;
    replace_ring(&mut ring, &["x"]).await;
    book.assert_whole(&ring["x"]).await;
    assert!(s3.relay.counts().cut_listings > 0, "no listing had a second page");
}
