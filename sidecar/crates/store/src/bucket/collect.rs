//! The task that makes new roots, so that the log stays short, and that deletes what no root needs.
//!
//! Deleting too much costs only hits: an entry whose object is gone is a miss.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use tokio::time::timeout;

use super::catalog::{self, Catalog, Listing, Name, PackUse, RootName};
use super::pack::PackBuilder;
use super::part::PartBuilder;
use super::state::State;
use super::{Bucket, LOG_LINGERS, unavailable};
use crate::Purpose;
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

impl Bucket {
    /// A new index costs as much as the index is long, so a long one is made less often.
    fn slowed(time: Duration, catalog: &Catalog) -> Duration {
        time * (1 + catalog.parts.len() as u32 / 16)
    }

    fn wants_new_index(&self, state: &State) -> bool {
        let (catalog, now) = (&state.catalog, self.clock.now());
        let has_waste = || {
            catalog.has_dropped
                || catalog.first_expiry.is_some_and(|first| first <= self.clock.unix_micros(now))
                || packs_to_move(catalog).next().is_some()
        };
        catalog.weight() >= self.limits.recent
            || now >= state.root_seen + Self::slowed(self.settings.collect_interval(), catalog) && has_waste()
    }

    pub(super) fn wants_to_collect(&self, state: &State) -> bool {
        !state.fenced.is_empty()
            && state.collector_seen.is_none_or(|seen| self.clock.now() > seen + Self::slowed(TURN, &state.catalog))
            && (state.head - state.root.through >= LONGEST_LOG || self.wants_new_index(state))
    }

    pub(super) async fn keep_collecting(self: Arc<Self>) {
        let (mut lingering, mut swept): (Option<(Moment, u64)>, Option<Moment>) = (None, None);
        let mut trimmed = 0;
        loop {
            let changed = self.changed.notified();
            let unlisted = std::mem::take(&mut self.state.lock().unlisted);
            let _ = self.delete(unlisted).await;
            let (job, is_full) = {
                let mut state = self.state.lock();
                (state.to_collect.take(), self.wants_new_index(&state))
            };
            if let Some((catalog, base, through)) = job {
                if self.collect(catalog, base, through, is_full).await.is_ok() {
                    trimmed = through;
                    lingering.get_or_insert((self.clock.now(), through));
                    if swept.is_none_or(|then| self.clock.now() > then + ORPHANED_AFTER) && self.sweep().await.is_ok() {
                        swept = Some(self.clock.now());
                    }
                }
            } else if let Some((_, through)) = lingering.filter(|(since, _)| self.clock.now() > *since + LOG_LINGERS) {
                let _ = self
                    .delete_listed(Name::LOG, async |name, _| matches!(name, Name::Commit(number) if number <= through))
                    .await;
                lingering = (trimmed > through).then(|| (self.clock.now(), trimmed));
            } else {
                let _ = timeout(Duration::from_secs(1), changed).await;
            }
        }
    }

    async fn collect(&self, mut catalog: Catalog, base: RootName, through: u64, is_full: bool) -> Result<(), Failure> {
        let mut dead = Vec::from_iter((base.id != 0).then_some(Name::Root(base.id)));
        if is_full {
            let _memory = self.budget.reserve(WORKING_BYTES, Purpose::Load).await?;
            self.move_packs(&mut catalog).await?;
            catalog = self.make_index(&catalog, &mut dead).await?;
        }
        let root = RootName { id: self.new_id(), through };
        self.store(Name::Root(root.id), catalog::encode(&catalog)).await?;
        drop(catalog);
        self.state.lock().new_root = Some((root, base));
        self.to_commit.notify_one();
        self.wait(TURN, |state| state.root != base).await;
        // If another's came first, the sweep finds what this one left.
        let is_taken = self.state.lock().root == root;
        if is_taken { self.delete(dead).await } else { Err(unavailable()) }
    }

    /// The listings of the catalog's `number`th range of hashes, in order: those that count, and those that do not.
    async fn listings(&self, catalog: &Catalog, number: usize) -> Result<(Vec<Listing>, Vec<Listing>), Failure> {
        let mut indexed = Vec::new();
        if let Some(part) = catalog.parts.get(number) {
            indexed = part.listings(&self.fetch(Name::Part(part.id), None).await?.unwrap_or_default());
        }
        let is_replaced =
            |it: &mut Listing| catalog.recent.contains_key(&it.hash) || it.has_any(|tag| catalog.purged.contains(tag));
        let mut dead: Vec<_> = indexed.extract_if(.., is_replaced).collect();
        let (first, next) = (catalog.parts.get(number).filter(|_| number > 0), catalog.parts.get(number + 1));
        let recent = catalog.recent.range(first.map_or(0, |part| part.first)..);
        indexed.extend(
            recent.take_while(|(hash, _)| next.is_none_or(|next| **hash < next.first)).filter_map(|it| it.1.clone()),
        );
        let now = self.clock.unix_micros(self.clock.now());
        dead.extend(indexed.extract_if(.., |listing| listing.is_over(now)));
        indexed.sort_unstable_by_key(|listing| listing.hash);
        Ok((indexed, dead))
    }

