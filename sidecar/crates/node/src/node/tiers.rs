//! The node's use of its tiers together, and what it tells the lower ones of the ring.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::TierName;
use peerfill_store::bucket::{AloneValue, Standing, UploadRoom};
use peerfill_store::clock::Moment;
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{
    Admission, Cursor, Entry, Heat, IncomingValue, LowerReads, LowerTier, PendingRead, PutReason, Record, Room, Usage,
    Written,
};
use tokio::time::timeout;

use super::Node;
use crate::metrics::losses::LeftBehind;
use crate::peer::Stores;
use crate::ring::{Ownership, View};

/// Large values that are copied up from the bucket at once. Others are only read from there.
const MOST_FILLING: usize = 4;
/// The longest that a load's callers wait for lower tiers that are slower than the origin.
const LOAD_WAITS: Duration = Duration::from_secs(5);
/// Slots counted between two turns for other tasks.
const COUNT_AT_ONCE: usize = 64;

/// An entry in memory or on the disk.
pub(super) struct Held {
    pub cursor: Cursor,
    pub group: GroupId,
    pub heat: Heat,
    /// `None` if it is on the disk alone.
    entry: Option<Entry>,
}

impl Node {
    pub(super) fn start_tiers(self: &Arc<Self>) {
        if let Some(disk) = &self.tiers.disk {
            disk.start(&*self.tasks, self.tiers.memory.clone());
            self.saw_version(disk.latest_version());
            self.spawn(Self::keep_reviving);
        }
        self.tiers.bucket.iter().for_each(|bucket| bucket.start(&*self.tasks));
    }

    /// While the node still has its lease.
    pub async fn flush_bucket(&self) {
        if let Some(bucket) = &self.tiers.bucket {
            bucket.flush().await;
        }
    }

    /// After the last write.
    pub async fn close_disk(&self) {
        if let Some(disk) = &self.tiers.disk {
            disk.close().await;
        }
    }

    pub(super) fn stores(&self) -> Stores {
        let (disk, bucket) = (self.tiers.disk.as_ref(), self.tiers.bucket.as_ref());
        Stores { disk: disk.map_or(0, |disk| disk.id()), bucket: bucket.map_or(0, |bucket| bucket.print()) }
    }

    pub(super) fn note_stores(self: &Arc<Self>, view: &View, peer: &str, stores: Option<Stores>) {
        let stores = stores.unwrap_or_default();
        self.tiers.disk.iter().for_each(|disk| disk.witness(view.ring.membership().epoch, peer, stores.disk));
        let Some(bucket) = self.tiers.bucket.as_ref().filter(|_| view.peers.contains_key(peer)) else { return };
        if stores.bucket == bucket.print() {
            self.peers_apart.lock().remove(peer);
        } else if self.peers_apart.lock().insert(peer.to_owned()) {
            tracing::warn!(
                peer,
                "a peer has another object store or none, so this one is emptied and unused until it has gone"
            );
            bucket.distrust();
            self.update(|_, _| {});
        }
    }

    pub(super) fn tell_bucket(&self, ownership: &Ownership, has_reset: bool) {
        let (Some(bucket), view) = (&self.tiers.bucket, ownership.view()) else { return };
        let mut apart = self.peers_apart.lock();
        apart.retain(|name| view.peers.contains_key(name));
        if has_reset {
            bucket.disown();
        }
        bucket.stand(Standing {
            round: view.round,
            cluster: view.ring.membership().cluster.clone(),
            claimed: view.claimed.clone(),
            quorum_lease_until: ownership.quorum_lease_until(),
            is_apart: !apart.is_empty(),
        });
    }

    pub fn limits(&self, group: GroupId) -> Room {
        self.tiers.limits(self.groups().policy(group), &self.settings)
    }

    pub(super) fn room_for(&self, key: &Key<'_>) -> Room {
        self.tiers.room_for(key, self.groups().policy(key.group), &self.settings)
    }

    pub(super) fn put(
        &self,
        key: &Key<'_>,
        entry: &Entry,
        admission: Admission,
        put_reason: PutReason,
    ) -> Result<(), Failure> {
        let groups = self.groups();
        groups.check_declared(key.group)?;
        self.tiers.put(key, entry, admission, put_reason, groups.policy(key.group), self.clock.now())
    }

    /// For the key's owner, under its gate.
    pub(super) fn find_below(
        &self,
        key: &Key<'_>,
        below: &LowerReads,
        now: Moment,
    ) -> Result<Option<Entry>, PendingRead> {
        let found = self.tiers.find_below(key, self.groups().policy(key.group), below, now)?;
        Ok(found.inspect(|entry| self.saw_version(entry.version)))
    }

    pub(super) async fn read_below(self: &Arc<Self>, key: &Key<'static>, unread: PendingRead, below: &mut LowerReads) {
        self.tiers.read_below(key, unread, below).await;
        let Some(entry) = below.seen_in(unread).filter(|entry| entry.record.streamed_as::<AloneValue>().is_some())
        else {
            return;
        };
        let groups = self.groups();
        let has_a_place_above = !self.tiers.can_take(&entry.record, groups.policy(key.group))
            || groups.get(key.group).tier(TierName::Memory).is_some()
                && entry.record.length() <= self.limits(key.group).in_memory as u64;
        let mut filling = self.filling.lock();
        if has_a_place_above && filling.len() < MOST_FILLING && filling.insert(key.hash) {
            let (key, entry) = (key.clone(), entry.clone());
            self.spawn(|node| async move {
                node.fill_from_bucket(&key, entry).await;
                node.filling.lock().remove(&key.hash);
            });
        }
    }

