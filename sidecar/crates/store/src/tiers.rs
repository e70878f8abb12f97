//! The tiers in their order. A change goes to all that its group uses, and a read takes the first that has the key.
//!
//! The node calls these under the key's gate, but for those that wait.

use std::sync::Arc;

use peerfill_crds::{Group, Settings, TierName};
use tokio::time::timeout;

use super::bucket::{AloneValue, Bucket, UploadRoom};
use super::disk::{Disk, ValueFile};
use super::{
    Admission, Budget, Entry, GroupPrint, Lookup, LowerTier, PutReason, Record, Retention, Room, Tier, Written,
};
use crate::clock::Moment;
use crate::failure::{Failure, FailureKind};
use crate::key::{GroupId, Key};

/// A key that changes this often while it is being read is taken to be absent.
const MOST_LOOKS: u8 = 16;

#[derive(Clone)]
pub struct Tiers {
    pub memory: Arc<dyn Tier>,
    pub disk: Option<Arc<Disk>>,
    pub bucket: Option<Arc<Bucket>>,
    pub budget: Budget,
}

/// A key's group, as the tiers need it.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub group: &'a Group,
    pub print: GroupPrint,
}

/// What one request has read from the lower tiers.
#[derive(Default)]
pub struct LowerReads {
    lookups: [Option<Lookup>; 2],
    looks: [u8; 2],
    /// A tier that may have the key could not say.
    pub failure: Option<Failure>,
}

/// A tier that must be read before the key is known to be absent.
#[derive(Clone, Copy)]
pub struct PendingRead(usize);

const LOWER: [TierName; 2] = [TierName::Disk, TierName::ObjectStore];

impl LowerReads {
    pub fn seen_in(&self, PendingRead(number): PendingRead) -> Option<&Entry> {
        self.lookups[number].as_ref()?.entry.as_ref()
    }
}

impl Policy<'_> {
    /// `None` if the group leaves the tier out.
    fn until(&self, name: TierName, entry: &Entry, now: Moment) -> Option<Moment> {
        let ttl = self.group.tier(name)?.ttl.map(|span| span.0).filter(|ttl| !ttl.is_zero());
        Some(entry.expires.min(now.expiry(ttl)))
    }

    fn uses(&self, name: TierName) -> bool {
        self.group.tier(name).is_some()
    }
}

impl Tiers {
    pub fn has_lower(&self) -> bool {
        self.disk.is_some() || self.bucket.is_some()
    }

    fn lower(&self) -> impl Iterator<Item = (usize, &dyn LowerTier)> {
        let tiers =
            [self.disk.as_ref().map(|disk| disk as &dyn LowerTier), self.bucket.as_ref().map(|bucket| bucket as _)];
        (0..).zip(tiers).filter_map(|(number, tier)| Some((number, tier?)))
    }

    fn disk_for(&self, policy: Policy<'_>) -> Option<&Arc<Disk>> {
        self.disk.as_ref().filter(|_| policy.uses(TierName::Disk))
    }

    /// Of what this node itself holds.
    pub fn version(&self, key: &Key<'_>, now: Moment) -> Option<u64> {
        self.memory.peek(key, now).map(|entry| entry.version).or_else(|| self.disk.as_ref()?.version(key.hash))
    }

    /// The key's entry, when memory has none. One that is found fills the tiers above.
    pub fn find_below(
        &self,
        key: &Key<'_>,
        policy: Policy<'_>,
        below: &LowerReads,
        now: Moment,
    ) -> Result<Option<Entry>, PendingRead> {
        for (number, tier) in self.lower().filter(|(number, _)| policy.uses(LOWER[*number])) {
            match below.lookups[number].as_ref().filter(|lookup| tier.is_current(key, lookup)) {
                Some(Lookup { entry: Some(entry), .. }) if now < entry.expires => {
                    if entry.record.streamed().is_none() {
                        self.fill_above(number, key, entry, policy, now);
                    }
                    return Ok(Some(entry.clone()));
                }
                None if below.looks[number] < MOST_LOOKS && tier.may_hold(key) => return Err(PendingRead(number)),
                _ => {}
            }
        }
        Ok(None)
    }

    pub async fn read_below(&self, key: &Key<'_>, PendingRead(number): PendingRead, below: &mut LowerReads) {
        let Some((_, tier)) = self.lower().find(|(other, _)| *other == number) else { return };
        below.looks[number] += 1;
        match tier.get(key).await {
            Ok(lookup) if below.looks[number] < MOST_LOOKS => below.lookups[number] = Some(lookup),
            outcome => {
                (below.looks[number], below.failure) = (MOST_LOOKS, outcome.err().or(Some(self.budget.no_room())))
            }
        }
    }

