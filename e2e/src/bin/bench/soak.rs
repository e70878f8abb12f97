//! A long run of mixed sizes, expiry, churn and stalled connections, in which nothing may grow.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use peerfill_e2e::{Endpoint, Node, PATIENCE, Ring};
use rand::{random_bool, random_range};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::figures::{Samples, mebibytes, print_target};

const MEMORY: u64 = 1 << 30;
const LEAST_PERCENT: f64 = 70.0;
const CALLERS: usize = 16;
const CALLS_A_CONNECTION: usize = 200;
const SMALLEST_VALUE: f64 = 100.0;
/// Sizes are spread evenly over the powers of two up to each of these in turn.
const LARGEST_VALUES: [usize; 3] = [256 << 10, 16 << 10, 2 << 20];
const PHASE: Duration = Duration::from_secs(60);
/// Reads, overwrites and deletes choose among this many of the newest keys.
const RECENT_KEYS: usize = 50_000;
const STALLED_CONNECTIONS: usize = 500;
const LOOK_EVERY: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Counts {
    keys: AtomicUsize,
    calls: AtomicUsize,
}

pub(crate) async fn run(peerfill: &Path, duration: Duration) -> Result<()> {
    println!("A soak of {duration:?} at {} MiB\n", MEMORY >> 20);
    let mut ring = Ring::new(peerfill, &format!("memory: {MEMORY}"));
    ring.form(&["a"]).await;
    let address = ring["a"].address();
    let counts = Arc::<Counts>::default();
    let started = Instant::now();
    let at_rest = descriptors_and_tasks(&ring["a"]).await?;
    let mut callers: JoinSet<_> = (0..CALLERS).map(|_| call(address, counts.clone(), started)).collect();
    callers.spawn(stall(Endpoint::new(address), counts.clone()));

    println!(
        "  {:<9}{:<12}{:<14}{:<20}{:<13}tasks",
        "seconds", "calls", "resident MiB", "keys and values, %", "descriptors"
    );
    let mut percents = None::<Samples>;
    while started.elapsed() < duration {
        ring.start("client").await;
        ring.settle().await;
        for number in 0..100 {
            ring["client"].get(&format!("/cache/key-{}", counts.keys.load(Relaxed).saturating_sub(number))).await;
        }
        sleep(LOOK_EVERY).await;
        ring.kill("client");
        callers.try_join_next().transpose()?.transpose()?;

        let node = &ring["a"];
        let bytes = node.get("/stats").await.json()["bytes"].as_f64().context("/stats has no bytes")?;
        let percent = 100.0 * bytes / MEMORY as f64;
        let resident = mebibytes(node.process.usage().resident_memory()?);
        let seconds = started.elapsed().as_secs();
        let calls = counts.calls.load(Relaxed);
        let [descriptors, tasks] = descriptors_and_tasks(node).await?;
        println!("  {seconds:<9}{calls:<12}{resident:<14.0}{percent:<20.1}{descriptors:<13}{tasks}");
        if node.metric("evictions_total").await > 0 {
            percents.get_or_insert_default().push(percent);
        }
    }
    callers.shutdown().await;

    let node = &ring["a"];
    let stopped = Instant::now();
    let has_grown = |now: [u64; 2]| now.iter().zip(at_rest).any(|(now, before)| *now > before);
    while has_grown(descriptors_and_tasks(node).await?) && stopped.elapsed() < PATIENCE {
        sleep(Duration::from_secs(1)).await;
    }
    let afterwards = descriptors_and_tasks(node).await?;
    let peak = node.process.peak_memory()?;
    let percents = percents.context("memory was never full; give more --minutes")?;
    println!();
    print_target("resident memory under `memory`", &format!("{:.0} MiB at the most", mebibytes(peak)), peak <= MEMORY);
    let is_filled = percents.range().0 >= LEAST_PERCENT;
    print_target(&format!("{LEAST_PERCENT}% keys and values throughout"), &format!("{percents:.1}"), is_filled);
    let measured = format!("{at_rest:?} before and {afterwards:?} after");
    print_target("no more descriptors or tasks at rest", &measured, !has_grown(afterwards));
    ensure!(peak <= MEMORY, "the node went over its memory");
    Ok(())
}

async fn descriptors_and_tasks(node: &Node) -> Result<[u64; 2]> {
    let tasks = node.metric("tasks").await;
    Ok([node.process.usage().descriptors()? as u64, tasks])
}

async fn call(address: SocketAddr, counts: Arc<Counts>, started: Instant) -> Result<()> {
    let bytes = Bytes::from(vec![b'v'; LARGEST_VALUES.into_iter().max().unwrap_or(0)]);
    loop {
        let endpoint = Endpoint::new(address);
        for _ in 0..CALLS_A_CONNECTION {
            let largest = LARGEST_VALUES[started.elapsed().div_duration_f64(PHASE) as usize % LARGEST_VALUES.len()];
            let value = bytes.slice(..random_range(SMALLEST_VALUE.ln()..(largest as f64).ln()).exp() as usize);
            let ttl = if random_bool(0.3) { random_range(1..120) } else { 0 };
            let write = |number| endpoint.put(&format!("/cache/key-{number}"), value).header("X-TTL", &ttl.to_string());
            let recent = counts.keys.load(Relaxed).saturating_sub(random_range(0..RECENT_KEYS));
            let call = match random_range(0..20) {
                0..8 => write(counts.keys.fetch_add(1, Relaxed)),
                8..10 => write(recent),
                10 => endpoint.delete(&format!("/cache/key-{recent}")),
                _ => endpoint.get(&format!("/cache/key-{recent}")),
            };
            let reply = call.send().await?;
            ensure!([200, 204, 404].contains(&reply.status), "a request failed: {reply:?}");
            counts.calls.fetch_add(1, Relaxed);
            sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Half a head, half a body, and replies that are never read, in turn.
async fn stall(endpoint: Endpoint, counts: Arc<Counts>) -> Result<()> {
    let mut stalled = VecDeque::new();
    for turn in (0..3).cycle() {
        let get = |back| format!("GET /cache/key-{} HTTP/1.1\r\n\r\n", counts.keys.load(Relaxed).saturating_sub(back));
        let request = match turn {
            0 => "GET /cache/stalled HTTP/1.1\r\nHost".to_owned(),
            1 => "PUT /cache/stalled HTTP/1.1\r\nContent-Length: 100000\r\n\r\nthe start".to_owned(),
            _ => (0..200).map(get).collect(),
        };
        stalled.push_front(endpoint.open(request).await?);
        stalled.truncate(STALLED_CONNECTIONS);
        sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
