//! What the disk's parts and tasks share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_crds::{DiskSettings, DiskSync};
use tokio::sync::Notify;

use super::device::{Device, PATIENCE};
use super::failures::is_volume_full;
use super::frame;
use super::state::State;
use crate::clock::{Clock, wait_until};
use crate::metrics::DiskMetrics;

pub(super) struct Context {
    pub(super) id: u64,
    pub(super) settings: DiskSettings,
    pub(super) evicts: bool,
    pub(super) limits: Limits,
    /// Its Unix times never step, and nor do those in the index. The log has them by `wall_clock`.
    pub(super) clock: Clock,
    pub(super) wall_clock: Clock,
    pub(super) metrics: DiskMetrics,
    pub(super) device: Arc<Device>,
    /// Taken after a shard lock.
    pub(super) state: Mutex<State>,
    pub(super) signals: Signals,
    /// Held while frames are written, so that their segment is not unlinked meanwhile. Taken before `state`.
    pub(super) writing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub(super) struct Signals {
    /// Each wakes a task: the writing, the syncing and the cleaning one.
    pub(super) queued: Notify,
    pub(super) unsynced: Notify,
    pub(super) crowded: Notify,
    /// The most bytes that a write has waited for since the cleaner last looked.
    pub(super) wanted: AtomicU64,
    /// Woken when any of them has got further.
    pub(super) changed: Notify,
}

/// Parts of `memory`, in bytes.
pub(super) struct Limits {
    pub(super) index: usize,
    pub(super) journal: usize,
    pub(super) queue: usize,
}

impl Context {
    /// Whether a write that the disk cannot take is refused, and not just left to memory.
    pub(super) fn is_strict(&self) -> bool {
        !self.evicts || self.settings.sync() == DiskSync::Always
    }

    /// The longest value that goes in the log, and so the longest that memory keeps.
    pub(super) fn longest_logged_value(&self) -> usize {
        (self.settings.size().0 / 64).min(1 << 20) as usize
    }

    pub(super) fn unix_now(&self) -> u64 {
        self.clock.unix_micros(self.clock.now())
    }

    /// Changes the state, and wakes the task that is to write what that added to the log.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        state.follow_clock(self.wall_clock.step());
        let before = state.log.tail;
        let result = change(&mut state);
        if state.log.tail != before {
            // Removals are never refused, so a device that hangs would have them queue without end.
            if state.log.queue.len() > self.limits.queue / 16 {
                self.fail(&mut state, &io::ErrorKind::TimedOut.into());
            }
            if state.log.is_failing { &self.signals.unsynced } else { &self.signals.queued }.notify_one();
        }
        result
    }

    pub(super) fn fail(&self, state: &mut State, error: &io::Error) {
        self.device.report(error);
        state.log.fail(self.clock.now());
        self.note_if_full(state, error);
        self.signals.unsynced.notify_one();
    }

    pub(super) fn note_if_full(&self, state: &mut State, error: &io::Error) {
        if is_volume_full(error) {
            let used = self.used(state);
            state.found_full = Some((self.clock.now(), used));
            state.set_capacity(state.capacity().min(used));
        }
    }

    /// Says whether it came to be so in time.
    pub(super) async fn wait(&self, is_so: impl Fn(&State) -> bool) -> bool {
        self.wait_for(PATIENCE, is_so).await
    }

    pub(super) async fn wait_for(&self, patience: Duration, is_so: impl Fn(&State) -> bool) -> bool {
        wait_until(&self.signals.changed, patience, || is_so(&self.state.lock())).await
    }

    pub(super) fn used(&self, state: &State) -> u64 {
        state.log.bytes + self.device.file_bytes.load(Relaxed)
    }

    /// Entries get three quarters of the disk. The rest is what lets a segment be cleaned before it is all dead.
    pub(super) fn is_over_its_share(&self, state: &State, more: u64) -> bool {
        state.index.frame_bytes
            + state.index.count as u64 * frame::HINT_BYTES
            + self.device.file_bytes.load(Relaxed)
            + more
            > state.capacity() / 4 * 3
    }
}
