//! Reading entries from the log.

use std::sync::Arc;

use super::context::Context;
use super::failures::{damage, failing};
use super::frame::Prefix;
use super::index::Item;
use super::state::State;
use super::value_file::ValueFile;
use super::volume::{Volume, VolumeFile};
use crate::budget::Purpose;
use crate::entry::Entry;
use crate::failure::Failure;
use crate::key::Key;
use crate::lower::{Body, Lookup};
use crate::record::StreamedValue;

/// The files that an entry is in.
struct Source {
    /// Its segment's.
    file: Option<Arc<dyn VolumeFile>>,
    streamed: Option<Arc<ValueFile>>,
}

impl Source {
    fn of(state: &mut State, item: &Item) -> Self {
        let file = state.log.segment(item.place.start.segment).and_then(|segment| segment.file.clone());
        Self { file, streamed: state.index.file_of(item.hash).cloned() }
    }
}

pub(super) async fn get(disk: &Context, key: &Key<'_>) -> Result<Lookup, Failure> {
    let Some((item, entry)) = entry_at(disk, key.hash, true).await? else {
        return Ok(Lookup { entry: None, stamp: 0 });
    };
    let mut entry = entry.filter(|entry| entry.record.key() == &*key.bytes);
    if let Some(file) = entry.as_ref().and_then(|entry| entry.record.streamed_as::<ValueFile>()) {
        let checked = file.check().await;
        if file.is_damaged() {
            drop_damaged(disk, &item, &damage());
            entry = None;
        } else {
            checked?;
        }
    }
    if entry.is_some() {
        disk.metrics.hits.inc();
    }
    Ok(Lookup { entry, stamp: item.version })
}

/// What the hash has now, whichever key that is of.
pub(super) async fn entry_at(
    disk: &Context,
    hash: u64,
    is_use: bool,
) -> Result<Option<(Item, Option<Entry>)>, Failure> {
    let now = disk.unix_now();
    let (item, source) = {
        let state = &mut *disk.state.lock();
        state.follow_clock(disk.wall_clock.step());
        let Some(item) = state.servable(hash, now) else { return Ok(None) };
        if is_use && !item.was_read {
            state.index.change(hash, |item| item.was_read = true);
        }
        let is_written = state.log.written >= item.place.end();
        (item, is_written.then(|| Source::of(state, &item)))
    };
    let body = match source {
        Some(source) => read_from(disk, &item, source).await?,
        None => read(disk, &item).await?,
    };
    Ok(Some((item, body.and_then(|body| body.into_entry(item.version, &disk.clock)))))
}

/// `None` if it is damaged, and then it is dropped, or if it has left the index meanwhile.
pub(super) async fn read(disk: &Context, item: &Item) -> Result<Option<Body>, Failure> {
    disk.wait(|state| state.log.written >= item.place.end()).await.then_some(()).ok_or_else(failing)?;
    let source = {
        let state = &mut *disk.state.lock();
        if state.index.get(item.hash).is_none_or(|now| now.version != item.version) {
            return Ok(None);
        }
        Source::of(state, item)
    };
    read_from(disk, item, source).await
}

/// `None` if it is damaged, and then it is dropped.
async fn read_from(disk: &Context, item: &Item, source: Source) -> Result<Option<Body>, Failure> {
    let Source { file, streamed } = source;
    let place = item.place;
    let memory = disk.device.budget.reserve(place.length as usize, Purpose::PeersValue).await?;
    let mut bytes = vec![0; place.length as usize];
    let offset = place.start.offset.into();
    let read = match file {
        Some(file) if file.read_if_cached(&mut bytes, offset) => Ok(bytes),
        Some(file) => {
            let read = move |_: &dyn Volume| file.read_at(&mut bytes, offset).map(|()| bytes);
            disk.device.in_turn(&disk.device.reads, read).await.ok_or_else(failing)?
        }
        None => Err(damage()),
    };
    let body = read.and_then(|bytes| {
        let prefix = Prefix::read(&bytes).filter(|prefix| {
            prefix.length == bytes.len()
                && prefix.head_is_sound(disk.id, place.start, &bytes)
                && prefix.body_is_sound(&bytes)
        });
        let streamed = streamed.map(|file| file as Arc<dyn StreamedValue>);
        let prefix = prefix.ok_or_else(damage)?;
        // The frame has its times by the wall clock as it was then, and the index has one of them by the steady clock.
        let written = (item.until != u64::MAX).then(|| prefix.until(&bytes)).flatten();
        let step = written.map_or(0, |written| item.until.wrapping_sub(written) as i64);
        Ok(Body::read(bytes, prefix.head_length, Some(memory), streamed).ok_or_else(damage)?.shifted(step))
    });
    Ok(body.inspect_err(|error| drop_damaged(disk, item, error)).ok())
}

fn drop_damaged(disk: &Context, item: &Item, error: &std::io::Error) {
    disk.change(|state| {
        if state.index.get(item.hash).is_some_and(|now| now.place == item.place) {
            disk.device.report(error);
            state.remove(item.hash);
        }
    });
}
