//! All that the disk's lock guards. It does no I/O itself.

use super::frame::Event;
use super::history::History;
use super::index::{Index, Item};
use super::log::Log;
use super::ownership_history::Change;
use crate::slots::Slot;

pub(super) struct State {
    pub(super) index: Index,
    pub(super) log: Log,
    pub(super) history: History,
    /// `disk.size`, or less while the volume is full before that.
    pub(super) capacity: u64,
    /// Bytes of new entries since the cleaner last looked.
    pub(super) grown: u64,
}

impl State {
    pub(super) fn new(slot_count: usize, capacity: u64) -> Self {
        let log = Log { next_id: 1, segment_bytes: (capacity / 32).min(64 << 20), ..Log::default() };
        Self { index: Index::new(slot_count), log, history: History::default(), capacity, grown: 0 }
    }

    /// The hash's item, unless it is unverified or its time is up.
    pub(super) fn servable(&self, hash: u64, unix_now: u64) -> Option<Item> {
        self.index.get(hash).copied().filter(|item| !item.is_unverified && unix_now < item.until)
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
                "the disk is from a later epoch than the ring is in, so its entries are dropped"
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
