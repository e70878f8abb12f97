//! Opening a folder: whose it is, and what its log says. Every entry starts unverified.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use peerfill_crds::Membership;
use serde::{Deserialize, Serialize};

use super::clean::{self, remove_segment};
use super::context::Context;
use super::failures::{cut_short, damage};
use super::frame::{Event, Hint, MOST_BYTES, Place, Position, hint_name, log_name, value_name};
use super::log::Segment;
use super::scan::{WHOLE, scan};
use super::state::State;
use super::sync_mark;
use super::value_file::ValueFile;
use super::volume::{Volume, publish};
use crate::slots::Slot;

pub(super) const FORMAT: u64 = 1;
const FORMAT_FILE: &str = "format";

#[derive(Serialize, Deserialize)]
struct Format {
    format: u64,
    #[serde(default)]
    id: u64,
}

pub(super) type Files = BTreeMap<String, u64>;

fn read_whole(volume: &dyn Volume, files: &Files, name: &str) -> Option<Vec<u8>> {
    let mut bytes = vec![0; (*files.get(name)? as usize).min(2 * MOST_BYTES)];
    volume.open(name).and_then(|file| file.read_at(&mut bytes, 0)).ok().map(|()| bytes)
}

fn numbered<'a>(files: &'a Files, kinds: &'a [&str]) -> impl Iterator<Item = u64> + 'a {
    files.keys().filter_map(|name| name.split_once('.').filter(|(_, kind)| kinds.contains(kind))?.0.parse().ok())
}

pub(super) fn unusable(error: io::Error) -> String {
    format!("cannot be used ({error}); fix the volume, or use another directory")
}

/// The disk's id, which a new folder gets from `fresh`.
pub(super) fn identify(volume: &dyn Volume, files: &Files, fresh: u64) -> Result<u64, String> {
    let found = read_whole(volume, files, FORMAT_FILE).and_then(|bytes| serde_json::from_slice::<Format>(&bytes).ok());
    match found {
        Some(Format { format: FORMAT, id }) => return Ok(id),
        Some(Format { format, .. }) => {
            return Err(format!(
                "has format {format}, but this release reads format {FORMAT}; run a newer release, or empty the \
                 directory"
            ));
        }
        None if !files.contains_key(FORMAT_FILE) && numbered(files, &["log", "hint", "value"]).next().is_some() => {
            return Err(
                "has numbered files but no `format` file, so it may belong to another program; use an empty directory"
                    .to_owned(),
            );
        }
        // Under a new id no frame is sound, so the rest goes as any damage does.
        None if files.contains_key(FORMAT_FILE) => {
            tracing::warn!("the disk's `format` file is corrupt, so its entries are dropped")
        }
        None => {}
    }
    let format = Format { format: FORMAT, id: fresh.max(1) };
    publish(volume, FORMAT_FILE, &serde_json::to_vec(&format).unwrap_or_default()).map_err(unusable)?;
    Ok(format.id)
}

