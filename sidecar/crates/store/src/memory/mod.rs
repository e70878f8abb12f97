//! The memory tier. Entries are sharded by slot, but evicted in one order across all shards, so that a large value
//! is judged by its age and not by the size of the shard that it fell in.

mod expiries;
mod guarded;
mod item;
mod list;
mod policy;
mod prefetch;
mod shard;
mod shares;
mod slabs;
mod table;
#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use peerfill_crds::Eviction;
use prometheus_client::metrics::counter::Counter;

use self::expiries::BLOCK_ROWS;
use self::guarded::Guarded;
use self::item::Item;
use self::policy::{Policy, Verdict};
use self::shard::{NON_EVICTABLE, Shard};
use self::shares::Shares;
use self::table::{MOST_ROWS, SHARDS};
use crate::clock::Moment;
use crate::entry::{Cursor, Entry, Heat, Listed, Usage};
use crate::key::{GroupId, Key};
use crate::ledger::Ledger;
use crate::slots::{Slot, SlotSet};
use crate::tier::{Admission, Full, Observer, TagSearch, Tier};

/// The most blocks of rows that one call expires in a shard, so that no request waits long for its lock.
const EXPIRE_AT_ONCE: usize = 512 / BLOCK_ROWS;
/// Near copies may take any memory that is free, and displace owned entries up to this part of it.
const NEAR_SHARE: usize = 16;
/// Room to spare is one part in this many. It covers writes that come together, and changes in the measured capacity.
const SPARE_SHARE: usize = 128;

pub struct MemoryTier {
    shards: [Guarded; SHARDS],
    slot_count: usize,
    policy: Policy,
    next_stamp: AtomicU32,
    ledger: Arc<Ledger>,
    shares: Shares,
    /// Near copies, which share the ledger. They go first once they are past their share of it.
    near: Option<Arc<MemoryTier>>,
    observer: OnceLock<Observer>,
    pub evictions: Counter,
    pub expirations: Counter,
}

impl MemoryTier {
    pub fn new(ledger: Arc<Ledger>, eviction: Eviction, slot_count: usize, table_seed: u64) -> Self {
        Self {
            shards: std::array::from_fn(|_| Guarded::new(Shard::new(slot_count, table_seed))),
            slot_count,
            policy: Policy::new(eviction),
            next_stamp: AtomicU32::new(0),
            ledger,
            shares: Shares::new(),
            near: None,
            observer: OnceLock::new(),
            evictions: Counter::default(),
            expirations: Counter::default(),
        }
    }

    /// Also returns a second tier for near copies.
    pub fn with_near_tier(self, table_seed: u64) -> (Arc<Self>, Arc<Self>) {
        let near = Arc::new(Self::new(self.ledger.clone(), Eviction::S3Fifo, self.slot_count, table_seed));
        (Arc::new(Self { near: Some(near.clone()), ..self }), near)
    }

    fn queue_bytes(&self) -> [usize; 2] {
        [0, 1].map(|queue| self.shards.iter().map(|guarded| guarded.queue_bytes[queue].load(Relaxed)).sum())
    }

    fn bytes(&self) -> usize {
        self.queue_bytes().iter().sum()
    }

    fn shard_of(&self, key: &Key<'_>) -> &Guarded {
        self.shard_at(Slot::of(key.hash, self.slot_count))
    }

    fn shard_at(&self, slot: Slot) -> &Guarded {
        &self.shards[slot.index() % SHARDS]
    }

    fn slots_of_shard(&self, shard: usize) -> impl Iterator<Item = Slot> {
        Slot::all(self.slot_count).skip(shard).step_by(SHARDS)
    }

    fn stamp(&self) -> u32 {
        self.next_stamp.fetch_add(1, Relaxed)
    }

    fn discard(&self, shard: &mut Shard, index: u32) -> Item {
        let item = shard.take(index);
        self.count_out(&item);
        item
    }

