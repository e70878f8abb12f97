//! The disk as a tier.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use peerfill_crds::{Eviction, Membership, Settings};

use super::context::{Context, Limits, Signals};
use super::device::{Device, PATIENCE};
use super::failures::full;
use super::file_sink::FileSink;
use super::frame::Event;
use super::index::Item;
use super::recovery::Recovery;
use super::state::State;
use super::volume::Volume;
use super::{capacity, clean, flush, open, read, room, sync_mark, write};
use crate::budget::Budget;
use crate::clock::{Clock, Tasks};
use crate::entry::{Entry, Usage};
use crate::failure::Failure;
use crate::key::Key;
use crate::ledger::spare;
use crate::lower::{GroupPrint, Lookup, LowerTier, Retention, Written, group_in};
use crate::metrics::DiskMetrics;
use crate::slots::{Slot, SlotSet};
use crate::streamed::StreamSink;
use crate::tier::Tier;

/// A load stops waiting for room on a device that has written nothing for this long.
const STALLED_AFTER: Duration = Duration::from_millis(250);

/// Room to spare is one part in this many, for writes that come together.
const SPARE_SHARE: u64 = 256;

pub struct DiskParts<'a> {
    pub volume: Arc<dyn Volume>,
    pub settings: &'a Settings,
    pub name: &'a str,
    pub membership: &'a Membership,
    pub is_alone: bool,
    pub slot_count: usize,
    pub clock: Clock,
    pub budget: Budget,
    pub metrics: DiskMetrics,
    /// Random. It is the disk's id if the folder is new.
    pub fresh_id: u64,
}

pub struct Disk {
    context: Arc<Context>,
    recovery: Recovery,
}

impl Disk {
    /// Blocks. An error goes on from the folder's name.
    pub fn open(parts: DiskParts<'_>) -> Result<Arc<Self>, String> {
        let DiskParts { volume, settings, name, membership, is_alone, slot_count, clock, budget, metrics, fresh_id } =
            parts;
        let files = volume.list().map_err(open::unusable)?.into_iter().collect();
        let disk = settings.disk.clone().unwrap_or_default();
        let spare = spare(settings.memory());
        let context = Arc::new(Context {
            id: open::identify(&*volume, &files, fresh_id)?,
            evicts: settings.eviction != Some(Eviction::None),
            limits: Limits {
                index: spare / 3,
                journal: spare.min(disk.size().0 as usize) / 16,
                queue: (spare / 32).min(8 << 20),
            },
            state: Mutex::new(State::new(slot_count, disk.size().0)),
            settings: disk,
            device: Device::new(volume, budget, metrics.errors.clone()),
            signals: Signals::default(),
            writing: Default::default(),
            clock: clock.steady(),
            wall_clock: clock,
            metrics,
        });
        open::replay(&context, &files)?;
        open::adopt(&context, name, membership, is_alone)?;
        capacity::measure_at_start(&context);
        Ok(Arc::new(Self { recovery: Recovery::new(context.clone()), context }))
    }

    /// What is hot in `memory` is not evicted here either.
    pub(crate) fn start(&self, tasks: &dyn Tasks, memory: Arc<dyn Tier>) {
        tasks.spawn(Box::pin(flush::keep_writing(self.context.clone())));
        tasks.spawn(Box::pin(flush::keep_syncing(self.context.clone())));
        tasks.spawn(Box::pin(sync_mark::keep_marking(self.context.clone())));
        tasks.spawn(Box::pin(capacity::keep_measuring(self.context.clone())));
        tasks.spawn(Box::pin(clean::keep_cleaning(self.context.clone(), memory)));
    }

    /// Syncs and seals, so that the next start is quick and a power cut undoes nothing.
    pub(crate) async fn close(&self) {
        let last = self.context.change(|state| {
            if state.history.has_news {
                state.save_ownership_history();
            }
            state.log.close();
            state.log.tail.segment
        });
        self.context.wait(|state| last == 0 || state.log.synced.segment > last).await;
    }

    pub(crate) fn refresh_gauges(&self) {
        let state = self.context.state.lock();
        self.context.metrics.bytes.set(self.context.used(&state));
        self.context.metrics.entries.set((state.index.count - state.index.unverified) as u64);
        self.context.metrics.unverified.set(state.index.unverified as u64);
    }

    pub(crate) fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    pub(crate) fn is_strict(&self) -> bool {
        self.context.is_strict()
    }

    pub(crate) fn longest_logged_value(&self) -> usize {
        self.context.longest_logged_value()
    }

    pub(crate) fn version(&self, hash: u64) -> Option<u64> {
        let now = self.context.unix_now();
        self.context.state.lock().servable(hash, now).map(|item| item.version)
    }

    /// What the hash has now, whichever key that is of. It does not count as a use.
    pub(crate) async fn entry_at(&self, hash: u64) -> Result<Option<Entry>, Failure> {
        Ok(read::entry_at(&self.context, hash, false).await?.and_then(|(_, entry)| entry))
    }

    /// Unverified ones too.
    pub(crate) fn items(&self, slot: Slot) -> Vec<Item> {
        let now = self.context.unix_now();
        self.context.state.lock().index.items(slot).iter().copied().filter(|item| now < item.until).collect()
    }

