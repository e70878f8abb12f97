//! All that the disk's lock guards. It does no I/O itself.

use super::frame::Event;
use super::history::History;
use super::index::{Index, Item};
use super::log::Log;
use super::ownership_history::Change;
use crate::clock::Moment;
use crate::slots::Slot;

/// Below this, a segment's own overhead would outweigh its entries.
const LEAST_CAPACITY: u64 = 2 << 20;

pub(super) struct State {
    pub(super) index: Index,
    pub(super) log: Log,
    pub(super) history: History,
    /// `disk.size`, or less on a volume that is full before that.
    capacity: u64,
    /// When a write last found the volume full, and what the files took then.
    pub(super) found_full: Option<(Moment, u64)>,
    /// Bytes of new entries since the cleaner last looked.
    pub(super) grown: u64,
}

impl State {
    pub(super) fn new(slot_count: usize, capacity: u64) -> Self {
        let log = Log { next_id: 1, ..Log::default() };
        let index = Index::new(slot_count);
        let mut state = Self { index, log, history: History::default(), capacity, found_full: None, grown: 0 };
        state.set_capacity(capacity);
        state
    }

    pub(super) fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The cleaner's spare room is counted in segments, so their size follows.
    pub(super) fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity.max(LEAST_CAPACITY);
        self.log.segment_bytes = (self.capacity / 32).min(64 << 20);
    }

    /// The hash's item, unless it is unverified or its time is up.
    pub(super) fn servable(&self, hash: u64, unix_now: u64) -> Option<Item> {
        self.index.get(hash).copied().filter(|item| !item.is_unverified && unix_now < item.until)
    }

    /// Takes in how far the wall clock has stepped since the start.
    pub(super) fn follow_clock(&mut self, step: i64) {
        let before = std::mem::replace(&mut self.log.clock_step, step);
        if step != before {
            self.index.shift_inherited(before.saturating_sub(step));
        }
    }

    pub(super) fn remove(&mut self, hash: u64) {
        if self.index.get(hash).is_some() {
            self.log.append(&Event::Drop(hash), None);
            self.index.remove(hash);
        }
    }

    pub(super) fn save_ownership_history(&mut self) {
        self.history.has_news = false;
        self.history.is_urgent = false;
        self.log.append(&Event::OwnershipHistory(Box::new(self.history.ownership_history.clone())), None);
    }

    pub(super) fn journal(&mut self, epoch: u64, change: Change) {
        let place = self.log.append(&Event::Changed { epoch, change }, None);
        self.history.journal.insert((epoch, change), place.start.segment);
    }

    /// The ring's epochs have started again, so the ownership history is of another ring.
    pub(super) fn start_afresh(&mut self) {
        if let Some(record) = self.history.behind.take() {
            tracing::warn!(
                epoch = record.epoch,
                "the disk's data has a higher epoch than the ring, so its entries are dropped"
            );
            self.log.append(&Event::Lost, None);
            self.index.remove_where(Slot::all(self.index.slot_count()), |_| true);
            let ownership_history = &mut self.history.ownership_history;
            ownership_history.since = None;
            ownership_history.epochs.clear();
            ownership_history.marks.clear();
            self.history.journal.clear();
            self.history.begin(record);
            self.save_ownership_history();
        }
    }
}
