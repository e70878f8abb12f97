//! This node's tiers, as one. Each change to a key needs the guard of its shard lock.
//!
//! It knows each group's tiers and limits. It does not know who owns a key: its callers check that.

mod bucket_fill;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub(crate) use peerfill_store::Held;
use peerfill_store::bucket::{BucketControl, UploadRoom};
use peerfill_store::clock::Moment;
use peerfill_store::disk::{Change, Recovery};
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{
    Admission, Cursor, Entry, Full, GroupPrint, IncomingValue, KnownGroups, Listed, LowerReads, Observer, PendingRead,
    PutReason, Record, Room, Store, TagSearch, Unconfirmed, Usage,
};
use tokio::time::timeout;

use self::bucket_fill::BucketFill;
use crate::caching::Verdict;
use crate::command::Read;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::groups::Groups;
use crate::metrics::losses::LeftBehind;
use crate::peer::Stores;
use crate::ring::View;
use crate::shards::{ShardGuard, Shards};

/// The longest that a load's callers wait for lower tiers that are slower than the origin.
const LOAD_WAITS: Duration = Duration::from_secs(5);
/// Slots of the disk that are searched in one step.
const PURGE_AT_ONCE: usize = 256;

pub(crate) struct LocalStore {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Store,
    bucket_fill: Arc<BucketFill>,
    /// The last round in which the ring was asked about the disk's unverified entries.
    verified_in: AtomicU64,
}

/// Whether a lookup counts as a use of the entry, for eviction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Use,
    Peek,
}

impl KnownGroups for Groups {
    fn is_declared(&self, group: GroupId) -> bool {
        Groups::is_declared(self, group)
    }

    fn with_print(&self, print: GroupPrint) -> Option<GroupId> {
        Groups::with_print(self, print)
    }
}

impl LocalStore {
    pub(crate) fn new(env: &Arc<Env>, view: &Arc<CurrentView>, shards: &Arc<Shards>, store: Store) -> Self {
        Self {
            env: env.clone(),
            view: view.clone(),
            shards: shards.clone(),
            bucket_fill: BucketFill::new(env, view, shards, store.clone()),
            store,
            verified_in: AtomicU64::new(0),
        }
    }

    // Starting, upkeep and stopping.

    pub(crate) fn observe_memory(&self, observer: Observer) {
        self.store.upkeep().observe_memory(observer);
    }

    pub(crate) fn set_memory_share(&self, group: GroupId, percent: Option<u8>) {
        self.store.upkeep().set_memory_share(group, percent);
    }

    pub(crate) fn start_disk(&self) {
        if let Some(latest) = self.store.upkeep().start_disk(self.env.tasks()) {
            self.env.saw_version(latest);
        }
    }

    pub(crate) fn start_bucket(&self) {
        self.store.upkeep().start_bucket(self.env.tasks());
    }

    /// Drops some of what has expired. Returns whether there is more to do at once.
    pub(crate) fn tidy(&self) -> bool {
        self.store.upkeep().tidy(self.env.now())
    }

    /// Measures the process's memory, and evicts down to its limit.
    pub(crate) fn shed(&self) {
        self.store.upkeep().shed();
    }

    pub(crate) fn refresh_gauges(&self) {
        self.store.upkeep().refresh_gauges();
    }

    /// While the node still has its quorum lease.
    pub(crate) async fn flush_bucket(&self) {
        self.store.upkeep().flush_bucket().await;
    }

    /// After the last write.
    pub(crate) async fn close_disk(&self) {
        self.store.upkeep().close_disk().await;
    }

    // Which tiers there are.

    pub(crate) fn has_lower_tiers(&self) -> bool {
        self.store.has_lower_tiers()
    }

    /// What the disk remembers of the ring, and its unverified entries.
    pub(crate) fn recovery(&self) -> Option<&Recovery> {
        self.store.recovery()
    }

    /// The bucket, as something that the whole ring shares.
    pub(crate) fn bucket(&self) -> Option<&BucketControl> {
        self.store.bucket()
    }

