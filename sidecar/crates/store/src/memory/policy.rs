//! S3-FIFO, SIEVE and LRU, each as moves between two first-in, first-out queues.
//!
//! | policy | queue 0 | queue 1 |
//! |---|---|---|
//! | S3-FIFO | small: new entries, a tenth of the bytes | main: entries that were read, or came back soon after eviction |
//! | SIEVE | ahead of the hand, or behind it | the other of the two; they swap when the hand reaches the end |
//! | LRU | everything, requeued at each read | unused |

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use peerfill_crds::Eviction;

use crate::entry::Heat;

const SMALL: u8 = 0;
const MAIN: u8 = 1;
const HOTTEST: u8 = Heat::HOTTEST.0;

pub(super) struct Policy {
    eviction: Eviction,
    ahead_of_hand: AtomicU8,
}

pub(super) enum Verdict {
    Keep { queue: u8, heat: Heat },
    Evict { remember: bool },
}

impl Policy {
    pub(super) fn new(eviction: Eviction) -> Self {
        Self { eviction, ahead_of_hand: AtomicU8::new(0) }
    }

    pub(super) fn evicts(&self) -> bool {
        self.eviction != Eviction::None
    }

    pub(super) fn requeues_on_read(&self) -> bool {
        self.eviction == Eviction::Lru
    }

    pub(super) fn after_read(heat: Heat) -> Heat {
        Heat(heat.0.clamp(1, HOTTEST - 1) + 1)
    }

    /// `proven` says that the key has been read, here or on the member that it came from, or was evicted too soon.
    pub(super) fn queue_for_new(&self, proven: impl FnOnce() -> bool) -> u8 {
        match self.eviction {
            Eviction::S3Fifo if proven() => MAIN,
            Eviction::Sieve => self.ahead_of_hand.load(Relaxed),
            _ => SMALL,
        }
    }

    /// The queue whose oldest entry is judged next, given the bytes in each.
    pub(super) fn queue_to_judge(&self, bytes: [usize; 2]) -> u8 {
        match self.eviction {
            Eviction::S3Fifo => {
                if bytes[0] * 9 > bytes[1] {
                    SMALL
                } else {
                    MAIN
                }
            }
            Eviction::Sieve => {
                let ahead = self.ahead_of_hand.load(Relaxed);
                if bytes[usize::from(ahead)] > 0 {
                    return ahead;
                }
                self.ahead_of_hand.store(1 - ahead, Relaxed);
                1 - ahead
            }
            Eviction::Lru | Eviction::None => SMALL,
        }
    }

    pub(super) fn judge(&self, queue: u8, heat: Heat) -> Verdict {
        let read_since_last_pass = heat.0 > 1;
        match self.eviction {
            // A burst of reads just after a load says little of later use.
            Eviction::S3Fifo if read_since_last_pass && queue == SMALL => Verdict::Keep { queue: MAIN, heat: Heat(1) },
            Eviction::S3Fifo if read_since_last_pass => {
                Verdict::Keep { queue: MAIN, heat: Heat(heat.0.min(HOTTEST) - 1) }
            }
            Eviction::Sieve if read_since_last_pass => Verdict::Keep { queue: 1 - queue, heat: Heat(1) },
            _ => Verdict::Evict { remember: self.eviction == Eviction::S3Fifo && queue == SMALL },
        }
    }
}