    fn count_out(&self, item: &Item) {
        self.ledger.leave(item.footprint(), item.entry.record.reserved());
        self.shares.bytes_of(item.group).fetch_sub(item.footprint(), Relaxed);
    }

    /// Discards an entry that nobody has asked to be rid of, and returns its hash.
    fn let_go(&self, shard: &mut Shard, index: u32, counter: &Counter) -> u64 {
        let item = self.discard(shard, index);
        self.observer.get().inspect(|observer| observer(&item.key(), &item.entry));
        counter.inc();
        item.hash
    }

    /// Judges the oldest entry of all. Returns false when there is none.
    fn judge_one(&self) -> bool {
        let bytes = self.queue_bytes();
        let queue = self.policy.queue_to_judge(bytes);
        let at = usize::from(queue);
        let newest = self.next_stamp.load(Relaxed);
        let occupied = self.shards.iter().filter(|guarded| guarded.queue_bytes[at].load(Relaxed) > 0);
        let oldest = occupied.max_by_key(|guarded| newest.wrapping_sub(guarded.oldest_stamp[at].load(Relaxed)));
        let Some(guarded) = oldest else { return bytes != [0, 0] };
        guarded.change(|shard| {
            let index = shard.queues[at].oldest;
            let Some(row) = shard.rows.get_mut(index as usize) else { return };
            match self.policy.judge(queue, row.heat) {
                Verdict::Keep { queue, heat } => {
                    row.heat = heat;
                    shard.requeue(index, queue, self.stamp());
                }
                Verdict::Evict { remember } => {
                    let hash = self.let_go(shard, index, &self.evictions);
                    if remember {
                        shard.remember_evicted(hash);
                    }
                    shard.shrink_if_sparse();
                }
            }
        });
        true
    }

    fn evict_for(&self, bytes: usize) -> bool {
        while !self.ledger.has_room_for(bytes) {
            let near_is_large =
                self.near.as_ref().is_some_and(|near| near.bytes() > self.ledger.capacity() / NEAR_SHARE);
            let judged_own = !near_is_large && self.policy.evicts() && self.judge_one();
            if !judged_own && !self.near.as_ref().is_some_and(|near| near.judge_one()) {
                return false;
            }
        }
        true
    }

    /// Evicts the group's own entries until `bytes` more are within its share, and says whether they are.
    fn fit_in_share(&self, group: GroupId, bytes: usize) -> bool {
        let could_fit = bytes <= self.shares.limit(group, self.ledger.capacity()) && self.policy.evicts();
        let fits = || self.shares.has_room(group, bytes, self.ledger.capacity());
        let evict = |shard: &mut Shard, index| _ = self.let_go(shard, index, &self.evictions);
        let is_limited = self.shares.sweep(group, &self.shards, || could_fit && !fits(), evict);
        !is_limited || fits()
    }

    fn footprint_of(&self, key: &Key<'_>) -> usize {
        let shard = self.shard_of(key).shard.lock();
        shard.find(key).map_or(0, |index| shard.footprint(index))
    }

    /// Nothing can be evicted for connections and arriving values, so an eighth is left to them.
    fn most_without_eviction(&self) -> usize {
        self.ledger.capacity() / 8 * 7
    }

