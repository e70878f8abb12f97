//! Changing a key. A change goes to all the tiers that its group uses.
//!
//! It is made at once, under the key's shard lock, and is confirmed after that lock is released.

use peerfill_crds::TierName;

use super::policy::Policy;
use super::tiers::{Lower, Tiers};
use crate::bucket::AloneValue;
use crate::clock::Moment;
use crate::entry::{Entry, Heat};
use crate::failure::{Failure, FailureKind};
use crate::key::{GroupId, Key};
use crate::lower::{LowerTier, PutReason, Retention, Written};
use crate::record::Record;
use crate::tier::{Admission, Full};

/// What each lower tier is yet to confirm of a write.
#[derive(Clone, Copy)]
pub struct Unconfirmed {
    disk: Written,
    bucket: Written,
}

pub struct Writes<'a> {
    pub(super) tiers: &'a Tiers,
}

impl Writes<'_> {
    /// Replaces the key's entry in every tier. After an error, what it had is still its value.
    pub fn put(
        &self,
        key: &Key<'_>,
        entry: &Entry,
        admission: Admission,
        put_reason: PutReason,
        policy: Policy<'_>,
        now: Moment,
    ) -> Result<(), Failure> {
        if key.group.is_non_evictable() {
            return self.put_non_evictable(key, entry, put_reason);
        }
        let record = &entry.record;
        let is_value = !entry.record.is_marker();
        let on_disk = is_value.then(|| self.tiers.put_on_disk(key, entry, policy, now)).flatten();
        if let Some(Err(failure)) = &on_disk
            && (put_reason == PutReason::Write && self.tiers.disk.as_ref().is_some_and(|disk| disk.is_strict())
                || record.streamed().is_some())
        {
            return Err(failure.clone());
        }
        let is_on_disk = on_disk == Some(Ok(()));
        let is_in_memory = self.tiers.put_in_memory(key, entry, admission, policy, now);
        let is_sole = self.is_for_the_bucket_alone(record, policy);
        if !is_on_disk && !is_in_memory && !is_sole {
            return Err(on_disk.and_then(Result::err).unwrap_or_else(|| self.tiers.budget.no_room()));
        }
        if let Some(bucket) = &self.tiers.bucket {
            let retention = |until| Retention { group: policy.print, until, put_reason, is_sole };
            let until = policy.until(TierName::ObjectStore, entry, now).filter(|_| is_value);
            match until.map(|until| bucket.put(key, entry, retention(until))) {
                Some(Err(failure)) if is_sole => return Err(failure),
                Some(Err(_)) | None if put_reason == PutReason::Write => bucket.remove(key),
                Some(Err(_)) | None if put_reason == PutReason::Load => bucket.supersede(key),
                _ => {}
            }
        }
        if !is_in_memory {
            self.tiers.memory.remove(key);
        }
        self.tiers.disk.iter().filter(|_| !is_on_disk).for_each(|disk| disk.remove(key));
        Ok(())
    }

    /// What comes with a slot may take twice the room, so that a member which leaves takes no lock with it.
    fn put_non_evictable(&self, key: &Key<'_>, entry: &Entry, put_reason: PutReason) -> Result<(), Failure> {
        let (what, share) = if key.group == GroupId::LOCKS { ("locks", 16) } else { ("limits", 8) };
        let one_part_in = if put_reason == PutReason::Transfer { share / 2 } else { share };
        self.tiers.memory.put(key, entry.clone(), Admission::NonEvictable { one_part_in }).map_err(|_| {
            FailureKind::Unavailable.because(format!(
                "the key's owner has no room for more {what}, which may use up to 1/{share} of its cache; retry, or \
                 raise `memory`"
            ))
        })
    }

    fn is_for_the_bucket_alone(&self, record: &Record, policy: Policy<'_>) -> bool {
        !record.is_marker()
            && (record.streamed_as::<AloneValue>().is_some()
                || !policy.uses(TierName::Memory) && self.tiers.disk_for(policy).is_none())
    }

    /// A fill lease lives in memory alone. It is put as hot, so that it is not evicted.
    pub fn put_fill_lease(&self, key: &Key<'_>, lease: Entry) -> Result<(), Full> {
        self.tiers.memory.put(key, lease, Admission::Moved(Heat::HOTTEST))
    }

    pub fn remove(&self, key: &Key<'_>) {
        self.tiers.memory.remove(key);
        self.tiers.lower().for_each(|(_, tier)| tier.remove(key));
    }

    /// A load has nothing to keep.
    pub fn supersede(&self, key: &Key<'_>) {
        self.tiers.memory.remove(key);
        self.tiers.lower().for_each(|(_, tier)| tier.supersede(key));
    }

    /// The bucket is left to the key's owner.
    pub fn remove_here(&self, key: &Key<'_>) {
        self.tiers.memory.remove(key);
        self.tiers.disk.iter().for_each(|disk| disk.remove(key));
    }

    pub fn remove_from_memory(&self, key: &Key<'_>) {
        self.tiers.memory.remove(key);
    }

    /// What [`Writes::confirm`] is to wait for, after a write that began at this time.
    pub fn unconfirmed(&self, record: Option<&Record>, policy: Policy<'_>, began: Moment) -> Unconfirmed {
        let record = record.filter(|record| !record.is_marker());
        Unconfirmed {
            disk: Written { began, is_kept: record.is_some() && policy.uses(TierName::Disk) },
            bucket: Written { began, is_kept: record.is_some_and(|it| self.is_for_the_bucket_alone(it, policy)) },
        }
    }

    /// Returns once no restart could bring back what the key had before the write.
    pub async fn confirm(&self, key: &Key<'_>, unconfirmed: Unconfirmed) -> Result<(), Failure> {
        // Each is asked even if another has failed, as a tier may keep something until its write has ended.
        let mut outcome = Ok(());
        for (lower, tier) in self.tiers.lower() {
            let written = match lower {
                Lower::Disk => unconfirmed.disk,
                Lower::Bucket => unconfirmed.bucket,
            };
            outcome = outcome.and(tier.confirm(key, written).await);
        }
        outcome
    }

    /// For entries from peers. If it fails, there is only one copy fewer.
    pub async fn flush_disk(&self, began: Moment) {
        if let Some(disk) = &self.tiers.disk {
            let _ = disk.flush(Written { began, is_kept: true }).await;
        }
    }
}
