//! One lock's worth of entries, indexed by slot and key, by tag, by expiry and by place in the eviction queues.

use std::collections::{BTreeMap, BTreeSet};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::item::{Item, Row, footprint};
use super::list::List;
use super::slabs::Slabs;
use super::table::{SHARDS, Table, number_of, spread};
use crate::clock::Moment;
use crate::entry::{Entry, Usage};
use crate::key::{GroupId, Key};
use crate::record::Record;
use crate::slots::Slot;

/// The queue that eviction never looks at.
pub(super) const NON_EVICTABLE: u8 = 2;
/// A row's queue once its item has gone.
const VACANT: u8 = 3;
/// Copies exist beside their originals for a moment, uncounted, so they keep within the ledger's margin.
const MOST_RELOCATED_BYTES: usize = 1 << 20;
/// The expiry index keeps tenths of a second, so that an element is eight bytes.
const EXPIRY_STEP_MICROS: u64 = 100_000;

fn expiry_step(moment: Moment) -> u32 {
    (moment.0 / EXPIRY_STEP_MICROS).try_into().unwrap_or(u32::MAX)
}

pub(super) struct Shard {
    pub rows: Vec<Row>,
    vacant: Vec<u32>,
    slabs: Slabs,
    pub table: Table,
    by_expiry: BTreeSet<(u32, u32)>,
    /// The steps of those that go before they expire.
    leaving_early: BTreeMap<u32, u32>,
    by_tag: BTreeSet<(u32, u32)>,
    /// The policy's two, and [`NON_EVICTABLE`].
    pub queues: [List; 3],
    pub queue_bytes: [usize; 3],
    /// Which slots `usage` covers. It is brought up to date when asked for, by a walk of those that changed.
    counted: Vec<bool>,
    usage: Vec<Usage>,
    /// Fingerprints of recently evicted keys, each in a place that a later one may take.
    ghosts: Vec<u32>,
}

impl Shard {
    pub(super) fn new(slot_count: usize, table_seed: u64) -> Self {
        Self {
            rows: Vec::new(),
            vacant: Vec::new(),
            slabs: Slabs::default(),
            table: Table::new(slot_count, table_seed),
            by_expiry: BTreeSet::new(),
            leaving_early: BTreeMap::new(),
            by_tag: BTreeSet::new(),
            queues: [List::EMPTY; 3],
            queue_bytes: [0; 3],
            counted: vec![true; slot_count.div_ceil(SHARDS)],
            usage: Vec::new(),
            ghosts: Vec::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len() - self.vacant.len()
    }

    fn find_by(&self, hash: u64, is_wanted: impl Fn(&Row) -> bool) -> Option<u32> {
        self.table
            .find(hash, |index| Some(&self.rows[index as usize]).is_some_and(|it| it.hash == hash && is_wanted(it)))
    }

    pub(super) fn find(&self, key: &Key<'_>) -> Option<u32> {
        self.find_by(key.hash, |row| key.group == { row.group } && self.slabs.key(row.place) == &*key.bytes)
    }

    pub(super) fn is_hot(&self, hash: u64) -> bool {
        self.find_by(hash, |row| !row.heat.is_cold()).is_some()
    }

    pub(super) fn entry(&self, row: &Row) -> Entry {
        Entry { record: self.slabs.get(row.place), version: row.version, expires: row.expires }
    }

    pub(super) fn key(&self, row: &Row) -> Key<'_> {
        Key { hash: row.hash, group: row.group, bytes: self.slabs.key(row.place).into() }
    }

    pub(super) fn footprint(&self, index: u32) -> usize {
        let (bytes, tags) = self.slabs.weigh(self.rows[index as usize].place);
        footprint(bytes, tags)
    }

    pub(super) fn is_occupied(&self, index: u32) -> bool {
        self.rows[index as usize].queue != VACANT
    }

    /// Adds an item whose key is not here, at the end of the queue that it names.
    pub(super) fn insert(&mut self, item: Item) {
        let index = self.vacant.pop().unwrap_or(self.rows.len() as u32);
        self.queue_bytes[usize::from(item.queue)] += item.footprint();
        if self.counted[self.table.slot_number(item.hash)] {
            count(&mut self.usage, item.group, &item.entry.record, Count::Add);
        }
        for tag in item.entry.record.tags() {
            self.by_tag.insert((self.tag_hash(item.group, tag), index));
        }
        if item.entry.expires != Moment::NEVER {
            self.by_expiry.insert((expiry_step(item.entry.expires), index));
        }
        let row = item.into_row(|record| self.slabs.add(record, index));
        self.link(row, index);
    }

    fn link(&mut self, row: Row, index: u32) {
        match self.rows.get_mut(index as usize) {
            Some(vacancy) => *vacancy = row,
            None => self.rows.push(row),
        }
        self.table.insert(&self.rows, index);
        self.queues[usize::from(row.queue)].push(&mut self.rows, index);
    }

    pub(super) fn take(&mut self, index: u32) -> Item {
        let row = self.rows[index as usize];
        let (record, moved) = self.slabs.take(row.place);
        moved.inspect(|moved| self.rows[*moved as usize].place.position = row.place.position);
        let item = row.into_item(record);
        let slot = self.table.slot_number(row.hash);
        self.queue_bytes[usize::from(item.queue)] -= item.footprint();
        if self.counted[slot] {
            count(&mut self.usage, item.group, &item.entry.record, Count::Subtract);
        }
        self.table.remove(row.hash, index);
        if let Some(step) = self.leaving_early.remove(&index) {
            self.by_expiry.remove(&(step, index));
        } else if item.entry.expires != Moment::NEVER {
            self.by_expiry.remove(&(expiry_step(row.expires), index));
        }
        for tag in item.entry.record.tags() {
            self.by_tag.remove(&(self.tag_hash(item.group, tag), index));
        }
        self.queues[usize::from(item.queue)].unlink(&mut self.rows, index);
        self.rows[index as usize].queue = VACANT;
        self.vacant.push(index);
        item
    }

