//! Putting and dropping entries, and waiting until that lasts.

use std::time::Duration;

use peerfill_crds::DiskSync;

use super::context::Context;
use super::failures::{failing, full};
use super::frame::{Event, Position, Summary};
use super::index::{Index, Item};
use super::room;
use super::state::State;
use super::value_file::ValueFile;
use crate::entry::Entry;
use crate::failure::{Failure, FailureKind};
use crate::key::Key;
use crate::lower::{Body, Retention, Written};
use crate::meta::Kind;
use crate::slots::{Slot, SlotSet};

/// How long a write waits for a disk that it could do without.
const BRIEFLY: Duration = Duration::from_millis(250);

pub(super) fn put(disk: &Context, key: &Key<'_>, entry: &Entry, retention: Retention) -> Result<(), Failure> {
    let record = &entry.record;
    let body = Body::of(entry, &disk.clock);
    let file = record.streamed_as::<ValueFile>();
    if record.streamed().is_some() != file.is_some() || record.value().len() > disk.longest_logged_value() {
        return Err(failing());
    }
    let summary = Summary {
        hash: key.hash,
        group: retention.group,
        version: entry.version,
        until: retention.until_unix(&disk.clock),
        bytes: (key.bytes.len() + record.value().len()) as u32,
        is_proxied: matches!(record.kind(), Some(Kind::Proxied(_) | Kind::Variants)),
        tags: retention.tag_prints(record.tags()),
        file: file.as_ref().map(|file| file.name()),
    };
    disk.change(|state| {
        let bytes = body.length() as u64;
        let old = state.index.get(key.hash).map(|old| u64::from(old.place.length));
        let grows = old.is_none_or(|old| old < bytes);
        if grows && room::is_full(disk, state, bytes) {
            return Err(full());
        }
        if state.log.is_failing || !room::has_room(disk, state, bytes, 0) {
            return Err(failing());
        }
        let event = Event::Put(summary);
        let place = state.log.append(&event, Some(body));
        if matches!(&event, Event::Put(summary) if state.index.insert(summary, place, file, false)) {
            state.log.last_removal = state.log.last_removal.max(place.end());
        }
        state.grown += bytes;
        Ok(())
    })
}

pub(super) async fn drop_where(disk: &Context, slots: &SlotSet, is_unwanted: impl Fn(&Item) -> bool) {
    drop_each(disk, slots, |index, slot| {
        index.items(slot).iter().filter(|it| is_unwanted(it)).map(|it| it.hash).collect()
    })
    .await;
}

pub(super) async fn drop_each(disk: &Context, slots: &SlotSet, unwanted: impl Fn(&Index, Slot) -> Vec<u64>) {
    // Each removal takes room before the cleaner can give any back.
    let is_short =
        |state: &State| state.log.queue.len() < 1024 && (room::fits(disk, state, 0, 0) || state.log.is_failing);
    for slot in slots.iter() {
        let may_go_on = disk.change(|state| {
            let unwanted = unwanted(&state.index, slot);
            unwanted.iter().for_each(|hash| state.remove(*hash));
            unwanted.is_empty() || is_short(state)
        });
        if !may_go_on {
            disk.wait_for(BRIEFLY, is_short).await;
        }
    }
}

/// How far the log lasts in the way that `disk.sync` promises.
fn confirmed(disk: &Context, state: &State) -> Position {
    if disk.settings.sync() == DiskSync::Always { state.log.synced } else { state.log.written }
}

/// Returns once all that has been done so far lasts.
pub(super) async fn confirm(disk: &Context, written: Written) -> Result<(), Failure> {
    let (tail, removal) = disk.change(|state| (state.log.tail, state.log.last_removal));
    let is_needed = written.is_kept && disk.is_strict();
    if written.is_kept && !is_needed {
        disk.wait_for(BRIEFLY, |state| confirmed(disk, state) >= tail || state.log.is_failing).await;
    }
    let is_lost = |state: &State| is_needed && state.log.failed_at >= Some(written.began);
    let is_over =
        disk.wait(|state| confirmed(disk, state) >= if is_needed { tail } else { removal } || is_lost(state)).await;
    (is_over && !is_lost(&disk.state.lock())).then_some(()).ok_or_else(|| {
        FailureKind::OutcomeUnknown.because(
            "the write may or may not persist, because its owner's disk is failing, full or too slow; send \
                it again",
        )
    })
}