    /// Of an entry's key and value.
    fn bytes_of(&self, hash: u64) -> Option<u64> {
        let index = &self.context.state.lock().index;
        index.get(hash).map(|item| index.bytes_of(item))
    }

    /// Of the group's verified entries in these slots.
    pub(crate) fn usage(&self, group: GroupPrint, slots: &SlotSet) -> Usage {
        self.context.state.lock().index.usage(group, slots)
    }

    /// Says whether there is more to do at once.
    pub(crate) fn drop_expired(&self) -> bool {
        clean::expire(&self.context, self.context.unix_now())
    }

    pub(crate) fn count_where(&self, is_wanted: impl Fn(&Item) -> bool) -> usize {
        self.context.state.lock().index.all().filter(|item| is_wanted(item)).count()
    }

    pub(crate) fn latest_version(&self) -> u64 {
        self.context.state.lock().index.all().map(|item| item.version).max().unwrap_or(0)
    }

    pub(crate) fn occupied_slots(&self) -> SlotSet {
        self.context.state.lock().index.verified_slots()
    }

    pub(crate) fn clear_slot(&self, slot: Slot) {
        self.context.change(|state| {
            if !state.index.items(slot).is_empty() {
                state.log.append(&Event::Clear(slot), None);
                state.index.remove_where([slot], |_| true);
            }
        });
    }

    /// Drops what has the tag from before this version, as the memory tier's purge does.
    pub(crate) async fn purge(&self, slots: &SlotSet, tag: u64, before: u64) {
        let is_older = |item: &&Item| item.version < before || item.is_proxied || item.is_unverified;
        if let Some(group) = group_in(tag) {
            return write::drop_where(&self.context, slots, |item| item.group == group && is_older(&item)).await;
        }
        write::drop_each(&self.context, slots, |index, slot| {
            index.tagged(slot, |it| it == tag).filter(is_older).map(|it| it.hash).collect()
        })
        .await;
    }

    /// Waits a while for room for a write, or for an entry from a peer.
    pub(crate) async fn make_room(&self, bytes: usize) {
        room::wait_for_room(
            &self.context,
            bytes as u64,
            if self.context.is_strict() { PATIENCE } else { PATIENCE / 5 },
        )
        .await;
    }

    /// Waits for as long as the device keeps writing, so the caller must bound it. One that hangs costs a load little.
    pub(crate) async fn make_room_for_load(&self, bytes: usize) {
        loop {
            let written = self.context.state.lock().log.written;
            if room::wait_for_room(&self.context, bytes as u64, STALLED_AFTER).await
                || self.context.state.lock().log.written == written
            {
                return;
            }
        }
    }

    /// Fails if a value of this length would be refused as too much, or would leave no room to spare.
    pub(crate) fn check_room(&self, key: &Key<'_>, length: u64) -> Result<(), Failure> {
        let bytes = length.saturating_add(key.bytes.len() as u64).min(self.context.settings.size().0);
        let grows = length > self.context.longest_logged_value() as u64
            || self.bytes_of(key.hash).is_none_or(|old| old < bytes);
        let state = self.context.state.lock();
        if grows && room::is_full(&self.context, &state, bytes + state.capacity() / SPARE_SHARE) {
            Err(full())
        } else {
            Ok(())
        }
    }

    pub(crate) async fn drop_where(&self, slots: &SlotSet, is_unwanted: impl Fn(&Item) -> bool) {
        write::drop_where(&self.context, slots, is_unwanted).await;
    }

    /// Returns once all that has been done so far lasts.
    pub(crate) async fn flush(&self, written: Written) -> Result<(), Failure> {
        write::confirm(&self.context, written).await
    }
}

impl LowerTier for Disk {
    fn may_hold(&self, key: &Key<'_>) -> bool {
        self.version(key.hash).is_some()
    }

    fn get<'a>(&'a self, key: &'a Key<'_>) -> BoxFuture<'a, Result<Lookup, Failure>> {
        Box::pin(read::get(&self.context, key))
    }

    fn is_current(&self, key: &Key<'_>, lookup: &Lookup) -> bool {
        self.version(key.hash) == Some(lookup.stamp)
    }

    fn put(&self, key: &Key<'_>, entry: &Entry, retention: Retention) -> Result<(), Failure> {
        write::put(&self.context, key, entry, retention)
    }

    fn remove(&self, key: &Key<'_>) {
        self.context.change(|state| state.remove(key.hash));
    }

    fn supersede(&self, key: &Key<'_>) {
        self.remove(key);
    }

    fn confirm<'a>(&'a self, _: &'a Key<'_>, written: Written) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(self.flush(written))
    }

    fn confirm_purges(&self) -> BoxFuture<'_, Result<(), Failure>> {
        Box::pin(self.flush(Written { began: self.context.clock.now(), is_kept: false }))
    }

    fn sink(&self, _: &Key<'_>) -> Option<Box<dyn StreamSink>> {
        (!self.context.state.lock().log.is_failing).then(|| Box::new(FileSink::new(self.context.clone())) as _)
    }
}
