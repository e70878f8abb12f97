//! The two tasks that put the log on the device. One writes, and the other syncs and seals, so that no write waits
//! behind a sync that it does not need, and all that were written during one sync share the next.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::DiskSync;
use tokio::time::{sleep, timeout};

use super::frame::{Position, Queued, hint_name, log_name};
use super::volume::{self, Volume, VolumeFile, offload};
use super::{Disk, State};
use crate::clock::Moment;

const WRITE_AT_ONCE: usize = 256 << 10;
/// How long a disk that has failed is left alone.
const REST: Duration = Duration::from_secs(1);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

type File = Option<Arc<dyn VolumeFile>>;

enum HandoffTask {
    Sync { file: Arc<dyn VolumeFile>, through: Position, is_new: bool },
    Seal { id: u32, file: File, hint: Vec<u8>, is_broken: bool },
}

impl Disk {
    pub(super) async fn keep_writing(self: Arc<Self>) {
        loop {
            self.queued.notified().await;
            let _turn = self.writing.lock().await;
            let (frames, file, synced) = {
                let log = &mut self.state.lock().log;
                let Some(first) = log.queue.first().map(|frame| frame.at.segment) else { continue };
                (
                    std::mem::take(&mut log.queue),
                    log.segment(first).and_then(|segment| segment.file.clone()),
                    log.synced,
                )
            };
            let (id, bytes) = (self.id, frames.iter().map(Queued::length).sum::<usize>());
            let written = offload(&self.volume, move |volume| write(volume, id, synced, file, frames)).await;
            let mut state = self.state.lock();
            state.log.queued_bytes -= bytes;
            match written {
                Ok((files, end)) => {
                    for (id, file) in files {
                        state.log.segment(id).into_iter().for_each(|segment| segment.file = Some(file.clone()));
                    }
                    state.log.written = state.log.written.max(end);
                }
                Err(error) => self.fail(&mut state, &error),
            }
            if self.settings.sync() == DiskSync::Always
                || state.log.synced < state.log.sync_wanted
                || state.log.first_unsealed().is_some_and(|it| it.is_closed)
            {
                self.unsynced.notify_one();
            }
            drop(state);
            self.changed.notify_waiters();
        }
    }

    pub(super) fn fail(&self, state: &mut State, error: &io::Error) {
        self.report(error);
        state.log.fail(self.clock.now());
        // The volume is smaller than it was said to be, or is shared.
        let used = self.used(state);
        if is_full(error) && used > 8 * state.log.segment_bytes {
            state.capacity = state.capacity.min(used);
        }
        self.unsynced.notify_one();
    }

    pub(super) async fn keep_syncing(self: Arc<Self>) {
        let mut due = Moment::default();
        loop {
            let now = self.clock.now();
            let Some(task) = self.next_task(now >= due) else {
                let wait = if now < due {
                    due.since(now).min(LOOK_AGAIN)
                } else {
                    self.settings.sync_interval().min(LOOK_AGAIN)
                };
                let _ = timeout(wait, self.unsynced.notified()).await;
                continue;
            };
            match task {
                HandoffTask::Sync { file, through, is_new } => {
                    due = now + self.settings.sync_interval();
                    let sync = move |volume: &dyn Volume| {
                        file.sync().and_then(|()| if is_new { volume.sync() } else { Ok(()) })
                    };
                    let synced = offload(&self.volume, sync).await;
                    let mut state = self.state.lock();
                    match synced {
                        Ok(()) => state.log.synced = state.log.synced.max(through),
                        Err(error) => self.fail(&mut state, &error),
                    }
                }
                HandoffTask::Seal { id, file, hint, is_broken } => self.seal(id, file, hint, is_broken).await,
            }
            self.changed.notify_waiters();
        }
    }

    fn next_task(&self, is_due: bool) -> Option<HandoffTask> {
        let log = &mut self.state.lock().log;
        if log.is_failing {
            log.close();
        }
        let Some(segment) = log.first_unsealed() else {
            log.is_failing &= log.failed_at.is_some_and(|failed| self.clock.now() < failed + REST);
            return None;
        };
        if segment.is_broken || segment.is_closed && log.written >= segment.end() {
            let hint = segment.hint.as_ref()?.sealed(self.id, segment.id);
            return Some(HandoffTask::Seal {
                id: segment.id,
                file: segment.file.clone(),
                hint,
                is_broken: segment.is_broken,
            });
        }
        let is_wanted = match self.settings.sync() {
            DiskSync::Always => true,
            DiskSync::Periodic => is_due,
            DiskSync::Os => false,
        };
        let is_new = log.synced <= Position { segment: segment.id, offset: 0 };
        let task = HandoffTask::Sync { file: segment.file.clone()?, through: log.written, is_new };
        Some(task).filter(|_| log.synced < log.written && (is_wanted || log.synced < log.sync_wanted))
    }

    async fn seal(&self, id: u32, file: File, hint: Vec<u8>, is_broken: bool) {
        let seal = move |volume: &dyn Volume| {
            // A broken segment's hint is all that records its removals, so that is written whatever else fails.
            file.map_or(Ok(()), |file| file.sync()).or_else(|error| if is_broken { Ok(()) } else { Err(error) })?;
            volume::publish(volume, &hint_name(id), &hint)
        };
        match offload(&self.volume, seal).await {
            Ok(()) => {
                let log = &mut self.state.lock().log;
                log.segment(id).into_iter().for_each(|segment| segment.hint = None);
                log.settle(id);
            }
            Err(error) => {
                self.fail(&mut self.state.lock(), &error);
                if is_broken && !(self.evicts && self.sacrifice_oldest().await) {
                    sleep(REST).await;
                }
            }
        }
    }

    /// A removal that cannot be recorded is safe all the same once everything before it is gone.
    async fn sacrifice_oldest(&self) -> bool {
        let _turn = self.writing.lock().await;
        let Some(id) = self.state.lock().log.segments.front().map(|segment| segment.id) else { return false };
        self.unlink_segment(id).await.is_ok()
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

type Written = (Vec<(u32, Arc<dyn VolumeFile>)>, Position);

/// `file` is that of the first frame's segment, if it has one yet.
fn write(volume: &dyn Volume, disk: u64, synced: Position, mut file: File, frames: Vec<Queued>) -> io::Result<Written> {
    let (mut files, mut end, mut bytes) = (Vec::new(), Position::default(), Vec::new());
    bytes.reserve_exact(frames.iter().map(Queued::length).sum::<usize>().min(WRITE_AT_ONCE));
    for frames in frames.chunk_by(|one, next| one.at.segment == next.at.segment) {
        end = frames[0].at;
        let file = file.take().map_or_else(|| volume.create(&log_name(end.segment)), Ok)?;
        for (number, frame) in frames.iter().enumerate() {
            frame.write(disk, synced, &mut bytes);
            if frames.get(number + 1).is_none_or(|next| bytes.len() + next.length() > WRITE_AT_ONCE) {
                file.write_at(&bytes, end.offset.into())?;
                end.offset += bytes.len() as u32;
                bytes.clear();
            }
        }
        files.push((end.segment, file));
    }
    Ok((files, end))
}
