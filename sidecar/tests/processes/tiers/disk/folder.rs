//! Which folders a node refuses, and that it leaves them as they were.

use std::fs;

use peerfill_e2e::Launch;

use super::*;

async fn assert_refused(ring: &Ring, launch: &Launch, cause: &[&str]) {
    let mut process = ring.spawn(launch);
    let status = process.exit().await;
    let log = process.log();
    assert!(status.code().is_some_and(|code| code != 0), "it ended with {status}: {log}");
    assert!(cause.iter().all(|words| log.contains(words)), "expected {cause:?} in: {log}");
}

#[tokio::test]
async fn a_second_process_on_the_folder_is_refused() {
    let (mut ring, _) = disk_ring_of(&["a"], PARTITIONED).await;
    let book = Book::write(&ring["a"], 50, 100).await;
    let folder = ring.data_dir("a");
    let second = ring.launch("second").without("--members").flag("--data-dir", &folder);
    assert_refused(&ring, &second, &[folder.to_str().unwrap(), "process"]).await;
    crash_and_restart(&mut ring, "a").await;
    book.assert_whole(&ring["a"]).await;
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let (mut ring, _) = disk_ring_of(&["a"], PARTITIONED).await;
    let book = Book::write(&ring["a"], 50, 100).await;
    ring.kill("a");
    let file = ring.data_dir("a").join("format");
    let written = fs::read(&file).unwrap();
    let mut newer: Value = serde_json::from_slice(&written).unwrap();
    newer["format"] = 77.into();
    fs::write(&file, newer.to_string()).unwrap();
    let launch = ring.launch("a");
    assert_refused(&ring, &launch, &["format", "77"]).await;

    fs::write(&file, written).unwrap();
    ring.start("a").await;
    book.assert_whole(&ring["a"]).await;
}

#[tokio::test]
async fn another_clusters_data_is_refused() {
    let (mut ring, _) = ring_of(&[], PARTITIONED).await;
    ring.give_disks(&["a"]);
    let membership = ring.next_membership(&["a"]);
    let [ours, theirs] = ["shop/ours", "shop/theirs"].map(|cluster| in_cluster(&membership, cluster));
    ring.start_with_membership("a", &ours).await;
    let book = Book::write(&ring["a"], 50, 100).await;
    ring.kill("a");
    let launch = ring.launch("a").flag("--members", ring.write_membership("a", theirs));
    assert_refused(&ring, &launch, &["shop/ours", "shop/theirs"]).await;

    ring.start_with_membership("a", &ours).await;
    book.assert_whole(&ring["a"]).await;
}

#[tokio::test]
async fn a_member_needs_a_folder_for_its_disk_and_a_client_does_not() {
    let (mut ring, _) = disk_ring_of(&["a"], &format!("{PARTITIONED}disk: {{}}")).await;
    ring.start("client").await;
    ring.settle().await;
    Book::write(&ring["client"], 20, 100).await.assert_whole(&ring["client"]).await;

    ring.kill("a");
    let launch = ring.launch("a").without("--data-dir");
    assert_refused(&ring, &launch, &["--data-dir"]).await;
    let file = ring.write("not-a-folder", "");
    assert_refused(&ring, &launch.flag("--data-dir", file), &["not-a-folder"]).await;
}
