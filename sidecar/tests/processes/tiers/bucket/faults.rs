//! A slow, failing or absent bucket costs hits and writes, never a read.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use peerfill_e2e::{Dataset, PATIENCE, herd};

use super::*;

fn impatient(settings: &str) -> String {
    in_the_bucket("timeout: 500ms") + settings
}

#[tokio::test]
async fn reads_go_to_the_origin_whatever_the_bucket_does_and_hits_return_with_it() {
    // With no caches to speak of, every read needs the bucket.
    let settings = in_the_bucket("timeout: 500ms, blockCache: 0") + LOADING;
    let (mut ring, origin, mut s3) = bucket_ring_of(&["a"], &settings).await;
    warm(&ring.entries(&["a"]), &origin, 400, 20 << 10).await;
    uploaded(&ring).await;
    replace_ring(&mut ring, &["x"]).await;

    let mut keys = (0..400).map(Dataset::key);
    for fault in [Fault::Throttle, Fault::Fail, Fault::Hang, Fault::Delay(PATIENCE), Fault::LoseReply, Fault::Refuse] {
        s3.relay.cause(fault).await;
        let unread: Vec<_> = keys.by_ref().take(10).collect();
        for (key, reply) in herd(&ring.entries(&["x"]), &unread, 30).await.unwrap() {
            reply.has_status(200);
            assert_eq!(origin.loads(&key), 2, "{fault:?}: the first ring's load, and one for this herd");
        }
        s3.relay.mend().await;
        let unread = path(&keys.next().unwrap());
        eventually("the bucket answers again", async || ring["x"].head(&unread).await.status == 200).await;
    }
    assert!(ring["x"].metric("bucket_errors_total").await > 0);
}

#[tokio::test]
async fn a_ring_starts_and_serves_without_its_bucket_and_finds_it_later() {
    let (mut ring, origin, mut s3) = bucket_ring_of(&["a"], &impatient(LOADING)).await;
    let book = Book::write(&ring["a"], 100, 500).await;
    ring["a"].put("/cache/doomed", "v").await.has_status(204);
    stop_all(&mut ring).await;
    s3.relay.cause(Fault::Refuse).await;
    ring.form(&["x", "y"]).await;
    warm(&ring.entries(&["x"]), &origin, 100, 500).await;
    ring["x"].delete("/cache/doomed").await.has_code("queued");

    s3.relay.mend().await;
    let all_are_found = async || count_present(&ring["x"], (0..100).map(Book::key)).await == 100;
    eventually("the bucket answers", all_are_found).await;
    book.assert_whole(&ring["y"]).await;
    wait_for_metric(&ring["x"], "pending_invalidations", 0).await;
    ring["y"].get("/cache/doomed").await.has_miss(Origin::usual_value("doomed"));
}

#[tokio::test]
async fn a_change_that_the_bucket_cannot_record_gets_503() {
    let (mut ring, _, mut s3) = heavy_bucket_ring_of(&["a"], &impatient(PARTITIONED)).await;
    let mut book = Book::write(&ring["a"], 100, 500).await;
    ring["a"].put("/cache/probe", "v").await.has_status(204);
    uploaded(&ring).await;
    for fault in [Fault::Throttle, Fault::Fail, Fault::Refuse, Fault::Hang, Fault::LoseReply] {
        s3.relay.cause(fault).await;
        let statuses = book.try_to_change(&ring["a"]).await;
        assert!(fault == Fault::LoseReply || !statuses.contains(&204), "{fault:?}: {statuses:?}");
        book.assert_unchanged_are_kept(&ring["a"]).await;
        s3.relay.mend().await;
    }
    eventually("writes are taken again", async || ring["a"].delete("/cache/probe").await.status == 204).await;
    book.change(&ring["a"]).await;
    replace_ring(&mut ring, &["x"]).await;
    book.assert_unchanged_are_kept(&ring["x"]).await;
    ring["x"].get("/cache/probe").await.has_error(404);
}

#[tokio::test]
async fn uploads_get_through_a_bucket_that_fails_now_and_then() {
    let (mut ring, origin, mut s3) = bucket_ring_of(&["a"], LOADING).await;
    let dataset = Dataset::new(&origin, 400, 500);
    let mut keys = (0..400).map(Dataset::key);
    for fault in [Fault::Throttle, Fault::Fail, Fault::LoseReply, Fault::Delay(Duration::from_millis(300))] {
        let before = s3.relay.counts().faulted;
        s3.relay.cause(fault).await;
        for key in keys.by_ref().take(100) {
            ring["a"].get(&path(&key)).await.has_status(200);
        }
        eventually("a request has met the fault", async || s3.relay.counts().faulted > before).await;
        s3.relay.cause_once_in(3, fault);
    }
    uploaded(&ring).await;
    s3.relay.mend().await;
    replace_ring(&mut ring, &["x"]).await;
    assert_still_warm(&ring.entries(&["x"]), &origin, &dataset).await;
}

#[tokio::test]
async fn uploads_that_cannot_leave_do_not_outgrow_memory() {
    let (ring, origin, mut s3) = heavy_bucket_ring_of(&["a"], &impatient(&format!("{LOADING}{TIGHT}"))).await;
    s3.relay.cause(Fault::Hang).await;
    warm(&ring.entries(&["a"]), &origin, 1000, 100 << 10).await;
    assert_within_tight_memory(&ring["a"]);
}

#[tokio::test]
async fn writes_that_wait_for_the_bucket_do_not_starve_its_uploads() {
    // With this timeout, a write that only the timeout would release counts as hung.
    let (ring, _, _s3) = heavy_bucket_ring_of(&["a"], &(in_the_bucket("timeout: 1m") + PARTITIONED + TIGHT)).await;
    let value = pattern(100 << 10);
    let writes = (0..1000).map(|n| ring["a"].put(&path(&Book::key(n)), value.clone()).into_future());
    let statuses: Vec<_> = stream::iter(writes).buffer_unordered(64).map(|reply| reply.status).collect().await;
    assert!(statuses.contains(&204) && statuses.iter().all(|status| [204, 503].contains(status)), "{statuses:?}");
    assert_within_tight_memory(&ring["a"]);
}

#[tokio::test]
async fn a_write_that_only_the_bucket_keeps_is_finished_when_its_slot_moves_during_the_upload() {
    let settings = in_the_bucket("timeout: 20s") + "groups: [{mode: partitioned, tiers: [{name: objectStore}]}]";
    let (mut ring, _, mut s3) = bucket_ring_of(&["a", "b"], &settings).await;
    let [key] = ring["a"].keys_of("a").await;
    s3.relay.cause(Fault::Hold).await;
    let write = in_background(ring["a"].put(&path(&key), "v"));
    eventually("the upload has begun", async || s3.relay.counts().held_writes > 0).await;
    ring.push(&["b"]).await;
    s3.relay.mend().await;
    write.await.unwrap().has_status(204);
    ring["b"].get(&path(&key)).await.has_hit("v");
}
