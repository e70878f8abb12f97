//! Where each entry is on the disk, by slot and hash. Keys themselves are not in memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::frame::{Place, Summary};
use super::value_file::ValueFile;
use crate::clock::shifted;
use crate::entry::Usage;
use crate::lower::GroupPrint;
use crate::record::StreamedValue;
use crate::slots::{Slot, SlotSet};

/// With the spare room of their vectors.
const BYTES_AN_ITEM: usize = size_of::<Item>() / 8 * 9;
const BYTES_A_TAG: usize = 18;
const BYTES_A_FILE: usize = 128;

#[derive(Clone, Copy)]
pub(crate) struct Item {
    pub hash: u64,
    pub version: u64,
    /// In Unix microseconds, by the steady clock.
    pub until: u64,
    /// An earlier process wrote it, so only the wall clock can say when it ends.
    pub is_inherited: bool,
    pub place: Place,
    pub group: GroupPrint,
    pub bytes: u32,
    pub is_proxied: bool,
    /// It may have been replaced while this node was away, so it is as good as absent until that is known.
    pub is_unverified: bool,
    pub was_read: bool,
}

#[derive(Default)]
struct Slab {
    /// By hash.
    items: Vec<Item>,
    /// A hash and a tag, by hash.
    tags: Vec<(u64, u64)>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    verified: u32,
    unverified: u32,
}

pub(super) struct Index {
    slabs: Vec<Slab>,
    tallies: Vec<Tally>,
    /// For each slot, no later than its first entry is to leave.
    earliest: Vec<u64>,
    files: BTreeMap<u64, Arc<ValueFile>>,
    /// Which slots `usage` covers. It is brought up to date when asked for, by a walk of those that changed.
    counted: Vec<bool>,
    /// Of the verified entries.
    usage: BTreeMap<GroupPrint, Usage>,
    pub count: usize,
    pub unverified: usize,
    tag_count: usize,
    /// What the entries' frames take, and their files.
    pub frame_bytes: u64,
    pub file_bytes: u64,
}

/// A vector that doubled would waste up to half of the memory that the index may take.
fn insert<T>(vector: &mut Vec<T>, at: usize, element: T) {
    if vector.len() == vector.capacity() {
        vector.reserve_exact(vector.len() / 4 + 1);
    }
    vector.insert(at, element);
}

fn shrink<T>(vector: &mut Vec<T>) {
    if vector.capacity() > vector.len() + vector.len() / 2 {
        vector.shrink_to_fit();
    }
}

impl Slab {
    fn find(&self, hash: u64) -> Result<usize, usize> {
        self.items.binary_search_by_key(&hash, |item| item.hash)
    }

    fn tags_of(&self, hash: u64) -> Range<usize> {
        self.tags.partition_point(|tag| tag.0 < hash)..self.tags.partition_point(|tag| tag.0 <= hash)
    }
}

impl Index {
    pub(super) fn new(slot_count: usize) -> Self {
        Self {
            slabs: (0..slot_count).map(|_| Slab::default()).collect(),
            tallies: vec![Tally::default(); slot_count],
            earliest: vec![u64::MAX; slot_count],
            files: BTreeMap::new(),
            counted: vec![true; slot_count],
            usage: BTreeMap::new(),
            count: 0,
            unverified: 0,
            tag_count: 0,
            frame_bytes: 0,
            file_bytes: 0,
        }
    }

    pub(super) fn slot_count(&self) -> usize {
        self.slabs.len()
    }

    pub(super) fn memory(&self) -> usize {
        self.count * BYTES_AN_ITEM + self.tag_count * BYTES_A_TAG + self.files.len() * BYTES_A_FILE
    }

    fn slab_of(&self, hash: u64) -> usize {
        Slot::of(hash, self.slabs.len()).index()
    }

    pub(super) fn get(&self, hash: u64) -> Option<&Item> {
        let slab = &self.slabs[self.slab_of(hash)];
        slab.find(hash).ok().map(|at| &slab.items[at])
    }

