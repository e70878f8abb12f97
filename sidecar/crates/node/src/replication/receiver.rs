//! Entries that come from peers. Each may have crossed a write on its way, so it is checked under its shard lock.

use std::sync::Arc;

use peerfill_store::clock::Moment;
use peerfill_store::key::Key;
use peerfill_store::slots::Slot;
use peerfill_store::{Admission, Cursor, Entry, Field, PutReason, Record};
use tokio::sync::Semaphore;

use crate::base::Base;
use crate::command::Found;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::local_store::LocalStore;
use crate::metrics::losses::LeftBehind;
use crate::peer::{BATCH_NAMES, Batch, Page, Progress, Request, Response};
use crate::ring::{Peer, View};
use crate::rpc::Rpc;
use crate::shards::{ShardGuard, Shards};
use crate::streams::{Streams, stream_in, with_remote_value};

/// How often a request is repeated when its answer has crossed too many writes to be trusted.
pub(super) const ATTEMPTS: usize = 16;
/// Pages of slots on their way here at once, which bounds the memory and the CPU that handoff takes.
const PAGES_IN_FLIGHT: usize = 4;

pub(crate) struct Receiver {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    rpc: Arc<Rpc>,
    streams: Arc<Streams>,
    pages: Semaphore,
}

/// Taken before a peer is asked for entries, to check them by when they come.
pub(crate) struct Ticket {
    round: u64,
    tick: u64,
    asked: Moment,
    /// For a former owner's unfinished write, which is kept only until this node has claimed the slot.
    is_before_claim: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    Current,
    /// It is the key's value, and there was no room to keep it.
    NoRoom,
    /// The key has been written since.
    Replaced,
    /// It may have crossed a write that is forgotten: ask again.
    Outdated,
}

/// A step of a handoff is not done. The state machine will ask for it again, if it is still wanted.
pub(crate) struct Unfinished;

/// The last streamed value that was fetched, by hash and version, in case its entry must be asked for again.
#[derive(Default)]
pub(crate) struct LastStreamedValue(Option<(Cursor, Record)>);

