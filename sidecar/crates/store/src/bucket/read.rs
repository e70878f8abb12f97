//! Reading a key's entry.

use std::sync::Arc;

use super::alone::AloneValue;
use super::context::Context;
use super::failures::unavailable;
use super::listing::Listing;
use super::name::Name;
use super::ranges::ReadFailure;
use super::state::State;
use super::{lookup, pack};
use crate::budget::Purpose;
use crate::entry::Entry;
use crate::failure::Failure;
use crate::incoming::{IncomingValue, Room};
use crate::key::Key;
use crate::lower::{Body, Lookup};
use crate::meta::Kind;
use crate::record::StreamedValue;

/// A small entry is read with its neighbours, which were stored at the same time.
const BLOCK: u64 = 64 << 10;

/// No key has this stamp, so a request that is given it reads again.
const NEVER_CURRENT: u64 = u64::MAX;

pub(super) async fn get_in_time(bucket: &Arc<Context>, key: &Key<'_>) -> Result<Lookup, Failure> {
    let slot = bucket.slot_of(key.hash);
    for has_caught_up in [false, true] {
        let is_waiting = |state: &State| !state.may_read(slot) || has_caught_up && state.must_catch_up;
        let is_local = |state: &State| state.queue.uploads.contains_key(&key.hash);
        bucket
            .wait(bucket.patience(), |state| {
                is_local(state) || !is_waiting(state) || !state.will_read(slot) || state.failing_since.is_some()
            })
            .await;
        let stamp = {
            let state = bucket.state.lock();
            // The bucket has not failed. The slot has moved, and may be back when the request goes on.
            if !is_local(&state) && !state.standing.claimed.contains(slot) {
                return Ok(Lookup { entry: None, stamp: NEVER_CURRENT });
            }
            let may_go_on = is_local(&state) || state.may_read(slot) && state.failing_since.is_none();
            may_go_on.then(|| state.stamp(key.hash)).ok_or_else(unavailable)?
        };
        match find(bucket, key).await {
            Ok(entry) => {
                let entry =
                    entry.filter(|entry| entry.record.key() == &*key.bytes && bucket.clock.now() < entry.expires);
                bucket.metrics.hits.inc_by(entry.is_some().into());
                return Ok(Lookup { entry, stamp });
            }
            Err(ReadFailure::Failed(failure)) => return Err(failure),
            Err(ReadFailure::Lost) if has_caught_up => bucket.metrics.errors.inc(),
            // Another member may have moved it.
            Err(ReadFailure::Lost) => {
                bucket.state.lock().must_catch_up = true;
                bucket.signals.to_commit.notify_one();
                continue;
            }
        };
    }
    bucket.give_up_on(key.hash);
    Ok(Lookup { entry: None, stamp: bucket.state.lock().stamp(key.hash) })
}

async fn find(bucket: &Arc<Context>, key: &Key<'_>) -> Result<Option<Entry>, ReadFailure> {
    let now = bucket.unix_now();
    let owed_purges: Vec<_> = {
        let state = bucket.state.lock();
        if let Some(upload) = state.queue.uploads.get(&key.hash) {
            return Ok(Some(upload.entry.clone()).filter(|_| !upload.listing.is_over(now)));
        }
        if state.removals.drops.contains_key(&key.hash) {
            return Ok(None);
        }
        state.removals.purges.keys().copied().collect()
    };
    match lookup::listing(bucket, key.hash).await? {
        Some(listing) if !listing.is_over(now) && !listing.has_any(|tag| owed_purges.contains(tag)) => {
            read(bucket, &listing).await
        }
        _ => Ok(None),
    }
}

async fn read(bucket: &Arc<Context>, listing: &Listing) -> Result<Option<Entry>, ReadFailure> {
    let frame = u64::from(listing.offset)..u64::from(listing.offset) + u64::from(listing.length);
    let block = frame.start / BLOCK * BLOCK..frame.start / BLOCK * BLOCK + BLOCK;
    let range = if frame.end <= block.end { block } else { frame.clone() };
    let bytes = bucket.read_range(&bucket.caches.blocks, Name::Pack(listing.pack), range.clone(), |_| true).await?;
    let frame = bytes.value().get((frame.start - range.start) as usize..(frame.end - range.start) as usize);
    let frame = frame.filter(|frame| pack::is_sound(listing, frame)).ok_or(ReadFailure::Lost)?;
    let alone = listing.alone.map(|name| AloneValue::new(bucket, listing.hash, name));
    if let Some(alone) = &alone {
        // Once its reply has begun, a value that is gone could no longer be a miss.
        alone.check().await?;
    }
    let memory = bucket.budget.reserve(frame.len(), Purpose::PeersValue).await.map_err(ReadFailure::Failed)?;
    let body =
        Body::read(frame.to_vec(), pack::SUM_BYTES, Some(memory), alone.map(|alone| alone as Arc<dyn StreamedValue>));
    let mut entry = body.ok_or(ReadFailure::Lost)?.into_entry(listing.version, &bucket.clock);
    // A request picks among variants by reading them.
    if let Some(entry) =
        entry.as_mut().filter(|it| it.record.streamed().is_some() && it.record.kind() == Some(Kind::Variants))
    {
        let room = Room::in_memory(usize::MAX, "");
        entry.record = IncomingValue::copy(&bucket.budget, &entry.record, room).await.map_err(ReadFailure::Failed)?;
    }
    Ok(entry)
}
