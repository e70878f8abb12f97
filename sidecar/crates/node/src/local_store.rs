//! This node's tiers, as one. Each change to a key needs the guard of its shard lock.
//!
//! It knows each group's tiers and limits. It does not know who owns a key: its callers check that.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_crds::TierName;
use peerfill_store::bucket::{AloneValue, Bucket, UploadRoom};
use peerfill_store::clock::Moment;
use peerfill_store::disk::{Change, Disk};
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{
    Admission, Cursor, Entry, Full, GroupPrint, Heat, IncomingValue, Listed, LowerReads, LowerTier, Observer,
    PendingRead, PutReason, Record, Room, TagSearch, Tiers, Usage, Written,
};
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::caching::Verdict;
use crate::command::Read;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::metrics::losses::LeftBehind;
use crate::peer::Stores;
use crate::ring::View;
use crate::shards::{ShardGuard, Shards};

/// Large values that are copied up from the bucket at once. Others are only read from there.
const MOST_FILLING: usize = 4;
/// The longest that a load's callers wait for lower tiers that are slower than the origin.
const LOAD_WAITS: Duration = Duration::from_secs(5);
/// Slots counted between two turns for other tasks.
const COUNT_AT_ONCE: usize = 64;

pub(crate) struct LocalStore {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    tiers: Tiers,
    /// Hashes of the large values that are being copied up from the bucket.
    filling: Mutex<BTreeSet<u64>>,
    /// The last round in which the ring was asked about the disk's unverified entries.
    verified_in: AtomicU64,
}

/// Whether a lookup counts as a use of the entry, for eviction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Use,
    Peek,
}

/// An entry in memory or on the disk.
pub(crate) struct Held {
    pub(crate) cursor: Cursor,
    pub(crate) group: GroupId,
    pub(crate) heat: Heat,
    /// `None` if it is on the disk alone.
    entry: Option<Entry>,
}

impl LocalStore {
    pub(crate) fn new(env: &Arc<Env>, view: &Arc<CurrentView>, shards: &Arc<Shards>, tiers: Tiers) -> Self {
        Self {
            env: env.clone(),
            view: view.clone(),
            shards: shards.clone(),
            tiers,
            filling: Mutex::default(),
            verified_in: AtomicU64::new(0),
        }
    }

    // Starting, upkeep and stopping.

    pub(crate) fn observe_memory(&self, observer: Observer) {
        self.tiers.memory.observe(observer);
    }

    pub(crate) fn set_memory_share(&self, group: GroupId, percent: Option<u8>) {
        self.tiers.memory.set_share(group, percent);
    }

    pub(crate) fn start_disk(&self) {
        if let Some(disk) = &self.tiers.disk {
            disk.start(self.env.tasks(), self.tiers.memory.clone());
            self.env.saw_version(disk.latest_version());
        }
    }

    pub(crate) fn start_bucket(&self) {
        self.tiers.bucket.iter().for_each(|bucket| bucket.start(self.env.tasks()));
    }

    /// Drops some of what has expired. Returns whether there is more to do at once.
    pub(crate) fn tidy(&self) -> bool {
        self.tiers.memory.tidy(self.env.now())
    }

    /// Measures the process's memory, and evicts down to its limit.
    pub(crate) fn shed(&self) {
        self.env.budget.ledger().remeasure();
        self.tiers.memory.shed();
        self.tiers.bucket.iter().for_each(|bucket| bucket.shed());
    }

    pub(crate) fn refresh_gauges(&self) {
        self.tiers.disk.iter().for_each(|disk| disk.refresh_gauges());
        self.tiers.bucket.iter().for_each(|bucket| bucket.refresh_gauges());
    }

    /// While the node still has its quorum lease.
    pub(crate) async fn flush_bucket(&self) {
        if let Some(bucket) = &self.tiers.bucket {
            bucket.flush().await;
        }
    }

    /// After the last write.
    pub(crate) async fn close_disk(&self) {
        if let Some(disk) = &self.tiers.disk {
            disk.close().await;
        }
    }

    // Which tiers there are.

