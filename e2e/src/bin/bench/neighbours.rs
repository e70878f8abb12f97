//! What a well-behaved caller gets beside each neighbour that misbehaves.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use peerfill_e2e::neighbours::{MEMORY, Neighbour, run_beside, settings};
use peerfill_e2e::{Origin, Ring};

use crate::figures::{mebibytes, print_target};

const DURATION: Duration = Duration::from_secs(10);
/// The kubelet's default.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) async fn run(peerfill: &Path) -> Result<()> {
    println!("Neighbours: {DURATION:?} of each, at a full member of {} MiB\n", MEMORY >> 20);
    println!(
        "  {:<20}{:<8}{:<14}{:<18}{:<16}peak MiB",
        "", "errors", "hits kept, %", "longest request", "longest probe"
    );
    let mut missed = Vec::new();
    for neighbour in Neighbour::ALL {
        let origin = Origin::start(([127, 0, 0, 1], 0).into()).await?;
        let mut ring = Ring::new(peerfill, &settings(&origin.url()));
        let outcome = run_beside(&mut ring, neighbour, DURATION).await?;
        println!(
            "  {:<20}{:<8}{:<14.1}{:<18.0?}{:<16.0?}{:.1}",
            format!("{neighbour:?}"),
            outcome.errors.len(),
            100.0 * outcome.hits_kept,
            outcome.longest_request,
            outcome.longest_probe,
            mebibytes(outcome.peak_memory),
        );
        let is_unharmed = outcome.errors.is_empty() && outcome.hits_kept >= 0.9 && outcome.peak_memory <= MEMORY;
        let probes_pass = outcome.longest_probe < PROBE_TIMEOUT && outcome.times_lost == 0;
        missed.extend((!is_unharmed || !probes_pass).then_some(neighbour));
    }
    println!();
    let target = "no error, nine tenths of the hits, within `memory`, and probes and heartbeats in under 1 s";
    print_target(target, &format!("a miss beside {} of them {missed:?}", missed.len()), missed.is_empty());
    println!();
    Ok(())
}
