//! What each kind of schedule must show, in its history and in where its entries end up.

use peerfill_e2e::history::{Expected, Keeps};

use crate::schedule::Kind;
use crate::shortage;
use crate::traffic::{key_at, keys};
use crate::world::{Workload, World};

pub fn check_history(world: &World, kind: Kind) -> Result<(), String> {
    let is_short = world.workload == Workload::ShortOfMemory;
    let keeps = match kind {
        _ if is_short => Keeps::Nothing,
        Kind::Planned => Keeps::Everything,
        Kind::CrashesWithCopies => Keeps::Writes,
        Kind::Returns => Keeps::WritesInTheEnd,
        Kind::Crashes | Kind::Partitions => Keeps::Nothing,
    };
    let expected =
        Expected { keeps, has_fallback_owners: kind != Kind::Planned, excuse: is_short.then_some(shortage::ADVICE) };
    // A flush costs every key a load.
    world
        .history
        .lock()
        .check(expected, |key| if world.workload == Workload::Batches { 0 } else { world.loads_of(key) })
}

/// In a settled ring, each entry is at its owner and its copies' holders, and nowhere else.
pub fn check_placement(world: &World, kind: Kind) -> Result<(), String> {
    let processes = world.processes();
    let view = processes[0].node.api.view();
    for key in keys() {
        let parsed = key_at(&processes[0].node, &key);
        let version_at =
            |name: &str| world.process(name).and_then(|process| process.tiers.version(&parsed, process.clock.now()));
        let slot = peerfill_store::slots::Slot::of(parsed.hash, view.ring.slot_count());
        let holders: Vec<_> = view.ring.preference(slot).take(world.settings.copies()).collect();
        for name in processes.iter().map(|process| process.node.api.name()) {
            let is_right = match holders.contains(&name) {
                // What the bucket gave needs no copy, and a disk that has failed may have lost one.
                true if world.settings.has_lower_tier()
                    && (kind.has_faults() || world.settings.object_store.is_some()) =>
                {
                    true
                }
                // Each holder evicts for itself.
                true if world.workload == Workload::ShortOfMemory => true,
                true => version_at(holders[0]).is_none() || version_at(name).is_some(),
                false => version_at(name).is_none(),
            };
            if !is_right {
                return Err(format!(
                    "{key}: {name} has {:?} in a settled ring, where the holders are {holders:?}",
                    version_at(name)
                ));
            }
        }
    }
    Ok(())
}