    pub(crate) fn has_lower_tiers(&self) -> bool {
        self.tiers.has_lower()
    }

    /// What the disk remembers of the ring, and its unverified entries.
    pub(crate) fn recovery(&self) -> Option<&Arc<Disk>> {
        self.tiers.disk.as_ref()
    }

    /// The bucket, as something that the whole ring shares.
    pub(crate) fn bucket(&self) -> Option<&Arc<Bucket>> {
        self.tiers.bucket.as_ref()
    }

    pub(crate) fn ids(&self) -> Stores {
        Stores {
            disk: self.tiers.disk.as_ref().map_or(0, |disk| disk.id()),
            bucket: self.tiers.bucket.as_ref().map_or(0, |bucket| bucket.print()),
        }
    }

    /// How large a value of the group may be on this node.
    pub(crate) fn limits(&self, group: GroupId) -> Room {
        self.tiers.limits(self.env.groups().policy(group), &self.env.settings)
    }

    /// As [`LocalStore::limits`], with a place for a value that is too large for memory.
    pub(crate) fn room_for(&self, key: &Key<'_>) -> Room {
        self.tiers.room_for(key, self.env.groups().policy(key.group), &self.env.settings)
    }

    // Reading a key.

    /// From memory. It counts as a use.
    pub(crate) fn get(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        self.tiers.memory.get(key, now)
    }

    /// From memory.
    pub(crate) fn peek(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        self.tiers.memory.peek(key, now)
    }

    /// Of what memory or the disk has.
    pub(crate) fn version(&self, key: &Key<'_>, now: Moment) -> Option<u64> {
        self.tiers.version(key, now)
    }

    /// The key's entry in any tier, for its owner. The error names a lower tier that must be read first, without the lock.
    pub(crate) fn look_up(
        &self,
        shard: &ShardGuard<'_>,
        key: &Key<'_>,
        access: Access,
        lower: &LowerReads,
        now: Moment,
    ) -> Result<Option<Entry>, PendingRead> {
        self.assert_guards(shard, key);
        let in_memory = match access {
            Access::Use => self.get(key, now),
            Access::Peek => self.peek(key, now),
        };
        if in_memory.is_some() {
            return Ok(in_memory);
        }
        let found = self.tiers.find_below(key, self.env.groups().policy(key.group), lower, now)?;
        Ok(found.inspect(|entry| self.env.saw_version(entry.version)))
    }

    pub(crate) async fn read_lower(&self, key: &Key<'_>, pending: PendingRead, lower: &mut LowerReads) {
        self.tiers.read_below(key, pending, lower).await;
    }

    /// As [`LocalStore::read_lower`]. A large value in the bucket is also copied to the tiers above, in the background.
    pub(crate) async fn read_lower_and_fill(
        self: &Arc<Self>,
        key: &Key<'static>,
        pending: PendingRead,
        lower: &mut LowerReads,
    ) {
        self.read_lower(key, pending, lower).await;
        let Some(entry) = lower.seen_in(pending).filter(|it| it.record.streamed_as::<AloneValue>().is_some()) else {
            return;
        };
        let groups = self.env.groups();
        let has_a_place_above = !self.tiers.can_take(&entry.record, groups.policy(key.group))
            || groups.get(key.group).tier(TierName::Memory).is_some()
                && entry.record.length() <= self.limits(key.group).in_memory as u64;
        let mut filling = self.filling.lock();
        if has_a_place_above && filling.len() < MOST_FILLING && filling.insert(key.hash) {
            let store = self.clone();
            let key = key.clone();
            let entry = entry.clone();
            self.env.spawn(async move {
                store.fill_from_bucket(&key, entry).await;
                store.filling.lock().remove(&key.hash);
            });
        }
    }

