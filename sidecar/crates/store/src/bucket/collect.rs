//! The task that makes new roots, so that the log stays short, and that deletes what no root needs.
//!
//! Deleting too much costs only hits: an entry whose object is gone is a miss.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use tokio::time::timeout;

use super::catalog::{Catalog, PackUse, RootName};
use super::context::{Context, LOG_LINGERS};
use super::failures::unavailable;
use super::listing::Listing;
use super::name::Name;
use super::pack::PackBuilder;
use super::part::PartBuilder;
use super::state::State;
use super::{lookup, sealed};
use crate::budget::Purpose;
use crate::clock::Moment;
use crate::failure::Failure;

/// A new member reads this many commits at most, beside the root.
const LONGEST_LOG: u64 = 128;
/// How long others leave a collection to the member that began it.
const TURN: Duration = Duration::from_secs(30);
/// An object that nothing lists may be on its way to a commit for this long.
const ORPHANED_AFTER: Duration = Duration::from_secs(3600);
const SMALL_PACK: u32 = 64 << 10;
const SMALL_PACKS_LEFT_ALONE: usize = 64;
const PACKS_MOVED_AT_ONCE: usize = 512;
const DELETED_AT_ONCE: usize = 1000;
/// A part as it is read, its listings, and the next as it is built.
const WORKING_BYTES: usize = 4 << 20;

/// Those that are mostly dead, and small ones once there are many.
fn packs_to_move(catalog: &Catalog) -> impl Iterator<Item = u64> {
    let has_many_small =
        catalog.packs.values().filter(|pack| pack.length < SMALL_PACK).count() > SMALL_PACKS_LEFT_ALONE;
    let is_wasteful = move |pack: &PackUse| pack.live < pack.length / 2 || has_many_small && pack.length < SMALL_PACK;
    catalog.packs.iter().filter(move |(_, pack)| is_wasteful(pack)).map(|(id, _)| *id)
}

/// A new index costs as much as the index is long, so a long one is made less often.
fn slowed(time: Duration, catalog: &Catalog) -> Duration {
    time * (1 + catalog.parts.len() as u32 / 16)
}

fn wants_new_index(bucket: &Context, state: &State) -> bool {
    let catalog = &state.log.catalog;
    let now = bucket.clock.now();
    let has_waste = || {
        catalog.has_dropped
            || catalog.first_expiry.is_some_and(|first| first <= bucket.clock.unix_micros(now))
            || packs_to_move(catalog).next().is_some()
    };
    catalog.weight() >= bucket.limits.recent
        || now >= state.log.root_seen + slowed(bucket.settings.collect_interval(), catalog) && has_waste()
}

pub(super) fn wants_to_collect(bucket: &Context, state: &State) -> bool {
    !state.fences.fenced.is_empty()
        && state.log.collector_seen.is_none_or(|seen| bucket.clock.now() > seen + slowed(TURN, &state.log.catalog))
        && (state.log.head - state.log.root.through >= LONGEST_LOG || wants_new_index(bucket, state))
}

pub(super) async fn keep_collecting(bucket: Arc<Context>) {
    let mut lingering: Option<(Moment, u64)> = None;
    let mut swept: Option<Moment> = None;
    let mut trimmed = 0;
    loop {
        let changed = bucket.signals.changed.notified();
        let unlisted = std::mem::take(&mut bucket.state.lock().queue.unlisted);
        let _ = bucket.delete(unlisted).await;
        let (job, is_full) = {
            let mut state = bucket.state.lock();
            (state.log.to_collect.take(), wants_new_index(&bucket, &state))
        };
        if let Some((catalog, base, through)) = job {
            if collect(&bucket, catalog, base, through, is_full).await.is_ok() {
                trimmed = through;
                lingering.get_or_insert((bucket.clock.now(), through));
                if swept.is_none_or(|then| bucket.clock.now() > then + ORPHANED_AFTER) && sweep(&bucket).await.is_ok() {
                    swept = Some(bucket.clock.now());
                }
            }
        } else if let Some((_, through)) = lingering.filter(|(since, _)| bucket.clock.now() > *since + LOG_LINGERS) {
            let _ = delete_listed(
                &bucket,
                Name::LOG,
                async |name, _| matches!(name, Name::Commit(number) if number <= through),
            )
            .await;
            lingering = (trimmed > through).then(|| (bucket.clock.now(), trimmed));
        } else {
            let _ = timeout(Duration::from_secs(1), changed).await;
        }
    }
}

