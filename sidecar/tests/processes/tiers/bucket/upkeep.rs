//! What the bucket is asked for, and what it is left holding.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn a_hundred_small_values_cost_under_one_request() {
    let (mut ring, _, s3) = heavy_bucket_ring_of(THREE, PARTITIONED).await;
    let before = s3.relay.counts().requests;
    join_all((0..32).map(|part| flood(&ring["a"], "k", part * 1000..(part + 1) * 1000, 100))).await;
    uploaded(&ring).await;
    let requests = s3.relay.counts().requests - before;
    assert!(requests < 320, "32,000 values took {requests} requests");

    replace_ring(&mut ring, &["x"]).await;
    assert_eq!(count_present(&ring["x"], (0..32_000).step_by(100).map(|n| format!("k-{n}"))).await, 320);
}

#[tokio::test]
async fn values_up_to_the_threshold_share_objects_and_larger_ones_have_their_own() {
    let (ring, _, s3) = bucket_ring_of(&["a"], &(in_the_bucket("packUpTo: 8Ki") + PARTITIONED)).await;
    flood(&ring["a"], "packed", 0..200, 8 << 10).await;
    flood(&ring["a"], "alone", 0..5, (8 << 10) + 1).await;
    uploaded(&ring).await;
    let objects = s3.bucket.objects().await;
    assert_eq!(objects.iter().filter(|object| object.name.starts_with("values/")).count(), 5, "{objects:?}");
    assert!(objects.len() < 50, "{objects:?}");
}

#[tokio::test]
async fn reads_are_ranged_and_their_blocks_and_index_are_cached() {
    let settings = "groups: [{mode: partitioned, tiers: [{name: objectStore}]}]";
    let (mut ring, _, s3) = bucket_ring_of(&["a"], settings).await;
    let large = pattern(20 * MIB);
    flood(&ring["a"], "k", 0..1000, 10 << 10).await;
    ring["a"].put("/cache/large", large.clone()).await.has_status(204);
    uploaded(&ring).await;
    let before = s3.relay.counts();
    replace_ring(&mut ring, &["x"]).await;
    ring["x"].get("/cache/k-500").await.has_header("X-Cache", "HIT");
    let tail = ring["x"].get("/cache/large").header("Range", "bytes=-100").await.has_status(206);
    assert_eq!(tail.body, large[large.len() - 100..]);
    let first = s3.relay.counts();

    for _ in 0..50 {
        ring["x"].get("/cache/k-500").await.has_header("X-Cache", "HIT");
    }
    let requests = s3.relay.counts().requests - first.requests;
    assert!(requests < 10, "50 reads of one value took {requests} requests");

    // Time for any copying in the background to show.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let read = (s3.relay.counts().bytes_read - before.bytes_read) as usize;
    assert!(read < 4 * MIB, "a start and two short reads fetched {read} bytes of 30 MiB");
}

#[tokio::test]
async fn the_space_of_deleted_purged_and_expired_values_is_collected() {
    let (mut ring, _, s3) = bucket_ring_of(&["a", "b"], &(in_the_bucket("collectInterval: 1s") + PARTITIONED)).await;
    // Superseded logs are kept for a minute, whatever the interval.
    let held = async || {
        let objects = s3.bucket.objects().await;
        objects
            .iter()
            .filter(|object| !object.name.starts_with("log/"))
            .map(|object| object.size as usize)
            .sum::<usize>()
    };
    let survivors = Book::write(&ring["a"], 100, 1 << 10).await;
    let keys = |way: &'static str| {
        (0..41).map(move |n| (path(&format!("{way}-{n}")), if n == 0 { 2 * MIB } else { 50 << 10 }))
    };
    for way in ["deleted", "purged", "expired"] {
        for (key, size) in keys(way) {
            let put = ring["a"].put(&key, pattern(size)).header("X-Tags", way);
            put.header("X-TTL", if way == "expired" { "10" } else { "0" }).await.has_status(204);
        }
    }
    eventually("the bucket holds them", async || held().await > 10 * MIB).await;
    ring["a"].delete("/tags/purged").await.has_status(204);
    for (key, _) in keys("deleted") {
        ring["a"].delete(&key).await.has_status(204);
    }
    eventually("their space is given back", async || held().await < 3 * MIB / 2).await;

    replace_ring(&mut ring, &["x"]).await;
    survivors.assert_whole(&ring["x"]).await;
    for (key, _) in ["deleted", "purged", "expired"].into_iter().flat_map(keys) {
        ring["x"].get(&key).await.has_error(404);
    }
}
