//! Fill leases, for get-or-set: one caller computes a missing value while the others wait.
//!
//! A fill lease is an entry, so it is copied and moved with its slot, and a write or a delete replaces it. Its version is
//! its token, and its value is the hashes of the tags that were purged while it was held.

use std::time::Duration;

use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{CacheMeta, Field, Kind, Record, RecordHead};
use xxhash_rust::xxh3::xxh3_64;

use crate::command::Found;

pub const LONGEST_FILL_LEASE: Duration = Duration::from_secs(3600);
/// An owner keeps a waiter for this long at a time, and never grants it the lease after a wait: it may have left.
pub(crate) const FILL_LEASE_WAIT: Duration = Duration::from_secs(1);
/// Every fill lease has this tag, which no header can carry, so that a purge finds them.
pub(crate) const FILL_LEASE_TAG: &[u8] = b"\n";
/// How many purged tags a fill lease or a load keeps track of. Past that, its value is not stored.
pub(crate) const MAX_PURGED_TAGS: usize = 256;

pub(crate) fn new_fill_lease(key: &[u8]) -> Result<Record, Failure> {
    record_of(key, &[])
}

fn record_of(key: &[u8], purged_tags: &[u8]) -> Result<Record, Failure> {
    let mut head = RecordHead::new(key);
    head.add(Field::Tags, FILL_LEASE_TAG)?;
    CacheMeta::of(Kind::FillLease, 0).add_to(&mut head)?;
    Ok(Record::inline(head, purged_tags))
}

pub(crate) fn is_fill_lease(record: &Record) -> bool {
    record.kind() == Some(Kind::FillLease)
}

pub(crate) fn has_noted_purge(lease: &Record, tag: &[u8]) -> bool {
    lease.value().as_chunks().0.contains(&xxh3_64(tag).to_le_bytes())
}

/// `None` when the lease can note no more, and must end.
pub(crate) fn with_purge_noted(lease: &Record, tag: &[u8]) -> Option<Record> {
    let purged_tags = [lease.value(), &xxh3_64(tag).to_le_bytes()].concat();
    record_of(lease.key(), &purged_tags).ok().filter(|_| purged_tags.len() <= 8 * MAX_PURGED_TAGS)
}

/// Whether a value may fill the lease of this token. One with a tag that was purged meanwhile may be from before.
pub(crate) fn check_fill(held: Option<&Found>, token: u64, value: &Record) -> Result<(), Failure> {
    let lease = held.filter(|held| held.version == token && is_fill_lease(&held.record));
    match lease.filter(|lease| !value.tags().any(|tag| has_noted_purge(&lease.record, tag))) {
        Some(_) => Ok(()),
        None => Err(FailureKind::FillLeaseLost.because(
            "the lease has lapsed, or the key or a tag of it was changed meanwhile, so nothing was written; GET it again",
        )),
    }
}
