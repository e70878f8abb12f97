//! One lock's worth of entries, indexed by key, by slot, by tag, by expiry and by place in the eviction queues.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::SHARDS;
use super::list::{Links, List, NIL, Thread};
use crate::host::Moment;
use crate::key::{GroupId, Key};
use crate::ring::Slot;
use crate::store::{Cursor, Entry, Heat, Usage};

/// The queue that eviction never looks at.
pub const PINNED: u8 = 2;
/// An item, and its shares of the hash table, the expiry index and the ghost table.
const BOOKKEEPING_BYTES: usize = size_of::<Item>() + 24;
const BYTES_A_TAG: usize = 16;
/// Copies stand beside their originals for a moment, uncounted, so they keep within the ledger's margin.
const MOST_RELOCATED_BYTES: usize = 1 << 20;
/// The expiry index keeps tenths of a second, so that an element is eight bytes.
const EXPIRY_STEP_MICROS: u64 = 100_000;

#[derive(Clone)]
pub struct Item {
    pub entry: Entry,
    pub hash: u64,
    pub links: [Links; 2],
    /// When it joined its queue, in a count that all shards share.
    pub stamp: u32,
    pub group: GroupId,
    pub queue: u8,
    /// 0 until it is read, and then one more than the passes of the eviction hand that it would survive.
    pub heat: Heat,
}

impl Item {
    pub fn new(key: &Key<'_>, entry: Entry, heat: Heat) -> Self {
        Self {
            entry,
            hash: key.hash,
            links: [Links { older: NIL, newer: NIL }; 2],
            stamp: 0,
            group: key.group,
            queue: 0,
            heat,
        }
    }

    pub fn footprint(&self) -> usize {
        self.entry.record.footprint() + BOOKKEEPING_BYTES + BYTES_A_TAG * self.entry.record.tags().count()
    }

    pub fn key(&self) -> Key<'_> {
        Key { hash: self.hash, group: self.group, bytes: self.entry.record.key().into() }
    }

    pub fn cursor(&self) -> Cursor {
        Cursor { version: self.entry.version, hash: self.hash }
    }
}

fn expiry_step(moment: Moment) -> u32 {
    (moment.0 / EXPIRY_STEP_MICROS).try_into().unwrap_or(u32::MAX)
}

pub struct Shard {
    pub items: Vec<Item>,
    vacant: Vec<u32>,
    by_key: HashTable<u32>,
    /// Callers can compute key hashes, but not where they fall in this table.
    table_seed: u64,
    by_expiry: BTreeSet<(u32, u32)>,
    /// The steps of those that go before they expire.
    leaving_early: BTreeMap<u32, u32>,
    by_tag: BTreeSet<(u32, u32)>,
    slot_count: usize,
    by_slot: Vec<List>,
    /// The policy's two, and [`PINNED`].
    pub queues: [List; 3],
    pub queue_bytes: [usize; 3],
    /// Which slots `usage` covers. It is brought up to date when asked for, by a walk of those that changed.
    counted: Vec<bool>,
    usage: Vec<Usage>,
    /// Fingerprints of recently evicted keys, each in a place that a later one may take.
    ghosts: Vec<u32>,
}

fn spread(hash: u64, seed: u64) -> u64 {
    let product = u128::from(hash ^ seed) * 0x9E37_79B9_7F4A_7C15;
    (product >> 64) as u64 ^ product as u64
}

impl Shard {
    pub fn new(slot_count: usize, table_seed: u64) -> Self {
        let slots_here = slot_count.div_ceil(SHARDS);
        Self {
            items: Vec::new(),
            vacant: Vec::new(),
            by_key: HashTable::new(),
            table_seed,
            by_expiry: BTreeSet::new(),
            leaving_early: BTreeMap::new(),
            by_tag: BTreeSet::new(),
            slot_count,
            by_slot: vec![List::EMPTY; slots_here],
            queues: [List::EMPTY; 3],
            queue_bytes: [0; 3],
            counted: vec![true; slots_here],
            usage: Vec::new(),
            ghosts: Vec::new(),
        }
    }

