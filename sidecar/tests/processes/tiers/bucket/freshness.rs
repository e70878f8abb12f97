//! A delete, overwrite or purge that has returned is never undone from the bucket.

use super::*;

#[tokio::test]
async fn changes_outlive_a_ring_that_dies_as_they_return() {
    let (mut ring, _, _s3) = bucket_ring_of(THREE, PARTITIONED).await;
    let mut book = Book::write(&ring["a"], 400, 500).await;
    uploaded(&ring).await;
    // After the first, each ring changes keys that it has never read.
    for (entry, next) in [("a", &["d", "e"][..]), ("d", &["f"]), ("f", &["g", "h"])] {
        book.change(&ring[entry]).await;
        replace_ring(&mut ring, next).await;
    }
    book.assert_unchanged_are_kept(&ring["g"]).await;
}

#[tokio::test]
async fn a_value_written_after_a_purge_of_its_tag_is_kept() {
    let (mut ring, _, _s3) = bucket_ring_of(&["a", "b"], PARTITIONED).await;
    let mut book = Book::write(&ring["a"], 100, 500).await;
    uploaded(&ring).await;
    book.change(&ring["a"]).await;
    let book = Book::write(&ring["a"], 100, 600).await;
    uploaded(&ring).await;
    replace_ring(&mut ring, &["x"]).await;
    book.assert_whole(&ring["x"]).await;
}

#[tokio::test]
async fn an_upload_on_its_way_does_not_undo_a_change_that_overtakes_it() {
    let (mut ring, _, mut s3) =
        bucket_ring_of(&["a"], &format!("{PARTITIONED}{}", in_the_bucket("timeout: 500ms"))).await;
    let mut book = Book::write(&ring["a"], 100, 500).await;
    s3.relay.cause(Fault::Hold).await;
    eventually("the upload is on its way", async || s3.relay.counts().held_writes > 0).await;
    book.try_to_change(&ring["a"]).await;
    ring.kill("a");
    s3.relay.mend().await;
    eventually("the upload has arrived", async || s3.relay.counts().held_writes == 0).await;
    ring.form(&["x"]).await;
    book.assert_fresh(&ring["x"]).await;
}

#[tokio::test]
async fn a_deposed_owner_cannot_write_over_its_successor() {
    let (mut ring, _, s3) = bucket_ring_of(&["a", "b"], PARTITIONED).await;
    let mut slow_way = s3.bucket.relay().await;
    ring.use_bucket(&slow_way);
    ring.admit(&["c"]).await;
    ring.use_bucket(&s3.relay);
    let mut book = Book::write(&ring["a"], 400, 500).await;
    slow_way.cause(Fault::Hold).await;
    eventually("c's upload is on its way", async || slow_way.counts().held_writes > 0).await;

    ring.freeze("c");
    ring.change_to(&["a", "b"]).await;
    book.change(&ring["a"]).await;
    slow_way.mend().await;
    eventually("c's upload has arrived", async || slow_way.counts().held_writes == 0).await;
    ring.thaw("c");
    ring.terminate("c");
    ring.expect_clean_exit("c").await;
    book.assert_fresh(&ring["a"]).await;

    uploaded(&ring).await;
    let lost_with_c = book.assert_fresh(&ring["a"]).await;
    replace_ring(&mut ring, &["x"]).await;
    let lost = book.assert_fresh(&ring["x"]).await;
    assert!(lost.iter().all(|key| lost_with_c.contains(key)), "the successors' values are lost: {lost:?}");
}

#[tokio::test]
async fn a_disk_that_comes_back_does_not_undo_what_another_ring_changed() {
    let (mut ring, _, _s3) = bucket_ring_of(&[], PARTITIONED).await;
    ring.give_disks(&["a"]);
    ring.form(&["a"]).await;
    let mut book = Book::write(&ring["a"], 100, 500).await;
    uploaded(&ring).await;
    replace_ring(&mut ring, &["x"]).await;
    book.change(&ring["x"]).await;
    replace_ring(&mut ring, &["a"]).await;
    book.assert_unchanged_are_kept(&ring["a"]).await;
}

#[tokio::test]
async fn another_cluster_neither_reads_nor_spoils_the_prefix() {
    let (mut ring, _, _s3) = bucket_ring_of(&[], PARTITIONED).await;
    let ours = in_cluster(&ring.next_membership(&["a"]), "shop/ours");
    ring.start_with_membership("a", &ours).await;
    let book = Book::write(&ring["a"], 100, 500).await;
    stop_all(&mut ring).await;

    let theirs = in_cluster(&ring.next_membership(&["x"]), "shop/theirs");
    ring.start_with_membership("x", &theirs).await;
    assert_eq!(book.assert_fresh(&ring["x"]).await.len(), 100);
    ring["x"].delete(&path(&Book::key(0))).await;
    ring["x"].process.wait_for_log("shop/ours").await;
    ring.kill("x");

    let ours = in_cluster(&ring.next_membership(&["a"]), "shop/ours");
    ring.start_with_membership("a", &ours).await;
    ring.settle().await;
    book.assert_whole(&ring["a"]).await;
}
