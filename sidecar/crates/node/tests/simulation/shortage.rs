//! Memory pressure: nodes that hold a few values at most, and requests that take most of the rest for a while.

use std::sync::Arc;

use peerfill_crds::{DiskSettings, DiskSync, Size};
use peerfill_store::Purpose;

use crate::world::World;

/// Of each node. The largest value takes a quarter of it.
pub(crate) const CAPACITY: usize = 280_000;
/// Every refusal for lack of memory has this advice.
pub(crate) const ADVICE: &str = "`memory`";

/// What a run's nodes did for lack of memory.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Shortages {
    pub evictions: u64,
    pub refused_calls: u64,
    /// Values that came from a peer, and found no room.
    pub skipped_values: u64,
}

impl std::ops::AddAssign for Shortages {
    fn add_assign(&mut self, other: Self) {
        self.evictions += other.evictions;
        self.refused_calls += other.refused_calls;
        self.skipped_values += other.skipped_values;
    }
}

/// A value file's buffers need more than `CAPACITY` allows. A disk that must take each write would thus refuse the
/// largest value for ever, unless it is large enough to keep that in its log.
pub(crate) fn fit_disk(disk: &mut DiskSettings) {
    if disk.sync() == DiskSync::Always {
        disk.size = Some(Size(8 << 20));
    }
}

/// As slow callers do, with their connections and their half-sent values.
pub(crate) async fn take_memory_forever(world: Arc<World>) {
    loop {
        world.pause(0..1500).await;
        let Some(process) = world.pick(world.processes()) else { continue };
        let purpose = world.pick([Purpose::Load, Purpose::PeersValue]).unwrap();
        let budget = process.node.api.budget();
        let taken: Vec<_> =
            std::iter::from_fn(|| budget.try_reserve(4000, purpose)).take(world.number(30..100) as usize).collect();
        world.note(format_args!("{} has {} bytes taken for a while", process.node.api.name(), 4000 * taken.len()));
        // The longest outlasts a value's wait for room.
        world.pause(if world.chance(0.2) { 5000..7000 } else { 0..1000 }).await;
    }
}
