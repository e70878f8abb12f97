//! Get-or-set. A lease is an entry, so it is copied and moved with its slot, and a write or a delete replaces it.

use std::sync::Arc;
use std::time::Duration;

use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{CacheMeta, Field, Kind, Record, RecordHead};
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::Node;
use crate::command::{Found, KeyCommand, Outcome, Read, Reply};

pub const LONGEST_FILL_LEASE: Duration = Duration::from_secs(3600);
/// An owner keeps a waiter for this long at a time, and never grants it the lease after a wait: it may have left.
const WAIT: Duration = Duration::from_secs(1);
/// Every lease has this tag, which no header can carry, so that a purge finds them.
pub const LEASE_TAG: &[u8] = b"\n";
/// The purged tags that a lease or a load keeps track of.
pub const MAX_DOUBTS: usize = 256;

/// A lease's value is the hashes of the tags that were purged while it was held.
pub fn lease_record(key: &[u8], doubts: &[u8]) -> Result<Record, Failure> {
    let mut head = RecordHead::new(key);
    head.add(Field::Tags, LEASE_TAG)?;
    CacheMeta::of(Kind::FillLease, 0).add_to(&mut head).map(|()| Record::inline(head, doubts))
}

pub fn doubts(lease: &Record, tag: &[u8]) -> bool {
    lease.value().as_chunks().0.contains(&xxh3_64(tag).to_le_bytes())
}

/// `None` when it can note no more, and is void.
pub fn doubting(lease: &Record, tag: &[u8]) -> Option<Record> {
    let doubts = [lease.value(), &xxh3_64(tag).to_le_bytes()].concat();
    lease_record(lease.key(), &doubts).ok().filter(|_| doubts.len() <= 8 * MAX_DOUBTS)
}

/// Whether a value may fill the lease of this token. One with a tag that was purged meanwhile may be from before.
pub fn check_fill(held: Option<&Found>, token: u64, value: &Record) -> Result<(), Failure> {
    let lease = held.filter(|held| held.version == token && held.record.kind() == Some(Kind::FillLease));
    match lease.filter(|lease| !value.tags().any(|tag| doubts(&lease.record, tag))) {
        Some(_) => Ok(()),
        None => Err(FailureKind::FillLeaseLost.because(
            "the lease has lapsed, or the key or a tag of it was changed meanwhile, so nothing was written; GET it again",
        )),
    }
}

impl Node {
    /// The key's value, or else its lease.
    pub async fn get_or_lease(self: &Arc<Self>, key: &Key<'static>, ttl: Duration) -> Outcome {
        let is_value = |found: &Found| !found.record.is_absence();
        let wait = async {
            loop {
                let read = match self.stored(key, &Read::plain(false)) {
                    Some(found) => Reply::Value(found),
                    None => self.follow(key, &KeyCommand::Get { load: false }).await?,
                };
                if read.found().is_some_and(is_value) {
                    return Ok(read);
                }
                match self.follow(key, &KeyCommand::FillLease { ttl }).await? {
                    Reply::Busy => {}
                    leased => return Ok(leased),
                }
            }
        };
        let outcome = timeout(LONGEST_FILL_LEASE + 2 * WAIT, wait).await.unwrap_or_else(|_| {
            Err(FailureKind::Unavailable.because("others have held the key's lease for an hour; try again"))
        });
        self.metrics.count_request(key.group, &outcome);
        outcome
    }

    /// Returns when the key has no lease any more or may have moved, or after a while.
    pub(super) async fn await_lease(&self, key: &Key<'static>) {
        let (slot, round, deadline) = (self.slot_of(key), self.view.load().round, self.clock.now() + WAIT);
        loop {
            let (changed, now) = (self.gates.changed(slot).notified(), self.clock.now());
            let lease = self.tiers.memory.peek(key, now).filter(|entry| entry.record.kind() == Some(Kind::FillLease));
            let Some(lease) = lease.filter(|_| now < deadline) else { return };
            tokio::select! {
                biased;
                () = self.until(|view| view.round != round) => return,
                _ = timeout(deadline.min(lease.expires).since(now), changed) => {}
            }
        }
    }
}