    fn fill_above(&self, number: usize, key: &Key<'_>, entry: &Entry, policy: Policy<'_>, now: Moment) {
        if LOWER[number] == TierName::ObjectStore {
            let _ = self.put_on_disk(key, entry, policy, now);
        }
        self.put_in_memory(key, entry, Admission::Wanted, policy, now);
    }

    /// With a copy of what the bucket has, once that has been made.
    pub fn fill_from_bucket(&self, key: &Key<'_>, entry: &Entry, policy: Policy<'_>, now: Moment) {
        self.fill_above(1, key, entry, policy, now);
    }

    /// `None` if it is not for the disk.
    fn put_on_disk(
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

    fn put_in_memory(
        &self,
        key: &Key<'_>,
        entry: &Entry,
        admission: Admission,
        policy: Policy<'_>,
        now: Moment,
    ) -> bool {
        // A lease or a note has no other place.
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
            return self.pin(key, entry, put_reason);
        }
        let (record, is_value) = (&entry.record, !entry.record.is_marker());
        let on_disk = is_value.then(|| self.put_on_disk(key, entry, policy, now)).flatten();
        if let Some(Err(failure)) = &on_disk
            && (put_reason == PutReason::Write && self.disk.as_ref().is_some_and(|disk| disk.is_strict())
                || record.streamed().is_some())
        {
            return Err(failure.clone());
        }
        let (is_on_disk, is_in_memory) =
            (on_disk == Some(Ok(())), self.put_in_memory(key, entry, admission, policy, now));
        let is_sole = self.is_for_the_bucket_alone(record, policy);
        if !is_on_disk && !is_in_memory && !is_sole {
            return Err(on_disk.and_then(Result::err).unwrap_or_else(|| self.budget.no_room()));
        }
        if let Some(bucket) = &self.bucket {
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
            self.memory.remove(key);
        }
        self.disk.iter().filter(|_| !is_on_disk).for_each(|disk| disk.remove(key));
        Ok(())
    }

    /// What comes with a slot may take twice the room, so that a member which leaves takes no lock with it.
    fn pin(&self, key: &Key<'_>, entry: &Entry, put_reason: PutReason) -> Result<(), Failure> {
        let (what, share) = if key.group == GroupId::LOCKS { ("locks", 16) } else { ("limits", 8) };
        let one_part_in = if put_reason == PutReason::Transfer { share / 2 } else { share };
        self.memory.put(key, entry.clone(), Admission::NonEvictable { one_part_in }).map_err(|_| {
            FailureKind::Unavailable.because(format!(
                "the key's owner has no room for more {what}, which may fill 1/{share} of its cache; try again, or raise `memory`"
            ))
        })
    }

    fn is_for_the_bucket_alone(&self, record: &Record, policy: Policy<'_>) -> bool {
        !record.is_marker()
            && (record.streamed_as::<AloneValue>().is_some()
                || !policy.uses(TierName::Memory) && self.disk_for(policy).is_none())
    }

    pub fn remove(&self, key: &Key<'_>) {
        self.memory.remove(key);
        self.lower().for_each(|(_, tier)| tier.remove(key));
    }

    /// A load has nothing to keep.
    pub fn supersede(&self, key: &Key<'_>) {
        self.remove_here(key);
        self.bucket.iter().for_each(|bucket| bucket.supersede(key));
    }

    /// The bucket is left to the key's owner.
    pub fn remove_here(&self, key: &Key<'_>) {
        self.memory.remove(key);
        self.disk.iter().for_each(|disk| disk.remove(key));
    }

    /// Waits a while for room for a write, which is a removal if it has no record. After an error, it must not be made.
    pub async fn admit_write(
        &self,
        key: &Key<'_>,
        record: Option<&Record>,
        policy: Policy<'_>,
    ) -> Result<Option<UploadRoom>, Failure> {
        if let Some(disk) = &self.disk {
            disk.make_room(record.map_or(0, bytes_on_disk)).await;
        }
        let Some(bucket) = &self.bucket else { return Ok(None) };
        bucket.admit(key).await?;
        let Some(record) = record else { return Ok(None) };
        Ok(timeout(bucket.timeout(), self.reserve_upload(record, policy)).await.ok().flatten())
    }

