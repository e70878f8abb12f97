//! What memory and the disk hold, a slot at a time. Whatever changes a slot needs its shard lock.

use super::tiers::Tiers;
use crate::clock::Moment;
use crate::entry::{Cursor, Entry, Heat, Listed, Usage};
use crate::failure::Failure;
use crate::key::GroupId;
use crate::lower::GroupPrint;
use crate::slots::{Slot, SlotSet};

/// An entry in memory or on the disk.
pub struct Held {
    pub cursor: Cursor,
    pub group: GroupId,
    pub heat: Heat,
    /// `None` if it is on the disk alone.
    entry: Option<Entry>,
}

/// The groups whose entries a walk is to find.
pub trait KnownGroups {
    fn is_declared(&self, group: GroupId) -> bool;

    fn with_print(&self, print: GroupPrint) -> Option<GroupId>;
}

pub struct Contents<'a> {
    pub(super) tiers: &'a Tiers,
}

impl Contents<'_> {
    pub fn occupied_slots(&self) -> SlotSet {
        // In this order, as an entry goes from the disk to memory and never the other way.
        let on_disk = self.tiers.disk.as_ref().map(|disk| disk.occupied_slots());
        self.tiers.memory.occupied_slots().union(&on_disk.unwrap_or_default())
    }

    pub fn clear_slot(&self, slot: Slot) {
        self.tiers.memory.clear_slot(slot);
        self.tiers.disk.iter().for_each(|disk| disk.clear_slot(slot));
    }

    /// Memory drops the slot, and the disk keeps its entries as unverified.
    pub fn set_aside(&self, slot: Slot) {
        self.tiers.memory.clear_slot(slot);
        self.tiers.disk.iter().for_each(|disk| disk.recovery().mark_unverified(slot));
    }

    /// A holder has said that this version is the current one.
    pub fn verify_entry(&self, hash: u64, version: u64) {
        self.tiers.disk.iter().for_each(|disk| disk.recovery().verify(hash, version));
    }

    pub fn verify_slot(&self, slot: Slot) {
        self.tiers.disk.iter().for_each(|disk| disk.recovery().verify_slot(slot));
    }

    /// Offers the slot's entries in memory to `take`, until that returns false.
    pub fn walk_memory(&self, slot: Slot, now: Moment, take: &mut dyn FnMut(Listed) -> bool) {
        self.tiers.memory.walk(slot, Cursor::default(), now, take);
    }

    /// The slot's entries past `after`, in the order of their cursors.
    pub fn walk(&self, slot: Slot, after: Cursor, groups: &impl KnownGroups, now: Moment) -> Vec<Held> {
        let mut held = Vec::new();
        self.tiers.memory.walk(slot, after, now, &mut |Listed { cursor, group, heat, entry }| {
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

    /// `None` if it has left the disk since the walk.
    pub async fn entry_of(&self, held: Held) -> Result<Option<Entry>, Failure> {
        match (held.entry, &self.tiers.disk) {
            (None, Some(disk)) => disk.entry_at(held.cursor.hash).await,
            (entry, _) => Ok(entry),
        }
    }

    /// What the group has in these slots, from running totals. Both tiers take the same writes and keep the newest, so
    /// the one with more keys has the other's too. Only a failing disk or a tier's own `ttl` makes this count too few.
    pub fn usage(&self, group: GroupId, print: GroupPrint, slots: &SlotSet, now: Moment) -> Usage {
        let in_memory = self.usage_of_memory(group, slots, now);
        let on_disk = self.tiers.disk.as_ref().map(|disk| disk.usage(print, slots));
        on_disk.filter(|on_disk| on_disk.keys > in_memory.keys).unwrap_or(in_memory)
    }

    pub fn usage_of_memory(&self, group: GroupId, slots: &SlotSet, now: Moment) -> Usage {
        self.tiers.memory.usage(group, slots, now)
    }

    /// The hashes and versions that the disk has in the slot, unverified ones too. `None` without a disk.
    pub fn versions_on_disk(&self, slot: Slot) -> Option<impl Iterator<Item = Cursor> + use<>> {
        let items = self.tiers.disk.as_ref()?.items(slot);
        Some(items.into_iter().map(|item| Cursor { version: item.version, hash: item.hash }))
    }
}
