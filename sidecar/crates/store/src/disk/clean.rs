//! Giving space back. Segments go oldest first, so that no removal is forgotten before what it removed, and what is
//! worth keeping of each is appended again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::frame::{Event, HINT_BYTES, Position, hint_name, log_name, value_name};
use super::history::BYTES_A_CHANGE;
use super::index::Item;
use super::volume::offload;
use super::{Disk, State};
use crate::Tier;
use crate::slots::Slot;

const LOOK_AGAIN: Duration = Duration::from_millis(100);
/// A log that has grown by little for this long is cleaned more thoroughly.
const QUIET: Duration = Duration::from_secs(2);
/// How long a volume that was full is taken to be that small.
const SHRUNK_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Keep {
    All,
    /// What has been read, up to half of a segment.
    Hot,
}

impl Disk {
    pub(super) async fn keep_cleaning(self: Arc<Self>, memory: Arc<dyn Tier>) {
        let (mut quiet_since, mut grown) = (self.clock.now(), 0);
        loop {
            let now = self.clock.now();
            while self.expire(self.clock.unix_micros(now)) {
                tokio::task::yield_now().await;
            }
            let keep = self.change(|state| {
                if state.history.has_news && !state.log.is_failing {
                    state.save_ownership_history();
                }
                if state.log.failed_at.is_none_or(|failed| now > failed + SHRUNK_FOR) {
                    state.capacity = self.settings.size().0;
                }
                grown += std::mem::take(&mut state.grown);
                if grown > state.log.segment_bytes / 16 {
                    (quiet_since, grown) = (now, 0);
                }
                self.what_to_keep(state, now >= quiet_since + QUIET)
            });
            let has_unwanted_files = !self.unwanted_files.lock().is_empty();
            let outcome = match keep {
                _ if has_unwanted_files => self.unlink_files().await,
                Some(keep) => self.clean_oldest(keep, &*memory).await,
                // To tell a caller that nothing has changed would only have it ask again, in a busy loop.
                None if timeout(LOOK_AGAIN, self.crowded.notified()).await.is_ok() => continue,
                None => Some(()),
            };
            self.changed.notify_waiters();
            if outcome.is_none() {
                sleep(LOOK_AGAIN).await;
            }
        }
    }

    /// Says whether there is more to do at once.
    fn expire(&self, unix_now: u64) -> bool {
        const SLOTS_AT_ONCE: usize = 256;
        self.change(|state| {
            let before = state.index.count;
            let slots = state.index.expire(unix_now, SLOTS_AT_ONCE);
            if state.index.count < before {
                state.log.append(&Event::Expired(unix_now), None);
            }
            slots == SLOTS_AT_ONCE
        })
    }

    /// `None` when nothing needs cleaning.
    fn what_to_keep(&self, state: &State, is_quiet: bool) -> Option<Keep> {
        let (log, index) = (&state.log, &state.index);
        let live =
            index.frame_bytes + index.count as u64 * HINT_BYTES + (state.history.journal.len() * BYTES_A_CHANGE) as u64;
        let dead = log.bytes.saturating_sub(live);
        let is_crowded = self.used(state) + 5 * log.segment_bytes > state.capacity;
        let must_evict = index.memory() > self.limits.index / 10 * 9 || is_crowded && self.is_over_its_share(state, 0);
        let is_wasteful = dead > live + 4 * log.segment_bytes || is_quiet && dead > live / 4 + (256 << 10);
        match () {
            () if log.is_failing || log.segments.is_empty() => None,
            () if self.evicts && must_evict && index.count > 0 => Some(Keep::Hot),
            () => (is_wasteful || is_crowded && dead > log.segment_bytes).then_some(Keep::All),
        }
    }

