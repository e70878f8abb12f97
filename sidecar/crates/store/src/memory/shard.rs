//! One lock's worth of entries, indexed by slot and key, by tag, by expiry and by place in the eviction queues.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::expiries::Expiries;
use super::item::{Item, Row, VACANT, footprint};
use super::list::List;
use super::prefetch::prefetch;
use super::slabs::{Place, Slabs};
use super::table::{SHARDS, Table, number_of, spread};
use crate::clock::Moment;
use crate::entry::{Entry, Usage};
use crate::key::{GroupId, Key};
use crate::record::Record;
use crate::slots::Slot;

/// The queue that eviction never looks at.
pub(super) const NON_EVICTABLE: u8 = 2;
/// Copies exist beside their originals for a moment, uncounted, so they keep within the ledger's margin.
const MOST_RELOCATED_BYTES: usize = 1 << 20;

pub(super) struct Shard {
    pub rows: Vec<Row>,
    vacant: Vec<u32>,
    slabs: Slabs,
    pub table: Table,
    expiries: Expiries,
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
            expiries: Expiries::default(),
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

    /// It takes the table's first candidate unchecked, as to check would be to wait for the row.
    pub(super) fn prefetch_row(&self, hash: u64) {
        self.table.find(hash, |_| true).inspect(|index| prefetch(&self.rows[*index as usize]));
    }

    /// Also the row's neighbours in its queue, which a write changes.
    pub(super) fn prefetch_record(&self, hash: u64) {
        let Some(row) = self.table.find(hash, |_| true).map(|index| self.rows[index as usize]) else { return };
        self.slabs.prefetch(row.place);
        [row.links.older, row.links.newer]
            .into_iter()
            .filter_map(|index| self.rows.get(index as usize))
            .for_each(prefetch);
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
        self.rows[index as usize].is_occupied()
    }

    /// Adds an item whose key is not here, at the end of the queue that it names.
    pub(super) fn insert(&mut self, item: Item) {
        let index = self.vacant.pop().unwrap_or(self.rows.len() as u32);
        self.count_in(&item, index);
        let row = item.into_row(|record| self.slabs.add(record, index));
        self.link(row, index);
    }

    /// Puts an item in the row that its key has, and moves that to the end of the item's queue. Returns the old item.
    pub(super) fn replace(&mut self, index: u32, item: Item) -> Item {
        let before = self.rows[index as usize];
        let old = before.into_item(self.slabs.get(before.place));
        self.count_out(&old, index);
        self.count_in(&item, index);
        self.queues[usize::from(old.queue)].unlink(&mut self.rows, index);
        let row = item.into_row(|record| {
            self.slabs.overwrite(before.place, record).unwrap_or_else(|record| {
                self.take_record(before.place);
                self.slabs.add(record, index)
            })
        });
        self.rows[index as usize] = row;
        self.queues[usize::from(row.queue)].push(&mut self.rows, index);
        old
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
        let item = row.into_item(self.take_record(row.place));
        self.count_out(&item, index);
        self.table.remove(row.hash, index);
        self.queues[usize::from(item.queue)].unlink(&mut self.rows, index);
        self.rows[index as usize].queue = VACANT;
        self.vacant.push(index);
        item
    }

    fn take_record(&mut self, place: Place) -> Record {
        let (record, moved) = self.slabs.take(place);
        moved.inspect(|moved| self.rows[*moved as usize].place.position = place.position);
        record
    }

    /// Enters the item in the totals, and in the indexes by tag and by expiry.
    fn count_in(&mut self, item: &Item, index: u32) {
        self.queue_bytes[usize::from(item.queue)] += item.footprint();
        if self.counted[self.table.slot_number(item.hash)] {
            count(&mut self.usage, item.group, &item.entry.record, Count::Add);
        }
        for tag in item.entry.record.tags() {
            self.by_tag.insert((self.tag_hash(item.group, tag), index));
        }
        self.expiries.add(index, item.entry.expires);
    }

    fn count_out(&mut self, item: &Item, index: u32) {
        self.queue_bytes[usize::from(item.queue)] -= item.footprint();
        if self.counted[self.table.slot_number(item.hash)] {
            count(&mut self.usage, item.group, &item.entry.record, Count::Subtract);
        }
        for tag in item.entry.record.tags() {
            self.by_tag.remove(&(self.tag_hash(item.group, tag), index));
        }
        self.expiries.remove(index);
    }

    pub(super) fn keep_until(&mut self, index: u32, until: Moment) {
        self.expiries.keep_until(index, until);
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

    /// See [`Expiries::take_due`].
    pub(super) fn take_due(&mut self, now: Moment) -> Option<Vec<u32>> {
        self.expiries.take_due(&self.rows, now)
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
        self.by_tag =
            std::mem::take(&mut self.by_tag).into_iter().map(|(tag, old)| (tag, renumbered[old as usize])).collect();
        self.expiries.renumber(&self.rows, &renumbered);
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