pub(super) fn replay(disk: &Context, files: &Files) -> Result<(), String> {
    let state = &mut *disk.state.lock();
    let mut ids: Vec<u32> =
        numbered(files, &["log", "hint"]).filter_map(|id| id.try_into().ok()).filter(|id| *id < u32::MAX - 1).collect();
    ids.dedup();
    // What a missing segment removed is not known, so nothing before it can stay.
    let unbroken = (1..ids.len()).rfind(|at| ids[at - 1] + 1 != ids[*at]).unwrap_or(0);
    remove_segments(disk, ids.drain(..unbroken))?;
    let mark = check_sync_mark(disk, files, &mut ids)?;
    let last_sealed = ids.iter().copied().rfind(|id| files.contains_key(&hint_name(*id)));
    let mut trimmed = 1;
    let mut has_lost_some = false;
    let mut expired = 0;
    for (at, id) in ids.iter().copied().enumerate() {
        let synced = match id.cmp(&mark.segment) {
            _ if Some(id) <= last_sealed => WHOLE,
            Ordering::Less => WHOLE,
            Ordering::Equal => mark.offset,
            Ordering::Greater => 0,
        };
        let (segment, hint, is_cut) = read_segment(disk, files, id, synced)?;
        for (place, event) in hint.events(id) {
            match event {
                Event::Trim(first) => trimmed = first,
                Event::Expired(time) => expired = time,
                Event::Lost => has_lost_some = true,
                _ => {}
            }
            apply(disk, state, event, place);
        }
        if is_cut {
            remove_segments(disk, ids[at + 1..].iter().copied().rev())?;
        }
        add_segment(disk, state, segment, hint);
        state.index.expire(expired, usize::MAX);
        fit_index(disk, state)?;
        if is_cut {
            break;
        }
    }
    while state.log.segments.front().is_some_and(|oldest| oldest.id < trimmed) {
        discard_oldest(disk, state)?;
    }
    if has_lost_some || state.log.segments.front().is_some_and(|oldest| oldest.id > trimmed) {
        state.history.ownership_history.since = None;
    }
    state.history.prune_journal();
    sort_out_files(disk, state, files);
    Ok(())
}

/// Returns how far the log is known to have been synced. If a whole segment is missing from that, none before it stays.
fn check_sync_mark(disk: &Context, files: &Files, ids: &mut Vec<u32>) -> Result<Position, String> {
    let volume = &*disk.device.volume;
    let mark = read_whole(volume, files, sync_mark::FILE).and_then(|bytes| sync_mark::decode(disk.id, &bytes));
    let Some(mark) = mark else { return Ok(Position::default()) };
    let last_synced = if mark.offset == 0 { mark.segment.saturating_sub(1) } else { mark.segment };
    if ids.last().is_some_and(|last| *last >= last_synced) {
        return Ok(mark);
    }
    if !ids.is_empty() {
        disk.device.report(&cut_short());
    }
    remove_segments(disk, ids.drain(..))?;
    // An empty log numbers its segments from the start again.
    sync_mark::remove(volume).map_err(unusable)?;
    Ok(Position::default())
}

fn remove_segments(disk: &Context, ids: impl IntoIterator<Item = u32>) -> Result<(), String> {
    ids.into_iter().try_for_each(|id| remove_segment(&*disk.device.volume, id)).map_err(unusable)
}

/// Also says whether the log ends in it. The segment has a `hint` if that is yet to be written.
fn read_segment(disk: &Context, files: &Files, id: u32, synced: u32) -> Result<(Segment, Hint, bool), String> {
    let length = files.get(&log_name(id)).copied();
    let file = length.map(|_| disk.device.volume.open(&log_name(id))).transpose().map_err(unusable)?;
    let segment = Segment::sealed(id, file, length.unwrap_or(0));
    let hint = read_whole(&*disk.device.volume, files, &hint_name(id));
    if let Some(hint) = hint.and_then(|bytes| Hint::unseal(bytes, disk.id, id)) {
        return Ok((segment, hint, false));
    }
    let scanned = scan(segment.file.as_deref().zip(length), disk.id, id, synced);
    if scanned.is_damaged {
        disk.device.report(&if scanned.is_short { cut_short() } else { damage() });
    }
    Ok((Segment { hint: Some(Hint::default()), ..segment }, scanned.hint, scanned.is_cut))
}

fn apply(disk: &Context, state: &mut State, event: Event, place: Place) {
    let slots = Slot::all(state.index.slot_count());
    match event {
        Event::Put(summary) => {
            let file = summary.file.map(|name| ValueFile::new(Arc::downgrade(&disk.device), name));
            state.index.insert(&summary, place, file, true);
        }
        Event::Drop(hash) => state.index.remove(hash),
        Event::Clear(slot) => state.index.remove_where([slot], |_| true),
        Event::Lost => state.index.remove_where(slots, |_| true),
        Event::OwnershipHistory(ownership_history) => {
            state.history.ownership_history = *ownership_history;
            state.history.prune_journal();
        }
        Event::Changed { epoch, change } => _ = state.history.journal.insert((epoch, change), place.start.segment),
        Event::Trim(_) | Event::Expired(_) | Event::End => {}
    }
}

