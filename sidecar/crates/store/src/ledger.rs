//! The count of the process's memory, corrected by what the kernel says is resident.
//!
//! Counting alone cannot keep a promise about resident memory: freed entries leave holes in pages that stay, and the
//! program and its libraries take their own. So the gap between the two figures is measured, and comes off the
//! capacity.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use peerfill_crds::Size;
use tokio::sync::Notify;

const MIB: usize = 1 << 20;

/// jemalloc's own page, whatever the kernel's is. On arm64 it takes the largest that a kernel may have.
pub const ALLOCATOR_PAGE_BYTES: usize = match option_env!("JEMALLOC_SYS_WITH_LG_PAGE") {
    Some(exponent) if let Ok(exponent) = u32::from_str_radix(exponent, 10) => 1 << exponent,
    _ if cfg!(all(target_os = "linux", target_arch = "aarch64")) => 64 << 10,
    _ => 4 << 10,
};
/// How far resident memory may be over the ceiling before the capacity falls. To evict less than this may empty no run of
/// pages. It would only leave holes, which the next measurement would take off the capacity again, and so on.
const TOLERANCE: usize = 4 * ALLOCATOR_PAGE_BYTES;

/// Returns the bytes that are resident now.
pub type ResidentProbe = Box<dyn Fn() -> Option<usize> + Send + Sync>;

pub struct Ledger {
    /// The limit, less a margin for what is allocated between two measurements.
    ceiling: usize,
    probe: ResidentProbe,
    measure_every: usize,
    since_measured: AtomicUsize,
    /// Resident but not counted. It rises at once and falls slowly.
    overhead: AtomicUsize,
    least_overhead: usize,
    /// All that is counted: entries, buffers and connections.
    held: AtomicUsize,
    /// The part of `held` that eviction could free.
    stored: AtomicUsize,
    /// The part of `held` that is for connections and calls.
    connections: AtomicUsize,
    /// The part of `held` that is reserved but not yet written to, and so not yet resident.
    untouched: AtomicUsize,
    pub(super) freed: Notify,
    /// Each reservation that waits for room holds a clone.
    pub(super) waiters: Arc<()>,
}

impl Ledger {
    pub fn for_process(limit: usize, probe: ResidentProbe) -> Arc<Self> {
        let margin = (limit / 32).max(3 * MIB);
        let at_start = probe().unwrap_or(12 * MIB);
        Self::new(limit.saturating_sub(margin + TOLERANCE), at_start + MIB, margin / 8, probe)
    }

    /// Goes by its count alone.
    pub fn exact(capacity: usize) -> Arc<Self> {
        Self::new(capacity, 0, usize::MAX, Box::new(|| None))
    }

    fn new(ceiling: usize, least_overhead: usize, measure_every: usize, probe: ResidentProbe) -> Arc<Self> {
        Arc::new(Self {
            ceiling,
            probe,
            measure_every,
            since_measured: 0.into(),
            overhead: least_overhead.into(),
            least_overhead,
            held: 0.into(),
            stored: 0.into(),
            connections: 0.into(),
            untouched: 0.into(),
            freed: Notify::new(),
            waiters: Arc::default(),
        })
    }

