//! A shard's rows by key and by slot, in one index of four bytes an entry.
//!
//! Sixty-four slots share a hash table, and an element says which of them it is in. So a slot is walked without
//! touching another's rows, no table is large enough to stall a request when it grows, and all their heads stay cached.

use hashbrown::HashTable;

use super::item::Row;
use crate::slots::Slot;

pub(super) const SHARDS: usize = 16;

const SLOT_BITS: u32 = 6;
const SLOTS_A_TABLE: usize = 1 << SLOT_BITS;
pub(super) const MOST_ROWS: usize = 1 << (u32::BITS - SLOT_BITS);

pub(super) struct Table {
    tables: Vec<HashTable<u32>>,
    /// By slot.
    counts: Vec<u32>,
    slot_count: usize,
    /// Callers can compute key hashes, but not where they fall in these tables.
    seed: u64,
}

pub(super) fn spread(hash: u64, seed: u64) -> u64 {
    let product = u128::from(hash ^ seed) * 0x9E37_79B9_7F4A_7C15;
    (product >> 64) as u64 ^ product as u64
}

/// Among the slots of its shard.
pub(super) fn number_of(slot: Slot) -> usize {
    slot.index() / SHARDS
}

fn row_in(element: u32) -> u32 {
    element >> SLOT_BITS
}

impl Table {
    pub(super) fn new(slot_count: usize, seed: u64) -> Self {
        let slots = slot_count.div_ceil(SHARDS);
        Self { tables: vec![HashTable::new(); slots.div_ceil(SLOTS_A_TABLE)], counts: vec![0; slots], slot_count, seed }
    }

    pub(super) fn seed(&self) -> u64 {
        self.seed
    }

    pub(super) fn slot_number(&self, hash: u64) -> usize {
        number_of(Slot::of(hash, self.slot_count))
    }

    pub(super) fn find(&self, hash: u64, is_wanted: impl Fn(u32) -> bool) -> Option<u32> {
        let slot = self.slot_number(hash);
        let is_it =
            |element: &u32| *element as usize % SLOTS_A_TABLE == slot % SLOTS_A_TABLE && is_wanted(row_in(*element));
        self.tables[slot / SLOTS_A_TABLE].find(spread(hash, self.seed), is_it).copied().map(row_in)
    }

    pub(super) fn insert(&mut self, rows: &[Row], index: u32) {
        let seed = self.seed;
        let slot = self.slot_number(rows[index as usize].hash);
        let place = |element: &u32| spread(rows[row_in(*element) as usize].hash, seed);
        let element = index << SLOT_BITS | (slot % SLOTS_A_TABLE) as u32;
        self.tables[slot / SLOTS_A_TABLE].insert_unique(place(&element), element, place);
        self.counts[slot] += 1;
    }

    pub(super) fn remove(&mut self, hash: u64, index: u32) {
        let slot = self.slot_number(hash);
        if let Ok(found) =
            self.tables[slot / SLOTS_A_TABLE].find_entry(spread(hash, self.seed), |it| row_in(*it) == index)
        {
            found.remove();
            self.counts[slot] -= 1;
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.slot_count, self.seed);
    }

    pub(super) fn has_any_in(&self, slot: Slot) -> bool {
        self.counts[number_of(slot)] > 0
    }

    /// In no order.
    pub(super) fn in_slot(&self, slot: Slot) -> impl Iterator<Item = u32> {
        let slot = number_of(slot);
        let elements = self.tables[slot / SLOTS_A_TABLE].iter().copied();
        elements
            .filter(move |it| *it as usize % SLOTS_A_TABLE == slot % SLOTS_A_TABLE)
            .take(self.counts[slot] as usize)
            .map(row_in)
    }
}