    fn place_of(&self, hash: u64) -> usize {
        Slot::of(hash, self.slot_count).index() / SHARDS
    }

    pub fn find(&self, key: &Key<'_>) -> Option<u32> {
        let is_key = |index: &u32| {
            let item = &self.items[*index as usize];
            item.hash == key.hash && item.group == key.group && item.entry.record.key() == &*key.bytes
        };
        self.by_key.find(spread(key.hash, self.table_seed), is_key).copied()
    }

    /// Adds an item whose key is not here, at the end of the queue that it names.
    pub fn insert(&mut self, item: Item) {
        let (hash, expires, queue, place) =
            (item.hash, item.entry.expires, usize::from(item.queue), self.place_of(item.hash));
        self.queue_bytes[queue] += item.footprint();
        if self.counted[place] {
            count(&mut self.usage, &item, true);
        }
        let index = self.vacant.pop().unwrap_or(self.items.len() as u32);
        for tag in item.entry.record.tags() {
            self.by_tag.insert((self.tag_hash(item.group, tag), index));
        }
        match self.items.get_mut(index as usize) {
            Some(vacancy) => *vacancy = item,
            None => self.items.push(item),
        }
        let (items, seed) = (&self.items, self.table_seed);
        self.by_key.insert_unique(spread(hash, seed), index, |index| spread(items[*index as usize].hash, seed));
        if expires != Moment::NEVER {
            self.by_expiry.insert((expiry_step(expires), index));
        }
        self.by_slot[place].push(&mut self.items, Thread::Slot, index);
        self.queues[queue].push(&mut self.items, Thread::Queue, index);
    }

    pub fn take(&mut self, index: u32) -> Item {
        let record = std::mem::take(&mut self.items[index as usize].entry.record);
        let mut item = self.items[index as usize].clone();
        item.entry.record = record;
        let (queue, place) = (usize::from(item.queue), self.place_of(item.hash));
        self.queue_bytes[queue] -= item.footprint();
        if self.counted[place] {
            count(&mut self.usage, &item, false);
        }
        if let Ok(found) = self.by_key.find_entry(spread(item.hash, self.table_seed), |other| *other == index) {
            found.remove();
        }
        if let Some(step) = self.leaving_early.remove(&index) {
            self.by_expiry.remove(&(step, index));
        } else if item.entry.expires != Moment::NEVER {
            self.by_expiry.remove(&(expiry_step(item.entry.expires), index));
        }
        for tag in item.entry.record.tags() {
            self.by_tag.remove(&(self.tag_hash(item.group, tag), index));
        }
        self.by_slot[place].unlink(&mut self.items, Thread::Slot, index);
        self.queues[queue].unlink(&mut self.items, Thread::Queue, index);
        self.vacant.push(index);
        item
    }

    pub fn keep_until(&mut self, index: u32, until: Moment) {
        let known = self.leaving_early.insert(index, expiry_step(until));
        self.by_expiry.remove(&(known.unwrap_or(expiry_step(self.items[index as usize].entry.expires)), index));
        self.by_expiry.insert((expiry_step(until), index));
    }

    pub fn is_hot(&self, hash: u64) -> bool {
        let is_it = |index: &u32| self.items[*index as usize].hash == hash;
        self.by_key
            .find(spread(hash, self.table_seed), is_it)
            .is_some_and(|index| !self.items[*index as usize].heat.is_cold())
    }

    pub fn requeue(&mut self, index: u32, queue: u8, stamp: u32) {
        let item = &mut self.items[index as usize];
        let (from, to, footprint) = (usize::from(item.queue), usize::from(queue), item.footprint());
        (item.queue, item.stamp) = (queue, stamp);
        self.queue_bytes[from] -= footprint;
        self.queue_bytes[to] += footprint;
        self.queues[from].unlink(&mut self.items, Thread::Queue, index);
        self.queues[to].push(&mut self.items, Thread::Queue, index);
    }

    pub fn in_slot(&self, slot: Slot) -> impl Iterator<Item = &Item> {
        self.by_slot[slot.index() / SHARDS].iter(&self.items, Thread::Slot)
    }