    fn make_room(&self, key: &Key<'_>, item: &Item, admission: Admission) -> bool {
        if let Admission::NonEvictable { one_part_in } = admission {
            let growth = item.footprint().saturating_sub(self.footprint_of(key));
            let held = self.shares.bytes_of(key.group);
            self.ledger.measure_after(growth);
            return growth == 0
                || held.load(Relaxed) + growth <= self.ledger.capacity() / one_part_in && self.evict_for(growth);
        }
        if self.shares.is_limited(key.group)
            && let Some(growth @ 1..) = item.footprint().checked_sub(self.footprint_of(key))
            && !self.fit_in_share(key.group, growth)
        {
            return false;
        }
        let needed = item.footprint() - item.entry.record.reserved();
        self.ledger.measure_after(needed);
        // Receiving a value has already made room for it, so one that may displace nothing must find more than that.
        let is_cold = matches!(admission, Admission::Moved(heat) if heat.is_cold());
        let spare = if is_cold { item.entry.record.reserved().max(self.ledger.capacity() / 64) } else { 0 };
        if self.policy.evicts() && self.ledger.has_room_for(needed + spare) {
            return true;
        }
        let replaced = self.footprint_of(key);
        if item.footprint() <= replaced {
            true
        } else if !self.policy.evicts() {
            self.bytes() + item.footprint() - replaced <= self.most_without_eviction()
                && self.evict_for(needed.saturating_sub(replaced))
        } else {
            // It may take the room of near copies, which cost no load.
            while is_cold && !self.ledger.has_room_for(needed + spare) {
                if !self.near.as_ref().is_some_and(|near| near.judge_one()) {
                    return false;
                }
            }
            // The entry that it replaces may itself be evicted, and then leaves no room to count on.
            self.evict_for(needed.saturating_sub(replaced))
                && (replaced == 0 || self.evict_for(needed.saturating_sub(self.footprint_of(key))))
        }
    }

    fn expire(&self, shard: &mut Shard, now: Moment, most: usize) -> bool {
        for _ in 0..most {
            let Some(due) = shard.take_due(now) else { return false };
            due.into_iter().for_each(|index| _ = self.let_go(shard, index, &self.expirations));
        }
        true
    }
}

impl Tier for MemoryTier {
    fn get(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        let guarded = self.shard_of(key);
        let mut shard = guarded.shard.lock();
        let index = shard.find(key)?;
        let row = Some(&mut shard.rows[index as usize]).filter(|row| now < { row.expires })?;
        row.heat = Policy::after_read(row.heat);
        let row = *row;
        let entry = shard.entry(&row);
        if self.policy.requeues_on_read() && row.queue != NON_EVICTABLE {
            shard.requeue(index, 0, self.stamp());
            guarded.publish(&shard);
        }
        Some(entry)
    }

    fn peek(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        let shard = self.shard_of(key).shard.lock();
        Some(&shard.rows[shard.find(key)? as usize]).filter(|row| now < { row.expires }).map(|row| shard.entry(row))
    }

    /// In two passes, since only its row says where a record is.
    fn prefetch(&self, hashes: &[u64]) {
        for step in [Shard::prefetch_row, Shard::prefetch_record] {
            hashes.iter().for_each(|hash| step(&self.shard_at(Slot::of(*hash, self.slot_count)).shard.lock(), *hash));
        }
    }

    fn put(&self, key: &Key<'_>, entry: Entry, admission: Admission) -> Result<(), Full> {
        let heat = match admission {
            Admission::Wanted => Heat::default(),
            Admission::Moved(heat) => heat,
            Admission::NonEvictable { .. } => Heat::HOTTEST,
        };
        let mut item = Item::new(key, entry, heat);
        if !self.make_room(key, &item, admission) {
            return Err(Full);
        }
        self.shard_of(key).change(|shard| {
            let held = shard.find(key);
            match held {
                Some(index) => item.heat = Heat(shard.rows[index as usize].heat.0.max(heat.0)),
                None if shard.len() >= MOST_ROWS => return Err(Full),
                None => {}
            }
            item.queue = match admission {
                Admission::NonEvictable { .. } => NON_EVICTABLE,
                _ => self.policy.queue_for_new(|| !item.heat.is_cold() || shard.was_evicted_lately(key.hash)),
            };
            item.stamp = self.stamp();
            let (footprint, reserved) = (item.footprint(), item.entry.record.reserved());
            match held {
                Some(index) => self.count_out(&shard.replace(index, item)),
                None => shard.insert(item),
            }
            self.ledger.enter(footprint, reserved);
            self.shares.bytes_of(key.group).fetch_add(footprint, Relaxed);
            Ok(())
        })
    }