    /// It goes at its own pace beside the callers, with whom it shares the bucket's blocks.
    async fn fill_from_bucket(&self, key: &Key<'_>, entry: Entry) -> Option<()> {
        let bucket = self.tiers.bucket.as_ref()?;
        let record = IncomingValue::copy(&self.env.budget, &entry.record, self.room_for(key)).await.ok()?;
        self.make_room_on_disk(&record).await;
        // The key may have been written while that was made.
        let lookup = bucket.get(key).await.ok()?;
        let shard = self.shards.lock(self.env.slot_of(key));
        let now = self.env.now();
        let is_current = bucket.is_current(key, &lookup) && lookup.entry?.version == entry.version;
        if is_current && self.view.has_claimed(shard.slot()) && self.version(key, now).is_none() {
            self.tiers.fill_from_bucket(key, &Entry { record, ..entry }, self.env.groups().policy(key.group), now);
        }
        Some(())
    }

    /// What the key has on the disk when the read ends, if memory has nothing. It is not put in memory.
    pub(crate) async fn read_disk(&self, key: &Key<'_>) -> Result<Option<Entry>, Failure> {
        let Some(disk) = self.tiers.disk.as_ref().filter(|_| self.peek(key, self.env.now()).is_none()) else {
            return Ok(None);
        };
        let lookup = disk.get(key).await?;
        Ok(disk.is_current(key, &lookup).then_some(lookup.entry).flatten())
    }

    /// What memory or the disk has of the key.
    pub(crate) async fn held(&self, key: &Key<'_>) -> Option<Entry> {
        let on_disk = self.read_disk(key).await.ok().flatten();
        // A write may have come during that read.
        self.peek(key, self.env.now()).or(on_disk)
    }

    /// No write returns while this node holds an older value, so what it holds under its quorum lease is current.
    pub(crate) async fn judge_held(&self, key: &Key<'_>, read: &Read) -> Verdict {
        let entry = self.held(key).await;
        let now = self.env.now();
        self.env.judge_entry(key, entry.filter(|_| self.view.has_quorum_lease_at(now)), read, now)
    }

    // Before a change: these wait, so they come before the lock.

    /// The record in the form in which the tiers keep one of its size.
    pub(crate) async fn fit(&self, key: &Key<'_>, record: &Record) -> Result<Record, Failure> {
        if self.tiers.can_take(record, self.env.groups().policy(key.group)) {
            return Ok(record.clone());
        }
        let memory_may_take_it =
            record.streamed().is_none() && self.tiers.disk.as_ref().is_some_and(|disk| !disk.is_strict());
        match IncomingValue::copy(&self.env.budget, record, self.room_for(key)).await {
            Err(_) if memory_may_take_it => Ok(record.clone()),
            copied => copied,
        }
    }

    /// Waits a while for room for a write, which is a delete if it has no record. After an error, it must not be made.
    pub(crate) async fn admit_write(
        &self,
        key: &Key<'_>,
        record: Option<&Record>,
    ) -> Result<Option<UploadRoom>, Failure> {
        let groups = self.env.groups_owned();
        self.tiers.admit_write(key, record, groups.policy(key.group)).await
    }

    /// `time_left` is that of the load, which must not fail for this wait.
    pub(crate) async fn admit_load(&self, key: &Key<'_>, record: &Record, time_left: Duration) -> Option<UploadRoom> {
        if !self.has_lower_tiers() {
            return None;
        }
        let groups = self.env.groups_owned();
        timeout(LOAD_WAITS.min(time_left / 2), self.tiers.admit_load(record, groups.policy(key.group))).await.ok()?
    }

    pub(crate) async fn make_room_on_disk(&self, record: &Record) {
        if let Some(disk) = &self.tiers.disk {
            disk.make_room(record.value().len()).await;
        }
    }

    /// Fails if a value of this length is likely to be refused for lack of room.
    pub(crate) fn check_room(&self, key: &Key<'_>, length: u64) -> Result<(), Failure> {
        self.tiers.check_room(key, length, self.env.groups().policy(key.group), self.env.now())
    }

    // Changing a key, under its shard lock.

    fn assert_guards(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        debug_assert_eq!(shard.slot(), self.env.slot_of(key), "the guard is of another slot");
    }

