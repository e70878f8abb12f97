//! Room in the queue of uploads. While it is full, loads and writes wait in turn, and so go at the bucket's pace.

use std::sync::Arc;

use super::context::Context;
use super::queue::Upload;
use super::state::State;
use crate::record::Record;

/// One part in this many of the queue is left to entries that come with their slots, which cannot wait.
const KEPT_FOR_TRANSFERS: usize = 8;

/// Room for one entry, which nobody else is given until this is dropped. Drop it once the entry has been put.
pub struct UploadRoom {
    bucket: Arc<Context>,
    bytes: usize,
}

impl Drop for UploadRoom {
    fn drop(&mut self) {
        self.bucket.state.lock().queue.reserved_bytes -= self.bytes;
        self.bucket.signals.changed.notify_waiters();
    }
}

/// Waits for as long as uploads keep finishing, so the caller must bound it. `None` if they do not.
pub(super) async fn reserve(bucket: &Arc<Context>, record: &Record) -> Option<UploadRoom> {
    let bytes = Upload::bytes_of(record);
    let has_room =
        |state: &State| has_unreserved_room(bucket, state, bytes + bucket.limits.uploads / KEPT_FOR_TRANSFERS);
    let _turn = bucket.signals.room_turns.lock().await;
    loop {
        let finished = {
            let mut state = bucket.state.lock();
            if has_room(&state) {
                state.queue.reserved_bytes += bytes;
                return Some(UploadRoom { bucket: bucket.clone(), bytes });
            } else if state.is_stuck() {
                return None;
            }
            state.queue.in_the_way = state.ticket;
            state.queue.finished_uploads
        };
        bucket.signals.to_pack.notify_one();
        let is_news = |state: &State| has_room(state) || state.is_stuck() || state.queue.finished_uploads != finished;
        if !bucket.wait(bucket.settings.timeout(), is_news).await {
            bucket.state.lock().queue.is_stalled = true;
        }
    }
}

/// An entry that is larger than the whole queue is taken when it is alone.
pub(super) fn has_room(bucket: &Context, state: &State, bytes: usize) -> bool {
    state.queue.uploads.is_empty() || state.queue.upload_bytes + bytes <= bucket.limits.uploads
}

pub(super) fn has_unreserved_room(bucket: &Context, state: &State, bytes: usize) -> bool {
    state.queue.uploads.is_empty() && state.queue.reserved_bytes == 0
        || state.queue.upload_bytes + state.queue.reserved_bytes + bytes <= bucket.limits.uploads
}