async fn collect(
    bucket: &Context,
    mut catalog: Catalog,
    base: RootName,
    through: u64,
    is_full: bool,
) -> Result<(), Failure> {
    let mut dead = Vec::from_iter((base.id != 0).then_some(Name::Root(base.id)));
    if is_full {
        let _memory = bucket.budget.reserve(WORKING_BYTES, Purpose::Load).await?;
        move_packs(bucket, &mut catalog).await?;
        catalog = make_index(bucket, &catalog, &mut dead).await?;
    }
    let root = RootName { id: bucket.new_id(), through };
    bucket.store(Name::Root(root.id), sealed::encode(&catalog)).await?;
    drop(catalog);
    bucket.state.lock().log.new_root = Some((root, base));
    bucket.signals.to_commit.notify_one();
    bucket.wait(TURN, |state| state.log.root != base).await;
    // If another's came first, the sweep finds what this one left.
    let is_taken = bucket.state.lock().log.root == root;
    if is_taken { bucket.delete(dead).await } else { Err(unavailable()) }
}

/// The listings of the catalog's `number`th range of hashes, in order: those that count, and those that do not.
async fn listings(bucket: &Context, catalog: &Catalog, number: usize) -> Result<(Vec<Listing>, Vec<Listing>), Failure> {
    let mut indexed = Vec::new();
    if let Some(part) = catalog.parts.get(number) {
        indexed = part.listings(&bucket.fetch(Name::Part(part.id), None).await?.unwrap_or_default());
    }
    let is_replaced =
        |it: &mut Listing| catalog.recent.contains_key(&it.hash) || it.has_any(|tag| catalog.purged.contains(tag));
    let mut dead: Vec<_> = indexed.extract_if(.., is_replaced).collect();
    let first = catalog.parts.get(number).filter(|_| number > 0);
    let next = catalog.parts.get(number + 1);
    let recent = catalog.recent.range(first.map_or(0, |part| part.first)..);
    indexed.extend(
        recent.take_while(|(hash, _)| next.is_none_or(|next| **hash < next.first)).filter_map(|it| it.1.clone()),
    );
    let now = bucket.unix_now();
    dead.extend(indexed.extract_if(.., |listing| listing.is_over(now)));
    indexed.sort_unstable_by_key(|listing| listing.hash);
    Ok((indexed, dead))
}

/// Copies what is live in wasteful packs to new ones, and lists it there.
async fn move_packs(bucket: &Context, catalog: &mut Catalog) -> Result<(), Failure> {
    let mut moving: BTreeMap<u64, Vec<Listing>> =
        packs_to_move(catalog).take(PACKS_MOVED_AT_ONCE).map(|id| (id, Vec::new())).collect();
    let mut room = bucket.limits.recent;
    for number in (0..catalog.parts.len().max(1)).filter(|_| !catalog.packs.is_empty()) {
        if moving.is_empty() || room == 0 {
            break;
        }
        for listing in listings(bucket, catalog, number).await?.0 {
            if let Some(listings) = moving.get_mut(&listing.pack).filter(|_| room > 0) {
                listings.push(listing);
                room -= 1;
            }
        }
    }
    let mut moved: Vec<(u64, Option<Listing>)> = Vec::new();
    let mut packs = Vec::new();
    let mut pack = PackBuilder::new(bucket.new_id(), 0);
    let _memory = bucket.budget.reserve(bucket.limits.pack, Purpose::Load).await?;
    let mut moving = moving.into_iter().filter(|(_, listings)| !listings.is_empty()).peekable();
    while let Some((id, listings)) = moving.next() {
        let _memory = bucket.budget.reserve(catalog.packs[&id].length as usize, Purpose::Load).await?;
        let bytes = bucket.fetch(Name::Pack(id), None).await?.unwrap_or_default();
        for mut listing in listings {
            let frame = bytes.get(listing.offset as usize..).and_then(|rest| rest.get(..listing.length as usize));
            moved.push((listing.hash, frame.map(|frame| pack.add_frame(&mut listing, frame)).map(|()| listing)));
        }
        if pack.length() >= bucket.limits.pack / 2 || moving.peek().is_none() {
            let full = std::mem::replace(&mut pack, PackBuilder::new(bucket.new_id(), 0));
            packs.push((full.id, PackUse { length: full.length() as u32, live: 0 }));
            bucket.store(Name::Pack(full.id), full.finish()).await?;
        }
    }
    catalog.packs.extend(packs);
    catalog.recent.extend(moved);
    Ok(())
}

