//! From a start after kill -9 until a million entries are served again, beside Valkey.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peerfill_e2e::{Ports, Ring, eventually};

use crate::figures::{Samples, print_target};
use crate::load::{Load, Operation, Protocol};
use crate::peers::valkey;

const KEYS: usize = 1_000_000;
const VALUE_SIZE: usize = 100;
const MOST_SECONDS: f64 = 2.0;

pub(crate) async fn run(peerfill: &Path, rounds: u16) -> Result<()> {
    println!("A restart with {KEYS} entries of {VALUE_SIZE} bytes: {rounds} rounds, median (range)\n");
    let mut ring = Ring::new(peerfill, "disk: {}");
    ring.give_disks(&["a"]);
    ring.form(&["a"]).await;
    let folder = tempfile::tempdir()?;
    let mut ports = Ports::claim();
    let address = ports.take();
    let mut valkey = valkey::start(folder.path(), address, "everysec").await?;
    for (protocol, address) in [(Protocol::Http, ring["a"].address()), (Protocol::Resp, address)] {
        Load::new(protocol, address, KEYS, VALUE_SIZE).once_for_each_key(Operation::Fill).await?;
    }
    valkey::wait_for_rewrite(address).await;

    let [mut first_hit, mut first_write, mut valkey_answers] = <[Samples; 3]>::default();
    let last = Load::new(Protocol::Http, ring["a"].address(), KEYS, VALUE_SIZE).target(KEYS - 1);
    for _ in 0..rounds {
        // Past the interval of both servers' syncs.
        tokio::time::sleep(Duration::from_secs(2)).await;
        ring.kill("a");
        let started = Instant::now();
        ring.start("a").await;
        eventually("it serves the last entry", async || ring["a"].get(&last).await.status == 200).await;
        first_hit.push(started.elapsed().as_secs_f64());
        eventually("it takes a write", async || ring["a"].put(&last, vec![0; VALUE_SIZE]).await.status == 204).await;
        first_write.push(started.elapsed().as_secs_f64());
        let stats = ring["a"].get("/stats").await.json();
        ensure!(stats["keys"] == KEYS, "entries are lost: {stats}");

        drop(valkey);
        let started = Instant::now();
        valkey = valkey::start(folder.path(), address, "everysec").await?;
        valkey_answers.push(started.elapsed().as_secs_f64());
        let size = valkey::ask(address, "DBSIZE").await?;
        ensure!(size.starts_with(&format!(":{KEYS}\r")), "Valkey lost entries: {size}");
    }
    println!("  {:<24}{:<24}Valkey answers, s", "first hit, s", "first write, s");
    println!("  {first_hit:24.2}{first_write:24.2}{valkey_answers:.2}\n");
    let seconds = first_hit.median();
    print_target(&format!("a hit within {MOST_SECONDS} s"), &format!("{seconds:.2}"), seconds <= MOST_SECONDS);
    println!();
    Ok(())
}