    pub fn capacity(&self) -> usize {
        self.ceiling.saturating_sub(self.overhead.load(Relaxed))
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    pub fn stored(&self) -> usize {
        self.stored.load(Relaxed)
    }

    /// What eviction cannot free: connections, and values on their way in or out.
    pub(crate) fn in_use(&self) -> usize {
        self.held().saturating_sub(self.stored())
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    /// Whether some request is waiting for memory.
    pub fn has_waiters(&self) -> bool {
        Arc::strong_count(&self.waiters) > 1
    }

    pub fn resident(&self) -> Option<usize> {
        (self.probe)()
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.held().saturating_add(bytes) <= self.capacity()
    }

    fn measured_overhead(&self) -> Option<usize> {
        self.since_measured.store(0, Relaxed);
        // Other threads allocate and free meanwhile, which must not be mistaken for overhead.
        let touched = || self.held().saturating_sub(self.untouched.load(Relaxed));
        let before = touched();
        let resident = self.resident()?;
        let overhead = resident.saturating_sub(before.max(touched())).max(self.least_overhead);
        let is_tolerated = (self.ceiling..self.ceiling.saturating_add(TOLERANCE)).contains(&resident);
        Some(if is_tolerated { overhead.min(self.overhead.load(Relaxed)) } else { overhead })
    }

    /// Measures if enough has been allocated since the last time, or `just_allocated` is enough by itself.
    pub(super) fn measure_after(&self, just_allocated: usize) {
        if self.since_measured.fetch_add(just_allocated, Relaxed).saturating_add(just_allocated) >= self.measure_every
            && let Some(overhead) = self.measured_overhead()
        {
            self.overhead.fetch_max(overhead, Relaxed);
        }
    }

    /// Measures, and gives back a part of the capacity that is no longer lost to overhead.
    pub fn remeasure(&self) {
        if let Some(measured) = self.measured_overhead() {
            let relax = |known: usize| Some(measured + known.saturating_sub(measured) / 2);
            let _ = self.overhead.fetch_update(Relaxed, Relaxed, relax);
        }
    }

    /// An entry of `footprint` bytes went into a tier. Its record had already entered `reserved` of them.
    pub(super) fn enter(&self, footprint: usize, reserved: usize) {
        self.held.fetch_add(footprint - reserved, Relaxed);
        self.stored.fetch_add(footprint, Relaxed);
    }

    pub(super) fn leave(&self, footprint: usize, reserved: usize) {
        self.stored.fetch_sub(footprint, Relaxed);
        self.held.fetch_sub(footprint - reserved, Relaxed);
    }

    pub(super) fn reserve(self: &Arc<Self>, bytes: usize, holder: Holder) -> Reservation {
        let is_connection = holder == Holder::Connection;
        if is_connection {
            self.connections.fetch_add(bytes, Relaxed);
        }
        self.untouched.fetch_add(bytes, Relaxed);
        self.held.fetch_add(bytes, Relaxed);
        Reservation { ledger: self.clone(), bytes, untouched: bytes, is_connection }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    Connection,
    Value,
}

/// Bytes that count as held until this is dropped.
pub struct Reservation {
    ledger: Arc<Ledger>,
    bytes: usize,
    untouched: usize,
    is_connection: bool,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// This many more of its bytes have been written to.
    pub fn touch(&mut self, bytes: usize) {
        let bytes = bytes.min(self.untouched);
        self.untouched -= bytes;
        self.ledger.untouched.fetch_sub(bytes, Relaxed);
    }

    /// Takes over the other's bytes. Both must be for values, or both for connections.
    pub(super) fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
        self.untouched += std::mem::take(&mut other.untouched);
    }

    pub(super) fn settle_at(&mut self, bytes: usize) {
        self.touch(usize::MAX);
        // One step, so that no other thread sees the bytes counted twice and evicts for them.
        self.ledger.held.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.is_connection {
            self.ledger.connections.fetch_sub(self.bytes, Relaxed);
        }
        self.settle_at(0);
        self.ledger.freed.notify_one();
    }
}

/// What is left of `memory` beside the program itself, which the tiers' limits are parts of.
pub(super) fn spare(memory: Size) -> usize {
    (memory.0 as usize).saturating_sub(16 * MIB)
}

/// What jemalloc makes resident for a request: four size classes to each doubling, and then whole pages.
pub(super) fn allocated_size(requested: usize) -> usize {
    requested.next_multiple_of((requested.next_power_of_two() / 8).clamp(16, 4096))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_that_is_resident_but_uncounted_comes_off_the_capacity_and_returns() {
        let resident = Arc::new(AtomicUsize::new(5 * MIB));
        let probed = resident.clone();
        let ledger = Ledger::for_process(64 * MIB, Box::new(move || Some(probed.load(Relaxed))));
        assert_eq!(ledger.capacity(), 55 * MIB - TOLERANCE);

        let _not_yet_resident = ledger.reserve(10 * MIB, Holder::Value);
        resident.store(25 * MIB, Relaxed);
        ledger.measure_after(MIB);
        assert_eq!(ledger.capacity(), 36 * MIB - TOLERANCE);

        resident.store(5 * MIB, Relaxed);
        (0..30).for_each(|_| ledger.remeasure());
        assert_eq!(ledger.capacity(), 55 * MIB - TOLERANCE);
    }

    #[test]
    fn evictions_that_free_no_page_do_not_shrink_the_capacity_again() {
        let resident = Arc::new(AtomicUsize::new(5 * MIB));
        let probed = resident.clone();
        let ledger = Ledger::for_process(64 * MIB, Box::new(move || Some(probed.load(Relaxed))));
        let capacity = ledger.capacity();
        ledger.enter(capacity, 0);
        resident.store(ledger.ceiling + TOLERANCE - 1, Relaxed);
        ledger.measure_after(MIB);
        ledger.remeasure();
        assert_eq!(ledger.capacity(), capacity);

        resident.fetch_add(1, Relaxed);
        ledger.measure_after(MIB);
        assert_eq!(ledger.capacity(), capacity - TOLERANCE);
    }

    #[test]
    fn sizes_round_up_to_the_allocators_classes() {
        let sizes = [1, 17, 129, 1024, 1025, 10_240, 100_000].map(allocated_size);
        assert_eq!(sizes, [16, 32, 160, 1024, 1280, 10_240, 102_400]);
    }
}
