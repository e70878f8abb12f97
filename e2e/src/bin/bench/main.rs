//! The benchmarks. docs/reference/benchmarks.md gives their method and figures.

mod bucket;
mod chart;
mod contest;
mod disk;
mod figures;
mod fleet;
mod footprint;
mod generator;
mod growth;
mod handoff;
mod hits;
mod hop;
mod load;
mod memcached;
mod near;
mod neighbours;
mod operator;
mod overload;
mod paced;
mod peers;
mod restart;
mod rolling;
mod soak;
mod tools;
mod trace;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand, value_parser};
use peerfill_e2e::peerfill_beside_this_program;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::chart::Chart;
use self::contest::Contest;

/// Measures peerfill beside its peers, and says which targets are met. With no command, it runs every benchmark
/// but the soak and the operator's.
#[derive(Parser)]
struct Arguments {
    /// How often each figure is measured.
    #[arg(long, global = true, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long a server is loaded in each round.
    #[arg(long, global = true, default_value_t = 3, value_parser = value_parser!(u64).range(1..))]
    seconds: u64,
    /// For `traces`: an xz stream of big-endian 32-bit keys, the entries to hold, and the hit ratio to match.
    #[arg(long = "trace", global = true, value_name = "FILE:ENTRIES:PERCENT")]
    traces: Vec<trace::Trace>,
    /// The policy that `traces` measures.
    #[arg(long, global = true, default_value = "s3fifo")]
    eviction: String,
    /// Draws the ratios to peers in this SVG file.
    #[arg(long, global = true, value_name = "FILE")]
    chart: Option<PathBuf>,
    #[command(subcommand)]
    only: Option<Benchmark>,
}

#[derive(Clone, Subcommand)]
enum Benchmark {
    /// The four that the chart shows: hits, hop, memcached and footprint.
    Peers,
    /// The cost and the p99 of a 1 KiB hit, beside nginx, Varnish, groupcache and a bare server.
    Hits,
    /// A hit one hop away, with and without TLS, beside groupcache.
    Hop,
    /// Gets and sets, alone and 16 deep, and a get of 100 keys, beside memcached.
    Memcached,
    /// The memory of a million small entries, beside memcached.
    Footprint,
    /// The hit ratio on each --trace.
    Traces,
    /// Loads and failed requests in a rolling restart, beside groupcache.
    Rolling,
    /// More threads, keys, connections and members, beside groupcache.
    Growth,
    /// More callers than memory has room for, beside groupcache.
    Overload,
    /// A well-behaved caller beside each neighbour that misbehaves.
    Neighbours,
    /// The neighbours, and then memory, descriptors and tasks over a long run.
    Soak {
        #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=24 * 60))]
        minutes: u64,
    },
    /// How fast slots move beside a bare TLS stream, and what requests pay meanwhile.
    Handoff,
    /// An idle client's memory, and what near copies cost a write.
    Near,
    /// Sets and gets with a disk, beside Valkey with the matching append-only setting.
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
    /// Be the bare sender that `handoff` measures.
    #[command(hide = true)]
    BareTls { address: SocketAddr, folder: PathBuf },
}

impl Benchmark {
    fn chosen_by(only: Option<Self>) -> Vec<Self> {
        use Benchmark::*;
        let peers = vec![Hits, Hop, Memcached, Footprint];
        match only {
            None => [peers, vec![Traces, Rolling, Growth, Overload, Neighbours, Handoff, Near, Disk, Restart, Bucket]]
                .concat(),
            Some(Peers) => peers,
            Some(soak @ Soak { .. }) => vec![Neighbours, soak],
            Some(only) => vec![only],
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Arguments { rounds, seconds, traces, eviction, chart: chart_file, only } = Arguments::parse();
    ensure!(!cfg!(debug_assertions), "a debug build measures nothing of use; build with --release");
    match &only {
        Some(Benchmark::Bare { address }) => return peers::bare::serve(*address, hits::VALUE).await,
        Some(Benchmark::BareTls { address, folder }) => return peers::bare_tls::serve(*address, folder).await,
        _ => {}
    }
    let descriptors = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors })?;
    let peerfill = peerfill_beside_this_program()?;
    let period = Duration::from_secs(seconds);
    let contest = || Contest::new(rounds, period);
    let mut chart = Chart::default();
    for benchmark in Benchmark::chosen_by(only) {
        match benchmark {
            Benchmark::Hits => hits::run(&peerfill, &contest()?, &mut chart).await?,
            Benchmark::Hop => hop::run(&peerfill, &contest()?, &mut chart).await?,
            Benchmark::Memcached => memcached::run(&peerfill, &contest()?, &mut chart).await?,
            Benchmark::Footprint => footprint::run(&peerfill, rounds, &mut chart).await?,
            Benchmark::Traces => trace::run(&peerfill, &traces, &eviction).await?,
            Benchmark::Rolling => rolling::run(&peerfill, rounds).await?,
            Benchmark::Growth => growth::run(&peerfill, &contest()?).await?,
            Benchmark::Overload => overload::run(&peerfill).await?,
            Benchmark::Neighbours => neighbours::run(&peerfill).await?,
            Benchmark::Soak { minutes } => soak::run(&peerfill, Duration::from_mins(minutes)).await?,
            Benchmark::Handoff => handoff::run(&peerfill, rounds, period).await?,
            Benchmark::Near => near::run(&peerfill, period).await?,
            Benchmark::Disk => disk::run(&peerfill, rounds, period).await?,
            Benchmark::Restart => restart::run(&peerfill, rounds).await?,
            Benchmark::Bucket => bucket::run(&peerfill).await?,
            Benchmark::Operator { clusters, running } => operator::run(clusters.into(), running.min(clusters).into())?,
            Benchmark::Peers | Benchmark::Bare { .. } | Benchmark::BareTls { .. } => {}
        }
    }
    if let Some(file) = chart_file {
        std::fs::write(file, chart.to_svg()?)?;
    }
    Ok(())
}
