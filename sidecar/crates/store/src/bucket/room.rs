//! Room in the queue of uploads. While it is full, loads and writes wait in turn, and so go at the bucket's pace.

use std::sync::Arc;

use super::Bucket;
use super::state::{State, Upload};
use crate::Record;

/// One part in this many of the queue is left to entries that come with their slots, which cannot wait.
const KEPT_FOR_TRANSFERS: usize = 8;

/// Room for one entry, which nobody else is given until this is dropped. Drop it once the entry has been put.
pub struct UploadRoom {
    bucket: Arc<Bucket>,
    bytes: usize,
}

impl Drop for UploadRoom {
    fn drop(&mut self) {
        self.bucket.state.lock().reserved_bytes -= self.bytes;
        self.bucket.changed.notify_waiters();
    }
}

impl Bucket {
    /// Waits for as long as uploads keep finishing, so the caller must bound it. `None` if they do not.
    pub async fn reserve(self: &Arc<Self>, record: &Record) -> Option<UploadRoom> {
        let bytes = Upload::bytes_of(record);
        let has_room =
            |state: &State| self.has_unreserved_room(state, bytes + self.limits.uploads / KEPT_FOR_TRANSFERS);
        let _turn = self.room_turns.lock().await;
        loop {
            let finished = {
                let mut state = self.state.lock();
                if has_room(&state) {
                    state.reserved_bytes += bytes;
                    return Some(UploadRoom { bucket: self.clone(), bytes });
                } else if state.is_stuck() {
                    return None;
                }
                state.in_the_way = state.ticket;
                state.finished_uploads
            };
            self.to_pack.notify_one();
            let is_news = |state: &State| has_room(state) || state.is_stuck() || state.finished_uploads != finished;
            if !self.wait(self.settings.timeout(), is_news).await {
                self.state.lock().is_stalled = true;
            }
        }
    }

    /// An entry that is larger than the whole queue is taken when it is alone.
    pub(super) fn has_room(&self, state: &State, bytes: usize) -> bool {
        state.uploads.is_empty() || state.upload_bytes + bytes <= self.limits.uploads
    }

    pub(super) fn has_unreserved_room(&self, state: &State, bytes: usize) -> bool {
        state.uploads.is_empty() && state.reserved_bytes == 0
            || state.upload_bytes + state.reserved_bytes + bytes <= self.limits.uploads
    }
}