    /// It goes at its own pace beside the callers, with whom it shares the bucket's blocks.
    async fn fill_from_bucket(&self, key: &Key<'_>, entry: Entry) -> Option<()> {
        let (bucket, room) = (self.tiers.bucket.as_ref()?, self.room_for(key));
        let record = IncomingValue::copy(&self.budget, &entry.record, room).await.ok()?;
        self.make_room_on_disk(&record).await;
        // The key may have been written while that was made.
        let sighting = bucket.get(key).await.ok()?;
        let (slot, _gate, now) = (self.slot_of(key), self.gates.lock(self.slot_of(key)), self.clock.now());
        let is_current = bucket.is_current(key, &sighting) && sighting.entry?.version == entry.version;
        (is_current && self.view.load().claimed.contains(slot) && self.tiers.version(key, now).is_none())
            .then(|| self.tiers.fill_from_bucket(key, &Entry { record, ..entry }, self.groups().policy(key.group), now))
    }

    /// Whatever the key has on the disk when the read ends, which is not put in memory.
    pub(super) async fn read_disk(&self, key: &Key<'_>) -> Result<Option<Entry>, Failure> {
        let is_wanted = |_: &_| self.tiers.memory.peek(key, self.clock.now()).is_none();
        let Some(disk) = self.tiers.disk.as_ref().filter(is_wanted) else { return Ok(None) };
        let sighting = disk.get(key).await?;
        Ok(disk.is_current(key, &sighting).then_some(sighting.entry).flatten())
    }

    /// What this node itself has of the key.
    pub(super) async fn held(&self, key: &Key<'_>) -> Option<Entry> {
        let on_disk = self.read_disk(key).await.ok().flatten();
        self.tiers.memory.peek(key, self.clock.now()).or(on_disk)
    }

    pub(super) async fn make_room_on_disk(&self, record: &Record) {
        if let Some(disk) = &self.tiers.disk {
            disk.make_room(record.value().len()).await;
        }
    }

    /// `time_left` is that of the load, which must not fail for this wait.
    pub(super) async fn make_room_for_load(
        &self,
        key: &Key<'_>,
        record: &Record,
        time_left: Duration,
    ) -> Option<UploadRoom> {
        if !self.tiers.has_lower() {
            return None;
        }
        let groups = self.groups.load_full();
        timeout(LOAD_WAITS.min(time_left / 2), self.tiers.admit_load(record, groups.policy(key.group))).await.ok()?
    }

    /// A copy that does not last is only a copy the fewer.
    pub(super) async fn flush_disk(&self, began: Moment) {
        if let Some(disk) = &self.tiers.disk {
            let _ = disk.flush(Written { began, is_kept: true }).await;
        }
    }

    pub(super) fn occupied_slots(&self) -> SlotSet {
        // In this order, as an entry goes from the disk to memory and never the other way.
        let on_disk = self.tiers.disk.as_ref().map(|disk| disk.occupied_slots());
        self.tiers.memory.occupied_slots().union(&on_disk.unwrap_or_default())
    }

    pub(super) fn clear_slot(&self, slot: Slot) {
        self.tiers.memory.clear_slot(slot);
        self.tiers.disk.iter().for_each(|disk| disk.clear_slot(slot));
    }

    /// The disk keeps what it has of the slot, dormant.
    pub(super) fn set_aside(&self, slot: Slot) {
        self.tiers.memory.clear_slot(slot);
        self.tiers.disk.iter().for_each(|disk| disk.mark_unverified(slot));
    }

    /// The slot's entries past `after`, in the order of their cursors.
    pub(super) fn walk(&self, slot: Slot, after: Cursor) -> Vec<Held> {
        let (mut held, groups) = (Vec::new(), self.groups());
        self.tiers.memory.walk(slot, after, self.clock.now(), &mut |in_ring| {
            let (cursor, group, heat, entry) = (in_ring.cursor, in_ring.group, in_ring.heat, Some(in_ring.entry));
            held.extend(groups.is_declared(group).then_some(Held { cursor, group, heat, entry }));
            true
        });
        for item in self.tiers.disk.iter().flat_map(|disk| disk.items(slot)).filter(|item| !item.is_unverified) {
            let cursor = Cursor { version: item.version, hash: item.hash };
            let group = groups.with_print(item.group).filter(|_| cursor > after);
            held.extend(group.map(|group| Held { cursor, group, heat: Heat::default(), entry: None }));
        }
        // It is stable, so of an entry in both tiers, memory's stays.
        held.sort_by_key(|held| held.cursor);
        held.dedup_by_key(|held| held.cursor);
        held
    }

    /// For a transfer. It goes on without an entry that cannot be read, or a disk that hangs would stop it for good.
    pub(super) async fn entry_of(&self, held: Held) -> Option<Entry> {
        match held.entry {
            Some(entry) => Some(entry),
            None => {
                let read = self.tiers.disk.as_ref()?.entry_at(held.cursor.hash).await;
                read.inspect_err(|_| self.metrics.losses.count_entry(LeftBehind::Unreadable)).ok()??.1
            }
        }
    }

    /// What the group has in these slots, in memory or on the disk.
    pub(super) async fn usage(&self, group: GroupId, slots: &SlotSet) -> Usage {
        let Some(disk) = &self.tiers.disk else { return self.tiers.memory.usage(group, slots, self.clock.now()) };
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
                tokio::task::yield_now().await;
            }
        }
        usage
    }
}
