//! The bucket as a tier: finding and reading entries, and noting changes to them.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::timeout;

use super::alone::{AloneSink, AloneValue};
use super::catalog::{self, Listing, Name};
use super::ranges::ReadFailure;
use super::state::{State, Upload};
use super::{Bucket, pack, unavailable};
use crate::clock::{Moment, wait_until};
use crate::failure::{Failure, FailureKind};
use crate::key::Key;
use crate::lower::{Body, group_in};
use crate::slots::Slot;
use crate::{
    EVERY_KEY, Entry, IncomingValue, Kind, Lookup, LowerTier, Purpose, PutReason, Retention, Room, StreamSink,
    StreamedValue, Written, tag_print,
};

/// A small entry is read with its neighbours, which were stored at the same time.
const BLOCK: u64 = 64 << 10;
/// No key has this stamp, so a request that is given it reads again.
const NEVER_CURRENT: u64 = u64::MAX;

fn is_sealed(bytes: &[u8]) -> bool {
    matches!(catalog::unseal(bytes), Ok(Some(_)))
}

impl Bucket {
    fn slot_of(&self, hash: u64) -> Slot {
        Slot::of(hash, self.slot_count)
    }

    /// Whether the bucket has something under this hash, if that is known without asking it.
    fn lists(&self, state: &State, hash: u64) -> Option<bool> {
        if !state.fenced.contains(self.slot_of(hash)) || state.in_doubt.contains(&hash) {
            return None;
        }
        match (state.catalog.recent.get(&hash), state.catalog.part_for(hash)) {
            (Some(listing), _) => Some(listing.is_some()),
            (None, Some(part)) => {
                Some(part.block_with(hash, self.index.cached(Name::Part(part.id), part.head())?.value()).is_some())
            }
            (None, None) => Some(false),
        }
    }

    pub(super) async fn listing(&self, hash: u64) -> Result<Option<Listing>, ReadFailure> {
        let part = {
            let catalog = &self.state.lock().catalog;
            match (catalog.recent.get(&hash), catalog.part_for(hash)) {
                (None, Some(part)) => part,
                (listing, _) => return Ok(listing.cloned().flatten()),
            }
        };
        let head = self.index.read(self, Name::Part(part.id), part.head(), |bytes| is_sealed(bytes)).await?;
        let Some(block) = part.block_with(hash, head.value()) else { return Ok(None) };
        let block = self.index.read(self, Name::Part(part.id), block, |bytes| is_sealed(bytes)).await?;
        let listings: Vec<Listing> = catalog::decode(block.value()).ok().flatten().ok_or(ReadFailure::Lost)?;
        let state = self.state.lock();
        // A new index has forgotten the purges that this one needs.
        if state.catalog.part_for(hash).is_none_or(|now| now.id != part.id) {
            return Err(ReadFailure::Lost);
        }
        Ok(listings.into_iter().find(|it| it.hash == hash && !it.has_any(|tag| state.catalog.purged.contains(tag))))
    }

    pub(super) async fn is_listed(&self, hash: u64) -> bool {
        matches!(self.listing(hash).await, Ok(Some(listing)) if !listing.is_over(self.clock.unix_micros(self.clock.now())))
    }

    async fn find(self: &Arc<Self>, key: &Key<'_>) -> Result<Option<Entry>, ReadFailure> {
        let now = self.clock.unix_micros(self.clock.now());
        let owed_purges: Vec<_> = {
            let state = self.state.lock();
            if let Some(upload) = state.uploads.get(&key.hash) {
                return Ok(Some(upload.entry.clone()).filter(|_| !upload.listing.is_over(now)));
            }
            if state.drops.contains_key(&key.hash) {
                return Ok(None);
            }
            state.purges.keys().copied().collect()
        };
        match self.listing(key.hash).await? {
            Some(listing) if !listing.is_over(now) && !listing.has_any(|tag| owed_purges.contains(tag)) => {
                self.read(&listing).await
            }
            _ => Ok(None),
        }
    }

