//! Whether the bucket has an entry and where, by the catalog and the index.

use super::context::Context;
use super::listing::Listing;
use super::name::Name;
use super::ranges::ReadFailure;
use super::sealed::{self, is_sealed};
use super::state::State;
use crate::key::Key;

/// Whether the bucket has something under this hash, if that is known without asking it.
pub(super) fn lists(bucket: &Context, state: &State, hash: u64) -> Option<bool> {
    if !state.fences.fenced.contains(bucket.slot_of(hash)) || state.queue.in_doubt.contains(&hash) {
        return None;
    }
    match (state.log.catalog.recent.get(&hash), state.log.catalog.part_for(hash)) {
        (Some(listing), _) => Some(listing.is_some()),
        (None, Some(part)) => {
            Some(part.block_with(hash, bucket.caches.index.cached(Name::Part(part.id), part.head())?.value()).is_some())
        }
        (None, None) => Some(false),
    }
}

pub(super) async fn listing(bucket: &Context, hash: u64) -> Result<Option<Listing>, ReadFailure> {
    let part = {
        let catalog = &bucket.state.lock().log.catalog;
        match (catalog.recent.get(&hash), catalog.part_for(hash)) {
            (None, Some(part)) => part,
            (listing, _) => return Ok(listing.cloned().flatten()),
        }
    };
    let head =
        bucket.read_range(&bucket.caches.index, Name::Part(part.id), part.head(), |bytes| is_sealed(bytes)).await?;
    let Some(block) = part.block_with(hash, head.value()) else { return Ok(None) };
    let block = bucket.read_range(&bucket.caches.index, Name::Part(part.id), block, |bytes| is_sealed(bytes)).await?;
    let listings: Vec<Listing> = sealed::decode(block.value()).ok().flatten().ok_or(ReadFailure::Lost)?;
    let state = bucket.state.lock();
    // A new index has forgotten the purges that this one needs.
    if state.log.catalog.part_for(hash).is_none_or(|now| now.id != part.id) {
        return Err(ReadFailure::Lost);
    }
    Ok(listings.into_iter().find(|it| it.hash == hash && !it.has_any(|tag| state.log.catalog.purged.contains(tag))))
}

pub(super) async fn is_listed(bucket: &Context, hash: u64) -> bool {
    matches!(listing(bucket, hash).await, Ok(Some(listing)) if !listing.is_over(bucket.unix_now()))
}

pub(super) fn may_hold(bucket: &Context, key: &Key<'_>) -> bool {
    let state = bucket.state.lock();
    let slot = bucket.slot_of(key.hash);
    // The bucket hears that a slot has moved a moment before the request that asks here does.
    !state.standing.claimed.contains(slot)
        || state.queue.uploads.contains_key(&key.hash)
        || state.will_read(slot)
            && !state.removals.drops.contains_key(&key.hash)
            && lists(bucket, &state, key.hash) != Some(false)
}
