//! The benchmarks. docs/benchmarks.md gives their method and figures.

mod bare;
mod bucket;
mod disk;
mod figures;
mod handoff;
mod hits;
mod load;
mod near;
mod nginx;
mod operator;
mod redis;
mod restart;
mod tools;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand, value_parser};
use peerfill_e2e::peerfill_beside_this_program;

/// Measures peerfill beside its peers, and says which targets are met. With no command, it runs every benchmark
/// that needs no Kubernetes.
#[derive(Parser)]
struct Arguments {
    /// How often each figure is measured.
    #[arg(long, global = true, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long a server is loaded in each round.
    #[arg(long, global = true, default_value_t = 3, value_parser = value_parser!(u64).range(1..))]
    seconds: u64,
    #[command(subcommand)]
    only: Option<Benchmark>,
}

#[derive(Clone, Subcommand)]
enum Benchmark {
    /// 1 KiB hits per server CPU-second, beside nginx and a bare server.
    Hits,
    /// How fast slots move, and what requests pay meanwhile.
    Handoff,
    /// An idle client's memory, and what near copies cost a write.
    Near,
    /// Sets and gets with a disk, beside Redis with the matching append-only setting.
    Disk,
    /// How soon a million entries are served again after a crash.
    Restart,
    /// Bucket requests for each 100 small values stored.
    Bucket,
    /// The operator's time, API requests and memory for many CacheClusters. e2e/cluster/bench gives it a Kubernetes.
    Operator {
        #[arg(long, default_value_t = 200, value_parser = value_parser!(u16).range(1..))]
        clusters: u16,
        /// How many of them are given a member. Two cores do not carry 200 pods beside Kubernetes itself.
        #[arg(long, default_value_t = 50, value_parser = value_parser!(u16).range(1..))]
        running: u16,
    },
    /// Be the bare server that `hits` measures.
    #[command(hide = true)]
    Bare { address: SocketAddr },
    /// Be the load generator of `disk`.
    #[command(hide = true)]
    Load(load::Load),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Arguments { rounds, seconds, only } = Arguments::parse();
    ensure!(!cfg!(debug_assertions), "a debug build measures nothing of use; build with --release");
    let (peerfill, period) = (peerfill_beside_this_program()?, Duration::from_secs(seconds));
    let all = vec![
        Benchmark::Hits,
        Benchmark::Handoff,
        Benchmark::Near,
        Benchmark::Disk,
        Benchmark::Restart,
        Benchmark::Bucket,
    ];
    for benchmark in only.map_or(all, |only| vec![only]) {
        match benchmark {
            Benchmark::Hits => hits::run(&peerfill, rounds, period).await?,
            Benchmark::Handoff => handoff::run(&peerfill, rounds, period).await?,
            Benchmark::Near => near::run(&peerfill, period).await?,
            Benchmark::Disk => disk::run(&peerfill, rounds, period).await?,
            Benchmark::Restart => restart::run(&peerfill, rounds).await?,
            Benchmark::Bucket => bucket::run(&peerfill).await?,
            Benchmark::Load(load) => {
                let started = Instant::now();
                println!("{} {}", load.run(period).await?, started.elapsed().as_secs_f64());
            }
            Benchmark::Operator { clusters, running } => operator::run(clusters.into(), running.min(clusters).into())?,
            Benchmark::Bare { address } => bare::serve(address, hits::VALUE).await?,
        }
    }
    Ok(())
}
