//! Whether a value fits, in which form, and waiting for room for it. All this comes before the key's shard lock.

use peerfill_crds::{Settings, TierName};
use tokio::time::timeout;

use super::policy::Policy;
use super::tiers::Tiers;
use crate::bucket::{AloneValue, UploadRoom};
use crate::clock::Moment;
use crate::disk::ValueFile;
use crate::failure::Failure;
use crate::incoming::Room;
use crate::key::Key;
use crate::record::Record;

pub struct Capacity<'a> {
    pub(super) tiers: &'a Tiers,
}

impl Capacity<'_> {
    /// How large a value of the group may be on this node. The sink is left to [`Capacity::room_for`].
    pub fn limits(&self, policy: Policy<'_>, settings: &Settings) -> Room {
        // A value is held whole while it arrives, beside the one that it replaces: hence the quarter.
        let quarter = settings.memory().0 / 4 * u64::from(policy.group.memory_share.unwrap_or(100)) / 100;
        let most = settings.max_value_size().0;
        let in_memory = settings.max_value_size().0.min(quarter) as usize;
        match settings.disk.as_ref().filter(|_| policy.uses(TierName::Disk)) {
            Some(disk) => Room {
                in_memory: self
                    .tiers
                    .disk
                    .as_ref()
                    .map_or(in_memory, |disk| disk.longest_logged_value().min(in_memory)),
                most: most.min(disk.size().0 / 2),
                sink: None,
                advice: "store a smaller value, or raise `maxValueSize` and `disk.size` (a value may use up to half of \
                         `disk.size`)",
            },
            None if settings.object_store.is_some() && policy.uses(TierName::ObjectStore) => {
                Room { in_memory, most, sink: None, advice: "store a smaller value, or raise `maxValueSize`" }
            }
            None => Room::in_memory(
                in_memory,
                "store a smaller value, or raise `maxValueSize` and `memory` (a value may use up to a quarter of \
                 `memory`)",
            ),
        }
    }

    pub fn room_for(&self, key: &Key<'_>, policy: Policy<'_>, settings: &Settings) -> Room {
        let first = self.tiers.lower_for(policy).next();
        Room { sink: first.and_then(|(_, tier)| tier.sink(key)), ..self.limits(policy, settings) }
    }

    /// Whether `Writes::put` can take the record as it is.
    pub fn can_take(&self, record: &Record, policy: Policy<'_>) -> bool {
        match (self.tiers.disk_for(policy), record.streamed()) {
            (Some(disk), None) => record.value().len() <= disk.longest_logged_value(),
            (Some(_), Some(_)) => record.streamed_as::<ValueFile>().is_some(),
            (None, None) => true,
            (None, Some(_)) => record.streamed_as::<AloneValue>().is_some() && policy.uses(TierName::ObjectStore),
        }
    }

    /// Whether a copy of a streamed value in the bucket could be kept in a tier above it.
    pub fn has_a_place_above_bucket(&self, record: &Record, policy: Policy<'_>, settings: &Settings) -> bool {
        !self.can_take(record, policy)
            || policy.uses(TierName::Memory) && record.length() <= self.limits(policy, settings).in_memory as u64
    }

    /// Whether a record that could not be given the form that the disk needs may be left to memory.
    pub fn may_leave_to_memory(&self, record: &Record) -> bool {
        record.streamed().is_none() && self.tiers.disk.as_ref().is_some_and(|disk| !disk.is_strict())
    }

    /// Fails if `Writes::put` is likely to refuse a value of this length for lack of room.
    pub fn check_room(&self, key: &Key<'_>, length: u64, policy: Policy<'_>, now: Moment) -> Result<(), Failure> {
        if let Some(disk) = self.tiers.disk_for(policy) {
            return disk.check_room(key, length);
        }
        let held = self.tiers.memory.peek(key, now).map(|entry| entry.record.length());
        let growth = usize::try_from(length.saturating_sub(held.unwrap_or(0))).unwrap_or(usize::MAX);
        let is_kept_here = !self.tiers.memory.evicts() && policy.uses(TierName::Memory);
        let fits = !is_kept_here || held >= Some(length) || self.tiers.memory.has_room_to_spare(key.group, growth);
        fits.then_some(()).ok_or_else(|| self.tiers.budget.no_room())
    }

    /// Waits a while for room for a write, which is a removal if it has no record. After an error, it must not be made.
    pub async fn admit_write(
        &self,
        key: &Key<'_>,
        record: Option<&Record>,
        policy: Policy<'_>,
    ) -> Result<Option<UploadRoom>, Failure> {
        if let Some(disk) = &self.tiers.disk {
            disk.make_room(record.map_or(0, bytes_on_disk)).await;
        }
        let Some(bucket) = &self.tiers.bucket else { return Ok(None) };
        bucket.admit(key).await?;
        let Some(record) = record else { return Ok(None) };
        Ok(timeout(bucket.timeout(), self.reserve_upload(record, policy)).await.ok().flatten())
    }

    /// Waits for room for a loaded value for as long as the tiers make progress, so the caller must bound it.
    pub async fn admit_load(&self, record: &Record, policy: Policy<'_>) -> Option<UploadRoom> {
        if let Some(disk) = self.tiers.disk_for(policy) {
            disk.make_room_for_load(bytes_on_disk(record)).await;
        }
        self.reserve_upload(record, policy).await
    }

    async fn reserve_upload(&self, record: &Record, policy: Policy<'_>) -> Option<UploadRoom> {
        let is_for_the_bucket = policy.uses(TierName::ObjectStore) && !record.is_marker();
        self.tiers.bucket.as_ref().filter(|_| is_for_the_bucket)?.reserve(record).await
    }

    pub async fn make_room_on_disk(&self, record: &Record) {
        if let Some(disk) = &self.tiers.disk {
            disk.make_room(record.value().len()).await;
        }
    }
}

fn bytes_on_disk(record: &Record) -> usize {
    record.head().len() + record.value().len()
}