    pub(crate) fn ids(&self) -> Stores {
        Stores { disk: self.recovery().map_or(0, Recovery::id), bucket: self.bucket().map_or(0, BucketControl::print) }
    }

    /// How large a value of the group may be on this node.
    pub(crate) fn limits(&self, group: GroupId) -> Room {
        self.store.capacity().limits(self.env.groups().policy(group), &self.env.settings)
    }

    /// As [`LocalStore::limits`], with a place for a value that is too large for memory.
    pub(crate) fn room_for(&self, key: &Key<'_>) -> Room {
        self.store.capacity().room_for(key, self.env.groups().policy(key.group), &self.env.settings)
    }

    // Reading a key.

    /// From memory. It counts as a use.
    pub(crate) fn get(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        self.store.reads().get(key, now)
    }

    /// From memory.
    pub(crate) fn peek(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        self.store.reads().peek(key, now)
    }

    pub(crate) fn prefetch(&self, hashes: &[u64]) {
        self.store.reads().prefetch(hashes);
    }

    /// Of what memory or the disk has.
    pub(crate) fn version(&self, key: &Key<'_>, now: Moment) -> Option<u64> {
        self.store.version(key, now)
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
        let found = self.store.reads().find_below(key, self.env.groups().policy(key.group), lower, now)?;
        Ok(found.inspect(|entry| self.env.saw_version(entry.version)))
    }

    pub(crate) async fn read_lower(&self, key: &Key<'_>, pending: PendingRead, lower: &mut LowerReads) {
        self.store.reads().read_below(key, pending, lower).await;
    }

    /// As [`LocalStore::read_lower`]. A large value in the bucket is also copied to the tiers above, in the background.
    pub(crate) async fn read_lower_and_fill(&self, key: &Key<'static>, pending: PendingRead, lower: &mut LowerReads) {
        self.read_lower(key, pending, lower).await;
        if let Some(entry) = lower.streamed_from_bucket(pending) {
            self.bucket_fill.start(key, entry);
        }
    }

    /// What the key has on the disk when the read ends, if memory has nothing. It is not put in memory.
    pub(crate) async fn read_disk(&self, key: &Key<'_>) -> Result<Option<Entry>, Failure> {
        if self.recovery().is_none() || self.peek(key, self.env.now()).is_some() {
            return Ok(None);
        }
        self.store.reads().on_disk(key).await
    }