    /// Fails if [`Tiers::put`] is likely to refuse a value of this length for lack of room.
    pub fn check_room(&self, key: &Key<'_>, length: u64, policy: Policy<'_>, now: Moment) -> Result<(), Failure> {
        if let Some(disk) = self.disk_for(policy) {
            return disk.check_room(key, length);
        }
        let held = self.memory.peek(key, now).map(|entry| entry.record.length());
        let growth = usize::try_from(length.saturating_sub(held.unwrap_or(0))).unwrap_or(usize::MAX);
        let is_kept_here = !self.memory.evicts() && policy.uses(TierName::Memory);
        let fits = !is_kept_here || held >= Some(length) || self.memory.has_room_to_spare(key.group, growth);
        fits.then_some(()).ok_or_else(|| self.budget.no_room())
    }

    /// Waits for room for a loaded value for as long as the tiers make progress, so the caller must bound it.
    pub async fn admit_load(&self, record: &Record, policy: Policy<'_>) -> Option<UploadRoom> {
        if let Some(disk) = self.disk_for(policy) {
            disk.make_room_for_load(bytes_on_disk(record)).await;
        }
        self.reserve_upload(record, policy).await
    }

    async fn reserve_upload(&self, record: &Record, policy: Policy<'_>) -> Option<UploadRoom> {
        let is_for_the_bucket = policy.uses(TierName::ObjectStore) && !record.is_marker();
        self.bucket.as_ref().filter(|_| is_for_the_bucket)?.reserve(record).await
    }

    /// What [`Tiers::confirm`] is to wait for.
    pub fn owed(&self, record: Option<&Record>, policy: Policy<'_>, began: Moment) -> [Written; 2] {
        let record = record.filter(|record| !record.is_marker());
        let kept = [
            record.is_some() && policy.uses(TierName::Disk),
            record.is_some_and(|it| self.is_for_the_bucket_alone(it, policy)),
        ];
        kept.map(|is_kept| Written { began, is_kept })
    }

    pub async fn confirm(&self, key: &Key<'_>, owed: [Written; 2]) -> Result<(), Failure> {
        // Each is asked even if another has failed, as a tier may keep something until its write has ended.
        let mut outcome = Ok(());
        for (number, tier) in self.lower() {
            outcome = outcome.and(tier.confirm(key, owed[number]).await);
        }
        outcome
    }

    /// How large a value of the group may be on this node. The sink is left to [`Tiers::room_for`].
    pub fn limits(&self, policy: Policy<'_>, settings: &Settings) -> Room {
        // A value is held whole while it arrives, beside the one that it replaces: hence the quarter.
        let quarter = settings.memory().0 / 4 * u64::from(policy.group.memory_share.unwrap_or(100)) / 100;
        let (most, in_memory) = (settings.max_value_size().0, settings.max_value_size().0.min(quarter) as usize);
        match settings.disk.as_ref().filter(|_| policy.uses(TierName::Disk)) {
            Some(disk) => Room {
                in_memory: self.disk.as_ref().map_or(in_memory, |disk| disk.longest_logged_value().min(in_memory)),
                most: most.min(disk.size().0 / 2),
                sink: None,
                advice: "store less, or raise `maxValueSize` and `disk.size`, of which a value may take half",
            },
            None if settings.object_store.is_some() && policy.uses(TierName::ObjectStore) => {
                Room { in_memory, most, sink: None, advice: "store less, or raise `maxValueSize`" }
            }
            None => Room::in_memory(
                in_memory,
                "store less, or raise `maxValueSize` and `memory`, of which a value may take a quarter",
            ),
        }
    }

    pub fn room_for(&self, key: &Key<'_>, policy: Policy<'_>, settings: &Settings) -> Room {
        let first = self.lower().find(|(number, _)| policy.uses(LOWER[*number]));
        Room { sink: first.and_then(|(_, tier)| tier.sink(key)), ..self.limits(policy, settings) }
    }

    /// Whether [`Tiers::put`] can take the record as it is.
    pub fn can_take(&self, record: &Record, policy: Policy<'_>) -> bool {
        match (self.disk_for(policy), record.streamed()) {
            (Some(disk), None) => record.value().len() <= disk.longest_logged_value(),
            (Some(_), Some(_)) => record.streamed_as::<ValueFile>().is_some(),
            (None, None) => true,
            (None, Some(_)) => record.streamed_as::<AloneValue>().is_some() && policy.uses(TierName::ObjectStore),
        }
    }
}

fn bytes_on_disk(record: &Record) -> usize {
    record.head().len() + record.value().len()
}