    /// Copies what is live in wasteful packs to new ones, and lists it there.
    async fn move_packs(&self, catalog: &mut Catalog) -> Result<(), Failure> {
        let mut moving: BTreeMap<u64, Vec<Listing>> =
            packs_to_move(catalog).take(PACKS_MOVED_AT_ONCE).map(|id| (id, Vec::new())).collect();
        let mut room = self.limits.recent;
        for number in (0..catalog.parts.len().max(1)).filter(|_| !catalog.packs.is_empty()) {
            if moving.is_empty() || room == 0 {
                break;
            }
            for listing in self.listings(catalog, number).await?.0 {
                if let Some(listings) = moving.get_mut(&listing.pack).filter(|_| room > 0) {
                    listings.push(listing);
                    room -= 1;
                }
            }
        }
        let mut moved: Vec<(u64, Option<Listing>)> = Vec::new();
        let mut packs = Vec::new();
        let (mut pack, _memory) =
            (PackBuilder::new(self.new_id(), 0), self.budget.reserve(self.limits.pack, Purpose::Load).await?);
        let mut moving = moving.into_iter().filter(|(_, listings)| !listings.is_empty()).peekable();
        while let Some((id, listings)) = moving.next() {
            let _memory = self.budget.reserve(catalog.packs[&id].length as usize, Purpose::Load).await?;
            let bytes = self.fetch(Name::Pack(id), None).await?.unwrap_or_default();
            for mut listing in listings {
                let frame = bytes.get(listing.offset as usize..).and_then(|rest| rest.get(..listing.length as usize));
                moved.push((listing.hash, frame.map(|frame| pack.add_frame(&mut listing, frame)).map(|()| listing)));
            }
            if pack.length() >= self.limits.pack / 2 || moving.peek().is_none() {
                let full = std::mem::replace(&mut pack, PackBuilder::new(self.new_id(), 0));
                packs.push((full.id, PackUse { length: full.length() as u32, live: 0 }));
                self.store(Name::Pack(full.id), full.finish()).await?;
            }
        }
        catalog.packs.extend(packs);
        catalog.recent.extend(moved);
        Ok(())
    }

    /// Adds to `dead` what only the old one needs.
    async fn make_index(&self, old: &Catalog, dead: &mut Vec<Name>) -> Result<Catalog, Failure> {
        let mut new = Catalog { owners: old.owners.clone(), ..Catalog::default() };
        let (mut builder, mut unlisted) = (PartBuilder::default(), old.replaced.clone());
        let object_of = |listing: &Listing| Some((listing.hash, listing.alone?.0));
        for number in 0..old.parts.len().max(1) {
            let (live, gone) = self.listings(old, number).await?;
            // Past the bound, the sweep finds them.
            unlisted.extend(
                gone.iter().filter_map(object_of).take((4 * self.limits.recent).saturating_sub(unlisted.len())),
            );
            for listing in live {
                object_of(&listing).inspect(|object| _ = unlisted.remove(object));
                let length = old.packs.get(&listing.pack).map_or(0, |pack| pack.length);
                let pack = new.packs.entry(listing.pack).or_insert(PackUse { length, live: 0 });
                pack.live = pack.live.saturating_add(listing.length);
                new.note_expiry(&listing);
                if builder.add(listing) {
                    self.store_part(std::mem::take(&mut builder), &mut new).await?;
                }
            }
        }
        self.store_part(builder, &mut new).await?;
        dead.extend(old.parts.iter().map(|part| Name::Part(part.id)));
        dead.extend(old.packs.keys().filter(|id| !new.packs.contains_key(id)).map(|id| Name::Pack(*id)));
        dead.extend(unlisted.into_iter().map(|(hash, id)| Name::Alone { hash, id }));
        Ok(new)
    }

    async fn store_part(&self, builder: PartBuilder, catalog: &mut Catalog) -> Result<(), Failure> {
        let Some((part, bytes)) = builder.finish(self.new_id()) else { return Ok(()) };
        catalog.parts.push(part);
        self.store(Name::Part(part.id), bytes).await
    }

    /// Deletes what a process left that ended between an upload and its commit.
    async fn sweep(&self) -> Result<(), Failure> {
        let before =
            (self.clock.unix_micros(self.clock.now()) / 1_000_000).saturating_sub(ORPHANED_AFTER.as_secs()) as i64;
        let parts: BTreeSet<_> = self.state.lock().catalog.parts.iter().map(|part| part.id).collect();
        let is_orphan = async |name, made| match name {
            _ if made > before => false,
            Name::Root(id) => id != self.state.lock().root.id,
            Name::Part(id) => !parts.contains(&id),
            Name::Pack(id) => !self.state.lock().catalog.packs.contains_key(&id),
            Name::Alone { hash, id } => {
                self.listing(hash).await.is_ok_and(|it| it.and_then(|it| it.alone).is_none_or(|it| it.0 != id))
            }
            Name::Commit(_) | Name::Group(_) => false,
        };
        for folder in Name::OTHER_FOLDERS {
            self.delete_listed(folder, is_orphan).await?;
        }
        Ok(())
    }

    async fn delete_listed<F: Future<Output = bool>>(
        &self,
        folder: &str,
        is_unwanted: impl Fn(Name, i64) -> F,
    ) -> Result<(), Failure> {
        self.metrics.requests.inc();
        let (mut listed, mut unwanted) = (self.objects.list(folder, "").map_err(|cause| self.fail(&cause)), Vec::new());
        while let Some((name, made)) = listed.next().await.transpose()? {
            if let Some(name) = Name::parse(&name)
                && is_unwanted(name, made).await
            {
                unwanted.push(name);
            }
            if unwanted.len() == DELETED_AT_ONCE {
                self.delete(std::mem::take(&mut unwanted)).await?;
            }
        }
        self.delete(unwanted).await
    }
}
