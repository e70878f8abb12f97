//! The resident memory of a million small entries, beside memcached's.

use std::path::Path;

use anyhow::{Result, ensure};
use peerfill_e2e::Ring;

use crate::chart::Chart;
use crate::figures::{Samples, mebibytes};
use crate::load::{Load, Operation, Protocol};
use crate::peers::memcached;

const KEYS: usize = 1_000_000;

fn load(protocol: Protocol, address: std::net::SocketAddr) -> Load {
    Load { key_size: 20, depth: 16, ..Load::new(protocol, address, KEYS, 100) }
}

pub(crate) async fn run(peerfill: &Path, rounds: u16, chart: &mut Chart) -> Result<()> {
    println!("A million 20-byte keys with 100-byte values: {rounds} rounds, median (range)\n");
    let [mut lasting, mut expiring, mut theirs] = <[Samples; 3]>::default();
    for _ in 0..rounds {
        lasting.push(of_peerfill(peerfill, "0").await?);
        expiring.push(of_peerfill(peerfill, "1h").await?);
        theirs.push(of_memcached().await?);
    }
    println!("  {:<24}resident MiB", "server");
    for (name, size) in [("peerfill", &lasting), ("peerfill, with a TTL", &expiring), ("memcached", &theirs)] {
        println!("  {name:<24}{size:.1}");
    }
    println!();
    chart.judge("memory, memcached / peerfill", theirs.over(&lasting), 1.0);
    chart.judge("memory, memcached / peerfill with a TTL", theirs.over(&expiring), 1.0);
    println!();
    Ok(())
}

async fn of_peerfill(peerfill: &Path, ttl: &str) -> Result<f64> {
    let mut ring = Ring::new(peerfill, &format!("{{memory: 1Gi, groups: [{{ttl: '{ttl}'}}]}}"));
    let launch = ring.launch("a").flag("--threads", "1");
    ring.start_as(launch).await;
    ring.settle().await;
    load(Protocol::Http, ring["a"].address()).once_for_each_key(Operation::Fill).await?;
    let stats = ring["a"].get("/stats").await.json();
    ensure!(stats["keys"] == KEYS, "entries are lost: {stats}");
    ring["a"].process.usage().resident_memory().map(mebibytes)
}

/// Its entries have room for an expiry whether or not they are given one.
async fn of_memcached() -> Result<f64> {
    let peer = memcached::start().await?;
    load(Protocol::Memcached, peer.address()).once_for_each_key(Operation::Fill).await?;
    let items = memcached::items(&peer).await?;
    ensure!(items == KEYS, "memcached holds {items} entries");
    peer.process.usage().resident_memory().map(mebibytes)
}