    fn keep_until(&self, key: &Key<'_>, until: Moment) {
        let mut shard = self.shard_of(key).shard.lock();
        shard.find(key).inspect(|index| shard.keep_until(*index, until));
    }

    fn is_hot(&self, hash: u64) -> bool {
        self.shard_at(Slot::of(hash, self.slot_count)).shard.lock().is_hot(hash)
    }

    fn remove(&self, key: &Key<'_>) {
        self.shard_of(key).change(|shard| shard.find(key).map(|index| self.discard(shard, index)));
    }

    fn walk(&self, slot: Slot, after: Cursor, now: Moment, take: &mut dyn FnMut(Listed) -> bool) {
        let shard = self.shard_at(slot).shard.lock();
        let rows = shard.table.in_slot(slot).map(|index| &shard.rows[index as usize]);
        let mut rows: Vec<_> = rows.filter(|row| row.cursor() > after && now < { row.expires }).collect();
        rows.sort_unstable_by_key(|row| row.cursor());
        for row in rows {
            if !take(Listed { group: row.group, entry: shard.entry(row), heat: row.heat, cursor: row.cursor() }) {
                return;
            }
        }
    }

    fn tagged(&self, search: &TagSearch<'_>, part: usize) -> Option<Vec<Key<'static>>> {
        let shard = self.shards.get(part)?.shard.lock();
        let tagged = shard.tagged(search.group, search.tag);
        let wanted = tagged.filter(|(row, entry)| (search.is_wanted)(Slot::of(row.hash, self.slot_count), entry));
        Some(wanted.take(search.most).map(|(row, _)| shard.key(row).to_static()).collect())
    }

    fn set_share(&self, group: GroupId, percent: Option<u8>) {
        self.shares.set(group, percent);
    }

    fn observe(&self, observer: Observer) {
        let _ = self.observer.set(observer);
    }

    fn clear_slot(&self, slot: Slot) {
        self.shard_at(slot).change(|shard| {
            for index in shard.table.in_slot(slot).collect::<Vec<_>>() {
                self.discard(shard, index);
            }
        });
    }

    fn occupied_slots(&self) -> SlotSet {
        let mut occupied = SlotSet::default();
        for (number, guarded) in self.shards.iter().enumerate() {
            let shard = guarded.shard.lock();
            if shard.queue_bytes != [0; 3] {
                occupied.extend(self.slots_of_shard(number).filter(|slot| shard.table.has_any_in(*slot)));
            }
        }
        occupied
    }

    fn usage(&self, group: GroupId, slots: &SlotSet, now: Moment) -> Usage {
        let mut total = Usage::default();
        for (number, guarded) in self.shards.iter().enumerate() {
            total += guarded.change(|shard| {
                self.expire(shard, now, usize::MAX);
                self.slots_of_shard(number).for_each(|slot| shard.count_slot(slot, slots.contains(slot)));
                shard.usage(group)
            });
        }
        total
    }

    fn evicts(&self) -> bool {
        self.policy.evicts()
    }

    fn has_room_to_spare(&self, group: GroupId, bytes: usize) -> bool {
        let capacity = self.ledger.capacity();
        let with_spare_of = |room: usize| bytes.saturating_add(room / SPARE_SHARE);
        self.bytes().saturating_add(with_spare_of(capacity)) <= self.most_without_eviction()
            && self.shares.has_room(group, with_spare_of(self.shares.limit(group, capacity)), capacity)
    }

    fn shed(&self) -> bool {
        self.evict_for(0)
    }

    fn tidy(&self, now: Moment) -> bool {
        self.shares.limited().into_iter().for_each(|group| _ = self.fit_in_share(group, 0));
        let tidy = |shard: &mut Shard| {
            let more = self.expire(shard, now, EXPIRE_AT_ONCE);
            shard.shrink_if_sparse();
            more
        };
        self.shards.iter().filter(|guarded| guarded.change(tidy)).count() > 0
    }
}
