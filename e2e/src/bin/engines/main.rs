//! Two embedded engines beside a plain log, as a cache's disk tier. docs/benchmarks.md gives the method and figures.

mod fjall;
mod log;
mod redb;
mod trial;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use peerfill_e2e::{Process, files_in};

use trial::{Key, Trial};

const MIB: f64 = (1 << 20) as f64;

/// Writes may be buffered until `sync`.
trait Engine {
    fn put(&mut self, key: &Key, value: &[u8]) -> Result<()>;
    fn remove(&mut self, key: &Key) -> Result<()>;
    fn get(&mut self, key: &Key) -> Result<Option<Vec<u8>>>;
    fn sync(&mut self) -> Result<()>;
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Kind {
    Log,
    Fjall,
    Redb,
}

/// With no arguments it runs every trial, each in a process of its own.
#[derive(Parser)]
struct Arguments {
    #[arg(hide = true, requires_all = ["trial", "folder"])]
    kind: Option<Kind>,
    #[arg(hide = true)]
    trial: Option<Trial>,
    #[arg(hide = true)]
    folder: Option<PathBuf>,
}

fn main() -> Result<()> {
    if let Arguments { kind: Some(kind), trial: Some(trial), folder: Some(folder) } = Arguments::parse() {
        let live = trial.live_bytes();
        return trial.run(|| match kind {
            Kind::Log => Ok(Box::new(log::Log::open(&folder, live)?)),
            Kind::Fjall => Ok(Box::new(fjall::Fjall::open(&folder, live, trial.value_size())?)),
            Kind::Redb => Ok(Box::new(redb::Redb::open(&folder)?)),
        });
    }
    println!("trial        engine  seconds  CPU-seconds  writes a second  live MiB  peak disk MiB  peak resident MiB");
    for trials in Trial::SERIES {
        for kind in Kind::value_variants() {
            let folder = tempfile::tempdir()?;
            trials.iter().try_for_each(|trial| measure(*kind, *trial, folder.path()))?;
        }
    }
    Ok(())
}

/// Watches a trial from outside until it reports its time, and then kills it.
fn measure(kind: Kind, trial: Trial, folder: &Path) -> Result<()> {
    let (kind, name, log) = (name_of(&kind), name_of(&trial), tempfile::NamedTempFile::new()?);
    let mut process =
        Process::spawn(Command::new(std::env::current_exe()?).args([&kind, &name]).arg(folder), log.path())?;
    let mut peak_disk = 0;
    let seconds: f64 = loop {
        peak_disk = peak_disk.max(files_in(folder).iter().map(|file| file.allocated).sum());
        if let Some(Ok(seconds)) = process.log().strip_suffix('\n').map(str::parse) {
            break seconds;
        }
        ensure!(process.is_running(), "{kind} failed {name}: {}", process.log());
        std::thread::sleep(Duration::from_millis(20));
    };
    let (cpu, rate) = (process.usage().cpu_time()?.as_secs_f64(), trial.writes() as f64 / seconds);
    let [live, disk, resident] =
        [trial.live_bytes(), peak_disk, process.peak_memory()?].map(|bytes| bytes as f64 / MIB);
    println!("{name:<13}{kind:<6}{seconds:9.2}{cpu:13.2}{rate:17.0}{live:10.0}{disk:15.1}{resident:19.1}");
    Ok(())
}

fn name_of(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().expect("no choice is skipped").get_name().to_owned()
}