    fn tag_hash(&self, group: GroupId, tag: &[u8]) -> u32 {
        xxh3_64_with_seed(tag, self.table_seed ^ u64::from(group.0)) as u32
    }

    pub fn tagged(&self, group: GroupId, tag: &[u8]) -> impl Iterator<Item = &Item> {
        let hash = self.tag_hash(group, tag);
        let items = self.by_tag.range((hash, 0)..=(hash, u32::MAX)).map(|(_, index)| &self.items[*index as usize]);
        items.filter(move |item| item.group == group && item.entry.record.has_tag(tag))
    }

    pub fn first_in_slot(&self, slot: Slot) -> Option<u32> {
        Some(self.by_slot[slot.index() / SHARDS].oldest).filter(|index| *index != NIL)
    }

    /// An item whose whole step of the index has passed.
    pub fn first_expired(&self, now: Moment) -> Option<u32> {
        self.by_expiry.first().filter(|(step, _)| *step < expiry_step(now)).map(|(_, index)| *index)
    }

    pub fn count_slot(&mut self, slot: Slot, wanted: bool) {
        let place = slot.index() / SHARDS;
        if std::mem::replace(&mut self.counted[place], wanted) != wanted {
            for item in self.by_slot[place].iter(&self.items, Thread::Slot) {
                count(&mut self.usage, item, wanted);
            }
        }
    }

    pub fn usage(&self, group: GroupId) -> Usage {
        self.usage.get(usize::from(group.0)).copied().unwrap_or_default()
    }

    fn ghost(&mut self, hash: u64) -> (Option<&mut u32>, u32) {
        let (spread, places) = (spread(hash, self.table_seed), self.ghosts.len().max(1));
        (self.ghosts.get_mut(spread as usize % places), (spread >> 32) as u32 | 1)
    }

    pub fn remember_evicted(&mut self, hash: u64) {
        let wanted = self.by_key.len().max(4);
        if self.ghosts.len() < wanted * 2 / 3 {
            self.ghosts = vec![0; wanted];
        }
        if let (Some(place), fingerprint) = self.ghost(hash) {
            *place = fingerprint;
        }
    }

    pub fn was_evicted_lately(&mut self, hash: u64) -> bool {
        let (place, fingerprint) = self.ghost(hash);
        place.filter(|place| **place == fingerprint).map(std::mem::take).is_some()
    }

    /// Gives back the slab and tables of many small entries once they have gone.
    pub fn shrink_if_sparse(&mut self) {
        if self.vacant.len() <= self.by_key.len().max(32) {
            return;
        }
        let mut dense = Self::new(self.slot_count, self.table_seed);
        dense.items.reserve_exact(self.by_key.len());
        for queue in self.queues {
            queue.iter(&self.items, Thread::Queue).for_each(|item| dense.insert(item.clone()));
        }
        for (index, step) in &self.leaving_early {
            let key = self.items[*index as usize].key();
            dense.find(&key).inspect(|index| dense.keep_until(*index, Moment(u64::from(*step) * EXPIRY_STEP_MICROS)));
        }
        *self = dense;
        // Each survivor would otherwise keep the pages of its evicted neighbours resident. The old places are freed
        // last, or the next survivor would take one.
        let (mut old, mut bytes) = (Vec::new(), 0);
        for record in self.items.iter_mut().map(|item| &mut item.entry.record) {
            if bytes < MOST_RELOCATED_BYTES {
                old.extend(record.relocate().inspect(|_| bytes += record.footprint()));
            }
        }
    }
}

fn count(usage: &mut Vec<Usage>, item: &Item, add: bool) {
    if item.entry.record.is_marker() {
        return;
    }
    let group = usize::from(item.group.0);
    if usage.len() <= group {
        usage.resize(group + 1, Usage::default());
    }
    let (usage, record) = (&mut usage[group], &item.entry.record);
    let bytes = (record.key().len() + record.value().len()) as u64;
    *usage = match add {
        true => Usage { keys: usage.keys + 1, bytes: usage.bytes + bytes },
        false => Usage { keys: usage.keys - 1, bytes: usage.bytes - bytes },
    };
}
