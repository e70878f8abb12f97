//! The three tiers as one [`Store`]. Each of its jobs has a small type that borrows the tiers.

mod capacity;
mod contents;
mod policy;
mod purges;
mod reads;
mod tiers;
mod upkeep;
mod writes;

use std::sync::Arc;

use self::tiers::Tiers;
use crate::bucket::{Bucket, BucketControl};
use crate::budget::Budget;
use crate::clock::Moment;
use crate::disk::{Disk, Recovery};
use crate::key::Key;
use crate::tier::Tier;

pub use capacity::Capacity;
pub use contents::{Contents, Held, KnownGroups};
pub use policy::Policy;
pub use purges::Purges;
pub use reads::{BucketRead, LowerReads, PendingRead, Reads};
pub use upkeep::Upkeep;
pub use writes::{Unconfirmed, Writes};

/// A clone shares the tiers.
#[derive(Clone)]
pub struct Store {
    tiers: Tiers,
}

impl Store {
    /// `budget` must be the one that evicts from `memory`, and that the lower tiers were given.
    pub fn new(memory: Arc<dyn Tier>, disk: Option<Arc<Disk>>, bucket: Option<Arc<Bucket>>, budget: Budget) -> Self {
        Self { tiers: Tiers { memory, disk, bucket, budget } }
    }

    pub fn budget(&self) -> &Budget {
        &self.tiers.budget
    }

    pub fn has_lower_tiers(&self) -> bool {
        self.tiers.has_lower()
    }

    /// Of what memory or the disk has.
    pub fn version(&self, key: &Key<'_>, now: Moment) -> Option<u64> {
        let in_memory = self.tiers.memory.peek(key, now).map(|entry| entry.version);
        in_memory.or_else(|| self.tiers.disk.as_ref()?.version(key.hash))
    }

    pub fn reads(&self) -> Reads<'_> {
        Reads { tiers: &self.tiers }
    }

    pub fn capacity(&self) -> Capacity<'_> {
        Capacity { tiers: &self.tiers }
    }

    pub fn writes(&self) -> Writes<'_> {
        Writes { tiers: &self.tiers }
    }

    pub fn purges(&self) -> Purges<'_> {
        Purges { tiers: &self.tiers }
    }

    pub fn contents(&self) -> Contents<'_> {
        Contents { tiers: &self.tiers }
    }

    pub fn upkeep(&self) -> Upkeep<'_> {
        Upkeep { tiers: &self.tiers }
    }

    /// `None` without a disk.
    pub fn recovery(&self) -> Option<&Recovery> {
        self.tiers.disk.as_ref().map(|disk| disk.recovery())
    }

    /// `None` without a bucket.
    pub fn bucket(&self) -> Option<&BucketControl> {
        self.tiers.bucket.as_ref().map(|bucket| bucket.control())
    }
}
