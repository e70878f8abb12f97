//! Entries that come from peers: a slot's contents a page at a time, one key on demand, or an owner's change.

use std::sync::Arc;
use std::time::Duration;

use peerfill_store::clock::Moment;
use peerfill_store::key::Key;
use peerfill_store::slots::Slot;
use peerfill_store::{Admission, Entry, Field, PutReason};

use super::Node;
use super::chores::Unfinished;
use super::gate::{Author, Gate};
use super::give::MOST_SAME;
use super::streamed::{LastFarValue, stream_in};
use crate::command::{Found, Reply};
use crate::metrics::losses::LeftBehind;
use crate::peer::{Batch, Page, Progress, Request, Response};
use crate::ring::{Incarnation, Peer, View};

/// How often a request is repeated when its answer has crossed too many writes to be trusted.
const ATTEMPTS: usize = 16;

/// How long the copy of one value may take to come.
const COPY_TIME: Duration = Duration::from_secs(10);

/// Taken before a peer is asked for entries, to judge them by when they come.
pub(super) struct Ticket {
    round: u64,
    tick: u64,
    asked: Moment,
}

#[derive(PartialEq, Eq)]
pub(super) enum Arrival {
    Current,
    /// It is the key's value, and there was no room to keep it.
    NoRoom,
    /// The key has been written since.
    Replaced,
    /// There is no telling: ask again.
    Outdated,
}

/// Ends a change when dropped, as its task is when a connection closes.
struct OwnersChange<'a>(&'a Node, &'a Key<'static>);

impl Drop for OwnersChange<'_> {
    fn drop(&mut self) {
        self.0.gates.lock(self.0.slot_of(self.1)).end_change(self.1, Author::Owner);
    }
}

impl Node {
    pub(super) fn ticket(&self, view: &View) -> Ticket {
        Ticket { round: view.round, tick: self.gates.tick(), asked: self.clock.now() }
    }

    /// Whether what was asked for under this ticket can still be judged by the gate's floors.
    fn is_in_time(&self, ticket: &Ticket, from: &str, slot: Slot, gate: &Gate) -> bool {
        let view = self.view.load();
        // Once a source is done with, writes leave no floor for what it may still have on the way.
        let is_source = view.peers.get(from).is_some_and(|peer| peer.to_pull.contains(slot));
        view.round == ticket.round
            && gate.remembers_since(ticket.tick)
            && (is_source || view.ring.owner(slot) == Some(from))
    }

    /// Until the slot is claimed, a member that does not know of this copy may be writing.
    fn may_keep(&self, from: &str, slot: Slot) -> bool {
        let view = self.view.load();
        view.ring.owner(slot) == Some(from) || view.claimed.contains(slot)
    }

    /// As [`Node::receive`], once there is room, and a far value has been fetched.
    pub(super) async fn take(
        self: &Arc<Self>,
        ticket: &Ticket,
        from: &Peer,
        key: &Key<'_>,
        found: &Found,
        admission: Admission,
        fetched: &mut LastFarValue,
    ) -> Arrival {
        let is_news = self.tiers.version(key, self.clock.now()) < Some(found.version);
        if !is_news || !self.tiers.has_lower() && found.record.field(Field::Stream).is_none() {
            return self.receive(ticket, from.name(), key, found, admission);
        }
        let record = self.fetch_once(from, key, found, fetched).await;
        self.make_room_on_disk(&record).await;
        self.receive(ticket, from.name(), key, &Found { record, ..*found }, admission)
    }