    /// `None` if the disk would not do it now.
    async fn clean_oldest(&self, keep: Keep, memory: &dyn Tier) -> Option<()> {
        let id = self.change(|state| {
            if state.log.segments.len() == 1 {
                state.log.close();
            }
            state.log.segments.front().map(|segment| segment.id)
        })?;
        self.wait(|state| state.log.synced.segment > id).await.then_some(())?;
        let began = self.clock.now();
        let (mut items, mut room): (Vec<Item>, _) = {
            let state = self.state.lock();
            (
                state.index.all().filter(|item| item.place.start.segment <= id).copied().collect(),
                state.log.segment_bytes / 2,
            )
        };
        items.sort_unstable_by_key(|item| item.place.start);
        let mut count = items.len().div_ceil(2);
        for item in items {
            if keep == Keep::Hot {
                let file = self.state.lock().index.file_of(item.hash).map_or(0, |file| file.stored_length());
                let is_hot = item.was_read || memory.is_hot(item.hash) && file == 0;
                // A far value that was read is kept once, whatever its size.
                let Some(left) = room.checked_sub(item.place.length.into()).filter(|_| is_hot && count > 0) else {
                    continue;
                };
                (room, count) = (left, count - 1);
            }
            self.append_again(&item).await?;
        }
        self.change(|state| {
            let journal = state.history.journal.iter().filter(|(_, segment)| **segment <= id);
            journal
                .map(|(key, _)| *key)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|(epoch, change)| state.journal(epoch, change));
            state.save_ownership_history();
        });
        // The copies must last before anything says that the originals are gone.
        self.sync().await.then_some(())?;
        self.change(|state| {
            state.log.failed_at.is_none_or(|failed| failed < began).then(|| {
                state.log.append(&Event::Trim(id + 1), None);
                self.evict_through(state, id);
            })
        })?;
        self.sync().await.then_some(())?;
        self.unlink_segment(id).await.ok()
    }

    async fn append_again(&self, item: &Item) -> Option<()> {
        self.wait(|state| state.log.queued_bytes < self.limits.queue).await.then_some(())?;
        let Some(body) = self.read(item).await.ok()? else { return Some(()) };
        self.change(|state| {
            if let Some(now) = state.index.get(item.hash).copied().filter(|now| now.place == item.place) {
                (!state.log.is_failing).then_some(())?;
                let place = state.log.append(&Event::Put(state.index.summary(&now)), Some(body));
                state.index.change(item.hash, |item| (item.place, item.was_read) = (place, false));
            }
            Some(())
        })
    }

    pub(super) fn evict_through(&self, state: &mut State, id: u32) {
        let before = state.index.count;
        state.index.remove_where(Slot::all(state.index.slot_count()), |item| item.place.start.segment <= id);
        self.metrics.evictions.inc_by((before - state.index.count) as u64);
    }

    /// The oldest.
    pub(super) async fn unlink_segment(&self, id: u32) -> io::Result<()> {
        offload(&self.volume, move |volume| remove_segment(volume, id))
            .await
            .inspect_err(|error| self.report(error))?;
        let mut state = self.state.lock();
        self.evict_through(&mut state, id);
        state.log.forget_through(id);
        state.history.has_news |= state.log.is_failing;
        Ok(())
    }

    async fn unlink_files(&self) -> Option<()> {
        let count = self.unwanted_files.lock().len();
        // Until its removal lasts, a restart would look for the file.
        self.sync().await.then_some(())?;
        let files = self.unwanted_files.lock()[..count].to_vec();
        let bytes = files.iter().map(|(_, bytes)| bytes).sum();
        let unlinked =
            offload(&self.volume, move |volume| files.iter().try_for_each(|(id, _)| volume.remove(&value_name(*id))));
        unlinked.await.inspect_err(|error| self.report(error)).ok()?;
        self.unwanted_files.lock().drain(..count);
        self.file_bytes.fetch_sub(bytes, Relaxed);
        Some(())
    }

    /// Says whether all that the log has so far came to last, in time.
    async fn sync(&self) -> bool {
        let tail: Position = self.change(|state| {
            state.log.sync_wanted = state.log.tail;
            state.log.tail
        });
        self.unsynced.notify_one();
        self.wait(|state| state.log.synced >= tail).await
    }
}

/// The hint goes last, as it may record removals that the log does not.
pub(super) fn remove_segment(volume: &dyn super::Volume, id: u32) -> io::Result<()> {
    [log_name(id), hint_name(id)].iter().try_for_each(|name| volume.remove(name).and_then(|()| volume.sync()))
}
