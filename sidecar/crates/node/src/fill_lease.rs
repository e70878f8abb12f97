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
            "the fill lease has expired, or the key or one of its tags was changed in the meantime, so nothing was \
             written; GET the key again",
        )),
    }
}

#[cfg(test)]
mod tests {
    use peerfill_store::key::Key;

    use super::*;
    use crate::fill_lease::new_fill_lease;
    use crate::testing::{Fixture, record, tagged};

    fn key() -> Key<'static> {
        Fixture::new(&["a"]).key("default", "a")
    }

    fn held(record: Record) -> Found {
        Found { record, version: 7, ttl: None, loaded: false }
    }

    #[test]
    fn a_value_fills_only_the_lease_of_its_token() {
        let key = key();
        let lease = held(new_fill_lease(&key.bytes).unwrap());
        let value = record(&key, "new");
        assert!(check_fill(Some(&lease), 7, &value).is_ok());
        assert_eq!(check_fill(Some(&lease), 8, &value).unwrap_err().kind, FailureKind::FillLeaseLost);
        assert!(check_fill(Some(&held(record(&key, "no lease"))), 7, &value).is_err());
        assert!(check_fill(None, 7, &value).is_err());
    }

    #[test]
    fn a_value_with_a_tag_that_was_purged_meanwhile_is_refused() {
        let key = key();
        let lease = held(with_purge_noted(&new_fill_lease(&key.bytes).unwrap(), b"red").unwrap());
        assert!(check_fill(Some(&lease), 7, &tagged(&key, "new", "red")).is_err());
        assert!(check_fill(Some(&lease), 7, &tagged(&key, "new", "blue")).is_ok());
    }

    #[test]
    fn a_lease_ends_when_it_can_note_no_more_purges() {
        let mut lease = new_fill_lease(b"k").unwrap();
        for tag in 0..MAX_PURGED_TAGS {
            lease = with_purge_noted(&lease, &tag.to_le_bytes()).unwrap();
        }
        assert!(with_purge_noted(&lease, b"one more").is_none());
    }
}
