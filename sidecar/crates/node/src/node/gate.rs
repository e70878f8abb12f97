//! The locks that order everything that changes a key: its writes, its load, and copies of it arriving from peers.
//!
//! Whoever changes a key reads the view while holding its gate. So after a new view is published, one pass over the
//! gates finds all that was done under the old one.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};
use peerfill_store::key::Key;
use peerfill_store::slots::{Slot, SlotSet};
use tokio::sync::Notify;

use super::load::Flights;
use crate::near::Grants;

pub const GATES: usize = 64;
const MAX_FLOORS_A_GATE: usize = 256;

pub struct Gates {
    gates: [Mutex<Gate>; GATES],
    changed: [Notify; GATES],
    /// Orders requests to peers against the moments at which floors were forgotten.
    tick: AtomicU64,
}

#[derive(Default)]
pub struct Gate {
    pub flights: Flights,
    pub granted: Grants,
    /// By key hash. An entry may already be on its way here when its key is written or deleted; the floor turns it away.
    floors: BTreeMap<u64, Floor>,
    /// What was asked for before this tick may have crossed a write whose floor is gone.
    forgotten_at: u64,
}

struct Floor {
    slot: Slot,
    version: u64,
    /// Changes that are still under way, and how many of them are this node's own writes.
    pending: usize,
    pending_writes: usize,
}

/// Who is making a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    ThisNode,
    Owner,
}

impl Gate {
    pub fn is_below_floor(&self, hash: u64, version: u64) -> bool {
        self.floors.get(&hash).is_some_and(|floor| version < floor.version)
    }

    pub fn remembers_since(&self, tick: u64) -> bool {
        tick >= self.forgotten_at
    }

    pub fn end_change(&mut self, key: &Key<'_>, author: Author) {
        if let Some(floor) = self.floors.get_mut(&key.hash) {
            floor.pending -= 1;
            floor.pending_writes -= usize::from(author == Author::ThisNode);
        }
    }
}

impl Gates {
    pub fn new() -> Self {
        Self {
            gates: std::array::from_fn(|_| Mutex::default()),
            changed: std::array::from_fn(|_| Notify::new()),
            tick: AtomicU64::new(0),
        }
    }

    pub fn lock(&self, slot: Slot) -> MutexGuard<'_, Gate> {
        self.lock_number(slot.index())
    }

    /// Woken when a key of this slot may have been written or loaded.
    pub fn changed(&self, slot: Slot) -> &Notify {
        &self.changed[slot.index() % GATES]
    }

    pub fn lock_number(&self, number: usize) -> MutexGuard<'_, Gate> {
        self.gates[number % GATES].lock()
    }

    pub fn each(&self, mut visit: impl FnMut(&mut Gate)) {
        self.gates.iter().for_each(|gate| visit(&mut gate.lock()));
    }

    pub fn tick(&self) -> u64 {
        self.tick.load(SeqCst)
    }

    fn forget_floors(&self, gate: &mut Gate) {
        gate.floors.retain(|_, floor| floor.pending > 0);
        gate.forgotten_at = self.tick.fetch_add(1, SeqCst) + 1;
    }

    /// Turns away every entry that is on its way here now. Whoever asked for it asks again.
    pub fn void_arrivals(&self) {
        self.each(|gate| self.forget_floors(gate));
    }

    /// These slots' owner has lost all that it held, and its next versions may be below those of its failed writes.
    pub fn lower_floors(&self, slots: &SlotSet) {
        let is_the_owners = |floor: &&mut Floor| slots.contains(floor.slot) && floor.pending_writes == 0;
        self.each(|gate| {
            gate.floors.values_mut().filter(is_the_owners).for_each(|floor| floor.version = 0);
            self.forget_floors(gate);
        });
    }

    /// Must be followed by [`Gate::end_change`].
    pub fn begin_change(&self, gate: &mut Gate, slot: Slot, key: &Key<'_>, version: u64, author: Author) {
        if gate.floors.len() >= MAX_FLOORS_A_GATE {
            self.forget_floors(gate);
        }
        let floor = gate.floors.entry(key.hash).or_insert(Floor { slot, version, pending: 0, pending_writes: 0 });
        floor.version = floor.version.max(version);
        floor.pending += 1;
        floor.pending_writes += usize::from(author == Author::ThisNode);
    }

    /// Slots with a write of this node's that not every holder has heard of yet.
    pub fn slots_being_written(&self) -> SlotSet {
        let mut slots = SlotSet::default();
        self.each(|gate| {
            slots.extend(gate.floors.values().filter(|floor| floor.pending_writes > 0).map(|floor| floor.slot))
        });
        slots
    }

    pub fn slots_being_loaded(&self) -> SlotSet {
        let mut slots = SlotSet::default();
        self.each(|gate| slots.extend(gate.flights.all().filter(|flight| flight.may_land()).map(|flight| flight.slot)));
        slots
    }
}
