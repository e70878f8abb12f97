//! A write's waits: before it, until it could be recorded in the bucket, and after it, until it has been.

use tokio::time::timeout;

use super::context::Context;
use super::failures::{unavailable, unrecorded};
use super::lookup;
use super::state::State;
use crate::clock::Moment;
use crate::failure::Failure;
use crate::key::Key;

/// Waits a while until the removal of what the key has could be recorded. After an error, it must not be written.
pub(super) async fn admit(bucket: &Context, key: &Key<'_>) -> Result<(), Failure> {
    let cannot_remove = |state: &State| {
        (state.failing_since.is_some() || state.removals.drops.len() >= bucket.limits.recent)
            && lookup::lists(bucket, state, key.hash) != Some(false)
    };
    bucket.wait(bucket.settings.timeout(), |state| !cannot_remove(state) || is_down(bucket, state)).await;
    let state = bucket.state.lock();
    if state.fences.deposed.contains(bucket.slot_of(key.hash)) || cannot_remove(&state) {
        Err(unavailable())
    } else {
        Ok(())
    }
}

/// Returns once every removal so far is in the bucket.
pub(super) async fn record(bucket: &Context) -> Result<(), Failure> {
    let (ticket, incarnation) = {
        let mut state = bucket.state.lock();
        state.removals.awaited = state.ticket;
        (state.ticket, state.incarnation)
    };
    bucket.signals.to_commit.notify_one();
    bucket
        .wait(bucket.patience(), |state| {
            state.removals.recorded >= ticket || state.incarnation != incarnation || is_down(bucket, state)
        })
        .await;
    let state = bucket.state.lock();
    (state.removals.recorded >= ticket && state.incarnation == incarnation).then_some(()).ok_or_else(unrecorded)
}

pub(super) async fn confirm_upload(bucket: &Context, hash: u64, write_began: Moment) -> Result<(), Failure> {
    let ticket = bucket.state.lock().queue.uploads.get(&hash).map(|upload| upload.ticket);
    let is_gone = |state: &State| state.queue.uploads.get(&hash).is_none_or(|upload| Some(upload.ticket) != ticket);
    bucket.wait(bucket.patience(), is_gone).await;
    let state = &mut *bucket.state.lock();
    if let Some(late) = state.queue.uploads.get_mut(&hash).filter(|upload| Some(upload.ticket) == ticket) {
        // Once this write has ended, another member may take the slot and write the key.
        late.is_awaited = false;
        state.give_up_lost_slots(bucket.writer, bucket.slot_count);
        return Err(unrecorded());
    }
    if state.queue.last_given_up >= Some(write_began) { Err(unrecorded()) } else { Ok(()) }
}

pub(super) async fn confirm_removal(bucket: &Context, hash: u64) -> Result<(), Failure> {
    let slot = bucket.slot_of(hash);
    let is_needless = || {
        let mut state = bucket.state.lock();
        if lookup::lists(bucket, &state, hash) == Some(false) {
            state.removals.drops.remove(&hash);
        }
        !state.removals.drops.contains_key(&hash) && !state.fences.deposed.contains(slot)
    };
    if is_needless() {
        return Ok(());
    }
    let may_ask = {
        let state = bucket.state.lock();
        if state.fences.deposed.contains(slot) {
            return Err(unrecorded());
        }
        state.fences.fenced.contains(slot) && lookup::lists(bucket, &state, hash).is_none()
    };
    // That leaves the index's answer in the cache, for this write and for its neighbours.
    if may_ask && timeout(bucket.settings.timeout(), lookup::listing(bucket, hash)).await.is_ok() && is_needless() {
        return Ok(());
    }
    record(bucket).await
}

/// It is refused, or has failed for longer than a write would wait.
fn is_down(bucket: &Context, state: &State) -> bool {
    state.unfit.is_some() || state.failing_since.is_some_and(|since| bucket.clock.now() > since + bucket.patience())
}
