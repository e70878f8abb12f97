//! Gets and sets over memcached's text protocol, beside memcached.

use std::path::Path;

use anyhow::Result;
use peerfill_e2e::{Ports, Ring};

use crate::chart::Chart;
use crate::contest::{Contender, Contest};
use crate::figures::print_target;
use crate::load::{Load, Operation, Protocol};
use crate::peers::memcached;

const KEYS: usize = 100_000;
const VALUE_SIZE: usize = 100;
const PIPELINED_A_CPU_SECOND: f64 = 100_000.0;
const ROWS: [(&str, Operation, usize); 4] = [
    ("get", Operation::Get, 1),
    ("set", Operation::Set, 1),
    ("get 16 deep", Operation::Get, 16),
    ("set 16 deep", Operation::Set, 16),
];

pub(crate) async fn run(peerfill: &Path, contest: &Contest, chart: &mut Chart) -> Result<()> {
    let mut ring = Ring::new(peerfill, "memory: 1Gi");
    let mut ports = Ports::claim();
    let peer = memcached::start().await?;
    let address = ports.take();
    let launch = ring.launch("a").flag("--threads", "1").flag("--memcached-listen", address.to_string());
    ring.start_as(launch).await;
    ring.settle().await;
    let load = |address| Load { key_size: 20, ..Load::new(Protocol::Memcached, address, KEYS, VALUE_SIZE) };
    for address in [address, peer.address()] {
        load(address).once_for_each_key(Operation::Fill).await?;
    }

    contest.announce("memcached's protocol, with 100-byte values on one thread");
    println!("  {:<14}{:<34}memcached a CPU-second", "request", "peerfill a CPU-second");
    let mut results = Vec::new();
    for (label, operation, depth) in ROWS {
        let mut contenders = [
            Contender::new("peerfill", Load { operation, depth, ..load(address) }, [&ring["a"].process])?,
            Contender::new("memcached", Load { operation, depth, ..load(peer.address()) }, [&peer.process])?,
        ];
        contest.hold(&mut contenders).await?;
        println!("  {label:<14}{:34}{}", contenders[0].per_cpu_second, contenders[1].per_cpu_second);
        results.push((label, contenders));
    }
    println!();
    for (label, [ours, theirs]) in results {
        chart.judge(format!("{label} / memcached"), ours.over(&theirs), 1.0);
        if ours.load.depth > 1 {
            let target = format!("{label}, {PIPELINED_A_CPU_SECOND} a CPU-second");
            let rate = ours.per_cpu_second;
            print_target(&target, &rate.to_string(), rate.median() > PIPELINED_A_CPU_SECOND);
        }
    }
    println!();
    Ok(())
}
