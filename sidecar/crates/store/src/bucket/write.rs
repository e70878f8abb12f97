//! Changes to entries. Each takes effect here at once, and is owed to the bucket until it is committed.

use super::alone::AloneValue;
use super::context::Context;
use super::failures::unavailable;
use super::listing::{Listing, NO_GROUP};
use super::queue::Upload;
use super::state::State;
use super::{lookup, room};
use crate::entry::Entry;
use crate::failure::Failure;
use crate::key::Key;
use crate::lower::{EVERY_KEY, PutReason, Retention, group_in};

/// What becomes of the entry that the bucket has for a key that changes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stored {
    /// A write makes it wrong.
    Drop,
    /// After a load it is merely older.
    Keep,
}

pub(super) fn put(bucket: &Context, key: &Key<'_>, entry: &Entry, retention: Retention) -> Result<(), Failure> {
    let state = &mut *bucket.state.lock();
    let record = &entry.record;
    let now = bucket.clock.now();
    if !state.will_read(bucket.slot_of(key.hash)) {
        return Err(unavailable());
    }
    let is_moved = retention.put_reason == PutReason::Transfer;
    if is_moved && (lookup::lists(bucket, state, key.hash) == Some(true) || state.queue.uploads.contains_key(&key.hash))
    {
        return Ok(());
    }
    let alone = record.streamed_as::<AloneValue>().map(|alone| alone.name());
    let listing = Listing {
        hash: key.hash,
        version: entry.version,
        until: retention.until_unix(&bucket.clock),
        tags: retention.tag_prints(record.tags().chain([EVERY_KEY])),
        alone,
        pack: 0,
        offset: 0,
        length: 0,
    };
    let upload = Upload {
        ticket: state.ticket + 1,
        queued: now,
        entry: entry.clone(),
        listing,
        is_packed: false,
        came_with_object: alone.is_some(),
        needs_object: alone.is_none()
            && (record.streamed().is_some() || record.length() > bucket.settings.pack_up_to().0),
        only_if_absent: is_moved,
        is_awaited: retention.is_sole && retention.put_reason == PutReason::Write,
    };
    // A load or a write has reserved its room, unless it waited in vain.
    let fits = if is_moved { room::has_unreserved_room } else { room::has_room };
    if !fits(bucket, state, upload.bytes()) {
        bucket.metrics.skipped.inc();
        return Err(unavailable());
    }
    state.next_ticket();
    let stored = if retention.put_reason == PutReason::Write { Stored::Drop } else { Stored::Keep };
    forget(bucket, state, key.hash, stored);
    let packs_before = state.queue.upload_bytes / bucket.limits.pack;
    state.queue.upload_bytes += upload.bytes();
    state.queue.hurried = if retention.is_sole { upload.ticket } else { state.queue.hurried };
    state.queue.uploads.insert(key.hash, upload);
    if retention.is_sole || state.queue.upload_bytes / bucket.limits.pack > packs_before {
        bucket.signals.to_pack.notify_one();
    }
    Ok(())
}

/// Forgets the key's upload.
fn forget(bucket: &Context, state: &mut State, hash: u64, stored: Stored) {
    state.touch(hash);
    state.queue.forget_upload(hash);
    if stored == Stored::Drop && lookup::lists(bucket, state, hash) != Some(false) {
        state.owe_drop(hash, bucket.clock.now());
    }
}

/// A load has found that the key has nothing to keep any more.
pub(super) fn supersede(bucket: &Context, key: &Key<'_>) {
    let state = &mut *bucket.state.lock();
    let is_listed =
        state.removals.drops.len() < bucket.limits.recent / 2 && lookup::lists(bucket, state, key.hash) == Some(true);
    forget(bucket, state, key.hash, if is_listed { Stored::Drop } else { Stored::Keep });
}

/// Hides the tag's entries at once. `confirm::record` makes that last.
pub(super) fn purge(bucket: &Context, tag: u64) -> Result<(), Failure> {
    let mut state = bucket.state.lock();
    if state.removals.purges.len() >= bucket.limits.recent {
        return Err(unavailable());
    }
    let ticket = state.next_ticket();
    state.removals.purges.insert(tag, ticket);
    state.removals.purges.extend(group_in(tag).map(|_| (NO_GROUP, ticket)));
    state.queue.forget_uploads(|upload| upload.listing.tags.contains(&tag));
    state.touch_all();
    Ok(())
}

pub(super) fn remove(bucket: &Context, key: &Key<'_>) {
    forget(bucket, &mut bucket.state.lock(), key.hash, Stored::Drop);
}
