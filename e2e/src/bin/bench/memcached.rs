//! Gets and sets over memcached's text protocol, beside memcached.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use peerfill_e2e::Ring;

use crate::chart::Chart;
use crate::contest::{Contender, Contest};
use crate::figures::print_target;
use crate::load::{Load, Operation, Protocol};
use crate::peers::memcached;

const KEYS: usize = 100_000;
const VALUE_SIZE: usize = 100;
const PIPELINED_A_CPU_SECOND: f64 = 100_000.0;
const KEYS_A_GET: usize = 100;
const ROWS: [(&str, Operation, usize); 5] = [
    ("get", Operation::Get, 1),
    ("set", Operation::Set, 1),
    ("get 16 deep", Operation::Get, 16),
    ("set 16 deep", Operation::Set, 16),
    ("get of 100 keys", Operation::Get, KEYS_A_GET),
];

fn load(address: SocketAddr, operation: Operation, depth: usize) -> Load {
    let plain = Load::new(Protocol::Memcached, address, KEYS, VALUE_SIZE);
    Load { key_size: 20, operation, depth, is_one_get: depth == KEYS_A_GET, ..plain }
}

/// A full ring of these members, and the node at which requests enter.
async fn filled_ring(peerfill: &Path, members: &[&str], entry: &str) -> Result<Ring> {
    // A client is to keep no near copies, so that each key makes the hop.
    let mode = if members.contains(&entry) { "near" } else { "partitioned" };
    let mut ring = Ring::new(peerfill, &format!("{{memory: 1Gi, groups: [{{mode: {mode}}}]}}"));
    ring.open_memcached_ports();
    ring.publish(members);
    for name in members.iter().chain((!members.contains(&entry)).then_some(&entry)) {
        let launch = ring.launch(name).flag("--threads", "1");
        ring.start_as(launch).await;
    }
    ring.settle().await;
    load(ring[entry].memcached, Operation::Set, 16).once_for_each_key(Operation::Fill).await?;
    Ok(ring)
}

pub(crate) async fn run(peerfill: &Path, contest: &Contest, chart: &mut Chart) -> Result<()> {
    let ring = filled_ring(peerfill, &["a"], "a").await?;
    let peer = memcached::start().await?;
    load(peer.address(), Operation::Set, 16).once_for_each_key(Operation::Fill).await?;
    let compare = async |label: &str, ring: &Ring, entry: &str, operation, depth| -> Result<_> {
        let processes = ring.running().into_iter().map(|name| &ring[&name].process);
        let mut contenders = [
            Contender::new("peerfill", load(ring[entry].memcached, operation, depth), processes)?,
            Contender::new("memcached", load(peer.address(), operation, depth), [&peer.process])?,
        ];
        contest.hold(&mut contenders).await?;
        let [ours, theirs] = &contenders;
        println!("  {label:<34}{:34}{:34}{:.2}", ours.per_cpu_second, theirs.per_cpu_second, ours.over(theirs));
        Ok(contenders)
    };

    contest.announce("memcached's protocol, with 100-byte values on one thread");
    println!("  {:<34}{:<34}{:<34}ratio", "request", "peerfill, keys a CPU-second", "memcached");
    let mut results = Vec::new();
    for (label, operation, depth) in ROWS {
        results.push((label, compare(label, &ring, "a", operation, depth).await?));
    }
    let ring = filled_ring(peerfill, &["a", "b", "c"], "client").await?;
    compare("the same, through a client to 3", &ring, "client", Operation::Get, KEYS_A_GET).await?;
    println!();
    for (label, [ours, theirs]) in results {
        chart.judge(format!("{label} / memcached"), ours.over(&theirs), 1.0);
        if ours.load.depth == 16 {
            let target = format!("{label}, {PIPELINED_A_CPU_SECOND} a CPU-second");
            let rate = ours.per_cpu_second;
            print_target(&target, &rate.to_string(), rate.median() > PIPELINED_A_CPU_SECOND);
        }
    }
    println!();
    Ok(())
}
