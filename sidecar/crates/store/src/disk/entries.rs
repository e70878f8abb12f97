//! The disk as a tier: reading, writing and dropping entries.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use peerfill_crds::DiskSync;

use super::frame::{Event, Position, Prefix, Summary};
use super::index::{Index, Item};
use super::value_file::{FileSink, ValueFile};
use super::{Disk, State, Volume, damage, failing};
use crate::failure::{Failure, FailureKind};
use crate::key::Key;
use crate::lower::{Body, group_in};
use crate::slots::{Slot, SlotSet};
use crate::{Entry, Kind, Lookup, LowerTier, Purpose, Retention, StreamSink, StreamedValue, Written, tag_print};

/// How long a write waits for a disk that it could do without.
const BRIEFLY: Duration = Duration::from_millis(250);

/// A load stops waiting for room on a device that has written nothing for this long.
const STALLED_AFTER: Duration = Duration::from_millis(250);

/// Room to spare is one part in this many, for writes that come together.
const SPARE_SHARE: u64 = 256;

impl Disk {
    /// Whether a write that the disk cannot take is refused, and not just left to memory.
    pub fn is_strict(&self) -> bool {
        !self.evicts || self.settings.sync() == DiskSync::Always
    }

    pub fn version(&self, hash: u64) -> Option<u64> {
        self.item(hash).map(|item| item.version)
    }

    fn item(&self, hash: u64) -> Option<Item> {
        let now = self.clock.unix_micros(self.clock.now());
        self.state.lock().index.get(hash).copied().filter(|item| !item.is_unverified && now < item.until)
    }

    /// Dormant ones too.
    pub fn items(&self, slot: Slot) -> Vec<Item> {
        let now = self.clock.unix_micros(self.clock.now());
        self.state.lock().index.items(slot).iter().copied().filter(|item| now < item.until).collect()
    }

    /// Of an entry's key and value.
    pub fn bytes_of(&self, hash: u64) -> Option<u64> {
        let index = &self.state.lock().index;
        Some(u64::from(index.get(hash)?.bytes) + index.file_of(hash).map_or(0, |file| file.length()))
    }

    pub fn count_where(&self, is_wanted: impl Fn(&Item) -> bool) -> usize {
        self.state.lock().index.all().filter(|item| is_wanted(item)).count()
    }

    pub fn latest_version(&self) -> u64 {
        self.state.lock().index.all().map(|item| item.version).max().unwrap_or(0)
    }

    pub fn occupied_slots(&self) -> SlotSet {
        self.state.lock().index.slots_with(false)
    }

    /// What the hash has now, whichever key that is of. It does not count as a use.
    pub async fn entry_at(&self, hash: u64) -> Result<Option<(Item, Option<Entry>)>, Failure> {
        let Some(item) = self.item(hash) else { return Ok(None) };
        let body = self.read(&item).await?;
        Ok(Some((item, body.and_then(|body| body.into_entry(item.version, &self.clock)))))
    }

    /// `None` if it is damaged, and then it is dropped, or if it has left the index meanwhile.
    pub(super) async fn read(&self, item: &Item) -> Result<Option<Body>, Failure> {
        let Item { hash, place, .. } = *item;
        self.wait(|state| state.log.written >= place.end()).await.then_some(()).ok_or_else(failing)?;
        let (file, streamed) = {
            let state = &mut *self.state.lock();
            if state.index.get(hash).is_none_or(|now| now.version != item.version) {
                return Ok(None);
            }
            (state.log.segment(place.start.segment).and_then(|it| it.file.clone()), state.index.file_of(hash).cloned())
        };
        let memory = self.budget.reserve(place.length as usize, Purpose::PeersValue).await?;
        let (mut bytes, offset) = (vec![0; place.length as usize], place.start.offset.into());
        let read = match file {
            Some(file) if file.read_if_cached(&mut bytes, offset) => Ok(bytes),
            Some(file) => {
                let read = move |_: &dyn Volume| file.read_at(&mut bytes, offset).map(|()| bytes);
                self.in_turn(&self.reads, read).await.ok_or_else(failing)?
            }
            None => Err(damage()),
        };
        let body = read.and_then(|bytes| {
            let prefix = Prefix::read(&bytes).filter(|prefix| {
                prefix.length == bytes.len()
                    && prefix.head_is_sound(self.id, place.start, &bytes)
                    && prefix.body_is_sound(&bytes)
            });
            let streamed = streamed.map(|file| file as Arc<dyn StreamedValue>);
            prefix.and_then(|prefix| Body::read(bytes, prefix.head_length, Some(memory), streamed)).ok_or_else(damage)
        });
        Ok(body.inspect_err(|error| self.drop_damaged(item, error)).ok())
    }

