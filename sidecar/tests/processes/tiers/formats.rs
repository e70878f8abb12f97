//! What an earlier release stored opens whole. The samples are never changed: a new format gets new ones.
//!
//! Each was made by a ring of one from these requests, with `disk.size: 8Mi`, and `packUpTo: 1Ki` for the bucket:
//! `small`, `large` and `tagged` were written, `replaced` twice, `deleted` and `purged` written and removed, and
//! `expired` given a second. Then the bucket was collected or the disk's segment sealed, and `late` written.

use std::fs;
use std::path::Path;

use peerfill_e2e::Node;

use crate::support::*;

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => _ = fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}

fn copy_of(sample: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples").join(sample), folder.path());
    folder
}

async fn assert_has_the_sample(node: &Node) {
    node.get("/cache/small").await.has_hit("hello").has_header("Content-Type", "text/plain");
    node.get("/cache/large").await.has_hit("0123456789".repeat(14_000));
    node.get("/cache/replaced").await.has_hit("second");
    node.get("/cache/late").await.has_hit("late");
    for key in ["deleted", "purged", "expired"] {
        node.get(&path(key)).await.has_status(404);
    }
    node.get("/cache/tagged").await.has_hit("tagged").has_header("X-Tags", "kept");
    node.delete("/tags/kept").await.has_status(204);
    node.get("/cache/tagged").await.has_status(404);
}

#[tokio::test]
async fn a_disk_of_format_1_opens_whole() {
    let folder = copy_of("disk-1");
    let (mut ring, _) = ring_of(&[], "disk: {size: 8Mi}").await;
    let launch = ring.launch("a").flag("--data-dir", folder.path());
    ring.start_as(launch).await;
    assert_has_the_sample(&ring["a"]).await;
    assert_eq!(ring["a"].metric("disk_errors_total").await, 0);
}

#[tokio::test]
async fn a_bucket_of_format_1_opens_whole() {
    let folder = copy_of("bucket-1");
    let settings = format!("objectStore: {{url: 'file://{}', timeout: 30s}}", folder.path().display());
    let (ring, _) = ring_of(&["a"], &settings).await;
    assert_has_the_sample(&ring["a"]).await;
    assert_eq!(ring["a"].metric("bucket_errors_total").await, 0);
}

#[tokio::test]
async fn a_bucket_of_a_newer_format_is_refused_and_left_alone() {
    let folder = copy_of("bucket-1");
    let newer = [&[2, 0, 0][..], &xxhash_rust::xxh3::xxh3_64(&[2, 0, 0]).to_le_bytes()].concat();
    fs::write(folder.path().join("log/00000000000000000099"), newer).unwrap();
    let commits = || fs::read_dir(folder.path().join("log")).unwrap().count();
    let before = commits();
    let (ring, _) = ring_of(&["a"], &format!("objectStore: {{url: 'file://{}'}}", folder.path().display())).await;
    ring["a"].get("/cache/small").await.has_status(404);
    ring["a"].delete("/cache/small").await.has_error(503);
    ring["a"].process.wait_for_log("it has format 2").await;
    assert_eq!(commits(), before);
}

#[tokio::test]
async fn a_flush_reaches_listings_that_name_no_group() {
    let folder = copy_of("bucket-1");
    let settings = format!("objectStore: {{url: 'file://{}', timeout: 30s}}", folder.path().display());
    let (mut ring, _) = ring_of(&["a"], &settings).await;
    ring["a"].post("/flush", "").await.has_status(204);
    super::crash_and_restart(&mut ring, "a").await;
    assert_eq!(count_present(&ring["a"], ["small", "large", "tagged", "late"]).await, 0);
}