impl Receiver {
    pub(crate) fn new(base: &Base, rpc: &Arc<Rpc>, streams: &Arc<Streams>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            rpc: rpc.clone(),
            streams: streams.clone(),
            pages: Semaphore::new(PAGES_IN_FLIGHT),
        }
    }

    pub(crate) fn ticket(&self, view: &View) -> Ticket {
        Ticket { round: view.round, tick: self.shards.tick(), asked: self.env.now(), is_before_claim: false }
    }

    pub(super) fn ticket_before_claim(&self, view: &View) -> Ticket {
        Ticket { is_before_claim: true, ..self.ticket(view) }
    }

    /// Whether the shard's minimum versions still cover every write since this ticket.
    fn is_in_time(&self, ticket: &Ticket, from: &str, shard: &ShardGuard<'_>) -> bool {
        let view = self.view.peek();
        // Once a former owner is done with, writes leave no minimum version for what it may still have on the way.
        let is_source = view.peers.get(from).is_some_and(|peer| peer.to_pull.contains(shard.slot()));
        let is_expected = if ticket.is_before_claim {
            !view.claimed.contains(shard.slot())
        } else {
            is_source || view.ring.owner(shard.slot()) == Some(from)
        };
        view.round == ticket.round && shard.remembers_since(ticket.tick) && is_expected
    }

    /// Until the slot is claimed, a member that does not know of this copy may be writing.
    fn may_keep(&self, from: &str, slot: Slot) -> bool {
        let view = self.view.peek();
        view.ring.owner(slot) == Some(from) || view.claimed.contains(slot)
    }

    /// Keeps the entry if it is current. It does not wait, so a streamed value is not kept.
    pub(crate) fn receive(
        &self,
        ticket: &Ticket,
        from: &str,
        key: &Key<'_>,
        found: &Found,
        admission: Admission,
    ) -> Arrival {
        let shard = self.shards.lock(self.env.slot_of(key));
        let now = self.env.now();
        if !self.is_in_time(ticket, from, &shard) {
            return Arrival::Outdated;
        }
        let held = self.store.version(key, now);
        if shard.is_below_minimum(key.hash, found.version)
            || held > Some(found.version)
            || found.record.key() != &*key.bytes
        {
            return Arrival::Replaced;
        }
        // A value's TTL counts from before the asking, so that a copy never outlives its original. A lock or a limit
        // must never end sooner than its original.
        let expires = if key.group.is_non_evictable() { now } else { ticket.asked }.expiry(found.ttl);
        let may_keep = ticket.is_before_claim || self.may_keep(from, shard.slot());
        if held != Some(found.version) && now < expires && may_keep {
            self.env.saw_version(found.version);
            let entry = Entry { record: found.record.clone(), version: found.version, expires };
            if entry.record.field(Field::Stream).is_some()
                || self.store.put(&shard, key, &entry, admission, PutReason::Transfer).is_err()
            {
                self.store.remove_here(&shard, key);
                return Arrival::NoRoom;
            }
        }
        Arrival::Current
    }

    /// As [`Receiver::receive`], once the disk has room and a streamed value has been fetched.
    pub(crate) async fn receive_whole(
        &self,
        ticket: &Ticket,
        from: &Peer,
        key: &Key<'_>,
        found: &Found,
        admission: Admission,
        last: &mut LastStreamedValue,
    ) -> Arrival {
        let is_news = self.store.version(key, self.env.now()) < Some(found.version);
        if !is_news || !self.store.has_lower_tiers() && found.record.field(Field::Stream).is_none() {
            return self.receive(ticket, from.name(), key, found, admission);
        }
        let record = self.fetch_once(from, key, found, last).await;
        self.store.make_room_on_disk(&record).await;
        self.receive(ticket, from.name(), key, &Found { record, ..*found }, admission)
    }

    /// A peer's record, in the form that the tiers keep. If that fails it is as it came.
    async fn fetch_once(&self, from: &Peer, key: &Key<'_>, found: &Found, last: &mut LastStreamedValue) -> Record {
        let name = Cursor { hash: key.hash, version: found.version };
        let remote = with_remote_value(&self.streams, &from.member, &found.record);
        if let Some((_, record)) = last.0.as_ref().filter(|(known, _)| *known == name) {
            return record.clone();
        }
        let record = self.store.fit(key, &remote).await.unwrap_or_else(|_| found.record.clone());
        if remote.streamed().is_some() || record.streamed().is_some() {
            last.0 = Some((name, record.clone()));
        }
        record
    }

    /// Fetches and keeps one page of entries.
    pub(crate) async fn pull_page(&self, view: &View, source: &Peer, page: Page) -> Result<Progress, Unfinished> {
        let _turn = self.pages.acquire().await;
        let mut last = LastStreamedValue::default();
        for _ in 0..ATTEMPTS {
            let ticket = self.ticket(view);
            let (batch, same) = match self.rpc.call(view, source, self.request_for(page.clone())).await {
                Ok(Response::Batch(batch)) => (batch, Vec::new()),
                Ok(Response::Changes { batch, same }) => (batch, same),
                _ => break,
            };
            if self.verify_same(&ticket, source.name(), &same)
                && self.receive_batch(&ticket, source, &batch, &mut last).await
            {
                // The source is about to drop what it sent.
                self.store.flush_disk(ticket.asked).await;
                return Ok(batch.progress);
            }
        }
        Err(Unfinished)
    }

    /// With a disk, asks only for as many of the page's slots as it can say what it has of.
    fn request_for(&self, mut page: Page) -> Request {
        let mut known = Vec::new();
        let mut count = 0;
        while known.len() < BATCH_NAMES
            && let Some(on_disk) = page.slots.get(count).and_then(|slot| self.store.versions_on_disk(*slot))
        {
            let wanted = on_disk.filter(|entry| count > 0 || entry.version >= page.after.version);
            known.extend(wanted.map(|entry| entry.hash ^ entry.version).take(8 * BATCH_NAMES));
            count += 1;
        }
        if known.is_empty() {
            return Request::Pull(page);
        }
        page.slots.truncate(count);
        Request::PullChanges { page, known }
    }

    /// Verifies the disk's entries that a holder has too. Returns false if the holder must be asked again.
    fn verify_same(&self, ticket: &Ticket, from: &str, same: &[(u64, u64)]) -> bool {
        same.iter().all(|&(hash, version)| {
            let shard = self.shards.lock(Slot::of(hash, self.env.geometry.slots));
            let is_in_time = self.is_in_time(ticket, from, &shard);
            if is_in_time && self.may_keep(from, shard.slot()) && !shard.is_below_minimum(hash, version) {
                self.env.saw_version(version);
                self.store.verify_entry(&shard, hash, version);
            }
            is_in_time
        })
    }

    /// Returns false if the holder must be asked again.
    async fn receive_batch(&self, ticket: &Ticket, from: &Peer, batch: &Batch, last: &mut LastStreamedValue) -> bool {
        let metrics = &self.env.metrics;
        let mut is_whole = true;
        let mut bytes = 0;
        for moved in &batch.entries {
            let record = &moved.found.record;
            if record.is_missing() {
                metrics.losses.count_entry(LeftBehind::NoRoom);
            }
            // A group that this node's settings no longer have stays behind, as does a value that could not be received.
            let Ok(key) = self.env.groups().named_key(&moved.group, record.key()) else {
                continue;
            };
            let arrival =
                self.receive_whole(ticket, from, &key, &moved.found, Admission::Moved(moved.heat), last).await;
            if arrival == Arrival::NoRoom {
                metrics.losses.count_entry(LeftBehind::NoRoom);
            }
            is_whole &= arrival != Arrival::Outdated;
            bytes += stream_in(record).map_or(record.length(), |(_, length)| length);
        }
        if is_whole {
            metrics.ring.received_entries.inc_by(batch.entries.len() as u64);
            metrics.ring.received_bytes.inc_by(bytes);
        }
        is_whole
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;
    use crate::shards::Author;
    use crate::testing::{Fixture, SECOND, found};

    fn receive(node: &Fixture, ticket: &Ticket, key: &Key<'_>, found: &Found) -> Arrival {
        node.receiver().receive(ticket, "b", key, found, Admission::Wanted)
    }

    #[tokio::test(start_paused = true)]
    async fn an_entry_never_replaces_a_newer_one_or_undoes_a_delete() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("default", "b");
        let ticket = node.receiver().ticket(&node.view());
        node.base.shards.lock(node.slot(&key)).begin_change(&key, 5, Author::Owner);
        assert_eq!(receive(&node, &ticket, &key, &found(&key, "deleted", 4)), Arrival::Replaced);
        assert_eq!(receive(&node, &ticket, &key, &found(&key, "newest", 7)), Arrival::Current);
        assert_eq!(receive(&node, &ticket, &key, &found(&key, "older", 6)), Arrival::Replaced);
        assert_eq!(node.stored(&key).unwrap(), "newest");
    }

    #[tokio::test(start_paused = true)]
    async fn an_entry_is_asked_for_again_after_a_new_round_or_forgotten_minimums() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("default", "b");
        let ticket = node.receiver().ticket(&node.view());
        node.change_view(|view| view.round += 1);
        assert_eq!(receive(&node, &ticket, &key, &found(&key, "value", 1)), Arrival::Outdated);
        let ticket = node.receiver().ticket(&node.view());
        node.base.shards.refuse_entries_in_transit();
        assert_eq!(receive(&node, &ticket, &key, &found(&key, "value", 1)), Arrival::Outdated);
        assert_eq!(node.stored(&key), None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_never_outlives_its_original_however_long_it_took_to_come() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("default", "b");
        let ticket = node.receiver().ticket(&node.view());
        sleep(SECOND).await;
        receive(&node, &ticket, &key, &Found { ttl: Some(3 * SECOND), ..found(&key, "value", 1) });
        assert_eq!(node.base.store.peek(&key, node.now()).unwrap().expires, node.now() + 2 * SECOND);
    }
}
