//! Sets and gets with the disk tier on, beside Valkey with the matching append-only setting.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use peerfill_e2e::{Ports, Process, Ring};

use crate::figures::{Samples, print_target};
use crate::generator::{LoadGenerator, Turn};
use crate::load::{CONNECTIONS, Load, Operation, Protocol};
use crate::peers::valkey;

const KEYS: usize = 20_000;
const SYNCS: [(&str, &str); 2] = [("periodic", "everysec"), ("always", "always")];
/// The group `disk` keeps nothing in memory. Valkey has no such thing, and is read as usual beside it.
const ROWS: [(&str, Operation, &str); 3] =
    [("set", Operation::Set, "default"), ("get", Operation::Get, "default"), ("get from disk", Operation::Get, "disk")];

#[derive(Default)]
struct Rates {
    per_second: Samples,
    per_cpu_second: Samples,
}

struct Server<'a> {
    process: &'a Process,
    load: Load,
}

impl Server<'_> {
    async fn measure(
        &self,
        generator: &LoadGenerator,
        operation: Operation,
        group: &str,
        period: Duration,
    ) -> Result<[f64; 2]> {
        let before = self.process.usage().cpu_time()?;
        let load = Load { operation, path: format!("/groups/{group}/cache/"), ..self.load.clone() };
        let Turn { answered, seconds, .. } = generator.run(&load, &[], period).await?;
        self.wait_until_idle().await?;
        Ok([answered / seconds, answered / (self.process.usage().cpu_time()? - before).as_secs_f64()])
    }

    /// What a turn leaves to do in the background is charged to it, and does not slow the next.
    async fn wait_until_idle(&self) -> Result<()> {
        if matches!(self.load.protocol, Protocol::Resp) {
            valkey::wait_for_rewrite(self.load.address).await;
        }
        loop {
            let before = self.process.usage().cpu_time()?;
            tokio::time::sleep(Duration::from_millis(200)).await;
            if self.process.usage().cpu_time()? - before <= Duration::from_millis(10) {
                return Ok(rustix::fs::syncfs(File::open(std::env::temp_dir())?)?);
            }
        }
    }
}

pub(crate) async fn run(peerfill: &Path, rounds: u16, period: Duration) -> Result<()> {
    let generator = LoadGenerator::find()?;
    println!(
        "Sets and gets on disk: one CPU, {CONNECTIONS} connections, {rounds} rounds of {period:?}, median (range)\n"
    );
    println!(
        "  {:<7}{:<10}{:<15}{:<29}{:<29}{:<22}ratio a CPU-second",
        "bytes", "sync", "request", "peerfill a second", "Valkey a second", "ratio"
    );
    let mut targets = Vec::new();
    for value_size in [100, 10 << 10] {
        for syncs @ (sync, _) in SYNCS {
            let rows = compare(peerfill, &generator, syncs, value_size, rounds, period).await?;
            for ((row, _, group), [ours, theirs]) in ROWS.iter().zip(rows) {
                let ratio = ours.per_second.over(&theirs.per_second);
                let cpu_ratio = ours.per_cpu_second.over(&theirs.per_cpu_second);
                let ours = ours.per_second;
                let theirs = theirs.per_second;
                println!("  {value_size:<7}{sync:<10}{row:<15}{ours:29}{theirs:29}{ratio:22.2}{cpu_ratio:.2}");
                if *group == "default" {
                    targets.push((
                        format!("{row}s of {value_size} bytes level with Valkey at {sync}"),
                        ratio,
                        cpu_ratio,
                    ));
                }
            }
        }
    }
    println!();
    for (target, ratio, cpu_ratio) in targets {
        print_target(&target, &format!("{ratio:.2}, and {cpu_ratio:.2} a CPU-second"), ratio.median() >= 1.0);
    }
    println!();
    Ok(())
}

/// For each row, peerfill's rates and Valkey's.
async fn compare(
    peerfill: &Path,
    generator: &LoadGenerator,
    (sync, appendfsync): (&str, &str),
    value_size: usize,
    rounds: u16,
    period: Duration,
) -> Result<[[Rates; 2]; 3]> {
    let settings = format!(
        "{{memory: 1Gi, disk: {{size: 1Gi, sync: {sync}}}, groups: [{{name: disk, tiers: [{{name: disk}}]}}]}}"
    );
    let mut ring = Ring::new(peerfill, &settings);
    ring.give_disks(&["a"]);
    ring.publish(&["a"]);
    let launch = ring.launch("a").flag("--threads", "1");
    ring.start_as(launch).await;
    ring.settle().await;
    let folder = tempfile::tempdir()?;
    let mut ports = Ports::claim();
    let address = ports.take();
    let valkey = valkey::start(folder.path(), address, appendfsync).await?;

    let load = |protocol, address| Load::new(protocol, address, KEYS, value_size);
    let servers = [
        Server { process: &ring["a"].process, load: load(Protocol::Http, ring["a"].address()) },
        Server { process: &valkey, load: load(Protocol::Resp, address) },
    ];
    for server in &servers {
        generator.pin(server.process.usage())?;
    }
    let mut rows: [[Rates; 2]; 3] = Default::default();
    for ((_, operation, group), rates) in ROWS.into_iter().zip(&mut rows) {
        for server in &servers {
            server.measure(generator, Operation::Fill, group, period).await?;
        }
        for round in 0..usize::from(rounds) {
            for turn in [round % 2, 1 - round % 2] {
                let [per_second, per_cpu_second] = servers[turn].measure(generator, operation, group, period).await?;
                rates[turn].per_second.push(per_second);
                rates[turn].per_cpu_second.push(per_cpu_second);
            }
        }
    }
    let entries = ring["a"].metric("disk_entries").await;
    let errors = ring["a"].metric("disk_errors_total").await;
    ensure!(entries == 2 * KEYS as u64 && errors == 0, "the disk holds {entries} entries, after {errors} errors");
    Ok(rows)
}