    /// Replaces the key's entry in every tier. After an error, what it had is still its value.
    pub(crate) fn put(
        &self,
        shard: &ShardGuard<'_>,
        key: &Key<'_>,
        entry: &Entry,
        admission: Admission,
        reason: PutReason,
    ) -> Result<(), Failure> {
        self.assert_guards(shard, key);
        let groups = self.env.groups();
        groups.check_declared(key.group)?;
        self.tiers.put(key, entry, admission, reason, groups.policy(key.group), self.env.now())
    }

    /// A fill lease lives in memory alone. It is put as hot, so that it is not evicted.
    pub(crate) fn put_fill_lease(&self, shard: &ShardGuard<'_>, key: &Key<'_>, lease: Entry) -> Result<(), Full> {
        self.assert_guards(shard, key);
        self.tiers.memory.put(key, lease, Admission::Moved(Heat::HOTTEST))
    }

    /// From every tier.
    pub(crate) fn remove(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        self.assert_guards(shard, key);
        self.tiers.remove(key);
    }

    /// From memory and the disk. The bucket is left to the key's owner.
    pub(crate) fn remove_here(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        self.assert_guards(shard, key);
        self.tiers.remove_here(key);
    }

    pub(crate) fn remove_from_memory(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        self.assert_guards(shard, key);
        self.tiers.memory.remove(key);
    }

    /// A load has found nothing to keep, so what the key had is outdated.
    pub(crate) fn supersede(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        self.assert_guards(shard, key);
        self.tiers.supersede(key);
    }

    /// Notes an owner's change in the disk's journal, from which a member that is away learns of it.
    pub(crate) fn journal(&self, view: &View, change: Change) {
        self.tiers.disk.iter().for_each(|disk| disk.note_change(view.ring.membership().epoch, change));
    }

    // After a change: waiting for the lower tiers.

    /// What [`LocalStore::confirm`] is to wait for, after a write that began at this time. `None` if nothing.
    pub(crate) fn unconfirmed(&self, key: &Key<'_>, record: Option<&Record>, began: Moment) -> Option<[Written; 2]> {
        let is_for_lower_tiers = self.has_lower_tiers() && !key.group.is_non_evictable();
        is_for_lower_tiers.then(|| self.tiers.owed(record, self.env.groups().policy(key.group), began))
    }

    /// Returns once no restart could bring back what the key had before the write.
    pub(crate) async fn confirm(&self, key: &Key<'_>, unconfirmed: Option<[Written; 2]>) -> Result<(), Failure> {
        match unconfirmed {
            Some(unconfirmed) => self.tiers.confirm(key, unconfirmed).await,
            None => Ok(()),
        }
    }

    /// For entries from peers. If it fails, there is only one copy fewer.
    pub(crate) async fn flush_disk(&self, began: Moment) {
        if let Some(disk) = &self.tiers.disk {
            let _ = disk.flush(Written { began, is_kept: true }).await;
        }
    }

    // Purges.

    /// Hides the tag's entries in the bucket at once.
    pub(crate) fn purge_bucket(&self, tag_print: u64) -> Result<(), Failure> {
        self.tiers.bucket.as_ref().map_or(Ok(()), |bucket| bucket.purge(tag_print))
    }

    /// Drops the tag's entries from before this version. After it, none is on its way from a lower tier to memory.
    pub(crate) async fn purge_disk(&self, slots: &SlotSet, tag_print: u64, before: u64) {
        // Each barrier lets an entry that was being copied up from the tier below arrive before this tier's turn.
        if self.has_lower_tiers() {
            self.shards.barrier();
        }
        if let Some(disk) = &self.tiers.disk {
            disk.purge(slots, tag_print, before).await;
            self.shards.barrier();
        }
    }

    /// Returns once no restart could undo the purges so far.
    pub(crate) async fn confirm_purges(&self) -> Result<(), Failure> {
        if let Some(disk) = &self.tiers.disk {
            disk.flush(Written { began: self.env.now(), is_kept: false }).await?;
        }
        match &self.tiers.bucket {
            Some(bucket) => bucket.record().await,
            None => Ok(()),
        }
    }

