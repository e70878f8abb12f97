//! What each kind of schedule must show, in its history and in where its entries end up.

use peerfill_e2e::history::{Expected, Keeps};

use crate::schedule::Kind;
use crate::shortage;
use crate::traffic::{key_at, keys};
use crate::world::{Workload, World};

pub(crate) fn check_history(world: &World, kind: Kind) -> Result<(), String> {
    let is_short = world.workload == Workload::ShortOfMemory;
    let keeps = match kind {
        _ if is_short => Keeps::Nothing,
        Kind::Planned => Keeps::Everything,
        Kind::CrashesWithCopies => Keeps::Writes,
        Kind::Failovers if world.settings.copies() > 1 => Keeps::Writes,
        Kind::Returns => Keeps::WritesInTheEnd,
        Kind::Crashes | Kind::Partitions | Kind::Failovers => Keeps::Nothing,
    };
    let expected =
        Expected { keeps, has_fallback_owners: kind != Kind::Planned, excuse: is_short.then_some(shortage::ADVICE) };
    if kind == Kind::Failovers {
        // The bucket's requests add their own time to a pause.
        world.writes.lock().check(world.settings.object_store.is_none())?;
    }
    // A flush costs every key a load.
    world
        .history
        .lock()
        .check(expected, |key| if world.workload == Workload::Batches { 0 } else { world.loads_of(key) })
}

/// In a settled ring, each entry is at its owner and its copies' holders, and nowhere else.
pub(crate) fn check_placement(world: &World, kind: Kind) -> Result<(), String> {
    let processes = world.processes();
    let view = processes[0].node.api.view();
    // What the bucket served needs no copy, and a disk that has failed may have lost one.
    let lower_tier_excuses =
        world.settings.has_lower_tier() && (kind.has_faults() || world.settings.object_store.is_some());
    // When memory is short, each holder evicts for itself.
    let may_lack_a_copy = lower_tier_excuses || world.workload == Workload::ShortOfMemory;
    for key in keys() {
        let parsed = key_at(&processes[0].node, &key);
        let version_at =
            |name: &str| world.process(name).and_then(|process| process.tiers.version(&parsed, process.clock.now()));
        let slot = peerfill_store::slots::Slot::of(parsed.hash, view.ring.slot_count());
        let holders: Vec<_> = view.ring.preference(slot).take(world.settings.copies()).collect();
        for name in processes.iter().map(|process| process.node.api.name()) {
            let is_right = if holders.contains(&name) {
                may_lack_a_copy || version_at(holders[0]).is_none() || version_at(name).is_some()
            } else {
                version_at(name).is_none()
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