/// Adds to `dead` what only the old one needs.
async fn make_index(bucket: &Context, old: &Catalog, dead: &mut Vec<Name>) -> Result<Catalog, Failure> {
    let mut new = Catalog { owners: old.owners.clone(), ..Catalog::default() };
    let mut builder = PartBuilder::default();
    let mut unlisted = old.replaced.clone();
    let object_of = |listing: &Listing| Some((listing.hash, listing.alone?.0));
    for number in 0..old.parts.len().max(1) {
        let (live, gone) = listings(bucket, old, number).await?;
        // Past the bound, the sweep finds them.
        unlisted
            .extend(gone.iter().filter_map(object_of).take((4 * bucket.limits.recent).saturating_sub(unlisted.len())));
        for listing in live {
            object_of(&listing).inspect(|object| _ = unlisted.remove(object));
            let length = old.packs.get(&listing.pack).map_or(0, |pack| pack.length);
            let pack = new.packs.entry(listing.pack).or_insert(PackUse { length, live: 0 });
            pack.live = pack.live.saturating_add(listing.length);
            new.note_expiry(&listing);
            if builder.add(listing) {
                store_part(bucket, std::mem::take(&mut builder), &mut new).await?;
            }
        }
    }
    store_part(bucket, builder, &mut new).await?;
    dead.extend(old.parts.iter().map(|part| Name::Part(part.id)));
    dead.extend(old.packs.keys().filter(|id| !new.packs.contains_key(id)).map(|id| Name::Pack(*id)));
    dead.extend(unlisted.into_iter().map(|(hash, id)| Name::Alone { hash, id }));
    Ok(new)
}

async fn store_part(bucket: &Context, builder: PartBuilder, catalog: &mut Catalog) -> Result<(), Failure> {
    let Some((part, bytes)) = builder.finish(bucket.new_id()) else { return Ok(()) };
    catalog.parts.push(part);
    bucket.store(Name::Part(part.id), bytes).await
}

/// Deletes what a process left that ended between an upload and its commit.
async fn sweep(bucket: &Context) -> Result<(), Failure> {
    let before = (bucket.unix_now() / 1_000_000).saturating_sub(ORPHANED_AFTER.as_secs()) as i64;
    let parts: BTreeSet<_> = bucket.state.lock().log.catalog.parts.iter().map(|part| part.id).collect();
    let is_orphan = async |name, made| match name {
        _ if made > before => false,
        Name::Root(id) => id != bucket.state.lock().log.root.id,
        Name::Part(id) => !parts.contains(&id),
        Name::Pack(id) => !bucket.state.lock().log.catalog.packs.contains_key(&id),
        Name::Alone { hash, id } => {
            lookup::listing(bucket, hash).await.is_ok_and(|it| it.and_then(|it| it.alone).is_none_or(|it| it.0 != id))
        }
        Name::Commit(_) | Name::Group(_) | Name::Probe => false,
    };
    for folder in Name::OTHER_FOLDERS {
        delete_listed(bucket, folder, is_orphan).await?;
    }
    Ok(())
}

async fn delete_listed<F: Future<Output = bool>>(
    bucket: &Context,
    folder: &str,
    is_unwanted: impl Fn(Name, i64) -> F,
) -> Result<(), Failure> {
    bucket.metrics.requests.inc();
    let mut listed = bucket.objects.list(folder, "").map_err(|cause| bucket.fail(&cause));
    let mut unwanted = Vec::new();
    while let Some((name, made)) = listed.next().await.transpose()? {
        if let Some(name) = Name::parse(&name)
            && is_unwanted(name, made).await
        {
            unwanted.push(name);
        }
        if unwanted.len() == DELETED_AT_ONCE {
            bucket.delete(std::mem::take(&mut unwanted)).await?;
        }
    }
    bucket.delete(unwanted).await
}
