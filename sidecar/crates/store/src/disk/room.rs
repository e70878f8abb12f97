//! Whether there is room for more on the disk, in its index and in its queue of writes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::context::Context;
use super::device::PATIENCE;
use super::failures::{failing, full};
use super::state::State;
use crate::failure::Failure;

/// The cleaner may use the last two segments' worth, and `spare` more is left for writes that were let in together.
pub(super) fn fits(disk: &Context, state: &State, bytes: u64, spare: u64) -> bool {
    disk.used(state) + bytes + (2 + spare) * state.log.segment_bytes <= state.capacity()
}

pub(super) fn has_room(disk: &Context, state: &State, bytes: u64, spare: u64) -> bool {
    fits(disk, state, bytes, spare)
        && state.log.queued_bytes < disk.limits.queue * (2 - spare as usize)
        && (!disk.evicts || state.index.memory() < disk.limits.index - spare as usize * disk.limits.index / 32)
}

pub(super) async fn wait_for_room(disk: &Context, bytes: u64, patience: Duration) -> bool {
    let is_over = |state: &State| {
        let has_room = has_room(disk, state, bytes, 1);
        if bytes > state.capacity() / 2 {
            return true;
        }
        if !has_room {
            disk.signals.wanted.fetch_max(bytes, Relaxed);
            disk.signals.crowded.notify_one();
        }
        has_room || state.log.is_failing
    };
    disk.wait_for(patience, is_over).await
}

pub(super) fn is_full(disk: &Context, state: &State, more: u64) -> bool {
    !disk.evicts && (disk.is_over_its_share(state, more) || state.index.memory() >= disk.limits.index)
}

pub(super) async fn take_room_for_file(disk: &Context, bytes: u64) -> Result<(), Failure> {
    if !disk.evicts && disk.is_over_its_share(&disk.state.lock(), bytes) {
        return Err(full());
    }
    wait_for_room(disk, bytes, PATIENCE).await;
    let state = disk.state.lock();
    (has_room(disk, &state, bytes, 0) && !state.log.is_failing)
        .then(|| _ = disk.device.file_bytes.fetch_add(bytes, Relaxed))
        .ok_or_else(failing)
}
