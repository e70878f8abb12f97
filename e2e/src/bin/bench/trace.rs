//! The hit ratio of a real node on a recorded sequence of keys, with `memory` set so that it holds a given number of
//! entries of one size.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use peerfill_e2e::{Origin, Ring};

use crate::figures::{Samples, print_target};
use crate::hits::origin_of;
use crate::load::{Caller, Load, Protocol};
use crate::tools;

/// Of all entries together: enough that the node's own memory, which wavers, is a small part.
const VALUES_BYTES: usize = 24 << 20;
const POINTS_OF_SLACK: f64 = 0.5;
const DEPTH: usize = 32;
/// The entries are counted this often in a replay.
const COUNTS: usize = 50;

#[derive(Clone)]
pub(crate) struct Trace {
    file: PathBuf,
    entries: usize,
    /// The hit ratio to match, in percent.
    reference: f64,
}

impl std::str::FromStr for Trace {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let [reference, entries, file] = text.rsplitn(3, ':').collect::<Vec<_>>()[..] else {
            bail!("give FILE:ENTRIES:PERCENT")
        };
        let entries = entries.parse()?;
        let reference = reference.parse()?;
        ensure!((100..=100_000).contains(&entries), "give 100 to 100,000 entries");
        Ok(Self { file: file.into(), entries, reference })
    }
}

impl Trace {
    fn keys(&self) -> Result<Vec<usize>> {
        let mut xz = Command::new(tools::find("xz", "xz-utils")?);
        let output = xz.args(["--decompress", "--stdout", "--"]).arg(&self.file).output()?;
        let (keys, rest) = output.stdout.as_chunks();
        let is_trace = output.status.success() && rest.is_empty() && !keys.is_empty();
        ensure!(is_trace, "{} is not an xz stream of 32-bit keys", self.file.display());
        Ok(keys.iter().map(|key| u32::from_be_bytes(*key) as usize).collect())
    }
}

struct Replay {
    percent: f64,
    /// The median, once the node was full.
    held: f64,
    bytes_an_entry: f64,
}

pub(crate) async fn run(peerfill: &Path, traces: &[Trace], eviction: &str) -> Result<()> {
    if traces.is_empty() {
        println!("Hit ratios were not measured: no --trace was given\n");
    }
    for trace @ Trace { file, entries, reference } in traces {
        let keys = trace.keys()?;
        let value_size = VALUES_BYTES / entries;
        let scan = (0..entries * 4).collect::<Vec<_>>();
        let mut memory = 2.0 * VALUES_BYTES as f64;
        for _ in 0..3 {
            let Replay { held, bytes_an_entry, .. } = replay(peerfill, eviction, memory, value_size, &scan).await?;
            memory += (*entries as f64 - held) * bytes_an_entry;
        }
        let Replay { percent, held, .. } = replay(peerfill, eviction, memory, value_size, &keys).await?;
        println!("The hit ratio of {eviction} on {}: {} requests\n", file.display(), keys.len());
        print_target(
            &format!("within {POINTS_OF_SLACK} points of {reference}% with {entries} entries"),
            &format!("{percent:.2}% with {held:.0}"),
            percent >= reference - POINTS_OF_SLACK && held <= *entries as f64 * 1.01,
        );
        println!();
    }
    Ok(())
}

/// One connection, so that the node sees the keys in their order. A miss is a load at the origin.
async fn replay(peerfill: &Path, eviction: &str, memory: f64, value_size: usize, keys: &[usize]) -> Result<Replay> {
    let origin: Origin = origin_of(vec![b'v'; value_size]).await?;
    let mut ring = Ring::new(peerfill, &format!("{{memory: {memory:.0}, eviction: {eviction}}}"));
    let launch = ring.launch("a").flag("--threads", "1").flag("--origin", origin.url());
    ring.start_as(launch).await;
    ring.settle().await;
    let node = &ring["a"];
    let load = Load { key_size: 14, depth: DEPTH, ..Load::new(Protocol::Http, node.address(), 0, value_size) };
    let mut caller = Caller::connect(&load).await?;
    let mut held = Samples::default();
    let mut bytes_an_entry = None;
    for part in keys.chunks(keys.len().div_ceil(COUNTS)) {
        for batch in part.chunks(DEPTH) {
            caller.call(batch.iter().copied()).await?;
        }
        if node.metric("evictions_total").await > 0 {
            let count = node.get("/stats").await.json()["keys"].as_f64().context("/stats has no keys")?;
            held.push(count);
            bytes_an_entry = Some(node.metric("memory_stored_bytes").await as f64 / count);
        }
    }
    let bytes_an_entry = bytes_an_entry.context("nothing was evicted; give fewer entries")?;
    let percent = 100.0 - 100.0 * origin.total_loads() as f64 / keys.len() as f64;
    Ok(Replay { percent, held: held.median(), bytes_an_entry })
}
