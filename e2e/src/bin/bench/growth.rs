//! How the cost of a 1 KiB hit, and of doing nothing, grows with threads, keys, connections and members.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use peerfill_e2e::Usage;

use crate::contest::{Contender, Contest};
use crate::figures::mebibytes;
use crate::fleet::{Fleet, Shape};

const ROWS: [(&str, Shape); 7] = [
    ("one node", Shape::ALONE),
    ("2 threads", Shape { threads: 2, ..Shape::ALONE }),
    ("10 times the keys", Shape { keys: Shape::ALONE.keys * 10, ..Shape::ALONE }),
    ("10,000 connections", Shape { connections: 10_000, ..Shape::ALONE }),
    ("hop to 3 members", Shape::ring_of(3)),
    ("hop to 10 members", Shape::ring_of(10)),
    ("hop to 50 members", Shape::ring_of(50)),
];

pub(crate) async fn run(peerfill: &Path, contest: &Contest) -> Result<()> {
    contest.announce("Growth, from one thread, 10,000 keys of 1 KiB and 64 connections");
    println!(
        "  {:<20}{:<28}{:<28}{:<22}{:<22}{:<14}descriptors",
        "hits a CPU-second", "peerfill", "groupcache", "ratio", "peak MiB of each", "idle CPU, %"
    );
    for (label, shape) in ROWS {
        let fleets = [Fleet::of_peerfill(peerfill, shape, None).await?, Fleet::of_groupcache(shape).await?];
        let mut contenders = [fleets[0].contender("peerfill")?, fleets[1].contender("groupcache")?];
        let members = contenders[0].processes[..shape.members].to_vec();
        let idle = idle_share(&members, contest.period).await? * 100.0;
        let descriptors = members[0].descriptors()?;
        Contest { pins: shape.threads == 1, ..contest.clone() }.hold(&mut contenders).await?;
        for (fleet, contender) in fleets.iter().zip(&contenders) {
            fleet.check(contender).await?;
        }
        let [ours, theirs] = &contenders;
        let peak = |contender: &Contender| contender.processes[0].peak_memory().map(mebibytes);
        let ratio = ours.over(theirs);
        let peaks = format!("{:.0} and {:.0}", peak(ours)?, peak(theirs)?);
        let ours = &ours.per_cpu_second;
        let theirs = &theirs.per_cpu_second;
        println!("  {label:<20}{ours:28}{theirs:28}{ratio:22.2}{peaks:<22}{idle:<14.2}{descriptors}");
    }
    println!();
    Ok(())
}

/// The part of a CPU that a member's first thread takes with no requests, on average.
async fn idle_share(members: &[Usage], period: Duration) -> Result<f64> {
    let spent = || members.iter().map(|member| member.cpu_time_of_first_thread()).sum::<Result<Duration>>();
    let before = spent()?;
    tokio::time::sleep(period).await;
    Ok((spent()? - before).div_duration_f64(period) / members.len() as f64)
}