    pub(super) fn receive(
        &self,
        ticket: &Ticket,
        from: &str,
        key: &Key<'_>,
        found: &Found,
        admission: Admission,
    ) -> Arrival {
        let slot = self.slot_of(key);
        let (gate, now) = (self.gates.lock(slot), self.clock.now());
        if !self.is_in_time(ticket, from, slot, &gate) {
            return Arrival::Outdated;
        }
        let held = self.tiers.version(key, now);
        if gate.is_below_floor(key.hash, found.version)
            || held > Some(found.version)
            || found.record.key() != &*key.bytes
        {
            return Arrival::Replaced;
        }
        // A value's TTL counts from before the asking, so that a copy never outlives its original. A lock or a limit
        // must never end sooner than its original.
        let expires = if key.group.is_non_evictable() { now } else { ticket.asked }.expiry(found.ttl);
        if held != Some(found.version) && now < expires && self.may_keep(from, slot) {
            self.saw_version(found.version);
            let entry = Entry { record: found.record.clone(), version: found.version, expires };
            if entry.record.field(Field::Stream).is_some()
                || self.put(key, &entry, admission, PutReason::Transfer).is_err()
            {
                self.tiers.remove_here(key);
                return Arrival::NoRoom;
            }
        }
        Arrival::Current
    }

    /// Wakes the dormant entries that a holder has too. False if there is no telling.
    fn receive_same(&self, ticket: &Ticket, from: &str, same: &[(u64, u64)]) -> bool {
        same.iter().all(|(hash, version)| {
            let slot = Slot::of(*hash, self.geometry.slots);
            let gate = self.gates.lock(slot);
            let is_in_time = self.is_in_time(ticket, from, slot, &gate);
            if is_in_time && self.may_keep(from, slot) && !gate.is_below_floor(*hash, *version) {
                self.saw_version(*version);
                self.tiers.disk.iter().for_each(|disk| disk.verify(*hash, *version));
            }
            is_in_time
        })
    }

    /// Asks for as many of the page's slots as it can say what it has of.
    fn request_for(&self, mut page: Page) -> Request {
        let (mut known, mut count) = (Vec::new(), 0);
        while let Some((disk, slot)) =
            self.tiers.disk.as_ref().zip(page.slots.get(count)).filter(|_| known.len() < MOST_SAME)
        {
            let items = disk.items(*slot).into_iter().filter(|item| count > 0 || item.version >= page.after.version);
            known.extend(items.map(|item| item.hash ^ item.version).take(8 * MOST_SAME));
            count += 1;
        }
        if known.is_empty() {
            return Request::Pull(page);
        }
        page.slots.truncate(count);
        Request::PullChanges { page, known }
    }

    pub(super) async fn pull_page(
        self: &Arc<Self>,
        view: &View,
        source: &Peer,
        page: Page,
    ) -> Result<Progress, Unfinished> {
        let (_turn, mut fetched) = (self.pages.acquire().await, LastFarValue::default());
        for _ in 0..ATTEMPTS {
            let ticket = self.ticket(view);
            let (batch, same) = match self.call(view, source, self.request_for(page.clone())).await {
                Ok(Response::Batch(batch)) => (batch, Vec::new()),
                Ok(Response::Changes { batch, same }) => (batch, same),
                _ => break,
            };
            if self.receive_same(&ticket, source.name(), &same)
                && self.receive_batch(&ticket, source, &batch, &mut fetched).await
            {
                // The source is about to drop what it gave.
                self.flush_disk(ticket.asked).await;
                return Ok(batch.progress);
            }
        }
        Err(Unfinished)
    }

    async fn receive_batch(
        self: &Arc<Self>,
        ticket: &Ticket,
        from: &Peer,
        batch: &Batch,
        fetched: &mut LastFarValue,
    ) -> bool {
        let (mut is_whole, mut bytes) = (true, 0);
        for moved in &batch.entries {
            let record = &moved.found.record;
            if record.is_missing() {
                self.metrics.losses.count_entry(LeftBehind::NoRoom);
            }
            // A group that this node's settings no longer have stays behind, as does a value that could not be received.
            let Ok(key) = self.groups().named_key(&moved.group, record.key()) else {
                continue;
            };
            let arrival = self.take(ticket, from, &key, &moved.found, Admission::Moved(moved.heat), fetched).await;
            if arrival == Arrival::NoRoom {
                self.metrics.losses.count_entry(LeftBehind::NoRoom);
            }
            is_whole &= arrival != Arrival::Outdated;
            bytes += stream_in(record).map_or(record.length(), |(_, length)| length);
        }
        if is_whole {
            self.metrics.received_entries.inc_by(batch.entries.len() as u64);
            self.metrics.received_bytes.inc_by(bytes);
        }
        is_whole
    }