    /// What memory or the disk has of the key.
    pub(crate) async fn held(&self, key: &Key<'_>) -> Option<Entry> {
        let in_memory = self.peek(key, self.env.now());
        if in_memory.is_some() || self.recovery().is_none() {
            return in_memory;
        }
        let on_disk = self.store.reads().on_disk(key).await.ok().flatten();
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
        if self.store.capacity().can_take(record, self.env.groups().policy(key.group)) {
            return Ok(record.clone());
        }
        match IncomingValue::copy(&self.env.budget, record, self.room_for(key)).await {
            Err(_) if self.store.capacity().may_leave_to_memory(record) => Ok(record.clone()),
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
        self.store.capacity().admit_write(key, record, groups.policy(key.group)).await
    }

    /// `time_left` is that of the load, which must not fail for this wait.
    pub(crate) async fn admit_load(&self, key: &Key<'_>, record: &Record, time_left: Duration) -> Option<UploadRoom> {
        if !self.has_lower_tiers() {
            return None;
        }
        let groups = self.env.groups_owned();
        timeout(LOAD_WAITS.min(time_left / 2), self.store.capacity().admit_load(record, groups.policy(key.group)))
            .await
            .ok()?
    }

    pub(crate) async fn make_room_on_disk(&self, record: &Record) {
        self.store.capacity().make_room_on_disk(record).await;
    }

    /// Fails if a value of this length is likely to be refused for lack of room.
    pub(crate) fn check_room(&self, key: &Key<'_>, length: u64) -> Result<(), Failure> {
        self.store.capacity().check_room(key, length, self.env.groups().policy(key.group), self.env.now())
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
        self.store.writes().put(key, entry, admission, reason, groups.policy(key.group), self.env.now())
    }

    /// A fill lease lives in memory alone. It is put as hot, so that it is not evicted.
    pub(crate) fn put_fill_lease(&self, shard: &ShardGuard<'_>, key: &Key<'_>, lease: Entry) -> Result<(), Full> {
        self.assert_guards(shard, key);
        self.store.writes().put_fill_lease(key, lease)
    }

    /// From every tier.
    pub(crate) fn remove(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        self.assert_guards(shard, key);
        self.store.writes().remove(key);
    }

    /// From memory and the disk. The bucket is left to the key's owner.
    pub(crate) fn remove_here(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        self.assert_guards(shard, key);
        self.store.writes().remove_here(key);
    }

    pub(crate) fn remove_from_memory(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        self.assert_guards(shard, key);
        self.store.writes().remove_from_memory(key);
    }

    /// A load has found nothing to keep, so what the key had is outdated.
    pub(crate) fn supersede(&self, shard: &ShardGuard<'_>, key: &Key<'_>) {
        self.assert_guards(shard, key);
        self.store.writes().supersede(key);
    }

    /// Notes an owner's change in the disk's journal, from which a member that is away learns of it.
    pub(crate) fn journal(&self, view: &View, change: Change) {
        self.recovery().inspect(|recovery| recovery.note_change(view.ring.membership().epoch, change));
    }

    // After a change: waiting for the lower tiers.

    /// What [`LocalStore::confirm`] is to wait for, after a write that began at this time. `None` if nothing.
    pub(crate) fn unconfirmed(&self, key: &Key<'_>, record: Option<&Record>, began: Moment) -> Option<Unconfirmed> {
        let is_for_lower_tiers = self.has_lower_tiers() && !key.group.is_non_evictable();
        is_for_lower_tiers.then(|| self.store.writes().unconfirmed(record, self.env.groups().policy(key.group), began))
    }

    /// Returns once no restart could bring back what the key had before the write.
    pub(crate) async fn confirm(&self, key: &Key<'_>, unconfirmed: Option<Unconfirmed>) -> Result<(), Failure> {
        match unconfirmed {
            Some(unconfirmed) => self.store.writes().confirm(key, unconfirmed).await,
            None => Ok(()),
        }
    }

    /// For entries from peers. If it fails, there is only one copy fewer.
    pub(crate) async fn flush_disk(&self, began: Moment) {
        self.store.writes().flush_disk(began).await;
    }

    // Purges.

    /// Hides the tag's entries in the bucket at once.
    pub(crate) fn purge_bucket(&self, tag_print: u64) -> Result<(), Failure> {
        self.store.purges().purge_bucket(tag_print)
    }

    /// Drops the tag's entries from before this version. After it, none is on its way from a lower tier to memory.
    pub(crate) async fn purge_disk(&self, slots: &SlotSet, tag_print: u64, before: u64) {
        if !self.has_lower_tiers() {
            return;
        }
        let mut slice = self.env.time_slices.take().await;
        for some in Vec::from_iter(slots.iter()).chunks(PURGE_AT_ONCE) {
            let some = some.iter().copied().collect();
            self.store.purges().purge_disk(&some, tag_print, before, || self.shards.barrier()).await;
            slice.renew_if_over().await;
        }
    }

    /// Returns once no restart could undo the purges so far.
    pub(crate) async fn confirm_purges(&self) -> Result<(), Failure> {
        self.store.purges().confirm().await
    }

    /// What the search finds in one part of memory. Parts are numbered from 0, and `None` is past the last.
    pub(crate) fn tagged_in_memory(&self, search: &TagSearch<'_>, part: usize) -> Option<Vec<Key<'static>>> {
        self.store.purges().tagged_in_memory(search, part)
    }

    /// `None` without a disk.
    pub(crate) fn count_on_disk(&self, is_wanted: impl Fn(GroupPrint) -> bool) -> Option<usize> {
        self.store.purges().count_on_disk(is_wanted)
    }

    pub(crate) async fn drop_from_disk(&self, slots: &SlotSet, is_unwanted: impl Fn(GroupPrint) -> bool) {
        self.store.purges().drop_from_disk(slots, is_unwanted).await;
    }

    // Whole slots.

    pub(crate) fn occupied_slots(&self) -> SlotSet {
        self.store.contents().occupied_slots()
    }

    pub(crate) fn clear_slot(&self, shard: &ShardGuard<'_>) {
        self.store.contents().clear_slot(shard.slot());
    }

    /// Memory drops the slot, and the disk keeps its entries as unverified.
    pub(crate) fn set_aside(&self, shard: &ShardGuard<'_>) {
        self.store.contents().set_aside(shard.slot());
    }

    /// Offers the slot's entries in memory to `take`, until that returns false.
    pub(crate) fn walk_memory(&self, slot: Slot, now: Moment, take: &mut dyn FnMut(Listed) -> bool) {
        self.store.contents().walk_memory(slot, now, take);
    }

    /// The slot's entries past `after`, in the order of their cursors.
    pub(crate) fn walk(&self, slot: Slot, after: Cursor) -> Vec<Held> {
        self.store.contents().walk(slot, after, &**self.env.groups(), self.env.now())
    }

    /// For a handoff. It goes on without an entry that cannot be read, or a disk that hangs would stop it for good.
    pub(crate) async fn entry_of(&self, held: Held) -> Option<Entry> {
        let read = self.store.contents().entry_of(held).await;
        read.inspect_err(|_| self.env.metrics.losses.count_entry(LeftBehind::Unreadable)).ok()?
    }

    /// The hashes and versions that the disk has in the slot, unverified ones too. `None` without a disk.
    pub(crate) fn versions_on_disk(&self, slot: Slot) -> Option<impl Iterator<Item = Cursor>> {
        self.store.contents().versions_on_disk(slot)
    }

    pub(crate) fn usage_of_memory(&self, group: GroupId, slots: &SlotSet) -> Usage {
        self.store.contents().usage_of_memory(group, slots, self.env.now())
    }

    /// What the group has in these slots, in memory or on the disk.
    pub(crate) async fn usage(&self, group: GroupId, slots: &SlotSet) -> Usage {
        let mut slice = self.env.time_slices.take().await;
        while self.store.upkeep().drop_expired(self.env.now()) {
            slice.renew_if_over().await;
        }
        self.store.contents().usage(group, self.env.groups().policy(group).print, slots, self.env.now())
    }

    // Unverified entries: those on the disk that may have changed while this node was away.

    /// Whether the ring has yet to be asked about them in this round.
    pub(crate) fn is_verifying(&self, view: &View) -> bool {
        self.recovery().is_some_and(|recovery| self.verified_in.load(SeqCst) != view.round && recovery.has_unverified())
    }

    pub(crate) fn note_verified(&self, view: &View) {
        self.verified_in.store(view.round, SeqCst);
    }

    /// So that a key whose entry is about to be verified is not taken to be absent.
    pub(crate) async fn await_verification(&self, view: &View, key: &Key<'_>, deadline: Moment) {
        if self.is_verifying(view) && self.recovery().is_some_and(|recovery| recovery.is_unverified(key.hash)) {
            let is_over = self.view.until(|now| now.round != view.round || !self.is_verifying(view));
            let _ = Box::pin(timeout(deadline.since(self.env.now()), is_over)).await;
        }
    }

    /// A holder has said that this version is the current one.
    pub(crate) fn verify_entry(&self, _shard: &ShardGuard<'_>, hash: u64, version: u64) {
        self.store.contents().verify_entry(hash, version);
    }

    pub(crate) fn verify_slot(&self, shard: &ShardGuard<'_>) {
        self.store.contents().verify_slot(shard.slot());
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
        env.set_groups(env.groups().changed_to(&Default::default(), &Default::default(), Default::default()));
        let entry = Entry { record: record(&key, "late"), version: 2, expires: Moment::NEVER };
        assert!(store.put(&shards.lock(node.slot(&key)), &key, &entry, Admission::Wanted, PutReason::Write).is_err());
        assert!(store.walk(node.slot(&key), Cursor::default()).is_empty());
    }
}