    async fn read(self: &Arc<Self>, listing: &Listing) -> Result<Option<Entry>, ReadFailure> {
        let frame = u64::from(listing.offset)..u64::from(listing.offset) + u64::from(listing.length);
        let block = frame.start / BLOCK * BLOCK..frame.start / BLOCK * BLOCK + BLOCK;
        let range = if frame.end <= block.end { block } else { frame.clone() };
        let bytes = self.blocks.read(self, Name::Pack(listing.pack), range.clone(), |_| true).await?;
        let frame = bytes.value().get((frame.start - range.start) as usize..(frame.end - range.start) as usize);
        let frame = frame.filter(|frame| pack::is_sound(listing, frame)).ok_or(ReadFailure::Lost)?;
        let alone = listing.alone.map(|name| AloneValue::new(self, listing.hash, name));
        if let Some(alone) = &alone {
            // Once its reply has begun, a value that is gone could no longer be a miss.
            alone.check().await?;
        }
        let memory = self.budget.reserve(frame.len(), Purpose::PeersValue).await.map_err(ReadFailure::Failed)?;
        let body = Body::read(
            frame.to_vec(),
            pack::SUM_BYTES,
            Some(memory),
            alone.map(|alone| alone as Arc<dyn StreamedValue>),
        );
        let mut entry = body.ok_or(ReadFailure::Lost)?.into_entry(listing.version, &self.clock);
        // A request picks among variants by reading them.
        if let Some(entry) =
            entry.as_mut().filter(|it| it.record.streamed().is_some() && it.record.kind() == Some(Kind::Variants))
        {
            let room = Room::in_memory(usize::MAX, "");
            entry.record = IncomingValue::copy(&self.budget, &entry.record, room).await.map_err(ReadFailure::Failed)?;
        }
        Ok(entry)
    }

    async fn get_in_time(self: &Arc<Self>, key: &Key<'_>) -> Result<Lookup, Failure> {
        let slot = self.slot_of(key.hash);
        for has_caught_up in [false, true] {
            let is_waiting = |state: &State| !state.may_read(slot) || has_caught_up && state.must_catch_up;
            let is_local = |state: &State| state.uploads.contains_key(&key.hash);
            self.wait(self.patience(), |state| {
                is_local(state) || !is_waiting(state) || !state.will_read(slot) || state.failing_since.is_some()
            })
            .await;
            let stamp = {
                let state = self.state.lock();
                // The bucket has not failed. The slot has moved, and may be back when the request goes on.
                if !is_local(&state) && !state.standing.claimed.contains(slot) {
                    return Ok(Lookup { entry: None, stamp: NEVER_CURRENT });
                }
                let may_go_on = is_local(&state) || state.may_read(slot) && state.failing_since.is_none();
                may_go_on.then(|| state.stamp(key.hash)).ok_or_else(unavailable)?
            };
            match self.find(key).await {
                Ok(entry) => {
                    let entry =
                        entry.filter(|entry| entry.record.key() == &*key.bytes && self.clock.now() < entry.expires);
                    self.metrics.hits.inc_by(entry.is_some().into());
                    return Ok(Lookup { entry, stamp });
                }
                Err(ReadFailure::Failed(failure)) => return Err(failure),
                Err(ReadFailure::Lost) if has_caught_up => self.metrics.errors.inc(),
                // Another member may have moved it.
                Err(ReadFailure::Lost) => {
                    self.state.lock().must_catch_up = true;
                    self.to_commit.notify_one();
                    continue;
                }
            };
        }
        self.give_up_on(key.hash);
        Ok(Lookup { entry: None, stamp: self.state.lock().stamp(key.hash) })
    }

    /// Its listing leads nowhere.
    pub(super) fn give_up_on(&self, hash: u64) {
        let mut state = self.state.lock();
        if state.drops.len() < self.limits.recent && state.fenced.contains(self.slot_of(hash)) {
            state.owe_drop(hash, self.clock.now());
        }
    }

    /// Only a write makes what the bucket has wrong. After a load it is merely older.
    fn forget(&self, state: &mut State, hash: u64, is_write: bool) {
        state.touch(hash);
        state.forget_upload(hash);
        if is_write && self.lists(state, hash) != Some(false) {
            state.owe_drop(hash, self.clock.now());
        }
    }