fn add_segment(disk: &Context, state: &mut State, mut segment: Segment, hint: Hint) {
    let id = segment.id;
    let log = &mut state.log;
    segment.bytes += hint.length() as u64;
    let seal = || {
        segment.file.iter().try_for_each(|file| file.sync())?;
        publish(&*disk.device.volume, &hint_name(id), &hint.sealed(disk.id, id))
    };
    let is_failing =
        log.is_failing || segment.hint.is_some() && seal().inspect_err(|error| disk.device.report(error)).is_err();
    segment.hint = is_failing.then_some(hint);
    log.bytes += segment.bytes;
    log.next_id = id + 1;
    log.segments.push_back(segment);
    if is_failing {
        log.fail(disk.clock.now());
    } else {
        log.settle(id);
    }
}

/// `memory` may be less than it was.
fn fit_index(disk: &Context, state: &mut State) -> Result<(), String> {
    while state.index.memory() > disk.limits.index + disk.limits.index / 8 {
        if !disk.evicts {
            return Err("has more entries than `memory` can index, and `eviction` is none; raise `memory`".to_owned());
        }
        discard_oldest(disk, state)?;
    }
    Ok(())
}

fn discard_oldest(disk: &Context, state: &mut State) -> Result<(), String> {
    let Some(id) = state.log.segments.front().map(|oldest| oldest.id) else { return Ok(()) };
    remove_segments(disk, [id])?;
    clean::evict_through(disk, state, id);
    state.log.forget_through(id);
    Ok(())
}

/// A file that no entry names was being written, or had been replaced, when the last process ended.
fn sort_out_files(disk: &Context, state: &State, files: &Files) {
    let wanted: BTreeSet<_> = state.index.files().map(|file| file.name().0).collect();
    let with_length = |id| Some((id, *files.get(&value_name(id))?));
    let unwanted: Vec<_> =
        numbered(files, &["value"]).filter(|id| !wanted.contains(id)).filter_map(with_length).collect();
    disk.device
        .file_bytes
        .store(state.index.file_bytes + unwanted.iter().map(|(_, bytes)| bytes).sum::<u64>(), Relaxed);
    disk.device
        .next_file
        .store(numbered(files, &["value"]).chain(wanted).max().unwrap_or(0).saturating_add(1), Relaxed);
    *disk.device.unwanted_files.lock() = unwanted;
}

/// `is_alone` is for a node that no membership will ever reach.
pub(super) fn adopt(disk: &Context, name: &str, membership: &Membership, is_alone: bool) -> Result<(), String> {
    let ownership_history = &mut disk.state.lock().history.ownership_history;
    let was_in_a_ring = ownership_history.epochs.last().is_some_and(|record| record.epoch > 0);
    let way_out = "use another directory, or empty this one";
    if let Some(theirs) = &ownership_history.cluster
        && !membership.members.is_empty()
        && membership.cluster.as_ref() != Some(theirs)
    {
        let ours =
            membership.cluster.as_ref().map_or("has no cluster name".to_owned(), |ours| format!("is in {ours:?}"));
        return Err(format!("has data from the cluster {theirs:?}, but this node {ours}; {way_out}"));
    }
    if was_in_a_ring && ownership_history.name != name {
        return Err(format!(
            "has data from the member {:?}, but this node is {name:?}; {way_out}",
            ownership_history.name
        ));
    }
    if was_in_a_ring && is_alone {
        return Err(format!("has data from a ring, but this node has no --members or --join; {way_out}"));
    }
    ownership_history.name = name.to_owned();
    ownership_history.disk = disk.id;
    Ok(())
}
