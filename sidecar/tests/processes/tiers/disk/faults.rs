//! Damaged files, and a disk that takes no writes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use peerfill_e2e::{Answer, bytes_in, eventually, files_in};

use super::*;

fn files_of_kind(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut files = files_in(folder);
    files.retain(|file| file.length > 0 && file.path.extension().is_some_and(|found| found == extension));
    assert!(!files.is_empty(), "there is no .{extension} file in {:?}", files_in(folder));
    files.into_iter().map(|file| file.path).collect()
}

fn open(file: &Path) -> File {
    File::options().read(true).write(true).open(file).unwrap()
}

fn flip_byte(file: &Path, offset: u64) {
    let file = open(file);
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

fn flip_middle(file: &Path) {
    flip_byte(file, file.metadata().unwrap().len() / 2);
}

fn cut_in_half(file: &Path) {
    open(file).set_len(file.metadata().unwrap().len() / 2).unwrap();
}

fn append_rubbish(file: &Path) {
    open(file).write_all_at(&[0xff; 5000], file.metadata().unwrap().len()).unwrap();
}

fn remove(file: &Path) {
    fs::remove_file(file).unwrap();
}

/// Small, so that a few megabytes seal several segments, and with nothing served from memory.
const DISK_ONLY: &str = "disk: {size: 16Mi}\ngroups: [{mode: partitioned, tiers: [{name: disk}]}]";

#[tokio::test]
async fn damage_under_a_running_node_is_a_miss() {
    let (ring, _) = disk_ring_of(&["a"], DISK_ONLY).await;
    let book = Book::write(&ring["a"], 400, 10 << 10).await;
    let segments = files_of_kind(&ring.data_dir("a"), "log");
    segments.iter().for_each(|segment| flip_middle(segment));
    let lost = book.assert_fresh(&ring["a"]).await.len();
    assert!((1..=segments.len()).contains(&lost), "{lost} are lost to {} bytes", segments.len());
    assert!(ring["a"].metric("disk_errors_total").await > 0);

    segments.iter().filter(|segment| segment.exists()).for_each(|segment| cut_in_half(segment));
    assert!(book.assert_fresh(&ring["a"]).await.len() > lost);
    Book::write(&ring["a"], 400, 10 << 10).await.assert_whole(&ring["a"]).await;
}

#[tokio::test]
async fn damage_found_at_a_start_costs_entries_at_most() {
    type Damage = fn(&Path);
    let harmless: [(_, Damage); 4] =
        [("hint", flip_middle), ("hint", cut_in_half), ("hint", remove), ("log", append_rubbish)];
    let harmful: [(_, Damage); 3] = [("log", flip_middle), ("log", cut_in_half), ("log", remove)];
    for (case, (kind, damage)) in harmless.into_iter().chain(harmful).enumerate() {
        let (mut ring, _) = disk_ring_of(&["a"], DISK_ONLY).await;
        let book = Book::write(&ring["a"], 400, 10 << 10).await;
        stop_all(&mut ring).await;
        files_of_kind(&ring.data_dir("a"), kind).iter().for_each(|file| damage(file));
        ring.start("a").await;
        let lost = book.assert_fresh(&ring["a"]).await;
        assert_eq!(lost.is_empty(), case < harmless.len(), "case {case} lost {}", lost.len());

        let book = Book::write(&ring["a"], 400, 5 << 10).await;
        crash_and_restart(&mut ring, "a").await;
        book.assert_whole(&ring["a"]).await;
    }
}

#[tokio::test]
async fn a_damaged_newer_value_does_not_uncover_the_older() {
    for sealed in [false, true] {
        let (mut ring, _) = disk_ring_of(&["a"], DISK_ONLY).await;
        let mut book = Book::write(&ring["a"], 400, 10 << 10).await;
        book.change(&ring["a"]).await;
        flood(&ring["a"], "later", 0..if sealed { 300 } else { 1 }, 10 << 10).await;
        ring.kill("a");

        // The first of the overwrites, so that the other changes lie behind the damage.
        let newer = b"<version 1 of key ";
        let find =
            |file: PathBuf| Some((fs::read(&file).unwrap().windows(newer.len()).position(|at| at == newer)?, file));
        let (offset, file) = files_of_kind(&ring.data_dir("a"), "log").into_iter().find_map(find).unwrap();
        flip_byte(&file, offset as u64 + 5000);
        ring.start("a").await;
        assert!(!book.assert_fresh(&ring["a"]).await.is_empty());
    }
}

#[tokio::test]
async fn a_newest_log_that_has_lost_its_second_half_uncovers_no_older_value() {
    let (mut ring, _) = disk_ring_of(&["a"], &format!("{PARTITIONED}disk: {{sync: always}}")).await;
    let mut book = Book::write(&ring["a"], 400, 1 << 10).await;
    book.change(&ring["a"]).await;
    let [log] = &files_of_kind(&ring.data_dir("a"), "log")[..] else { panic!("there is more than one segment") };
    // docs/internals/storage.md has the layout.
    let marked = || Some(u32::from_le_bytes(*fs::read(log.with_file_name("synced")).ok()?.get(5..)?.first_chunk()?));
    eventually("it is all marked as synced", async || marked() == Some(log.metadata().unwrap().len() as u32)).await;
    ring.kill("a");
    cut_in_half(log);
    ring.start("a").await;
    assert!(!book.assert_fresh(&ring["a"]).await.is_empty());
    ring["a"].process.wait_for_log("lost a part that had been synced").await;
}

#[tokio::test]
async fn a_damaged_large_value_is_never_served_whole_and_is_loaded_again() {
    let (ring, origin) = disk_ring_of(&["a"], LOADING).await;
    let value = pattern(6 * MIB);
    origin.answer("k", Answer::value(value.clone()));
    for damage in [flip_middle, cut_in_half, remove] {
        ring["a"].get("/cache/k").await.has_value(&value);
        eventually("it is stored", async || ring["a"].head("/cache/k").await.status == 200).await;
        let loads = origin.loads("k");
        files_of_kind(&ring.data_dir("a"), "value").iter().for_each(|file| damage(file));
        // The reply that finds the damage may be cut.
        if let Ok(reply) = ring["a"].get("/cache/k").send().await {
            reply.has_value(&value);
        }
        ring["a"].get("/cache/k").await.has_value(&value);
        assert!(origin.loads("k") > loads);
    }
}

async fn node_whose_disk_can_fail(settings: &str) -> (TestRing, Origin) {
    let (mut ring, origin) = ring_of(&[], settings).await;
    ring.give_disks(&["a"]);
    ring.publish(&["a"]);
    let launch = ring.launch("a").with_a_disk_that_can_fail();
    ring.start_as(launch).await;
    ring.settle().await;
    (ring, origin)
}

#[tokio::test]
async fn a_full_disk_fails_no_read_and_is_used_again_once_it_has_room() {
    let (mut ring, origin) = node_whose_disk_can_fail(LOADING).await;
    ring["a"].process.fail_file_writes(true);
    let dataset = warm(&ring.entries(&["a"]), &origin, 200, 10 << 10).await;
    assert_clean(&dataset.read_all(&ring.entries(&["a"])).await);
    origin.answer("large", Answer::value(pattern(6 * MIB)));
    ring["a"].get("/cache/large").await.has_miss(pattern(6 * MIB));
    assert!(ring["a"].metric("disk_errors_total").await > 0);

    ring["a"].process.fail_file_writes(false);
    eventually("the disk takes a value", async || {
        ring["a"].put("/cache/probe", pattern(100 << 10)).await;
        bytes_in(&ring.data_dir("a")) > 100 << 10
    })
    .await;
    let book = Book::write(&ring["a"], 100, 10 << 10).await;
    crash_and_restart(&mut ring, "a").await;
    assert_eq!(count_present(&ring["a"], (0..100).map(Book::key)).await, 100, "acknowledged writes that are kept");
    book.assert_whole(&ring["a"]).await;
}

#[tokio::test]
async fn a_full_disk_leaves_no_older_value_behind_a_newer_write() {
    for (sync, recovers) in [("always", false), ("periodic", false), ("periodic", true)] {
        let (mut ring, _) = node_whose_disk_can_fail(&format!("{PARTITIONED}disk: {{sync: {sync}}}")).await;
        let mut book = Book::write(&ring["a"], 200, 10 << 10).await;
        ring["a"].process.fail_file_writes(true);
        book.try_to_change(&ring["a"]).await;
        book.assert_fresh(&ring["a"]).await;
        assert!(ring["a"].metric("disk_errors_total").await > 0);
        if recovers {
            ring["a"].process.fail_file_writes(false);
            book.try_to_change(&ring["a"]).await;
        }
        crash_and_restart(&mut ring, "a").await;
        book.assert_fresh(&ring["a"]).await;
    }
}