    pub(super) fn file_of(&self, hash: u64) -> Option<&Arc<ValueFile>> {
        self.files.get(&hash)
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &Arc<ValueFile>> {
        self.files.values()
    }

    pub(super) fn items(&self, slot: Slot) -> &[Item] {
        self.slabs.get(slot.index()).map_or(&[], |slab| &slab.items)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Item> {
        self.slabs.iter().flat_map(|slab| &slab.items)
    }

    pub(super) fn tagged(&self, slot: Slot, is_wanted: impl Fn(u64) -> bool) -> impl Iterator<Item = &Item> {
        let tags = self.slabs.get(slot.index()).into_iter().flat_map(|slab| &slab.tags);
        tags.filter(move |(_, tag)| is_wanted(*tag)).filter_map(|(hash, _)| self.get(*hash))
    }

    pub(super) fn summary(&self, item: &Item) -> Summary {
        let Item { hash, group, version, until, bytes, is_proxied, .. } = *item;
        let slab = &self.slabs[self.slab_of(hash)];
        let tags = slab.tags[slab.tags_of(hash)].iter().map(|(_, tag)| *tag).collect();
        let until = (until != u64::MAX).then_some(until);
        let file = self.file_of(hash).map(|file| file.name());
        Summary { hash, group, version, until, bytes, is_proxied, tags, file }
    }

    /// Of its key and value.
    pub(super) fn bytes_of(&self, item: &Item) -> u64 {
        u64::from(item.bytes) + self.file_of(item.hash).map_or(0, |file| file.length())
    }

    /// Of the group's verified entries in these slots.
    pub(super) fn usage(&mut self, group: GroupPrint, slots: &SlotSet) -> Usage {
        for slot in Slot::all(self.slot_count()) {
            self.count_slot(slot.index(), slots.contains(slot));
        }
        self.usage.get(&group).copied().unwrap_or_default()
    }

    fn count_slot(&mut self, slot: usize, is_counted: bool) {
        if std::mem::replace(&mut self.counted[slot], is_counted) != is_counted {
            for at in 0..self.slabs[slot].items.len() {
                let item = self.slabs[slot].items[at];
                self.count_usage(&item, if is_counted { 1 } else { -1 });
            }
        }
    }

    fn count_usage(&mut self, item: &Item, step: i64) {
        if !item.is_unverified {
            let bytes = self.bytes_of(item) as i64;
            let usage = self.usage.entry(item.group).or_default();
            usage.keys = usage.keys.wrapping_add_signed(step);
            usage.bytes = usage.bytes.wrapping_add_signed(step * bytes);
        }
    }

    /// `step` is 1 for an item that comes, and -1 for one that goes. Its file, if it has one, must be in `files`.
    fn tally(&mut self, item: &Item, step: isize) {
        let slot = self.slab_of(item.hash);
        if self.counted[slot] {
            self.count_usage(item, step as i64);
        }
        let tally = &mut self.tallies[slot];
        let count = if item.is_unverified { &mut tally.unverified } else { &mut tally.verified };
        *count = count.wrapping_add_signed(step as i32);
        self.count = self.count.wrapping_add_signed(step);
        self.unverified = self.unverified.wrapping_add_signed(step * isize::from(item.is_unverified));
        self.frame_bytes = self.frame_bytes.wrapping_add_signed(step as i64 * i64::from(item.place.length));
    }

    /// Says whether it took another's place.
    pub(super) fn insert(
        &mut self,
        summary: &Summary,
        place: Place,
        file: Option<Arc<ValueFile>>,
        is_unverified: bool,
    ) -> bool {
        let Summary { hash, group, version, until, bytes, is_proxied, .. } = *summary;
        let until = until.unwrap_or(u64::MAX);
        let item = Item {
            hash,
            version,
            until,
            place,
            group,
            bytes,
            is_proxied,
            is_unverified,
            is_inherited: is_unverified,
            was_read: false,
        };
        let slot = self.slab_of(hash);
        let found = self.slabs[slot].find(hash);
        match found {
            Ok(at) => {
                let old = std::mem::replace(&mut self.slabs[slot].items[at], item);
                self.forget(&old);
            }
            Err(at) => insert(&mut self.slabs[slot].items, at, item),
        }
        self.earliest[slot] = self.earliest[slot].min(until);
        for tag in &summary.tags {
            let at = self.slabs[slot].tags_of(hash).end;
            insert(&mut self.slabs[slot].tags, at, (hash, *tag));
        }
        self.tag_count += summary.tags.len();
        if let Some(file) = file {
            self.file_bytes += file.stored_length();
            self.files.insert(hash, file);
        }
        self.tally(&item, 1);
        found.is_ok()
    }

    /// Forgets all that goes with an item that has left its slab.
    fn forget(&mut self, item: &Item) {
        self.tally(item, -1);
        let slot = self.slab_of(item.hash);
        let tags = self.slabs[slot].tags_of(item.hash);
        self.tag_count -= self.slabs[slot].tags.drain(tags).count();
        self.file_bytes -= self.files.remove(&item.hash).map_or(0, |file| file.stored_length());
    }

    pub(super) fn remove(&mut self, hash: u64) {
        let slot = self.slab_of(hash);
        if let Ok(at) = self.slabs[slot].find(hash) {
            let item = self.slabs[slot].items.remove(at);
            self.forget(&item);
            self.shrink(slot);
        }
    }

    fn shrink(&mut self, slot: usize) {
        shrink(&mut self.slabs[slot].items);
        shrink(&mut self.slabs[slot].tags);
    }

    pub(super) fn remove_where(&mut self, slots: impl IntoIterator<Item = Slot>, is_unwanted: impl Fn(&Item) -> bool) {
        for slot in slots.into_iter().map(Slot::index) {
            let Some(slab) = self.slabs.get_mut(slot) else { continue };
            let removed: Vec<_> = slab.items.extract_if(.., |item| is_unwanted(item)).collect();
            removed.iter().rev().for_each(|item| self.forget(item));
            self.shrink(slot);
        }
    }

    /// `change` leaves the hash alone.
    pub(super) fn change(&mut self, hash: u64, change: impl FnOnce(&mut Item)) {
        let slot = self.slab_of(hash);
        if let Ok(at) = self.slabs[slot].find(hash) {
            let mut item = self.slabs[slot].items[at];
            self.tally(&item, -1);
            change(&mut item);
            self.tally(&item, 1);
            self.slabs[slot].items[at] = item;
        }
    }

    pub(super) fn set_unverified(&mut self, slot: Slot, is_unverified: bool) {
        let Some(is_counted) = self.counted.get(slot.index()).copied() else { return };
        self.count_slot(slot.index(), false);
        self.slabs[slot.index()].items.iter_mut().for_each(|item| item.is_unverified = is_unverified);
        self.count_slot(slot.index(), is_counted);
        let count = self.items(slot).len() as u32;
        let tally = &mut self.tallies[slot.index()];
        self.unverified -= tally.unverified as usize;
        *tally = if is_unverified {
            Tally { verified: 0, unverified: count }
        } else {
            Tally { verified: count, unverified: 0 }
        };
        self.unverified += tally.unverified as usize;
    }

    pub(super) fn verified_slots(&self) -> SlotSet {
        self.slots_where(|tally| tally.verified > 0)
    }

    pub(super) fn unverified_slots(&self) -> SlotSet {
        self.slots_where(|tally| tally.unverified > 0)
    }

    fn slots_where(&self, has_any: impl Fn(&Tally) -> bool) -> SlotSet {
        Slot::all(self.slot_count()).zip(&self.tallies).filter(|(_, tally)| has_any(tally)).map(|it| it.0).collect()
    }

    pub(super) fn shift_inherited(&mut self, step: i64) {
        for (slab, earliest) in self.slabs.iter_mut().zip(&mut self.earliest) {
            for item in slab.items.iter_mut().filter(|item| item.is_inherited) {
                item.until = shifted(item.until, step);
                *earliest = item.until.min(*earliest);
            }
        }
    }

    /// Drops some of what is due. Returns how many slots had any.
    pub(super) fn expire(&mut self, now: u64, most_slots: usize) -> usize {
        let slots = Slot::all(self.slabs.len()).zip(&self.earliest).filter(|(_, earliest)| **earliest <= now);
        let due: Vec<_> = slots.map(|(slot, _)| slot).take(most_slots).collect();
        for slot in &due {
            self.remove_where([*slot], |item| item.until <= now);
            self.earliest[slot.index()] = self.items(*slot).iter().map(|item| item.until).min().unwrap_or(u64::MAX);
        }
        due.len()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Weak;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::disk::frame::Position;

    #[test]
    fn the_running_totals_are_what_a_walk_finds() {
        const SLOTS: usize = 8;
        let mut random = StdRng::seed_from_u64(1);
        let mut index = Index::new(SLOTS);
        for version in 0..5000 {
            let hash = random.random_range(0..60);
            let slot = Slot::of(hash, SLOTS);
            match random.random_range(0..10) {
                0 => index.remove(hash),
                1 => index.set_unverified(slot, random.random()),
                2 => index.change(hash, |item| item.is_unverified = false),
                3 => index.remove_where([slot], |item| item.group == 0),
                _ => {
                    let file = random.random_bool(0.2).then_some((version, random.random_range(1..9000)));
                    let group = random.random_range(0..2);
                    let bytes = random.random_range(1..99);
                    let summary =
                        Summary { hash, group, version, until: None, bytes, is_proxied: false, tags: vec![], file };
                    let place = Place { start: Position::default(), length: 1 };
                    index.insert(&summary, place, file.map(|it| ValueFile::new(Weak::new(), it)), random.random());
                }
            }
            let slots: SlotSet = Slot::all(SLOTS).filter(|_| random.random_bool(0.8)).collect();
            let mut walked = Usage::default();
            for item in slots.iter().flat_map(|slot| index.items(slot)).filter(|it| it.group == 1 && !it.is_unverified)
            {
                walked += Usage { keys: 1, bytes: index.bytes_of(item) };
            }
            assert_eq!(index.usage(1, &slots), walked);
        }
    }
}
