//! The shard locks, which order everything that changes a key: its writes, its load, and entries that come from peers.
//!
//! Whoever changes a key reads the view while holding the key's shard lock. So after a new view is published, one pass
//! over the shards finds all that was done under the old one. Nothing waits under a shard lock.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};
use peerfill_store::key::Key;
use peerfill_store::slots::{Slot, SlotSet};
use tokio::sync::Notify;

use crate::current_view::CurrentView;
use crate::flight::Flights;
use crate::near::Grants;
use crate::ring::View;

pub(crate) const SHARDS: usize = 64;
const MAX_MINIMUMS_A_SHARD: usize = 256;

pub(crate) struct Shards {
    view: Arc<CurrentView>,
    shards: [Mutex<Shard>; SHARDS],
    changed: [Notify; SHARDS],
    /// Orders requests to peers against the moments at which minimum versions were forgotten.
    tick: AtomicU64,
}

/// What one lock guards.
#[derive(Default)]
pub(crate) struct Shard {
    pub(crate) flights: Flights,
    pub(crate) grants: Grants,
    /// By key hash. An older entry may already be on its way here when its key is written or deleted.
    minimums: BTreeMap<u64, MinimumVersion>,
    /// What was asked for before this tick may have crossed a write whose minimum version is forgotten.
    forgotten_at: u64,
}

struct MinimumVersion {
    slot: Slot,
    version: u64,
    /// Changes that are still under way, and how many of them are this node's own writes.
    pending: usize,
    pending_writes: usize,
}

/// Who is making a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Author {
    ThisNode,
    /// Another node, which owns the key.
    Owner,
}

/// Proof that a slot's shard lock is held. `LocalStore` asks for one with each change.
pub(crate) struct ShardGuard<'a> {
    slot: Slot,
    shard: MutexGuard<'a, Shard>,
    tick: &'a AtomicU64,
}

impl Deref for ShardGuard<'_> {
    type Target = Shard;

    fn deref(&self) -> &Shard {
        &self.shard
    }
}

impl DerefMut for ShardGuard<'_> {
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.shard
    }
}

impl Shard {
    fn forget_minimums(&mut self, tick: &AtomicU64) {
        self.minimums.retain(|_, minimum| minimum.pending > 0);
        self.forgotten_at = tick.fetch_add(1, SeqCst) + 1;
    }
}

impl ShardGuard<'_> {
    pub(crate) fn slot(&self) -> Slot {
        self.slot
    }

    pub(crate) fn is_below_minimum(&self, hash: u64, version: u64) -> bool {
        self.shard.minimums.get(&hash).is_some_and(|minimum| version < minimum.version)
    }

    /// Whether a write of this node's to the key has yet to reach every holder.
    pub(crate) fn is_being_written(&self, key: &Key<'_>) -> bool {
        self.shard.minimums.get(&key.hash).is_some_and(|minimum| minimum.pending_writes > 0)
    }

    /// Whether it still knows the minimum version of each key that has changed since this [`Shards::tick`].
    pub(crate) fn remembers_since(&self, tick: u64) -> bool {
        tick >= self.shard.forgotten_at
    }

    /// From now on, entries of the key from before `version` are refused. [`ShardGuard::end_change`] must follow.
    pub(crate) fn begin_change(&mut self, key: &Key<'_>, version: u64, author: Author) {
        if self.shard.minimums.len() >= MAX_MINIMUMS_A_SHARD {
            self.shard.forget_minimums(self.tick);
        }
        let first = MinimumVersion { slot: self.slot, version, pending: 0, pending_writes: 0 };
        let minimum = self.shard.minimums.entry(key.hash).or_insert(first);
        minimum.version = minimum.version.max(version);
        minimum.pending += 1;
        minimum.pending_writes += usize::from(author == Author::ThisNode);
    }

    pub(crate) fn end_change(&mut self, key: &Key<'_>, author: Author) {
        if let Some(minimum) = self.shard.minimums.get_mut(&key.hash) {
            minimum.pending -= 1;
            minimum.pending_writes -= usize::from(author == Author::ThisNode);
        }
    }
}

impl Shards {
    pub(crate) fn new(view: Arc<CurrentView>) -> Self {
        Self {
            view,
            shards: std::array::from_fn(|_| Mutex::default()),
            changed: std::array::from_fn(|_| Notify::new()),
            tick: AtomicU64::new(0),
        }
    }

