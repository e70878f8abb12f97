//! Starting the tiers, keeping them within their limits, and stopping them.

use super::tiers::Tiers;
use crate::clock::{Moment, Tasks};
use crate::key::GroupId;
use crate::tier::Observer;

pub struct Upkeep<'a> {
    pub(super) tiers: &'a Tiers,
}

impl Upkeep<'_> {
    pub fn observe_memory(&self, observer: Observer) {
        self.tiers.memory.observe(observer);
    }

    pub fn set_memory_share(&self, group: GroupId, percent: Option<u8>) {
        self.tiers.memory.set_share(group, percent);
    }

    /// Returns the latest version that the disk has, or `None` without a disk.
    pub fn start_disk(&self, tasks: &dyn Tasks) -> Option<u64> {
        let disk = self.tiers.disk.as_ref()?;
        disk.start(tasks, self.tiers.memory.clone());
        Some(disk.latest_version())
    }

    pub fn start_bucket(&self, tasks: &dyn Tasks) {
        self.tiers.bucket.iter().for_each(|bucket| bucket.start(tasks));
    }

    /// Drops some of what has expired. Returns whether there is more to do at once.
    pub fn tidy(&self, now: Moment) -> bool {
        self.tiers.memory.tidy(now)
    }

    /// As [`Upkeep::tidy`], and on the disk too, which otherwise does it in its own time.
    pub fn drop_expired(&self, now: Moment) -> bool {
        self.tidy(now) || self.tiers.disk.as_ref().is_some_and(|disk| disk.drop_expired())
    }

    /// Measures the process's memory, and evicts down to its limit.
    pub fn shed(&self) {
        self.tiers.budget.ledger().remeasure();
        self.tiers.memory.shed();
        self.tiers.bucket.iter().for_each(|bucket| bucket.shed());
    }

    pub fn refresh_gauges(&self) {
        self.tiers.disk.iter().for_each(|disk| disk.refresh_gauges());
        self.tiers.bucket.iter().for_each(|bucket| bucket.refresh_gauges());
    }

    /// While the node still has its quorum lease.
    pub async fn flush_bucket(&self) {
        if let Some(bucket) = &self.tiers.bucket {
            bucket.flush().await;
        }
    }

    /// After the last write.
    pub async fn close_disk(&self) {
        if let Some(disk) = &self.tiers.disk {
            disk.close().await;
        }
    }
}