    /// What the search finds in one part of memory. Parts are numbered from 0, and `None` is past the last.
    pub(crate) fn tagged_in_memory(&self, search: &TagSearch<'_>, part: usize) -> Option<Vec<Key<'static>>> {
        self.tiers.memory.tagged(search, part)
    }

    /// `None` without a disk.
    pub(crate) fn count_on_disk(&self, is_wanted: impl Fn(GroupPrint) -> bool) -> Option<usize> {
        self.tiers.disk.as_ref().map(|disk| disk.count_where(|item| is_wanted(item.group)))
    }

    pub(crate) async fn drop_from_disk(&self, slots: &SlotSet, is_unwanted: impl Fn(GroupPrint) -> bool) {
        if let Some(disk) = &self.tiers.disk {
            disk.drop_where(slots, |item| is_unwanted(item.group)).await;
        }
    }

    // Whole slots.

    pub(crate) fn occupied_slots(&self) -> SlotSet {
        // In this order, as an entry goes from the disk to memory and never the other way.
        let on_disk = self.tiers.disk.as_ref().map(|disk| disk.occupied_slots());
        self.tiers.memory.occupied_slots().union(&on_disk.unwrap_or_default())
    }

    pub(crate) fn clear_slot(&self, shard: &ShardGuard<'_>) {
        self.tiers.memory.clear_slot(shard.slot());
        self.tiers.disk.iter().for_each(|disk| disk.clear_slot(shard.slot()));
    }

    /// Memory drops the slot, and the disk keeps its entries as unverified.
    pub(crate) fn set_aside(&self, shard: &ShardGuard<'_>) {
        self.tiers.memory.clear_slot(shard.slot());
        self.tiers.disk.iter().for_each(|disk| disk.mark_unverified(shard.slot()));
    }

    /// Offers the slot's entries in memory to `take`, until that returns false.
    pub(crate) fn walk_memory(&self, slot: Slot, now: Moment, take: &mut dyn FnMut(Listed) -> bool) {
        self.tiers.memory.walk(slot, Cursor::default(), now, take);
    }

    /// The slot's entries past `after`, in the order of their cursors.
    pub(crate) fn walk(&self, slot: Slot, after: Cursor) -> Vec<Held> {
        let groups = self.env.groups();
        let mut held = Vec::new();
        self.tiers.memory.walk(slot, after, self.env.now(), &mut |Listed { cursor, group, heat, entry }| {
            held.extend(groups.is_declared(group).then_some(Held { cursor, group, heat, entry: Some(entry) }));
            true
        });
        for item in self.tiers.disk.iter().flat_map(|disk| disk.items(slot)).filter(|item| !item.is_unverified) {
            let cursor = Cursor { version: item.version, hash: item.hash };
            let group = groups.with_print(item.group).filter(|_| cursor > after);
            held.extend(group.map(|group| Held { cursor, group, heat: Heat::default(), entry: None }));
        }
        // The sort is stable, so of an entry in both tiers, memory's stays.
        held.sort_by_key(|held| held.cursor);
        held.dedup_by_key(|held| held.cursor);
        held
    }

    /// For a handoff. It goes on without an entry that cannot be read, or a disk that hangs would stop it for good.
    pub(crate) async fn entry_of(&self, held: Held) -> Option<Entry> {
        if held.entry.is_some() {
            return held.entry;
        }
        let read = self.tiers.disk.as_ref()?.entry_at(held.cursor.hash).await;
        read.inspect_err(|_| self.env.metrics.losses.count_entry(LeftBehind::Unreadable)).ok()??.1
    }

    /// The hashes and versions that the disk has in the slot, unverified ones too. `None` without a disk.
    pub(crate) fn versions_on_disk(&self, slot: Slot) -> Option<impl Iterator<Item = Cursor>> {
        let items = self.tiers.disk.as_ref()?.items(slot);
        Some(items.into_iter().map(|item| Cursor { version: item.version, hash: item.hash }))
    }

    pub(crate) fn usage_of_memory(&self, group: GroupId, slots: &SlotSet) -> Usage {
        self.tiers.memory.usage(group, slots, self.env.now())
    }

    /// What the group has in these slots, in memory or on the disk.
    pub(crate) async fn usage(&self, group: GroupId, slots: &SlotSet) -> Usage {
        let Some(disk) = &self.tiers.disk else { return self.usage_of_memory(group, slots) };
        let mut usage = Usage::default();
        for (count, slot) in slots.iter().enumerate() {
            for held in self.walk(slot, Cursor::default()).into_iter().filter(|held| held.group == group) {
                let bytes = match held.entry.map(|entry| entry.record) {
                    Some(record) => (!record.is_marker()).then(|| record.key().len() as u64 + record.length()),
                    None => disk.bytes_of(held.cursor.hash),
                };
                bytes.inspect(|bytes| usage += Usage { keys: 1, bytes: *bytes });
            }
            if (count + 1) % COUNT_AT_ONCE == 0 {
                yield_now().await;
            }
        }
        usage
    }

    // Unverified entries: those on the disk that may have changed while this node was away.

    /// Whether the ring has yet to be asked about them in this round.
    pub(crate) fn is_verifying(&self, view: &View) -> bool {
        self.recovery().is_some_and(|disk| self.verified_in.load(SeqCst) != view.round && disk.has_unverified())
    }

    pub(crate) fn note_verified(&self, view: &View) {
        self.verified_in.store(view.round, SeqCst);
    }

    /// So that a key whose entry is about to be verified is not taken to be absent.
    pub(crate) async fn await_verification(&self, view: &View, key: &Key<'_>, deadline: Moment) {
        if self.is_verifying(view) && self.recovery().is_some_and(|disk| disk.is_unverified(key.hash)) {
            let is_over = self.view.until(|now| now.round != view.round || !self.is_verifying(view));
            let _ = Box::pin(timeout(deadline.since(self.env.now()), is_over)).await;
        }
    }

    /// A holder has said that this version is the current one.
    pub(crate) fn verify_entry(&self, _shard: &ShardGuard<'_>, hash: u64, version: u64) {
        self.tiers.disk.iter().for_each(|disk| disk.verify(hash, version));
    }

    pub(crate) fn verify_slot(&self, shard: &ShardGuard<'_>) {
        self.tiers.disk.iter().for_each(|disk| disk.verify_slot(shard.slot()));
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::base::Base;
    use crate::testing::{Fixture, record};

    #[tokio::test(start_paused = true)]
    async fn what_is_held_answers_a_read_only_under_the_quorum_lease() {
        let node = Fixture::new(&["a"]);
        let key = node.key("default", "a");
        node.store(&key, "value", 1);
        assert!(node.base.store.judge_held(&key, &Read::plain(false)).await.usable().is_some());
        node.end_quorum_lease();
        assert!(node.base.store.judge_held(&key, &Read::plain(false)).await.servable().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_use_warms_an_entry_and_a_peek_does_not() {
        for (access, is_cold) in [(Access::Peek, true), (Access::Use, false)] {
            let node = Fixture::new(&["a"]);
            let key = node.key("default", "a");
            let store = &node.base.store;
            node.store(&key, "value", 1);
            let shard = node.base.shards.lock(node.slot(&key));
            assert!(matches!(store.look_up(&shard, &key, access, &LowerReads::default(), node.now()), Ok(Some(_))));
            assert_eq!(store.walk(shard.slot(), Cursor::default())[0].heat.is_cold(), is_cold);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_group_that_has_left_the_settings_takes_no_entry_and_hands_off_none() {
        let node = Fixture::new(&["a"]);
        let key = node.key("expiring", "a");
        let Base { env, store, shards, .. } = &node.base;
        node.store(&key, "value", 1);
        env.set_groups(env.groups().changed_to(&Default::default(), &Default::default()));
        let entry = Entry { record: record(&key, "late"), version: 2, expires: Moment::NEVER };
        assert!(store.put(&shards.lock(node.slot(&key)), &key, &entry, Admission::Wanted, PutReason::Write).is_err());
        assert!(store.walk(node.slot(&key), Cursor::default()).is_empty());
    }
}
