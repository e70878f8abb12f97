//! Bucket requests for each 100 small values stored.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use peerfill_e2e::{Bucket, Ring, eventually};
use tokio::time::{Instant, sleep_until};

use crate::figures::print_target;
use crate::load::CONNECTIONS;

const MEMBERS: &[&str] = &["a", "b", "c"];
const SECONDS: u32 = 15;
/// Uploads go by the clock, so their share grows as writes slow down.
const WRITES_A_SECOND: [u32; 3] = [100, 1000, 10_000];
const TARGETED_FROM: u32 = 1000;

pub(crate) async fn run(peerfill: &Path) -> Result<()> {
    println!("New 100-byte values, for {SECONDS} s, into a ring of three with a bucket\n");
    println!("  {:<17}{:<9}{:<10}requests for 100 values", "writes a second", "values", "requests");
    let mut worst = 0.0_f64;
    for rate in WRITES_A_SECOND {
        let values = rate * SECONDS;
        let requests = requests_at(peerfill, rate).await?;
        let share = 100.0 * requests as f64 / f64::from(values);
        println!("  {rate:<17}{values:<9}{requests:<10}{share:.2}");
        if rate >= TARGETED_FROM {
            worst = worst.max(share);
        }
    }
    println!();
    let target = format!("under 1 request for 100 values, from {TARGETED_FROM} writes a second");
    print_target(&target, &format!("{worst:.2}"), worst < 1.0);
    println!();
    Ok(())
}

/// Requests of every kind, from the first write until nothing is left to upload.
async fn requests_at(peerfill: &Path, rate: u32) -> Result<u64> {
    let bucket = Bucket::start().await?;
    let relay = bucket.relay().await;
    let mut ring = Ring::new(peerfill, &format!("objectStore: {{url: '{}'}}", Bucket::URL));
    ring.use_bucket(&relay);
    ring.form(MEMBERS).await;
    let before = relay.counts().requests;
    let started = Instant::now();
    let entry = ring["a"].app.clone();
    let write = async |number: u32| {
        sleep_until(started + Duration::from_secs(1) * number / rate).await;
        let reply = entry.put(&format!("/cache/key-{number}"), vec![b'v'; 100]).send().await?;
        ensure!(reply.status == 204, "a write failed: {reply:?}");
        Ok(())
    };
    stream::iter(0..rate * SECONDS).map(write).buffer_unordered(CONNECTIONS).try_collect::<()>().await?;
    for name in MEMBERS {
        eventually("all is uploaded", async || ring[name].metric("bucket_pending_entries").await == 0).await;
    }
    let requests = relay.counts().requests - before;

    MEMBERS.iter().for_each(|name| ring.kill(name));
    ring.form(&["next"]).await;
    for number in (0..rate * SECONDS).step_by(97) {
        let reply = ring["next"].get(&format!("/cache/key-{number}")).await;
        ensure!(reply.status == 200, "value {number} is not in the bucket: {reply:?}");
    }
    Ok(requests)
}