    fn drop_damaged(&self, item: &Item, error: &std::io::Error) {
        self.change(|state| {
            if state.index.get(item.hash).is_some_and(|now| now.place == item.place) {
                self.report(error);
                state.remove(item.hash);
            }
        });
    }

    pub fn clear_slot(&self, slot: Slot) {
        self.change(|state| {
            if !state.index.items(slot).is_empty() {
                state.log.append(&Event::Clear(slot), None);
                state.index.remove_where([slot], |_| true);
            }
        });
    }

    /// Drops what has the tag from before this version, as the memory tier's purge does.
    pub async fn purge(&self, slots: &SlotSet, tag: u64, before: u64) {
        let is_older = |item: &&Item| item.version < before || item.is_proxied || item.is_unverified;
        if let Some(group) = group_in(tag) {
            return self.drop_where(slots, |item| item.group == group && is_older(&item)).await;
        }
        self.drop_each(slots, |index, slot| {
            index.tagged(slot, |it| it == tag).filter(is_older).map(|it| it.hash).collect()
        })
        .await;
    }

    pub async fn drop_where(&self, slots: &SlotSet, is_unwanted: impl Fn(&Item) -> bool) {
        self.drop_each(slots, |index, slot| {
            index.items(slot).iter().filter(|it| is_unwanted(it)).map(|it| it.hash).collect()
        })
        .await;
    }

    pub(super) async fn drop_each(&self, slots: &SlotSet, unwanted: impl Fn(&Index, Slot) -> Vec<u64>) {
        // Each removal takes room before the cleaner can give any back.
        let is_short = |state: &State| state.log.queue.len() < 1024 && (self.fits(state, 0, 0) || state.log.is_failing);
        for slot in slots.iter() {
            let may_go_on = self.change(|state| {
                let unwanted = unwanted(&state.index, slot);
                unwanted.iter().for_each(|hash| state.remove(*hash));
                unwanted.is_empty() || is_short(state)
            });
            if !may_go_on {
                self.wait_for(BRIEFLY, is_short).await;
            }
        }
    }

    /// The cleaner may use the last two segments' worth, and `spare` more is left for writes that were let in together.
    fn fits(&self, state: &State, bytes: u64, spare: u64) -> bool {
        self.used(state) + bytes + (2 + spare) * state.log.segment_bytes <= state.capacity
    }

    fn has_room(&self, state: &State, bytes: u64, spare: u64) -> bool {
        self.fits(state, bytes, spare)
            && state.log.queued_bytes < self.limits.queue * (2 - spare as usize)
            && (!self.evicts || state.index.memory() < self.limits.index - spare as usize * self.limits.index / 32)
    }

    async fn wait_for_room(&self, bytes: u64, patience: Duration) -> bool {
        let is_over = |state: &State| {
            let has_room = self.has_room(state, bytes, 1);
            if !has_room {
                self.crowded.notify_one();
            }
            has_room || state.log.is_failing
        };
        self.wait_for(patience, is_over).await
    }

    /// Waits a while for room for a write, or for an entry from a peer.
    pub async fn make_room(&self, bytes: usize) {
        self.wait_for_room(bytes as u64, if self.is_strict() { super::PATIENCE } else { super::PATIENCE / 5 }).await;
    }

    /// Waits for as long as the device keeps writing, so the caller must bound it. One that hangs costs a load little.
    pub async fn make_room_for_load(&self, bytes: usize) {
        loop {
            let written = self.state.lock().log.written;
            if self.wait_for_room(bytes as u64, STALLED_AFTER).await || self.state.lock().log.written == written {
                return;
            }
        }
    }

    fn is_full(&self, state: &State, more: u64) -> bool {
        !self.evicts && (self.is_over_its_share(state, more) || state.index.memory() >= self.limits.index)
    }

    /// Fails if a value of this length would be refused as too much, or would leave no room to spare.
    pub fn check_room(&self, key: &Key<'_>, length: u64) -> Result<(), Failure> {
        let bytes = length.saturating_add(key.bytes.len() as u64).min(self.settings.size().0);
        let grows =
            length > self.longest_logged_value() as u64 || self.bytes_of(key.hash).is_none_or(|old| old < bytes);
        let state = self.state.lock();
        if grows && self.is_full(&state, bytes + state.capacity / SPARE_SHARE) { Err(full()) } else { Ok(()) }
    }