    /// For work that needs no particular view, or checks the view itself under the lock.
    pub(crate) fn lock(&self, slot: Slot) -> ShardGuard<'_> {
        ShardGuard { slot, shard: self.shards[slot.index() % SHARDS].lock(), tick: &self.tick }
    }

    /// For work that was decided under `view`. `None` if an epoch or a reset has come since.
    pub(crate) fn lock_under(&self, view: &View, slot: Slot) -> Option<ShardGuard<'_>> {
        let shard = self.lock(slot);
        self.view.is_current(view).then_some(shard)
    }

    /// Notified when a key of this slot may have been written or loaded.
    pub(crate) fn changed(&self, slot: Slot) -> &Notify {
        &self.changed[slot.index() % SHARDS]
    }

    pub(crate) fn visit(&self, number: usize, visit: impl FnOnce(&mut Shard)) {
        visit(&mut self.shards[number % SHARDS].lock());
    }

    /// One lock at a time.
    pub(crate) fn each(&self, mut visit: impl FnMut(&mut Shard)) {
        self.shards.iter().for_each(|shard| visit(&mut shard.lock()));
    }

    /// Returns once all that was being done under a shard lock at the call has been finished.
    pub(crate) fn barrier(&self) {
        self.each(|_| {});
    }

    pub(crate) fn tick(&self) -> u64 {
        self.tick.load(SeqCst)
    }

    /// Refuses every entry that is on its way here now. Whoever asked for it asks again.
    pub(crate) fn refuse_entries_in_transit(&self) {
        self.each(|shard| shard.forget_minimums(&self.tick));
    }

    /// These slots' owner has gone, or has lost all that it held. Current entries may be older than its failed writes.
    pub(crate) fn reset_minimums(&self, slots: &SlotSet) {
        self.each(|shard| {
            for minimum in shard.minimums.values_mut() {
                if slots.contains(minimum.slot) && minimum.pending_writes == 0 {
                    minimum.version = 0;
                }
            }
            shard.forget_minimums(&self.tick);
        });
    }

    /// Slots with a write of this node's that not every holder has heard of yet.
    pub(crate) fn slots_being_written(&self) -> SlotSet {
        let mut slots = SlotSet::default();
        self.each(|shard| slots.extend(shard.minimums.values().filter(|it| it.pending_writes > 0).map(|it| it.slot)));
        slots
    }

    pub(crate) fn slots_being_loaded(&self) -> SlotSet {
        let mut slots = SlotSet::default();
        self.each(|shard| slots.extend(shard.flights.all().filter(|it| it.may_store()).map(|it| it.slot)));
        slots
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::shards::Author;
    use crate::testing::Fixture;

    #[tokio::test(start_paused = true)]
    async fn an_entry_from_before_a_change_is_refused_even_after_the_change_has_ended() {
        let node = Fixture::new(&["a"]);
        let key = node.key("default", "a");
        let mut shard = node.base.shards.lock(node.slot(&key));
        shard.begin_change(&key, 7, Author::Owner);
        shard.begin_change(&key, 5, Author::Owner);
        shard.end_change(&key, Author::Owner);
        shard.end_change(&key, Author::Owner);
        assert!(shard.is_below_minimum(key.hash, 6));
        assert!(!shard.is_below_minimum(key.hash, 7));
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_shard_forgets_only_ended_changes_and_says_that_it_has() {
        let node = Fixture::new(&["a"]);
        let key = node.key("default", "a");
        let tick = node.base.shards.tick();
        let mut shard = node.base.shards.lock(node.slot(&key));
        shard.begin_change(&key, 7, Author::Owner);
        for hash in 0..MAX_MINIMUMS_A_SHARD as u64 {
            assert!(shard.remembers_since(tick));
            let other = Key { hash, ..key.clone() };
            shard.begin_change(&other, 7, Author::Owner);
            shard.end_change(&other, Author::Owner);
        }
        assert!(!shard.remembers_since(tick));
        assert!(!shard.is_below_minimum(0, 6));
        assert!(shard.is_below_minimum(key.hash, 6));
    }

    #[tokio::test(start_paused = true)]
    async fn an_owners_restart_resets_its_minimums_but_not_that_of_a_write_of_ours() {
        for (author, is_kept) in [(Author::Owner, false), (Author::ThisNode, true)] {
            let node = Fixture::new(&["a"]);
            let key = node.key("default", "a");
            let shards = &node.base.shards;
            shards.lock(node.slot(&key)).begin_change(&key, 7, author);
            shards.reset_minimums(&node.slots(&key));
            assert_eq!(shards.lock(node.slot(&key)).is_below_minimum(key.hash, 6), is_kept);
            assert_eq!(shards.slots_being_written().contains(node.slot(&key)), is_kept);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn work_that_was_decided_in_an_earlier_round_gets_no_lock() {
        let node = Fixture::new(&["a"]);
        let slot = node.slot(&node.key("default", "a"));
        let view = node.view();
        assert!(node.base.shards.lock_under(&view, slot).is_some());
        node.change_view(|view| view.round += 1);
        assert!(node.base.shards.lock_under(&view, slot).is_none());
    }
}
