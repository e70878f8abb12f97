//! The promises, as rules over each key's history.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::history::{Asked, History, Operation, Told};
use crate::linearizable::is_linearizable;
use crate::schedule::Kind;
use crate::traffic::{is_loaded, key_at, keys};
use crate::world::{Workload, World};

const PARTITION_BOUND: Duration = Duration::from_secs(3);

pub fn check_history(world: &World, kind: Kind) -> Result<(), String> {
    let history = world.history.lock();
    history.by_key.iter().try_for_each(|(key, operations)| {
        let loads = world.rows.lock().get(key.as_bytes()).map_or(0, |row| row.loads);
        let mut verdict = Ok(());
        if kind == Kind::Planned {
            // A flush costs every key a load.
            verdict = check_planned(key, operations, if world.workload == Workload::Batches { 0 } else { loads });
        } else if kind == Kind::CrashesWithCopies && !is_loaded(key) {
            verdict = check_nothing_is_lost(operations, operations);
        } else if kind == Kind::Returns && !is_loaded(key) {
            verdict = check_nothing_is_lost(operations, &operations[operations.len().saturating_sub(1)..]);
        }
        verdict
            .and_then(|()| check_reads(&history, kind, key, operations))
            .map_err(|violation| format!("{key}: {violation}"))
    })
}

fn check_planned(key: &str, operations: &[Operation], loads: u64) -> Result<(), String> {
    if let Some(failed) = operations.iter().find(|operation| matches!(operation.told, Told::Refused(_) | Told::Unknown))
    {
        return Err(format!("a request failed: {failed:?}"));
    }
    if !is_loaded(key) && !is_linearizable(operations) {
        return Err("its history is not linearizable".to_owned());
    }
    let invalidations = operations.iter().filter(|operation| operation.asked != Asked::Get).count() as u64;
    if loads > 1 + invalidations + loads_during_purges(operations) {
        return Err(format!("it was loaded {loads} times, and invalidated {invalidations}"));
    }
    Ok(())
}

/// A purge that crosses a change of membership starts again, and may then drop what was loaded while it ran.
fn loads_during_purges(operations: &[Operation]) -> u64 {
    let purges = || operations.iter().filter(|operation| matches!(operation.asked, Asked::Purge(_)));
    let load_during_one = |read: &Operation| match read.told {
        Told::Value { version, loaded: true, .. } => {
            purges().any(|purge| purge.began < read.ended && read.began < purge.ended).then_some(version)
        }
        _ => None,
    };
    operations.iter().filter_map(load_during_one).collect::<BTreeSet<_>>().len() as u64
}

fn confirmed_before<'a>(operations: &'a [Operation], read: &Operation) -> impl Iterator<Item = &'a Operation> {
    operations.iter().filter(|write| write.told == Told::Done && write.ended < read.began)
}

fn check_nothing_is_lost(operations: &[Operation], reads: &[Operation]) -> Result<(), String> {
    for read in reads.iter().filter(|operation| operation.told == Told::Absent) {
        // A write that may have been made may have replaced the value, and then been lost with its owner.
        let removes = |other: &Operation| {
            other.asked == Asked::Delete || reads.len() == 1 && other.asked != Asked::Get && other.told == Told::Unknown
        };
        for put in confirmed_before(operations, read).filter(|write| write.asked.written().is_some()) {
            let could_explain =
                |other: &Operation| removes(other) && other.ended > put.began && other.began < read.ended;
            if !operations.iter().any(could_explain) {
                return Err(format!("a value was lost: {read:?} follows {put:?}"));
            }
        }
    }
    Ok(())
}

fn check_reads(history: &History, kind: Kind, key: &str, operations: &[Operation]) -> Result<(), String> {
    let mut versions = BTreeMap::new();
    for read in operations.iter().filter(|operation| operation.asked == Asked::Get) {
        let (value, version, loaded) = match read.told {
            Told::Value { value, version, loaded } => (value, version, loaded),
            Told::Refused(_) => return Err(format!("a read failed: {read:?}")),
            Told::Absent if is_loaded(key) => return Err(format!("a read did not reach the origin: {read:?}")),
            _ => continue,
        };
        let source = operations.iter().find(|write| write.asked.written() == Some(value));
        if !is_loaded(key) {
            if source.is_none() {
                return Err(format!("{read:?} gave what nobody wrote"));
            }
            if *versions.entry(value).or_insert(version) != version
                || source.is_some_and(|write| !matches!(write.told, Told::Done | Told::Unknown))
            {
                return Err(format!(
                    "a write was applied twice, or though it was refused: {source:?}, as {read:?} shows"
                ));
            }
        }
        let replaces_it = |write: &&Operation| match write.asked {
            Asked::Invalidate(row) | Asked::Purge(row) => row > value,
            _ => source.is_some_and(|source| source.ended < write.began),
        };
        for write in confirmed_before(operations, read).filter(replaces_it) {
            // A stand-in's load is out of the owner's reach too, whatever made some node give up on the owner.
            let is_partitioned = history
                .partitions
                .iter()
                .any(|cut| cut.start <= read.ended.time && write.began.time <= cut.end + PARTITION_BOUND);
            let has_leeway = is_partitioned || loaded && kind != Kind::Planned;
            if !has_leeway || read.began.time > write.ended.time + PARTITION_BOUND {
                return Err(format!("a stale read: {read:?} follows {write:?}"));
            }
        }
    }
    Ok(())
}

/// In a settled ring, each entry is at its owner and its copies' holders, and nowhere else.
pub fn check_placement(world: &World, kind: Kind) -> Result<(), String> {
    let processes = world.processes();
    let view = processes[0].node.view();
    for key in keys() {
        let parsed = key_at(&processes[0].node, &key);
        let version_at =
            |name: &str| world.process(name).and_then(|process| process.tiers.version(&parsed, process.clock.now()));
        let slot = peerfill::ring::Slot::of(parsed.hash, view.ring.slot_count());
        let holders: Vec<_> = view.ring.preference(slot).take(world.settings.copies()).collect();
        for name in processes.iter().map(|process| process.node.name.as_str()) {
            let is_right = match holders.contains(&name) {
                // What the bucket gave needs no copy, and a disk that has failed may have lost one.
                true if world.settings.has_lower_tier()
                    && (kind.has_faults() || world.settings.object_store.is_some()) =>
                {
                    true
                }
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
