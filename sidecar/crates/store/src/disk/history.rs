//! The disk's [`OwnershipHistory`] and journal, as they are in memory.

use std::collections::BTreeMap;

use super::ownership_history::{Change, EpochRecord, OwnershipHistory};

pub(super) const BYTES_A_CHANGE: usize = 56;

#[derive(Default)]
pub(super) struct History {
    pub ownership_history: OwnershipHistory,
    /// By epoch, each with the segment that records it.
    pub journal: BTreeMap<(u64, Change), u32>,
    /// The ownership history has news that can wait a moment, or that must be in the log before the next write.
    pub has_news: bool,
    pub is_urgent: bool,
    /// The node's membership, while that is older than the ownership history's last.
    pub behind: Option<EpochRecord>,
}

impl History {
    pub(super) fn prune_journal(&mut self) {
        let ownership_history = &self.ownership_history;
        self.journal.retain(|(epoch, _), _| ownership_history.record(*epoch).is_some_and(|record| record.is_journaled));
    }

    pub(super) fn begin(&mut self, record: EpochRecord) {
        if self.ownership_history.begin(record) {
            self.has_news = true;
            self.is_urgent = true;
            self.prune_journal();
        }
    }
}
