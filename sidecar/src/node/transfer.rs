//! Entries that come from peers: a slot's contents a page at a time, one key on demand, or an owner's change.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::chores::Unfinished;
use super::gate::Author;
use crate::command::{Found, Reply};
use crate::host::Moment;
use crate::key::Key;
use crate::peer::{Batch, Page, Progress, Request, Response};
use crate::ring::{Life, Peer, View};
use crate::store::{Admission, Entry};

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

    pub(super) fn receive(
        &self,
        ticket: &Ticket,
        from: &str,
        key: &Key<'_>,
        found: &Found,
        admission: Admission,
    ) -> Arrival {
        let slot = self.slot_of(key);
        let (gate, view, now) = (self.gates.lock(slot), self.view.load(), self.clock.now());
        // Once a source is done with, writes leave no floor for what it may still have on the way.
        let is_source = view.peers.get(from).is_some_and(|peer| peer.to_pull.contains(slot));
        let is_owner = view.ring.owner(slot) == Some(from);
        if view.round != ticket.round || !gate.remembers_since(ticket.tick) || !(is_source || is_owner) {
            return Arrival::Outdated;
        }
        let held = self.tier.peek(key, now).map(|entry| entry.version);
        if gate.is_below_floor(key, found.version) || held > Some(found.version) || found.record.key() != &*key.bytes {
            return Arrival::Replaced;
        }
        // The TTL counts from before the asking, so that a copy never outlives its original.
        let expires = ticket.asked.expiry(found.ttl);
        // Until the slot is claimed, a member that does not know of this copy may be writing.
        if held != Some(found.version) && now < expires && (is_owner || view.claimed.contains(slot)) {
            self.saw_version(found.version);
            let entry = Entry { record: found.record.clone(), version: found.version, expires };
            if self.tier.put(key, entry, admission).is_err() {
                self.tier.remove(key);
                return Arrival::NoRoom;
            }
        }
        Arrival::Current
    }

    pub(super) async fn pull_page(
        self: &Arc<Self>,
        view: &View,
        source: &Peer,
        page: Page,
    ) -> Result<Progress, Unfinished> {
        let _turn = self.pages.acquire().await;
        for _ in 0..ATTEMPTS {
            let ticket = self.ticket(view);
            let Ok(Response::Batch(batch)) = self.call(view, source, Request::Pull(page.clone())).await else { break };
            if self.receive_batch(&ticket, source.name(), &batch) {
                return Ok(batch.progress);
            }
        }
        Err(Unfinished)
    }

    fn receive_batch(&self, ticket: &Ticket, from: &str, batch: &Batch) -> bool {
        let mut is_whole = true;
        for moved in &batch.entries {
            // A group that this node's settings no longer have, or a value too large for it, stays behind.
            let record = &moved.found.record;
            let Ok(key) = self.groups().named_key(&moved.group, record.key()) else {
                continue;
            };
            is_whole &=
                self.receive(ticket, from, &key, &moved.found, Admission::Moved(moved.heat)) != Arrival::Outdated;
        }
        if is_whole {
            self.metrics.received_entries.inc_by(batch.entries.len() as u64);
            self.metrics
                .received_bytes
                .inc_by(batch.entries.iter().map(|moved| moved.found.record.value().len() as u64).sum());
        }
        is_whole
    }

    /// The message carries no value, so one that comes late or twice can cost a miss but never bring a value back.
    pub(super) async fn answer_changed(
        self: &Arc<Self>,
        view: &View,
        owner: &str,
        life: Option<Life>,
        key: &Key<'static>,
        version: u64,
        keep: bool,
    ) -> Response {
        // A write may still come from a node that the ring has gone on without, or from before its owner lost all that
        // it held. Such a write has failed, and must not cost a copy.
        let is_outlived = || life.zip(self.claimants.lock().get(owner)).is_some_and(|(then, now)| then < *now);
        if view.round_is_over && !view.peers.contains_key(owner) || is_outlived() {
            return Response::NotNow;
        }
        let slot = self.slot_of(key);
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
            // The new value is to come with its slot, unless the slot has moved because its owner died.
            Some(peer) if self.ask_for_copy(view, peer, key).await.is_none() => Response::NotNow,
            _ => Response::Moved,
        };
        let response = if is_outlived() { Response::NotNow } else { response };
        // If the owner has gone, the write fails, and the older value here is the last one that was confirmed.
        if !matches!(response, Response::NotNow) {
            let _gate = self.gates.lock(slot);
            if self.tier.peek(key, self.clock.now()).is_some_and(|entry| entry.version < version) {
                self.tier.remove(key);
            }
        }
        response
    }

    /// The owner has just called, whatever heartbeats said of it a moment ago.
    async fn ask_for_copy(self: &Arc<Self>, view: &View, owner: &Peer, key: &Key<'static>) -> Option<Response> {
        let fetch = self.exchange(view, &owner.member, Request::Fetch { key: self.name_of(key), await_load: false });
        Some(tokio::time::timeout(COPY_TIME, fetch).await.ok()?.ok()?.response)
    }

    async fn fetch_copy(self: &Arc<Self>, view: &View, owner: &Peer, key: &Key<'static>) -> Response {
        let mut is_overtaken = false;
        for _ in 0..ATTEMPTS {
            let ticket = self.ticket(view);
            let Some(response) = self.ask_for_copy(view, owner, key).await else { break };
            match response {
                Response::Outcome(Ok(Reply::Value(found))) if found.record.is_missing() => {
                    return Response::Outcome(Err(self.budget.no_room()));
                }
                Response::Outcome(Ok(Reply::Value(found))) => {
                    match self.receive(&ticket, owner.name(), key, &found, Admission::Wanted) {
                        Arrival::Outdated if self.view.load().round != view.round => return Response::Moved,
                        Arrival::Outdated => {}
                        Arrival::NoRoom => return Response::Outcome(Err(self.budget.no_room())),
                        // A later write is on its way here, and until it comes this node must not be left with nothing.
                        Arrival::Replaced
                            if self
                                .tier
                                .peek(key, self.clock.now())
                                .is_none_or(|held| held.version < found.version) =>
                        {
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
