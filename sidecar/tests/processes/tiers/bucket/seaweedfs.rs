//! The tier on a server that people deploy, which also checks each request's signature.

use super::*;

#[tokio::test]
async fn seaweedfs_keeps_values_and_changes_for_the_next_ring_and_gives_space_back() {
    // It idles for most of its start, during which other tests may run.
    let bucket = Bucket::on_seaweedfs().await;
    let ring = heavy_ring_of(&[], &(in_the_bucket("timeout: 20s, collectInterval: 1s") + PARTITIONED)).await;
    let (mut ring, _, s3) = with_bucket(ring, async { bucket }, THREE).await;
    let mut book = Book::write(&ring["a"], 400, 500).await;
    let large = pattern(11 * MIB);
    for key in ["large", "deleted"] {
        ring["a"].put(&path(key), large.clone()).await.has_status(204);
    }
    // Each change has the three members commit at once, so they compete for the log's next number.
    for name in THREE {
        uploaded(&ring).await;
        book.change(&ring[name]).await;
    }
    uploaded(&ring).await;
    let count = async |folder| s3.bucket.objects().await.iter().filter(|it| it.name.starts_with(folder)).count();
    assert_eq!((count("values/").await, count("probe/").await), (2, 1));
    ring["a"].delete("/cache/deleted").await.has_status(204);
    eventually("the deleted value's object is gone", async || count("values/").await == 1).await;
    for name in THREE {
        assert_eq!(ring[name].metric("bucket_errors_total").await, 0, "{}", ring[name].process.log());
    }

    replace_ring(&mut ring, &["x", "y"]).await;
    book.assert_whole(&ring["x"]).await;
    assert_ranges(&ring["y"], "large", &large).await;
}
