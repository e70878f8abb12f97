//! The object-store tier, on an S3-protocol server behind a relay.

mod faults;
mod folder;
mod freshness;
mod refusal;
mod removal;
mod retries;
mod seaweedfs;
mod server;
mod upkeep;
mod warmth;

use peerfill_e2e::{Bucket, BucketRelay, Fault, Origin, eventually};

use super::book::Book;
use super::*;

pub(crate) struct S3 {
    pub relay: BucketRelay,
    bucket: Bucket,
}

/// The setting that names the bucket, with more of its fields.
pub(crate) fn in_the_bucket(fields: &str) -> String {
    format!("objectStore: {{url: '{}', {fields}}}\n", Bucket::URL)
}

/// As [`ring_of`], with a bucket of its own, which `settings` need not name.
pub(crate) async fn bucket_ring_of(members: &[&str], settings: &str) -> (TestRing, Origin, S3) {
    with_bucket(ring_of(&[], &naming_the_bucket(settings)).await, Bucket::start(), members).await
}

pub(crate) async fn heavy_bucket_ring_of(members: &[&str], settings: &str) -> (TestRing, Origin, S3) {
    with_bucket(heavy_ring_of(&[], &naming_the_bucket(settings)).await, Bucket::start(), members).await
}

fn naming_the_bucket(settings: &str) -> String {
    if settings.contains(Bucket::URL) { settings.to_owned() } else { in_the_bucket("") + settings }
}

async fn with_bucket(
    (mut ring, origin): (TestRing, Origin),
    bucket: impl Future<Output = anyhow::Result<Bucket>>,
    members: &[&str],
) -> (TestRing, Origin, S3) {
    let bucket = bucket.await.unwrap();
    let relay = bucket.relay().await;
    ring.use_bucket(&relay);
    if !members.is_empty() {
        ring.form(members).await;
    }
    (ring, origin, S3 { relay, bucket })
}

/// Returns once no node has anything left to upload.
pub(crate) async fn uploaded(ring: &Ring) {
    for name in ring.running() {
        let is_done = async || ring[&name].metric("bucket_pending_entries").await == 0;
        eventually(&format!("{name} has uploaded everything"), is_done).await;
    }
}

/// Kills every node and forms a ring of others, so that only the bucket is left of the old one.
pub(crate) async fn replace_ring(ring: &mut Ring, members: &[&str]) {
    ring.running().iter().for_each(|name| ring.kill(name));
    ring.form(members).await;
}
