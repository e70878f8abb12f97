//! A group's choice of tiers, and each tier's `ttl`.

use std::time::Duration;

use tokio::time::sleep;

use super::bucket::{bucket_ring_of, replace_ring, uploaded};
use super::disk::disk_ring_of;
use super::*;

fn key_in(group: &str) -> String {
    format!("/groups/{group}/cache/k")
}

/// Each group's value is its name, so that one group's is never taken for another's.
async fn write_to(entry: &Endpoint, groups: &[&'static str]) {
    for group in groups {
        entry.put(&key_in(group), *group).header("X-TTL", "600").await.has_status(204);
    }
}

async fn assert_kept(entry: &Endpoint, kept: &[&str], lost: &[&str]) {
    for group in kept {
        entry.get(&key_in(group)).await.has_hit(group).has_ttl_near(600);
    }
    for group in lost {
        entry.get(&key_in(group)).await.has_error(404);
    }
}

async fn disk_hits_of_reading(node: &Node, group: &str) -> u64 {
    let before = node.metric("disk_hits_total").await;
    assert_kept(node, &[group; 3], &[]).await;
    node.metric("disk_hits_total").await - before
}

#[tokio::test]
async fn a_group_is_kept_only_in_the_tiers_that_it_names() {
    let settings = "disk: {}\ngroups:
        - {name: memory, tiers: [{name: memory}]}
        - {name: disk, tiers: [{name: disk}]}
        - {name: bucket, tiers: [{name: objectStore}]}";
    let (mut ring, _, _s3) = bucket_ring_of(&[], settings).await;
    ring.give_disks(&["a", "x"]);
    ring.form(&["a"]).await;
    let groups = ["default", "memory", "disk", "bucket"];
    write_to(&ring["a"], &groups).await;
    assert_kept(&ring["a"], &groups, &[]).await;
    assert_eq!(ring["a"].metric("disk_entries").await, 2);
    uploaded(&ring).await;

    crash_and_restart(&mut ring, "a").await;
    assert_eq!(disk_hits_of_reading(&ring["a"], "default").await, 1, "the first hit fills memory");
    assert_eq!(disk_hits_of_reading(&ring["a"], "disk").await, 3);
    assert_kept(&ring["a"], &["bucket"], &["memory"]).await;
    uploaded(&ring).await;

    replace_ring(&mut ring, &["x"]).await;
    assert_kept(&ring["x"], &["default", "bucket"], &["memory", "disk"]).await;
}

#[tokio::test]
async fn a_tiers_ttl_bounds_its_own_copy_and_not_the_entry() {
    let settings = "disk: {}\ngroups:
        - {name: brief-memory, tiers: [{name: memory, ttl: 1s}, {name: disk}]}
        - {name: brief-disk, tiers: [{name: memory}, {name: disk, ttl: 1s}]}
        - {name: brief-both, tiers: [{name: memory, ttl: 1s}, {name: disk, ttl: 1s}]}";
    let (mut ring, _) = disk_ring_of(&["a"], settings).await;
    write_to(&ring["a"], &["brief-memory", "brief-disk", "brief-both"]).await;
    sleep(Duration::from_millis(2100)).await;
    assert!(disk_hits_of_reading(&ring["a"], "brief-memory").await > 0);
    assert_kept(&ring["a"], &["brief-disk"], &["brief-both"]).await;

    crash_and_restart(&mut ring, "a").await;
    assert_kept(&ring["a"], &["brief-memory"], &["brief-disk", "brief-both"]).await;
}

#[tokio::test]
async fn the_bucket_keeps_an_entry_for_the_shorter_of_its_ttl_and_the_tiers() {
    let settings = "groups: [{name: brief, tiers: [{name: memory}, {name: objectStore, ttl: 4s}]}]";
    let (mut ring, _, _s3) = bucket_ring_of(&["a"], settings).await;
    write_to(&ring["a"], &["default", "brief"]).await;
    ring["a"].put("/cache/expiring", "v").header("X-TTL", "5").await.has_status(204);
    uploaded(&ring).await;
    let both_are_over = sleep(Duration::from_millis(5100));
    replace_ring(&mut ring, &["x"]).await;
    both_are_over.await;
    assert_kept(&ring["x"], &["default"], &["brief"]).await;
    ring["x"].get("/cache/expiring").await.has_error(404);
}

#[tokio::test]
async fn a_tier_that_was_left_out_for_a_while_brings_no_older_value_back() {
    let (mut ring, _, _s3) = bucket_ring_of(&[], "disk: {}").await;
    ring.give_disks(&["a"]);
    ring.form(&["a"]).await;
    let mut book = book::Book::write(&ring["a"], 100, 100).await;
    uploaded(&ring).await;

    let usual = format!("disk: {{}}\n{}", bucket::in_the_bucket(""));
    change_settings(&ring, &["a"], &format!("{usual}groups: [{{tiers: [{{name: memory}}]}}]")).await;
    book.change(&ring["a"]).await;
    change_settings(&ring, &["a"], &usual).await;
    book.assert_fresh(&ring["a"]).await;
    crash_and_restart(&mut ring, "a").await;
    book.assert_fresh(&ring["a"]).await;
}
