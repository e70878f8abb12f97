//! Groups that may fill only a part of the memory.
//!
//! Such a group's own entries are found by a clock hand that goes round the shards' rows, so that the queues, and
//! every other group's entries, need nothing for it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use parking_lot::Mutex;

use super::guarded::Guarded;
use super::shard::Shard;
use super::table::SHARDS;
use crate::entry::Heat;
use crate::key::{GroupId, MAX_GROUP_IDS};

/// Places that the hand passes under one lock.
const SWEEP: usize = 1024;

pub(super) struct Shares {
    bytes: Box<[AtomicUsize]>,
    /// 0 for no limit.
    percent: Box<[AtomicU8]>,
    /// One for each limited group. Taken before a shard's lock.
    hands: Mutex<Vec<Hand>>,
}

struct Hand {
    group: GroupId,
    shard: usize,
    row: usize,
}

impl Shares {
    pub(super) fn new() -> Self {
        Self {
            bytes: (0..MAX_GROUP_IDS).map(|_| 0.into()).collect(),
            percent: (0..MAX_GROUP_IDS).map(|_| 0.into()).collect(),
            hands: Mutex::default(),
        }
    }

    pub(super) fn set(&self, group: GroupId, percent: Option<u8>) {
        let mut hands = self.hands.lock();
        let percent = percent.filter(|percent| *percent < 100);
        self.percent[usize::from(group.0)].store(percent.unwrap_or(0), Relaxed);
        hands.retain(|hand| hand.group != group);
        hands.extend(percent.map(|_| Hand { group, shard: 0, row: 0 }));
    }

    pub(super) fn bytes_of(&self, group: GroupId) -> &AtomicUsize {
        &self.bytes[usize::from(group.0)]
    }

    pub(super) fn is_limited(&self, group: GroupId) -> bool {
        self.percent[usize::from(group.0)].load(Relaxed) > 0
    }

    pub(super) fn limited(&self) -> Vec<GroupId> {
        self.hands.lock().iter().map(|hand| hand.group).collect()
    }

    /// The bytes of `capacity` that a limited group may fill.
    pub(super) fn limit(&self, group: GroupId, capacity: usize) -> usize {
        capacity / 100 * usize::from(self.percent[usize::from(group.0)].load(Relaxed))
    }

    pub(super) fn has_room(&self, group: GroupId, more: usize, capacity: usize) -> bool {
        !self.is_limited(group)
            || self.bytes_of(group).load(Relaxed).saturating_add(more) <= self.limit(group, capacity)
    }

    /// Moves the group's hand, and calls `evict` for its cold rows, for as long as `must_go_on` says. Returns false if
    /// the group has no limit.
    pub(super) fn sweep(
        &self,
        group: GroupId,
        shards: &[Guarded; SHARDS],
        must_go_on: impl Fn() -> bool,
        evict: impl Fn(&mut Shard, u32),
    ) -> bool {
        let mut hands = self.hands.lock();
        let Some(hand) = hands.iter_mut().find(|hand| hand.group == group) else { return false };
        while must_go_on() {
            shards[hand.shard].change(|shard| {
                let end = shard.rows.len().min(hand.row + SWEEP);
                while hand.row < end && must_go_on() {
                    let is_occupied = shard.is_occupied(hand.row as u32);
                    let row = &mut shard.rows[hand.row];
                    if is_occupied && group == { row.group } {
                        if row.heat.0 > 1 {
                            row.heat = Heat(row.heat.0 - 1);
                        } else {
                            evict(shard, hand.row as u32);
                        }
                    }
                    hand.row += 1;
                }
                if hand.row >= shard.rows.len() {
                    hand.shard = (hand.shard + 1) % SHARDS;
                    hand.row = 0;
                }
            });
        }
        true
    }
}
