//! More callers at once than a node has memory for, each asking a slow origin for a key of its own.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peerfill_e2e::{Answer, Endpoint, Latencies, Origin, Process, Ring};
use tokio::task::JoinSet;

use crate::figures::{mebibytes, print_target};
use crate::peers::groupcache;

const MEMORY: u64 = 64 << 20;
const CALLERS: usize = 8_000;
const CALLERS_A_MILLISECOND: usize = 4;
const ORIGIN_DELAY: Duration = Duration::from_secs(10);
const QUICK: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Flood {
    served: usize,
    refused: usize,
    refusals: Latencies,
    /// Neither 200, nor 503 with `Retry-After`.
    failed: usize,
    peak: u64,
}

pub(crate) async fn run(peerfill: &Path) -> Result<()> {
    println!("Overload: {CALLERS} callers, an origin that takes {ORIGIN_DELAY:?}, and {} MiB\n", MEMORY >> 20);
    let origin = Origin::start(([127, 0, 0, 1], 0).into()).await?;
    origin.answer_by(|key| key.starts_with(b"slow").then(|| Answer::value("value").after(ORIGIN_DELAY)));
    let mut ring = Ring::new(peerfill, &format!("{{memory: {MEMORY}, groups: [{{origin: '{}'}}]}}", origin.url()));
    ring.form(&["a"]).await;
    let ours = flood(&ring["a"].process, &ring["a"].app).await?;
    let peer = groupcache::member(&origin, 2).await?;
    let theirs = flood(&peer.process, &peer.endpoint).await?;

    println!("  {:<12}{:<8}{:<8}{:<8}{:<10}time to a 503", "server", "200", "503", "other", "peak MiB");
    for (name, Flood { served, refused, refusals, failed, peak }) in [("peerfill", &ours), ("groupcache", &theirs)] {
        println!("  {name:<12}{served:<8}{refused:<8}{failed:<8}{:<10.1}{refusals:?}", mebibytes(*peak));
    }
    let p99 = ours.refusals.quantile(0.99);
    println!();
    let measured = format!("{p99:.1?}");
    let is_met = ours.refused > 0 && ours.failed == 0 && p99 < QUICK;
    print_target(&format!("a 200, or a 503 with a p99 under {QUICK:?}"), &measured, is_met);
    println!();
    ensure!(ours.peak <= MEMORY, "the node went over its memory");
    Ok(())
}

async fn flood(process: &Process, endpoint: &Endpoint) -> Result<Flood> {
    let mut calls = JoinSet::new();
    let mut ticks = tokio::time::interval(Duration::from_millis(1));
    for caller in 0..CALLERS {
        if caller % CALLERS_A_MILLISECOND == 0 {
            ticks.tick().await;
        }
        let call = Endpoint::new(endpoint.address()).get(&format!("/cache/slow-{caller}"));
        let began = Instant::now();
        calls.spawn(async move { (call.send().await, began.elapsed()) });
    }
    let mut flood = Flood::default();
    for (reply, latency) in calls.join_all().await {
        match reply {
            Ok(reply) if reply.status == 200 => flood.served += 1,
            Ok(reply) if reply.status == 503 && reply.header("Retry-After").is_some() => {
                flood.refused += 1;
                flood.refusals.record(latency);
            }
            _ => flood.failed += 1,
        }
    }
    let afterwards = endpoint.get("/cache/afterwards").send().await?;
    ensure!(afterwards.status == 200, "it did not recover: {afterwards:?}");
    Ok(Flood { peak: process.peak_memory()?, ..flood })
}
