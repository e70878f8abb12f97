//! One scene for each promise.

use std::time::Instant;

use anyhow::{Result, ensure};
use peerfill_e2e::{Dataset, Mix, Origin, Report, Ring, Traffic, herd};

use crate::sample_origin::{ITEM_SIZE, ITEMS, REPORT_TIME, SampleOrigin};

pub(crate) const MEMBERS: [&str; 3] = ["a", "b", "c"];

pub(crate) async fn one_load_per_key(ring: &Ring, origin: &SampleOrigin) -> Result<()> {
    let callers = 1000;
    let keys = (0..10).map(|n| format!("report-{n}")).collect::<Vec<_>>();
    println!("\n1. One load per key");
    println!("   {callers} callers ask all three members for {} cold keys, each {REPORT_TIME:?} to load.", keys.len());
    let replies = herd(&ring.entries(&MEMBERS), &keys, callers).await?;
    let right = replies.iter().filter(|(key, reply)| reply.status == 200 && reply.body == Origin::usual_value(key));
    check("right answers", right.count() as u64, callers as u64)?;
    check("origin loads", origin.loads().await?, keys.len() as u64)
}

pub(crate) async fn warm(ring: &mut Ring, origin: &SampleOrigin) -> Result<()> {
    println!("\n2. Warm");
    println!("   {ITEMS} keys are loaded. Then each member is restarted, under steady reads and writes.");
    let dataset = Dataset::served_elsewhere(ITEMS, ITEM_SIZE);
    let warming = dataset.read_all(&ring.entries(&MEMBERS)).await;
    let loads_before = origin.loads().await?;

    let traffic = Traffic::start(&dataset, &ring.entries(&MEMBERS), Mix::default());
    for name in MEMBERS {
        let others: Vec<_> = MEMBERS.into_iter().filter(|other| *other != name).collect();
        traffic.enter_through(&ring.entries(&others)).await;
        traffic.wait_for_reads(500).await;
        let old_id = ring[name].process.id();
        let started = Instant::now();
        ring.restart_warm(name).await;
        let new_id = ring[name].process.id();
        let seconds = started.elapsed().as_secs_f64();
        println!("     {name} handed over, exited and took its keys back in {seconds:.1}s (pid {old_id} -> {new_id})");
    }
    let during = traffic.stop().await;
    println!("   That was {} reads and {} writes. Now every key is read once more.", during.reads, during.writes);
    let afterwards = dataset.read_all(&ring.entries(&MEMBERS)).await;
    check_requests(&[warming, during, afterwards])?;
    check("origin loads", origin.loads().await? - loads_before, 0)
}

pub(crate) async fn fresh(ring: &Ring, origin: &SampleOrigin) -> Result<()> {
    let rounds = 500;
    let loads_before = origin.loads().await?;
    println!("\n3. Fresh");
    println!("   One key is rewritten {rounds} times through each member in turn, and read at once through all three.");
    let mut stale = 0;
    for (price, writer) in (0..rounds).map(|price| price.to_string()).zip(MEMBERS.iter().cycle()) {
        let written = ring[writer].put("/cache/price", price.clone()).send().await?;
        ensure!(written.status == 204, "a write failed: {written:?}");
        let replies = herd(&ring.entries(&MEMBERS), &["price"], MEMBERS.len()).await?;
        stale += replies.iter().filter(|(_, reply)| reply.body != price).count() as u64;
    }
    check("stale reads", stale, 0)?;
    check("origin loads", origin.loads().await? - loads_before, 0)?;

    println!("   It is deleted through a, and read through all three.");
    ring["a"].delete("/cache/price").send().await?;
    let replies = herd(&ring.entries(&MEMBERS), &["price"], MEMBERS.len()).await?;
    let stale = replies.iter().filter(|(key, reply)| reply.body != Origin::usual_value(key));
    check("stale reads", stale.count() as u64, 0)?;
    check("origin loads", origin.loads().await? - loads_before, 1)
}

fn check_requests(reports: &[Report]) -> Result<()> {
    reports.iter().flat_map(|report| &report.examples).for_each(|example| println!("     {example}"));
    check("failed requests", reports.iter().map(|report| report.failed_reads + report.failed_writes).sum(), 0)?;
    check("stale reads", reports.iter().map(|report| report.stale_reads).sum(), 0)
}

fn check(what: &str, counted: u64, promised: u64) -> Result<()> {
    println!("     {what:<16}{counted:>5}  {}", if counted == promised { "ok" } else { "BROKEN" });
    ensure!(counted == promised, "{what}: counted {counted}, promised {promised}");
    Ok(())
}
