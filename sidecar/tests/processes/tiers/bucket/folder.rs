//! A folder as the bucket.

use std::fs;

use peerfill_e2e::files_in;
use tempfile::TempDir;

use super::*;

async fn ring_on_a_folder(members: &[&str]) -> (TestRing, TempDir) {
    let folder = TempDir::new().unwrap();
    let settings = format!("{PARTITIONED}objectStore: {{url: 'file://{}/ring'}}", folder.path().display());
    (ring_of(members, &settings).await.0, folder)
}

#[tokio::test]
async fn a_folder_keeps_values_and_changes_for_the_next_ring() {
    let (mut ring, _folder) = ring_on_a_folder(THREE).await;
    let mut book = Book::write(&ring["a"], 400, 500).await;
    let large = pattern(6 * MIB);
    ring["a"].put("/cache/large", large.clone()).await.has_status(204);
    uploaded(&ring).await;
    book.change(&ring["b"]).await;
    replace_ring(&mut ring, &["x", "y"]).await;
    book.assert_unchanged_are_kept(&ring["x"]).await;
    assert_ranges(&ring["y"], "large", &large).await;
}

#[tokio::test]
async fn a_damaged_or_missing_object_is_a_miss() {
    let (mut ring, folder) = ring_on_a_folder(&["a"]).await;
    let mut book = Book::write(&ring["a"], 400, 10 << 10).await;
    uploaded(&ring).await;
    book.change(&ring["a"]).await;
    stop_all(&mut ring).await;
    let largest = files_in(folder.path()).into_iter().max_by_key(|file| file.length).unwrap();
    let mut bytes = fs::read(&largest.path).unwrap();
    bytes[largest.length as usize / 2..][..100 << 10].fill(0);
    fs::write(&largest.path, bytes).unwrap();
    ring.form(&["x"]).await;
    let lost = book.assert_fresh(&ring["x"]).await.len();
    assert!((1..300).contains(&lost), "{lost} are lost");

    ring.kill("x");
    fs::remove_file(&largest.path).unwrap();
    ring.form(&["y"]).await;
    assert!(book.assert_fresh(&ring["y"]).await.len() >= lost);
}
