//! What near copies cost: an idle client's memory, and a write to a key that many clients hold.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use peerfill_e2e::{Latencies, Ring};

use crate::figures::{mebibytes, print_target};
use crate::hits::VALUE;

const CLIENTS: usize = 200;
const WRITES: usize = 100;
const IDLE_MIB: f64 = 10.0;
const HOT: &str = "/cache/hot";

pub(crate) async fn run(peerfill: &Path, period: Duration) -> Result<()> {
    let mut ring = Ring::new(peerfill, "");
    ring.form(&["member"]).await;
    let names: Vec<_> = (0..CLIENTS).map(|number| format!("client-{number}")).collect();
    let seed = ring["member"].peer.address().to_string();
    for name in &names {
        let launch = ring
            .launch(name)
            .without("--members")
            .without("--peer-listen")
            .flag("--join", &seed)
            .flag("--memory", "64Mi");
        ring.start_as(launch).await;
    }
    tokio::time::sleep(period).await;
    let peaks = names.iter().map(|name| ring[name].process.peak_memory()).collect::<Result<Vec<_>>>()?;
    let idle = mebibytes(peaks.into_iter().max().unwrap_or(0));

    println!("A write to a 1 KiB key at its owner: one member and {CLIENTS} clients, {WRITES} writes a row\n");
    println!("  {:<20}time to write", "clients with a copy");
    let member = &ring["member"];
    for holders in [0, 1, 10, CLIENTS] {
        member.put(HOT, VALUE).send().await?;
        let mut latencies = Latencies::default();
        let before = member.metric("near_recalls_total").await;
        for _ in 0..WRITES {
            join_all(names[..holders].iter().map(|name| ring[name].make_near(HOT))).await;
            let began = Instant::now();
            ensure!(member.put(HOT, VALUE).send().await?.status == 204, "a write failed");
            latencies.record(began.elapsed());
        }
        let invalidated = member.metric("near_recalls_total").await - before;
        ensure!(
            invalidated == (holders * WRITES) as u64,
            "the writes invalidated {invalidated} copies, not {holders} each"
        );
        println!("  {holders:<20}{latencies:?}");
    }
    println!();
    print_target(
        &format!("an idle client under {IDLE_MIB} MiB"),
        &format!("{idle:.1} MiB at the most"),
        idle < IDLE_MIB,
    );
    println!();
    Ok(())
}