    pub(super) fn keep_until(&mut self, index: u32, until: Moment) {
        let known = self.leaving_early.insert(index, expiry_step(until));
        self.by_expiry.remove(&(known.unwrap_or(expiry_step(self.rows[index as usize].expires)), index));
        self.by_expiry.insert((expiry_step(until), index));
    }

    pub(super) fn requeue(&mut self, index: u32, queue: u8, stamp: u32) {
        let footprint = self.footprint(index);
        let row = &mut self.rows[index as usize];
        let from = usize::from(row.queue);
        let to = usize::from(queue);
        row.queue = queue;
        row.stamp = stamp;
        self.queue_bytes[from] -= footprint;
        self.queue_bytes[to] += footprint;
        self.queues[from].unlink(&mut self.rows, index);
        self.queues[to].push(&mut self.rows, index);
    }

    fn tag_hash(&self, group: GroupId, tag: &[u8]) -> u32 {
        xxh3_64_with_seed(tag, self.table.seed() ^ u64::from(group.0)) as u32
    }

    pub(super) fn tagged(&self, group: GroupId, tag: &[u8]) -> impl Iterator<Item = (&Row, Entry)> {
        let hash = self.tag_hash(group, tag);
        let rows = self.by_tag.range((hash, 0)..=(hash, u32::MAX)).map(|(_, index)| &self.rows[*index as usize]);
        let entries = rows.filter(move |row| group == { row.group }).map(|row| (row, self.entry(row)));
        entries.filter(move |(_, entry)| entry.record.has_tag(tag))
    }

    /// An item whose whole step of the index has passed.
    pub(super) fn first_expired(&self, now: Moment) -> Option<u32> {
        self.by_expiry.first().filter(|(step, _)| *step < expiry_step(now)).map(|(_, index)| *index)
    }

    pub(super) fn count_slot(&mut self, slot: Slot, wanted: bool) {
        if std::mem::replace(&mut self.counted[number_of(slot)], wanted) != wanted {
            for row in self.table.in_slot(slot).map(|index| &self.rows[index as usize]) {
                count(
                    &mut self.usage,
                    row.group,
                    &self.slabs.get(row.place),
                    if wanted { Count::Add } else { Count::Subtract },
                );
            }
        }
    }

    pub(super) fn usage(&self, group: GroupId) -> Usage {
        self.usage.get(usize::from(group.0)).copied().unwrap_or_default()
    }

    fn ghost(&mut self, hash: u64) -> (Option<&mut u32>, u32) {
        let spread = spread(hash, self.table.seed());
        let places = self.ghosts.len().max(1);
        (self.ghosts.get_mut(spread as usize % places), (spread >> 32) as u32 | 1)
    }

    pub(super) fn remember_evicted(&mut self, hash: u64) {
        let wanted = self.len().max(4);
        if self.ghosts.len() < wanted * 2 / 3 {
            self.ghosts = vec![0; wanted];
        }
        if let (Some(place), fingerprint) = self.ghost(hash) {
            *place = fingerprint;
        }
    }

    pub(super) fn was_evicted_lately(&mut self, hash: u64) -> bool {
        let (place, fingerprint) = self.ghost(hash);
        place.filter(|place| **place == fingerprint).map(std::mem::take).is_some()
    }

    /// Gives back the rows and tables of many small entries once they have gone.
    pub(super) fn shrink_if_sparse(&mut self) {
        if self.vacant.len() <= self.len().max(32) {
            return;
        }
        let dense = Vec::with_capacity(self.len());
        let sparse = std::mem::replace(&mut self.rows, dense);
        let queues = self.queues;
        self.vacant = Vec::new();
        self.ghosts = Vec::new();
        self.queues = [List::EMPTY; 3];
        self.table.clear();
        let mut renumbered = vec![0; sparse.len()];
        for (new, old) in (0..).zip(queues.into_iter().flat_map(|queue| queue.iter(&sparse))) {
            renumbered[old as usize] = new;
            self.slabs.set_owner(sparse[old as usize].place, new);
            self.link(sparse[old as usize], new);
        }
        for index in [&mut self.by_expiry, &mut self.by_tag] {
            *index = std::mem::take(index).into_iter().map(|(by, old)| (by, renumbered[old as usize])).collect();
        }
        self.leaving_early = self.leaving_early.iter().map(|(old, step)| (renumbered[*old as usize], *step)).collect();
        self.slabs.gather_shared(MOST_RELOCATED_BYTES);
    }
}

enum Count {
    Add,
    Subtract,
}

fn count(usage: &mut Vec<Usage>, GroupId(group): GroupId, record: &Record, way: Count) {
    if record.is_marker() {
        return;
    }
    if usage.len() <= usize::from(group) {
        usage.resize(usize::from(group) + 1, Usage::default());
    }
    let usage = &mut usage[usize::from(group)];
    let bytes = (record.key().len() + record.value().len()) as u64;
    *usage = match way {
        Count::Add => Usage { keys: usage.keys + 1, bytes: usage.bytes + bytes },
        Count::Subtract => Usage { keys: usage.keys - 1, bytes: usage.bytes - bytes },
    };
}
