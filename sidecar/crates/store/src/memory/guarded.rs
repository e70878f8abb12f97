//! A shard behind its lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use parking_lot::Mutex;

use super::shard::Shard;

/// A shard, with what eviction needs to know of it without taking its lock.
#[repr(align(128))]
pub(super) struct Guarded {
    pub(super) shard: Mutex<Shard>,
    pub(super) oldest_stamp: [AtomicU32; 2],
    pub(super) queue_bytes: [AtomicUsize; 2],
}

impl Guarded {
    pub(super) fn new(shard: Shard) -> Self {
        Self { shard: Mutex::new(shard), oldest_stamp: Default::default(), queue_bytes: Default::default() }
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Shard) -> T) -> T {
        let mut shard = self.shard.lock();
        let result = change(&mut shard);
        self.publish(&shard);
        result
    }

    pub(super) fn publish(&self, shard: &Shard) {
        for queue in 0..2 {
            let oldest = shard.rows.get(shard.queues[queue].oldest as usize);
            self.oldest_stamp[queue].store(oldest.map_or(0, |row| row.stamp), Relaxed);
            self.queue_bytes[queue].store(shard.queue_bytes[queue], Relaxed);
        }
    }
}
