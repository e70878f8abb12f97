//! Moving every slot from one process to another over mutual TLS, under light traffic through both.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peerfill_e2e::{Authority, Dataset, Mix, Origin, Report, Ring, Traffic};

use crate::figures::{Samples, print_target};
use crate::peers::bare_tls;

const VALUE_SIZE: usize = 10 << 10;
const KEYS: [usize; 2] = [10_000, 100_000];
const TRAFFIC: Mix = Mix { callers: 8, writes: 0.1, pause: Duration::from_millis(1) };
const SHARE_OF_A_BARE_STREAM: f64 = 0.5;
const MEMBER: &str = "member.peerfill.invalid";
/// What counts as linear at ten times the data, given the noise of the shorter move.
const MOST_GROWTH: f64 = 12.0;

#[derive(Default)]
struct Moves {
    seconds: Samples,
    megabytes_a_second: Samples,
    bare: Samples,
    p99_before: Samples,
    p99_during: Samples,
}

pub(crate) async fn run(peerfill: &Path, rounds: u16, period: Duration) -> Result<()> {
    println!("A handoff of 10 KiB values beside {} callers: {rounds} rounds, median (range)\n", TRAFFIC.callers);
    let mut sizes = KEYS.map(|keys| (keys, Moves::default()));
    let authority = Authority::new("bench");
    let tls = authority.issue(MEMBER);
    let sender = bare_tls::start(&tls).await?;
    for _ in 0..rounds {
        for (keys, moves) in &mut sizes {
            measure(peerfill, &tls, *keys, period, moves).await?;
            moves.bare.push(
                bare_tls::megabytes_a_second(&sender, &authority.certificate(), MEMBER, *keys * VALUE_SIZE).await?,
            );
        }
    }

    println!(
        "  {:<9}{:<23}{:<21}{:<23}{:<23}p99 during, ms",
        "keys", "seconds", "MB/s", "bare TLS, MB/s", "p99 before, ms"
    );
    for (keys, Moves { seconds, megabytes_a_second, bare, p99_before, p99_during }) in &sizes {
        println!("  {keys:<9}{seconds:23.2}{megabytes_a_second:21}{bare:23}{p99_before:23.2}{p99_during:.2}");
    }
    let [(_, small), (_, large)] = &sizes;
    let share = large.megabytes_a_second.over(&large.bare);
    let growth = large.seconds.over(&small.seconds).median();
    println!();
    print_target("half of a bare TLS stream", &format!("{share:.2}"), share.median() >= SHARE_OF_A_BARE_STREAM);
    let linear = format!("ten times the data in at most {MOST_GROWTH} times the time");
    print_target(&linear, &format!("{growth:.1}"), growth <= MOST_GROWTH);
    Ok(())
}

/// Starts new processes each time, since a member that joins has yet to fault its memory in.
async fn measure(peerfill: &Path, tls: &Path, keys: usize, period: Duration, moves: &mut Moves) -> Result<()> {
    let origin = Origin::start(([127, 0, 0, 1], 0).into()).await?;
    let mut ring = Ring::new(peerfill, &format!("memory: 2Gi\ngroups: [{{origin: '{}'}}]", origin.url()));
    ring.publish(&["old"]);
    for name in ["old", "new"] {
        let launch = ring.launch(name).flag("--tls-dir", tls);
        ring.start_as(launch).await;
    }
    ring.settle().await;
    let dataset = Dataset::new(&origin, keys, VALUE_SIZE);
    clean(dataset.read_all(&ring.entries(&["old"])).await)?;

    let traffic = Traffic::start(&dataset, &ring.entries(&["old", "new"]), TRAFFIC);
    tokio::time::sleep(period).await;
    let before = clean(traffic.take_report())?;
    let started = Instant::now();
    ring.publish(&["new"]);
    ring.settle().await;
    let seconds = started.elapsed().as_secs_f64();
    let during = clean(traffic.stop().await)?;

    // The move counts only if the new owner holds everything on its own.
    ring.kill("old");
    clean(dataset.read_all(&ring.entries(&["new"])).await)?;
    let lost = origin.total_loads() - keys as u64;
    ensure!(lost == 0, "the move lost {lost} of {keys} keys");

    moves.seconds.push(seconds);
    moves.megabytes_a_second.push((keys * VALUE_SIZE) as f64 / 1e6 / seconds);
    moves.p99_before.push(before.latencies.quantile(0.99).as_secs_f64() * 1e3);
    moves.p99_during.push(during.latencies.quantile(0.99).as_secs_f64() * 1e3);
    Ok(())
}

fn clean(report: Report) -> Result<Report> {
    ensure!(report.is_clean(), "requests failed: {report:#?}");
    Ok(report)
}
