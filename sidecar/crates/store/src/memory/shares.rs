//! Groups that may fill only a part of the memory.
//!
//! Such a group's own entries are found by a clock hand that goes round the shards' rows, so that the queues, and
//! every other group's entries, need nothing for it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use parking_lot::Mutex;

use super::{MemoryTier, SHARDS};
use crate::Heat;
use crate::key::{GroupId, MAX_GROUP_IDS};

/// Places that the hand passes under one lock.
const SWEEP: usize = 1024;

pub struct Shares {
    bytes: Box<[AtomicUsize]>,
    /// 0 for no limit.
    percent: Box<[AtomicU8]>,
    /// By limited group: a shard, and a place in it.
    hands: Mutex<Vec<(GroupId, usize, usize)>>,
}

impl Shares {
    pub fn new() -> Self {
        Self {
            bytes: (0..MAX_GROUP_IDS).map(|_| 0.into()).collect(),
            percent: (0..MAX_GROUP_IDS).map(|_| 0.into()).collect(),
            hands: Mutex::default(),
        }
    }

    pub fn set(&self, group: GroupId, percent: Option<u8>) {
        let (mut hands, percent) = (self.hands.lock(), percent.filter(|percent| *percent < 100));
        self.percent[usize::from(group.0)].store(percent.unwrap_or(0), Relaxed);
        hands.retain(|(other, ..)| *other != group);
        hands.extend(percent.map(|_| (group, 0, 0)));
    }

    pub fn bytes_of(&self, group: GroupId) -> &AtomicUsize {
        &self.bytes[usize::from(group.0)]
    }

    pub fn is_limited(&self, group: GroupId) -> bool {
        self.percent[usize::from(group.0)].load(Relaxed) > 0
    }

    pub fn limited(&self) -> Vec<GroupId> {
        self.hands.lock().iter().map(|(group, ..)| *group).collect()
    }
}

impl MemoryTier {
    pub(super) fn share_of(&self, group: GroupId) -> usize {
        self.ledger.capacity() / 100 * usize::from(self.shares.percent[usize::from(group.0)].load(Relaxed))
    }

    pub(super) fn is_within_share(&self, group: GroupId, more: usize) -> bool {
        !self.shares.is_limited(group)
            || self.shares.bytes_of(group).load(Relaxed).saturating_add(more) <= self.share_of(group)
    }

    /// Evicts the group's own entries until `bytes` more are within its share, and says whether they are.
    pub(super) fn fit_in_share(&self, group: GroupId, bytes: usize) -> bool {
        let (limit, fits) = (self.share_of(group), || self.is_within_share(group, bytes));
        let mut hands = self.shares.hands.lock();
        let Some((_, number, place)) = hands.iter_mut().find(|(other, ..)| *other == group) else { return true };
        while !fits() && bytes <= limit && self.policy.evicts() {
            self.shards[*number].change(|shard| {
                let end = shard.rows.len().min(*place + SWEEP);
                while *place < end && !fits() {
                    let (is_occupied, row) = (shard.is_occupied(*place as u32), &mut shard.rows[*place]);
                    match is_occupied && group == { row.group } {
                        true if row.heat.0 > 1 => row.heat = Heat(row.heat.0 - 1),
                        true => _ = self.let_go(shard, *place as u32, &self.evictions),
                        false => {}
                    }
                    *place += 1;
                }
                if *place >= shard.rows.len() {
                    (*number, *place) = ((*number + 1) % SHARDS, 0);
                }
            });
        }
        fits()
    }
}
