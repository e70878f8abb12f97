//! A file that is written in place, and is caught halfway.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use peerfill_e2e::eventually;
use tokio::time::sleep;

use crate::support::*;

const GROUPS: &str = "groups:\n  - name: first\n  - name: second\n";
/// Longer than a file must stand unchanged, and than the poll of the settings.
const LONG_PAUSE: Duration = Duration::from_secs(5);

async fn ring_with_values() -> TestRing {
    let (ring, _) = ring_of(&["a"], GROUPS).await;
    for group in ["first", "second"] {
        ring["a"].put(&format!("/groups/{group}/cache/k"), group).await.has_status(204);
    }
    ring
}

async fn assert_values_are_kept(ring: &TestRing) {
    for group in ["first", "second"] {
        ring["a"].get(&format!("/groups/{group}/cache/k")).await.has_hit(group);
    }
}

#[tokio::test]
async fn a_slow_program_that_writes_the_settings_costs_no_value() {
    let ring = ring_with_values().await;
    let mut file = File::create(ring.write("settings.yaml", GROUPS)).unwrap();
    for part in ["groups:\n  - name: first\n", "  - name: second\n  - name: third\n"] {
        sleep(LONG_PAUSE).await;
        assert_values_are_kept(&ring).await;
        file.write_all(part.as_bytes()).unwrap();
    }
    drop(file);
    eventually("the whole file is taken", async || ring["a"].get("/groups/third/stats").await.status == 200).await;
    assert_values_are_kept(&ring).await;
}

#[tokio::test]
async fn settings_that_a_failed_program_left_empty_are_refused() {
    let ring = ring_with_values().await;
    let file = ring.write("settings.yaml", GROUPS);
    sleep(Duration::from_millis(200)).await;
    fs::write(file, "# made by a template\n").unwrap();
    ring["a"].process.wait_for_log("it has been emptied").await;
    assert_values_are_kept(&ring).await;
}

#[tokio::test]
async fn a_membership_that_is_written_line_by_line_is_taken_whole() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let before = ring["a"].peer.get("/_membership").await.text();
    let membership = ring.next_membership(THREE);
    let file = ring.write_membership("a", before);
    sleep(Duration::from_millis(200)).await;
    fs::write(&file, format!("epoch: {}\nmembers:\n", ring.epoch())).unwrap();
    for member in membership["members"].as_array().unwrap() {
        sleep(Duration::from_millis(500)).await;
        assert_eq!(ring["a"].view().await["node_count"], 3);
        writeln!(File::options().append(true).open(&file).unwrap(), "  - {member}").unwrap();
    }
    ring.settle().await;
    assert_eq!(ring["a"].view().await["node_count"], 3);
}

#[tokio::test]
async fn a_file_that_is_written_again_every_second_is_taken() {
    let (ring, _) = ring_of(&["a"], "{}").await;
    let file = ring.write("settings.yaml", "{}");
    eventually("the groups are there", async || {
        sleep(Duration::from_secs(1)).await;
        fs::write(&file, GROUPS).unwrap();
        ring["a"].get("/groups/second/stats").await.status == 200
    })
    .await;
}

#[tokio::test]
async fn a_node_that_starts_after_a_failed_rewrite_or_during_one_keeps_its_disk() {
    let (mut ring, _) = ring_of(&[], GROUPS).await;
    ring.give_disks(&["a"]);
    ring.form(&["a"]).await;
    ring["a"].put("/groups/second/cache/k", "v").await.has_status(204);
    ring.kill("a");
    let settings = ring.write("settings.yaml", GROUPS);
    sleep(Duration::from_millis(200)).await;
    fs::write(&settings, "").unwrap();
    let launch = ring.launch("a");
    let mut refused = ring.spawn(&launch);
    assert!(refused.exit().await.code() == Some(2) && refused.log().contains("has been emptied"));

    let mut file = File::create(settings).unwrap();
    let finish = async move {
        sleep(Duration::from_secs(1)).await;
        file.write_all(GROUPS.as_bytes()).unwrap();
    };
    tokio::join!(ring.start("a"), finish);
    ring.settle().await;
    ring["a"].get("/groups/second/cache/k").await.has_hit("v");
}
