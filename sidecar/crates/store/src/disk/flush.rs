//! The two tasks that put the log on the device. One writes, and the other syncs and seals, so that no write waits
//! behind a sync that it does not need, and all that were written during one sync share the next.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::DiskSync;
use tokio::time::{sleep, timeout};

use super::clean;
use super::context::Context;
use super::frame::{Position, Queued, hint_name, log_name};
use super::volume::{self, Volume, VolumeFile, offload};
use crate::clock::Moment;

const WRITE_AT_ONCE: usize = 256 << 10;
/// How long a disk that has failed is left alone.
const REST: Duration = Duration::from_secs(1);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

type File = Option<Arc<dyn VolumeFile>>;

enum SyncTask {
    Sync { file: Arc<dyn VolumeFile>, through: Position, is_new: bool },
    Seal { id: u32, file: File, hint: Vec<u8>, is_broken: bool },
}

pub(super) async fn keep_writing(disk: Arc<Context>) {
    loop {
        disk.signals.queued.notified().await;
        let _turn = disk.writing.lock().await;
        let (frames, file, synced) = {
            let log = &mut disk.state.lock().log;
            let Some(first) = log.queue.first().map(|frame| frame.at.segment) else { continue };
            (std::mem::take(&mut log.queue), log.segment(first).and_then(|segment| segment.file.clone()), log.synced)
        };
        let id = disk.id;
        let bytes = frames.iter().map(Queued::length).sum::<usize>();
        let written = offload(&disk.device.volume, move |volume| write(volume, id, synced, file, frames)).await;
        let mut state = disk.state.lock();
        state.log.queued_bytes -= bytes;
        match written {
            Ok((files, end)) => {
                for (id, file) in files {
                    state.log.segment(id).into_iter().for_each(|segment| segment.file = Some(file.clone()));
                }
                state.log.written = state.log.written.max(end);
            }
            Err(error) => disk.fail(&mut state, &error),
        }
        if disk.settings.sync() == DiskSync::Always
            || state.log.synced < state.log.sync_wanted
            || state.log.first_unsealed().is_some_and(|it| it.is_closed)
        {
            disk.signals.unsynced.notify_one();
        }
        drop(state);
        disk.signals.changed.notify_waiters();
    }
}

pub(super) async fn keep_syncing(disk: Arc<Context>) {
    let mut due = Moment::default();
    loop {
        let now = disk.clock.now();
        let Some(task) = next_task(&disk, now >= due) else {
            let wait =
                if now < due { due.since(now).min(LOOK_AGAIN) } else { disk.settings.sync_interval().min(LOOK_AGAIN) };
            let _ = timeout(wait, disk.signals.unsynced.notified()).await;
            continue;
        };
        match task {
            SyncTask::Sync { file, through, is_new } => {
                due = now + disk.settings.sync_interval();
                let sync =
                    move |volume: &dyn Volume| file.sync().and_then(|()| if is_new { volume.sync() } else { Ok(()) });
                let synced = offload(&disk.device.volume, sync).await;
                let mut state = disk.state.lock();
                match synced {
                    Ok(()) => state.log.synced = state.log.synced.max(through),
                    Err(error) => disk.fail(&mut state, &error),
                }
            }
            SyncTask::Seal { id, file, hint, is_broken } => seal(&disk, id, file, hint, is_broken).await,
        }
        disk.signals.changed.notify_waiters();
    }
}

fn next_task(disk: &Context, is_due: bool) -> Option<SyncTask> {
    let log = &mut disk.state.lock().log;
    if log.is_failing {
        log.close();
    }
    let Some(segment) = log.first_unsealed() else {
        log.is_failing &= log.failed_at.is_some_and(|failed| disk.clock.now() < failed + REST);
        return None;
    };
    if segment.is_broken || segment.is_closed && log.written >= segment.end() {
        let hint = segment.hint.as_ref()?.sealed(disk.id, segment.id);
        return Some(SyncTask::Seal { id: segment.id, file: segment.file.clone(), hint, is_broken: segment.is_broken });
    }
    let is_wanted = match disk.settings.sync() {
        DiskSync::Always => true,
        DiskSync::Periodic => is_due,
        DiskSync::Os => false,
    };
    let is_new = log.synced <= Position { segment: segment.id, offset: 0 };
    let task = SyncTask::Sync { file: segment.file.clone()?, through: log.written, is_new };
    Some(task).filter(|_| log.synced < log.written && (is_wanted || log.synced < log.sync_wanted))
}

async fn seal(disk: &Context, id: u32, file: File, hint: Vec<u8>, is_broken: bool) {
    let seal = move |volume: &dyn Volume| {
        // A broken segment's hint is all that records its removals, so that is written whatever else fails.
        file.map_or(Ok(()), |file| file.sync()).or_else(|error| if is_broken { Ok(()) } else { Err(error) })?;
        volume::publish(volume, &hint_name(id), &hint)
    };
    match offload(&disk.device.volume, seal).await {
        Ok(()) => {
            let log = &mut disk.state.lock().log;
            log.segment(id).into_iter().for_each(|segment| segment.hint = None);
            log.settle(id);
        }
        Err(error) => {
            disk.fail(&mut disk.state.lock(), &error);
            if is_broken && !(disk.evicts && sacrifice_oldest(disk).await) {
                sleep(REST).await;
            }
        }
    }
}

/// A removal that cannot be recorded is safe all the same once everything before it is gone.
async fn sacrifice_oldest(disk: &Context) -> bool {
    let _turn = disk.writing.lock().await;
    let Some(id) = disk.state.lock().log.segments.front().map(|segment| segment.id) else { return false };
    clean::unlink_segment(disk, id).await.is_ok()
}

type WrittenFiles = (Vec<(u32, Arc<dyn VolumeFile>)>, Position);

/// `file` is that of the first frame's segment, if it has one yet.
fn write(
    volume: &dyn Volume,
    disk: u64,
    synced: Position,
    mut file: File,
    frames: Vec<Queued>,
) -> io::Result<WrittenFiles> {
    let mut files = Vec::new();
    let mut end = Position::default();
    let mut bytes = Vec::new();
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
