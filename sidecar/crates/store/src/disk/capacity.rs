//! Keeping the disk within its volume, which may be smaller than `disk.size`, or shared.
//!
//! The volume is asked how much room it has left, so that old entries go before a write fails. A quota does not show in
//! that answer, so the point at which a write did fail is a limit too.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Size;
use tokio::time::sleep;

use super::context::Context;
use super::state::State;
use super::volume::offload;

const MEASURE_EVERY: Duration = Duration::from_millis(250);
/// How long a volume on which a write failed is taken to be that small.
const FULL_FOR: Duration = Duration::from_secs(60);
/// A change of less than one part in this many is only the files' blocks and the writes in progress.
const STEADY_WITHIN: u64 = 64;

/// Blocks.
pub(super) fn measure_at_start(disk: &Context) {
    let available = disk.device.volume.available();
    let state = &mut *disk.state.lock();
    fit(disk, state, available.map(|available| available.saturating_add(disk.used(state))));
}

pub(super) async fn keep_measuring(disk: Arc<Context>) {
    let written = |state: &State| disk.used(state).saturating_sub(state.log.queued_bytes as u64);
    let mut has_warned = false;
    loop {
        sleep(MEASURE_EVERY).await;
        let before = written(&disk.state.lock());
        let available = offload(&disk.device.volume, |volume| Ok(volume.available())).await.ok().flatten();
        let state = &mut *disk.state.lock();
        // Files come and go during the measurement, and the smaller figure is the safe one.
        let used = before.min(written(state));
        fit(&disk, state, available.map(|available| available.saturating_add(used)));
        let size = disk.settings.size();
        if !has_warned && state.capacity() < size.0 / 16 * 15 && used > state.capacity() / 8 * 5 {
            has_warned = true;
            tracing::warn!(
                room = %Size::mebibytes(state.capacity() >> 20),
                %size,
                "the volume has less room than `disk.size`, so the disk holds fewer entries; enlarge it, or lower `disk.size`"
            );
        }
    }
}

/// `room` is what the files take and may still take, by the volume's word.
fn fit(disk: &Context, state: &mut State, room: Option<u64>) {
    state.found_full.take_if(|(when, _)| disk.clock.now() > *when + FULL_FOR);
    let size = disk.settings.size().0;
    let capacity = room.into_iter().chain(state.found_full.map(|(_, used)| used)).fold(size, u64::min);
    if capacity == size || capacity.abs_diff(state.capacity()) > state.capacity() / STEADY_WITHIN {
        state.set_capacity(capacity);
    }
}
