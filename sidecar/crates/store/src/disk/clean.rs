//! Giving space back. Segments go oldest first, so that no removal is forgotten before what it removed, and what is
//! worth keeping of each is appended again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::context::Context;
use super::frame::{Event, HINT_BYTES, Position, hint_name, log_name, value_name};
use super::history::BYTES_A_CHANGE;
use super::index::Item;
use super::log::SLACK;
use super::state::State;
use super::volume::{Volume, offload};
use super::{read, room};
use crate::slots::Slot;
use crate::tier::Tier;

const LOOK_AGAIN: Duration = Duration::from_millis(100);
/// A log that has grown by little for this long is cleaned more thoroughly.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Keep {
    All,
    /// What has been read, up to half of a segment.
    Hot,
}

pub(super) async fn keep_cleaning(disk: Arc<Context>, memory: Arc<dyn Tier>) {
    let mut quiet_since = disk.clock.now();
    let mut grown = 0;
    loop {
        let now = disk.clock.now();
        while expire(&disk, disk.clock.unix_micros(now)) {
            tokio::task::yield_now().await;
        }
        let keep = disk.change(|state| {
            if state.history.has_news && !state.log.is_failing {
                state.save_ownership_history();
            }
            grown += std::mem::take(&mut state.grown);
            if grown > state.log.segment_bytes / 16 {
                quiet_since = now;
                grown = 0;
            }
            what_to_keep(&disk, state, now >= quiet_since + QUIET)
        });
        let has_unwanted_files = !disk.device.unwanted_files.lock().is_empty();
        let outcome = match keep {
            _ if has_unwanted_files => unlink_files(&disk).await,
            Some(keep) => clean_oldest(&disk, keep, &*memory).await,
            // To tell a caller that nothing has changed would only have it ask again, in a busy loop.
            None if timeout(LOOK_AGAIN, disk.signals.crowded.notified()).await.is_ok() => continue,
            None => Some(()),
        };
        disk.signals.changed.notify_waiters();
        if outcome.is_none() {
            sleep(LOOK_AGAIN).await;
        }
    }
}

/// Says whether there is more to do at once.
pub(super) fn expire(disk: &Context, unix_now: u64) -> bool {
    const SLOTS_AT_ONCE: usize = 256;
    disk.change(|state| {
        let before = state.index.count;
        let slots = state.index.expire(unix_now, SLOTS_AT_ONCE);
        if state.index.count < before {
            state.log.append(&Event::Expired(unix_now), None);
        }
        slots == SLOTS_AT_ONCE
    })
}

/// `None` when nothing needs cleaning.
fn what_to_keep(disk: &Context, state: &State, is_quiet: bool) -> Option<Keep> {
    let log = &state.log;
    let index = &state.index;
    let live =
        index.frame_bytes + index.count as u64 * HINT_BYTES + (state.history.journal.len() * BYTES_A_CHANGE) as u64;
    let dead = log.bytes.saturating_sub(live);
    let wanted = disk.signals.wanted.swap(0, Relaxed);
    let is_crowded = !room::fits(disk, state, wanted, 3);
    let copying_makes_room = dead > log.segment_bytes + log.segments.len() as u64 * SLACK;
    // A segment from when the volume had more room may be too large to copy.
    let can_copy = log.segments.front().is_none_or(|oldest| oldest.bytes <= 4 * log.segment_bytes);
    let is_blocked = !(can_copy && (copying_makes_room || room::fits(disk, state, wanted, 1)));
    let must_evict =
        index.memory() > disk.limits.index / 10 * 9 || is_crowded && (disk.is_over_its_share(state, 0) || is_blocked);
    let is_wasteful = dead > live + 4 * log.segment_bytes || is_quiet && dead > live / 4 + (256 << 10);
    if log.is_failing || log.segments.is_empty() {
        None
    } else if disk.evicts && must_evict && index.count > 0 {
        Some(Keep::Hot)
    } else {
        (is_wasteful || is_crowded && copying_makes_room).then_some(Keep::All)
    }
}

