//! The tiers in their order, which the store's parts share.

use std::sync::Arc;

use peerfill_crds::TierName;

use super::policy::Policy;
use crate::bucket::Bucket;
use crate::budget::Budget;
use crate::clock::Moment;
use crate::disk::Disk;
use crate::entry::Entry;
use crate::failure::Failure;
use crate::key::Key;
use crate::lower::{LowerTier, PutReason, Retention};
use crate::tier::{Admission, Tier};

#[derive(Clone)]
pub(super) struct Tiers {
    pub(super) memory: Arc<dyn Tier>,
    pub(super) disk: Option<Arc<Disk>>,
    pub(super) bucket: Option<Arc<Bucket>>,
    pub(super) budget: Budget,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lower {
    Disk,
    Bucket,
}

impl Lower {
    fn name(self) -> TierName {
        match self {
            Self::Disk => TierName::Disk,
            Self::Bucket => TierName::ObjectStore,
        }
    }
}

impl Tiers {
    pub(super) fn has_lower(&self) -> bool {
        self.disk.is_some() || self.bucket.is_some()
    }

    pub(super) fn get(&self, lower: Lower) -> Option<&dyn LowerTier> {
        match lower {
            Lower::Disk => self.disk.as_deref().map(|disk| disk as _),
            Lower::Bucket => self.bucket.as_deref().map(|bucket| bucket as _),
        }
    }

    /// Those that this node has, from the top down.
    pub(super) fn lower(&self) -> impl Iterator<Item = (Lower, &dyn LowerTier)> {
        [Lower::Disk, Lower::Bucket].into_iter().filter_map(|lower| Some((lower, self.get(lower)?)))
    }

    /// Those that the group also uses.
    pub(super) fn lower_for(&self, policy: Policy<'_>) -> impl Iterator<Item = (Lower, &dyn LowerTier)> {
        self.lower().filter(move |(lower, _)| policy.uses(lower.name()))
    }

    pub(super) fn disk_for(&self, policy: Policy<'_>) -> Option<&Arc<Disk>> {
        self.disk.as_ref().filter(|_| policy.uses(TierName::Disk))
    }

    /// `None` if it is not for the disk.
    pub(super) fn put_on_disk(
        &self,
        key: &Key<'_>,
        entry: &Entry,
        policy: Policy<'_>,
        now: Moment,
    ) -> Option<Result<(), Failure>> {
        let retention = Retention {
            group: policy.print,
            until: policy.until(TierName::Disk, entry, now)?,
            put_reason: PutReason::Transfer,
            is_sole: false,
        };
        Some(self.disk.as_ref()?.put(key, entry, retention))
    }

    pub(super) fn put_in_memory(
        &self,
        key: &Key<'_>,
        entry: &Entry,
        admission: Admission,
        policy: Policy<'_>,
        now: Moment,
    ) -> bool {
        // A fill lease or another marker has no other place.
        let until =
            if entry.record.is_marker() { Some(entry.expires) } else { policy.until(TierName::Memory, entry, now) };
        let is_put = until.is_some()
            && entry.record.streamed().is_none()
            && self.memory.put(key, entry.clone(), admission).is_ok();
        if let Some(until) = until.filter(|until| is_put && *until < entry.expires) {
            self.memory.keep_until(key, until);
        }
        is_put
    }
}