    /// A load has found that the key has nothing to keep any more.
    pub fn supersede(&self, key: &Key<'_>) {
        let state = &mut *self.state.lock();
        let is_listed = state.drops.len() < self.limits.recent / 2 && self.lists(state, key.hash) == Some(true);
        self.forget(state, key.hash, is_listed);
    }

    /// Hides the tag's entries at once. [`Bucket::record`] makes that last.
    pub fn purge(&self, tag: u64) -> Result<(), Failure> {
        let mut state = self.state.lock();
        if state.purges.len() >= self.limits.recent {
            return Err(unavailable());
        }
        let ticket = state.next_ticket();
        state.purges.insert(tag, ticket);
        state.purges.extend(group_in(tag).map(|_| (catalog::NO_GROUP, ticket)));
        state.forget_uploads(|upload| upload.listing.tags.contains(&tag));
        state.touch_all();
        Ok(())
    }

    /// Returns once every removal so far is in the bucket.
    pub async fn record(&self) -> Result<(), Failure> {
        let (ticket, incarnation) = {
            let mut state = self.state.lock();
            state.awaited = state.ticket;
            (state.ticket, state.incarnation)
        };
        self.to_commit.notify_one();
        self.wait(self.patience(), |state| {
            state.recorded >= ticket || state.incarnation != incarnation || self.is_down(state)
        })
        .await;
        let state = self.state.lock();
        (state.recorded >= ticket && state.incarnation == incarnation).then_some(()).ok_or_else(unrecorded)
    }

    async fn confirm_upload(&self, hash: u64, write_began: Moment) -> Result<(), Failure> {
        let ticket = self.state.lock().uploads.get(&hash).map(|upload| upload.ticket);
        let is_gone = |state: &State| state.uploads.get(&hash).is_none_or(|upload| Some(upload.ticket) != ticket);
        self.wait(self.patience(), is_gone).await;
        let state = &mut *self.state.lock();
        if let Some(late) = state.uploads.get_mut(&hash).filter(|upload| Some(upload.ticket) == ticket) {
            // Once this write has ended, another member may take the slot and write the key.
            late.is_awaited = false;
            state.give_up_lost_slots(self.writer, self.slot_count);
            return Err(unrecorded());
        }
        if state.last_given_up >= Some(write_began) { Err(unrecorded()) } else { Ok(()) }
    }

    async fn confirm_removal(&self, hash: u64) -> Result<(), Failure> {
        let slot = self.slot_of(hash);
        let is_needless = || {
            let mut state = self.state.lock();
            if self.lists(&state, hash) == Some(false) {
                state.drops.remove(&hash);
            }
            !state.drops.contains_key(&hash) && !state.deposed.contains(slot)
        };
        if is_needless() {
            return Ok(());
        }
        let may_ask = {
            let state = self.state.lock();
            if state.deposed.contains(slot) {
                return Err(unrecorded());
            }
            state.fenced.contains(slot) && self.lists(&state, hash).is_none()
        };
        // That leaves the index's answer in the cache, for this write and for its neighbours.
        if may_ask && timeout(self.settings.timeout(), self.listing(hash)).await.is_ok() && is_needless() {
            return Ok(());
        }
        self.record().await
    }

    /// It has failed for longer than a write would wait.
    fn is_down(&self, state: &State) -> bool {
        state.failing_since.is_some_and(|since| self.clock.now() > since + self.patience())
    }

    /// Waits a while until the removal of what the key has could be recorded. After an error, it must not be written.
    pub async fn admit(&self, key: &Key<'_>) -> Result<(), Failure> {
        let cannot_remove = |state: &State| {
            (state.failing_since.is_some() || state.drops.len() >= self.limits.recent)
                && self.lists(state, key.hash) != Some(false)
        };
        self.wait(self.settings.timeout(), |state| !cannot_remove(state) || self.is_down(state)).await;
        let state = self.state.lock();
        if state.deposed.contains(self.slot_of(key.hash)) || cannot_remove(&state) {
            Err(unavailable())
        } else {
            Ok(())
        }
    }

