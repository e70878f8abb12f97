//! Finding and dropping entries by tag or by group.

use super::tiers::Tiers;
use crate::failure::Failure;
use crate::key::Key;
use crate::lower::GroupPrint;
use crate::slots::SlotSet;
use crate::tier::TagSearch;

pub struct Purges<'a> {
    pub(super) tiers: &'a Tiers,
}

impl Purges<'_> {
    /// Hides the tag's entries in the bucket at once.
    pub fn purge_bucket(&self, tag_print: u64) -> Result<(), Failure> {
        self.tiers.bucket.as_ref().map_or(Ok(()), |bucket| bucket.control().purge(tag_print))
    }

    /// Drops the tag's entries from before this version. After it, none is on its way from a lower tier to memory.
    ///
    /// `barrier` must wait for all that is being done under a shard lock. That lets an entry which was being copied up
    /// from the tier below arrive before this tier's turn.
    pub async fn purge_disk(&self, slots: &SlotSet, tag_print: u64, before: u64, barrier: impl Fn()) {
        if self.tiers.has_lower() {
            barrier();
        }
        if let Some(disk) = &self.tiers.disk {
            disk.purge(slots, tag_print, before).await;
            barrier();
        }
    }

    /// Returns once no restart could undo the purges so far.
    pub async fn confirm(&self) -> Result<(), Failure> {
        for (_, tier) in self.tiers.lower() {
            tier.confirm_purges().await?;
        }
        Ok(())
    }

    /// What the search finds in one part of memory. Parts are numbered from 0, and `None` is past the last.
    pub fn tagged_in_memory(&self, search: &TagSearch<'_>, part: usize) -> Option<Vec<Key<'static>>> {
        self.tiers.memory.tagged(search, part)
    }

    /// `None` without a disk.
    pub fn count_on_disk(&self, is_wanted: impl Fn(GroupPrint) -> bool) -> Option<usize> {
        self.tiers.disk.as_ref().map(|disk| disk.count_where(|item| is_wanted(item.group)))
    }

    pub async fn drop_from_disk(&self, slots: &SlotSet, is_unwanted: impl Fn(GroupPrint) -> bool) {
        if let Some(disk) = &self.tiers.disk {
            disk.drop_where(slots, |item| is_unwanted(item.group)).await;
        }
    }
}