    /// The message carries no value, so one that comes late or twice can cost a miss but never bring a value back.
    pub(super) async fn answer_changed(
        self: &Arc<Self>,
        view: &View,
        owner: &str,
        incarnation: Option<Incarnation>,
        key: &Key<'static>,
        version: u64,
        keep: bool,
    ) -> Response {
        // A write may still come from a node that the ring has gone on without, or from before its owner lost all that
        // it held. Such a write has failed, and must not cost a copy.
        let is_outlived = || incarnation.zip(self.claimants.lock().get(owner)).is_some_and(|(then, now)| then < *now);
        if view.round_is_over && !view.peers.contains_key(owner) || is_outlived() {
            return Response::NotNow;
        }
        let (slot, began) = (self.slot_of(key), self.clock.now());
        self.saw_version(version);
        let _change = {
            let mut gate = self.gates.lock(slot);
            gate.flights.remove(key, |flight| flight.version < version);
            self.gates.begin_change(&mut gate, slot, key, version, Author::Owner);
            OwnersChange(self, key)
        };
        let response = match view.peers.get(owner) {
            _ if !keep => Response::Done,
            Some(peer) if view.ring.owner(slot) == Some(owner) => self.fetch_copy(view, peer, key).await,
            _ => Response::Moved,
        };
        // The new value is to come with its slot, unless its writer has died. What is held here may then be the only copy.
        let may_be_the_last_copy = matches!(response, Response::Moved)
            && self.tiers.version(key, self.clock.now()).is_some()
            && !self.still_runs(view, owner, incarnation).await;
        let response = if may_be_the_last_copy || is_outlived() { Response::NotNow } else { response };
        // If the owner has gone, the write fails, and the older value here is the last one that was confirmed.
        if !matches!(response, Response::NotNow) {
            let _gate = self.gates.lock(slot);
            if self.tiers.version(key, self.clock.now()).is_some_and(|held| held < version) {
                self.tiers.remove_here(key);
            }
        }
        if keep {
            self.flush_disk(began).await;
        }
        response
    }

    /// The owner has just called, whatever heartbeats said of it a moment ago.
    async fn ask_for_copy(self: &Arc<Self>, view: &View, owner: &Peer, key: &Key<'static>) -> Option<Response> {
        let fetch = self.exchange(view, &owner.member, Request::Fetch { key: self.name_of(key), await_load: false });
        Some(tokio::time::timeout(COPY_TIME, fetch).await.ok()?.ok()?.response)
    }

    async fn fetch_copy(self: &Arc<Self>, view: &View, owner: &Peer, key: &Key<'static>) -> Response {
        let (mut is_overtaken, mut fetched) = (false, LastFarValue::default());
        for _ in 0..ATTEMPTS {
            let ticket = self.ticket(view);
            let Some(response) = self.ask_for_copy(view, owner, key).await else { break };
            match response {
                Response::Outcome(Ok(Reply::Value(found))) if found.record.is_missing() => {
                    return Response::Outcome(Err(self.budget.no_room()));
                }
                Response::Outcome(Ok(Reply::Value(found))) => {
                    match self.take(&ticket, owner, key, &found, Admission::Wanted, &mut fetched).await {
                        Arrival::Outdated if self.view.load().round != view.round => return Response::Moved,
                        Arrival::Outdated => {}
                        Arrival::NoRoom => return Response::Outcome(Err(self.budget.no_room())),
                        // A later write is on its way here, and until it comes this node must not be left with nothing.
                        Arrival::Replaced if self.tiers.version(key, self.clock.now()) < Some(found.version) => {
                            is_overtaken = true
                        }
                        Arrival::Current | Arrival::Replaced => return Response::Done,
                    }
                }
                Response::Nothing => return Response::Done,
                Response::Moved => return Response::Moved,
                _ => break,
            }
        }
        if is_overtaken { Response::Done } else { Response::NotNow }
    }
}