    pub(super) async fn take_room_for_file(&self, bytes: u64) -> Result<(), Failure> {
        if !self.evicts && self.is_over_its_share(&self.state.lock(), bytes) {
            return Err(full());
        }
        self.wait_for_room(bytes, super::PATIENCE).await;
        let state = self.state.lock();
        (self.has_room(&state, bytes, 0) && !state.log.is_failing)
            .then(|| _ = self.file_bytes.fetch_add(bytes, Relaxed))
            .ok_or_else(failing)
    }

    /// How far the log lasts in the way that `disk.sync` promises.
    fn confirmed(&self, state: &State) -> Position {
        if self.settings.sync() == DiskSync::Always { state.log.synced } else { state.log.written }
    }

    /// Returns once all that has been done so far lasts.
    pub async fn flush(&self, written: Written) -> Result<(), Failure> {
        let (tail, removal) = self.change(|state| (state.log.tail, state.log.last_removal));
        let is_needed = written.is_kept && self.is_strict();
        if written.is_kept && !is_needed {
            self.wait_for(BRIEFLY, |state| self.confirmed(state) >= tail || state.log.is_failing).await;
        }
        let is_lost = |state: &State| is_needed && state.log.failed_at >= Some(written.began);
        let is_over =
            self.wait(|state| self.confirmed(state) >= if is_needed { tail } else { removal } || is_lost(state)).await;
        (is_over && !is_lost(&self.state.lock())).then_some(()).ok_or_else(|| {
            FailureKind::OutcomeUnknown.because(
                "the write may or may not last, as its owner's disk is failing, full or too slow; send it again",
            )
        })
    }
}

impl LowerTier for Arc<Disk> {
    fn may_hold(&self, key: &Key<'_>) -> bool {
        self.item(key.hash).is_some()
    }

    fn get<'a>(&'a self, key: &'a Key<'_>) -> BoxFuture<'a, Result<Lookup, Failure>> {
        Box::pin(async move {
            let Some((item, entry)) = self.entry_at(key.hash).await? else {
                return Ok(Lookup { entry: None, stamp: 0 });
            };
            let mut entry = entry.filter(|entry| entry.record.key() == &*key.bytes);
            if let Some(file) = entry.as_ref().and_then(|entry| entry.record.streamed_as::<ValueFile>()) {
                let checked = file.check().await;
                if file.is_damaged() {
                    self.drop_damaged(&item, &damage());
                    entry = None;
                } else {
                    checked?;
                }
            }
            if entry.is_some() {
                self.metrics.hits.inc();
                self.state.lock().index.change(key.hash, |item| item.was_read = true);
            }
            Ok(Lookup { entry, stamp: item.version })
        })
    }

    fn is_current(&self, key: &Key<'_>, lookup: &Lookup) -> bool {
        self.version(key.hash) == Some(lookup.stamp)
    }

    fn put(&self, key: &Key<'_>, entry: &Entry, retention: Retention) -> Result<(), Failure> {
        let (record, body) = (&entry.record, Body::of(entry, &self.clock));
        let file = record.streamed_as::<ValueFile>();
        if record.streamed().is_some() != file.is_some() || record.value().len() > self.longest_logged_value() {
            return Err(failing());
        }
        let summary = Summary {
            hash: key.hash,
            group: retention.group,
            version: entry.version,
            until: Some(self.clock.unix_micros(retention.until)).filter(|until| *until != u64::MAX),
            bytes: (key.bytes.len() + record.value().len()) as u32,
            is_proxied: matches!(record.kind(), Some(Kind::Proxied(_) | Kind::Variants)),
            tags: record.tags().map(|tag| tag_print(retention.group, tag)).collect(),
            file: file.as_ref().map(|file| file.name()),
        };
        self.change(|state| {
            let (bytes, old) = (body.length() as u64, state.index.get(key.hash).map(|old| u64::from(old.place.length)));
            let grows = old.is_none_or(|old| old < bytes);
            if grows && self.is_full(state, bytes) {
                return Err(full());
            }
            if state.log.is_failing || !self.has_room(state, bytes, 0) {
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

    fn remove(&self, key: &Key<'_>) {
        self.change(|state| state.remove(key.hash));
    }

    fn confirm<'a>(&'a self, _: &'a Key<'_>, written: Written) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(self.flush(written))
    }

    fn sink(&self, _: &Key<'_>) -> Option<Box<dyn StreamSink>> {
        (!self.state.lock().log.is_failing).then(|| Box::new(FileSink::new(self.clone())) as _)
    }
}

fn full() -> Failure {
    FailureKind::Full
        .because("the disk tier is full and `eviction` is none; delete keys, or raise `disk.size` and `memory`")
}
