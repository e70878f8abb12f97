//! The promises, as rules over each key's history.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use super::linearizable::is_linearizable;
use super::operation::{Asked, Operation, Told, is_loaded};

const PARTITION_BOUND: Duration = Duration::from_secs(3);

/// What a run must show besides no stale read, given what befell it.
#[derive(Clone, Copy)]
pub struct Expected {
    pub keeps: Keeps,
    /// Whether a node may have given up on an owner, and loaded in its place.
    pub has_fallback_owners: bool,
    /// A read may fail, if its error has these words.
    pub excuse: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keeps {
    /// No request fails, written keys are linearizable, and only an invalidation costs a load.
    Everything,
    /// No read misses a value whose write has returned.
    Writes,
    /// The same, of each key's last read.
    WritesInTheEnd,
    Nothing,
}

/// `partitions` are the times when links were cut. `loads` returns how often the origin was asked for the key.
pub(super) fn check_key(
    key: &str,
    operations: &[Operation],
    partitions: &[Range<Duration>],
    outages: &[Range<Duration>],
    expected: Expected,
    loads: impl FnOnce() -> u64,
) -> Result<(), String> {
    match expected.keeps {
        Keeps::Everything => check_planned(key, operations, loads())?,
        Keeps::Writes if !is_loaded(key) => {
            let is_in_an_outage =
                |read: &Operation| outages.iter().any(|it| it.start <= read.ended.time && read.began.time <= it.end);
            check_nothing_is_lost(operations, operations.iter().filter(|read| !is_in_an_outage(read)), false)?
        }
        Keeps::WritesInTheEnd if !is_loaded(key) => {
            check_nothing_is_lost(operations, operations.last().into_iter(), true)?;
        }
        _ => {}
    }
    check_reads(partitions, expected, key, operations)
}

fn check_planned(key: &str, operations: &[Operation], loads: u64) -> Result<(), String> {
    if let Some(failed) =
        operations.iter().find(|operation| matches!(operation.told, Told::Refused(_) | Told::Unknown | Told::Queued))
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

fn check_nothing_is_lost<'a>(
    operations: &[Operation],
    reads: impl Iterator<Item = &'a Operation>,
    has_one_copy: bool,
) -> Result<(), String> {
    for read in reads.filter(|operation| operation.told == Told::Absent) {
        // A write that may have been made may have replaced the value, and then been lost with its owner.
        let removes = |other: &Operation| {
            other.asked == Asked::Delete || has_one_copy && other.asked != Asked::Get && other.told == Told::Unknown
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

fn check_reads(
    partitions: &[Range<Duration>],
    expected: Expected,
    key: &str,
    operations: &[Operation],
) -> Result<(), String> {
    let mut versions = BTreeMap::new();
    for read in operations.iter().filter(|operation| operation.asked == Asked::Get) {
        let (value, version, loaded) = match read.told {
            Told::Value { value, version, loaded } => (value, version, loaded),
            Told::Refused(ref cause) if expected.excuse.is_some_and(|words| cause.contains(words)) => continue,
            Told::Refused(_) => return Err(format!("a read failed: {read:?}")),
            Told::Absent if is_loaded(key) => return Err(format!("a read did not reach the origin: {read:?}")),
            _ => continue,
        };
        let source = operations.iter().find(|write| write.asked.written() == Some(value));
        if !is_loaded(key) {
            if source.is_none() {
                return Err(format!("{read:?} returned what nobody wrote"));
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
            // A fallback owner's load is out of the owner's reach too, whatever made some node give up on the owner.
            let is_partitioned = partitions
                .iter()
                .any(|cut| cut.start <= read.ended.time && write.began.time <= cut.end + PARTITION_BOUND);
            let has_leeway = is_partitioned || loaded && expected.has_fallback_owners;
            if !has_leeway || read.began.time > write.ended.time + PARTITION_BOUND {
                return Err(format!("a stale read: {read:?} follows {write:?}"));
            }
        }
    }
    Ok(())
}