/// `None` if the disk would not do it now.
async fn clean_oldest(disk: &Context, keep: Keep, memory: &dyn Tier) -> Option<()> {
    let id = disk.change(|state| {
        if state.log.segments.len() == 1 {
            state.log.close();
        }
        state.log.segments.front().map(|segment| segment.id)
    })?;
    disk.wait(|state| state.log.synced.segment > id).await.then_some(())?;
    let began = disk.clock.now();
    let (mut items, mut room) = {
        let state = disk.state.lock();
        (
            state.index.all().filter(|item| item.place.start.segment <= id).copied().collect::<Vec<_>>(),
            state.log.segment_bytes / 2,
        )
    };
    items.sort_unstable_by_key(|item| item.place.start);
    let mut count = items.len().div_ceil(2);
    for item in items {
        if keep == Keep::Hot {
            let file = disk.state.lock().index.file_of(item.hash).map_or(0, |file| file.stored_length());
            let is_hot = item.was_read || memory.is_hot(item.hash) && file == 0;
            // A streamed value that was read is kept once, whatever its size.
            let Some(left) = room.checked_sub(item.place.length.into()).filter(|_| is_hot && count > 0) else {
                continue;
            };
            room = left;
            count -= 1;
        }
        append_again(disk, &item).await?;
    }
    disk.change(|state| {
        let journal = state.history.journal.iter().filter(|(_, segment)| **segment <= id);
        let changes: Vec<_> = journal.map(|(key, _)| *key).collect();
        for (epoch, change) in changes {
            state.journal(epoch, change);
        }
        state.save_ownership_history();
    });
    // The copies must last before anything says that the originals are gone.
    sync(disk).await.then_some(())?;
    disk.change(|state| {
        state.log.failed_at.is_none_or(|failed| failed < began).then(|| {
            state.log.append(&Event::Trim(id + 1), None);
            evict_through(disk, state, id);
        })
    })?;
    sync(disk).await.then_some(())?;
    unlink_segment(disk, id).await.ok()
}

async fn append_again(disk: &Context, item: &Item) -> Option<()> {
    disk.wait(|state| state.log.queued_bytes < disk.limits.queue).await.then_some(())?;
    let Some(body) = read::read(disk, item).await.ok()? else { return Some(()) };
    disk.change(|state| {
        if let Some(now) = state.index.get(item.hash).copied().filter(|now| now.place == item.place) {
            (!state.log.is_failing && now.until == item.until).then_some(())?;
            let place = state.log.append(&Event::Put(state.index.summary(&now)), Some(body));
            state.index.change(item.hash, |item| {
                item.place = place;
                item.was_read = false;
            });
        }
        Some(())
    })
}

pub(super) fn evict_through(disk: &Context, state: &mut State, id: u32) {
    let before = state.index.count;
    state.index.remove_where(Slot::all(state.index.slot_count()), |item| item.place.start.segment <= id);
    disk.metrics.evictions.inc_by((before - state.index.count) as u64);
}

/// The oldest.
pub(super) async fn unlink_segment(disk: &Context, id: u32) -> io::Result<()> {
    offload(&disk.device.volume, move |volume| remove_segment(volume, id))
        .await
        .inspect_err(|error| disk.device.report(error))?;
    let mut state = disk.state.lock();
    evict_through(disk, &mut state, id);
    state.log.forget_through(id);
    state.history.has_news |= state.log.is_failing;
    Ok(())
}

async fn unlink_files(disk: &Context) -> Option<()> {
    let count = disk.device.unwanted_files.lock().len();
    // Until its removal lasts, a restart would look for the file.
    sync(disk).await.then_some(())?;
    let files = disk.device.unwanted_files.lock()[..count].to_vec();
    let bytes = files.iter().map(|(_, bytes)| bytes).sum();
    let unlinked = offload(&disk.device.volume, move |volume| {
        files.iter().try_for_each(|(id, _)| volume.remove(&value_name(*id)))
    });
    unlinked.await.inspect_err(|error| disk.device.report(error)).ok()?;
    disk.device.unwanted_files.lock().drain(..count);
    disk.device.file_bytes.fetch_sub(bytes, Relaxed);
    Some(())
}

/// Says whether all that the log has so far came to last, in time.
async fn sync(disk: &Context) -> bool {
    let tail: Position = disk.change(|state| {
        state.log.sync_wanted = state.log.tail;
        state.log.tail
    });
    disk.signals.unsynced.notify_one();
    disk.wait(|state| state.log.synced >= tail).await
}

/// The hint goes last, as it may record removals that the log does not.
pub(super) fn remove_segment(volume: &dyn Volume, id: u32) -> io::Result<()> {
    [log_name(id), hint_name(id)].iter().try_for_each(|name| volume.remove(name).and_then(|()| volume.sync()))
}