    /// Whether it is yet to read the log for slots that it has gained, and expects to.
    pub fn is_catching_up(&self) -> bool {
        let state = self.state.lock();
        state.failing_since.is_none()
            && !state.standing.claimed.without(&state.fenced).without(&state.deposed).is_empty()
    }

    /// So that entries which come with their slots can be told from those that the bucket lacks.
    pub async fn await_fence(&self) {
        wait_until(&self.changed, self.settings.timeout() / 8, || !self.is_catching_up()).await;
    }
}

impl LowerTier for Arc<Bucket> {
    fn may_hold(&self, key: &Key<'_>) -> bool {
        let (state, slot) = (self.state.lock(), self.slot_of(key.hash));
        // The bucket hears that a slot has moved a moment before the request that asks here does.
        !state.standing.claimed.contains(slot)
            || state.uploads.contains_key(&key.hash)
            || state.will_read(slot)
                && !state.drops.contains_key(&key.hash)
                && self.lists(&state, key.hash) != Some(false)
    }

    fn get<'a>(&'a self, key: &'a Key<'_>) -> BoxFuture<'a, Result<Lookup, Failure>> {
        Box::pin(async move {
            let found = timeout(self.settings.timeout(), self.get_in_time(key)).await;
            found.unwrap_or_else(|_| Err(self.fail("a read took longer than `objectStore.timeout`")))
        })
    }

    fn is_current(&self, key: &Key<'_>, lookup: &Lookup) -> bool {
        self.state.lock().stamp(key.hash) == lookup.stamp
    }

    fn put(&self, key: &Key<'_>, entry: &Entry, retention: Retention) -> Result<(), Failure> {
        let (state, record, now) = (&mut *self.state.lock(), &entry.record, self.clock.now());
        if !state.will_read(self.slot_of(key.hash)) {
            return Err(unavailable());
        }
        let is_moved = retention.put_reason == PutReason::Transfer;
        if is_moved && (self.lists(state, key.hash) == Some(true) || state.uploads.contains_key(&key.hash)) {
            return Ok(());
        }
        let alone = record.streamed_as::<AloneValue>().map(|alone| alone.name());
        let listing = Listing {
            hash: key.hash,
            version: entry.version,
            until: Some(self.clock.unix_micros(retention.until)).filter(|until| *until != u64::MAX),
            tags: record.tags().chain([EVERY_KEY]).map(|tag| tag_print(retention.group, tag)).collect(),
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
            needs_object: alone.is_none()
                && (record.streamed().is_some() || record.length() > self.settings.pack_up_to().0),
            only_if_absent: is_moved,
            is_awaited: retention.is_sole && retention.put_reason == PutReason::Write,
        };
        // A load or a write has reserved its room, unless it waited in vain.
        let fits = if is_moved { Bucket::has_unreserved_room } else { Bucket::has_room };
        if !fits(self, state, upload.bytes()) {
            self.metrics.skipped.inc();
            return Err(unavailable());
        }
        state.next_ticket();
        self.forget(state, key.hash, retention.put_reason == PutReason::Write);
        let packs_before = state.upload_bytes / self.limits.pack;
        state.upload_bytes += upload.bytes();
        state.hurried = if retention.is_sole { upload.ticket } else { state.hurried };
        state.uploads.insert(key.hash, upload);
        if retention.is_sole || state.upload_bytes / self.limits.pack > packs_before {
            self.to_pack.notify_one();
        }
        Ok(())
    }

    fn remove(&self, key: &Key<'_>) {
        self.forget(&mut self.state.lock(), key.hash, true);
    }

    fn confirm<'a>(&'a self, key: &'a Key<'_>, written: Written) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            if written.is_kept {
                self.confirm_upload(key.hash, written.began).await?;
            }
            self.confirm_removal(key.hash).await
        })
    }

    fn sink(&self, key: &Key<'_>) -> Option<Box<dyn StreamSink>> {
        let is_sound = self.state.lock().failing_since.is_none();
        is_sound.then(|| Box::new(AloneSink::new(self.clone(), key.hash, None)) as _)
    }
}

fn unrecorded() -> Failure {
    FailureKind::OutcomeUnknown
        .because("the write may or may not last, as it could not be recorded in the object store; send it again")
}
