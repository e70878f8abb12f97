//! A holder's side of replication: it drops or replaces its entry when the key's owner has changed the key.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::Admission;
use peerfill_store::key::Key;
use peerfill_store::slots::Slot;
use tokio::time::timeout;

use super::receiver::{ATTEMPTS, Arrival, LastStreamedValue, Receiver};
use crate::base::Base;
use crate::cluster::Cluster;
use crate::command::Reply;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::local_store::LocalStore;
use crate::peer::{KeyName, Page, Request, Response};
use crate::ring::{Incarnation, Ownership, Peer, View};
use crate::rpc::Rpc;
use crate::shards::{Author, Shards};

/// How long the copy of one value may take to come.
const COPY_TIME: Duration = Duration::from_secs(10);

pub(crate) struct Replica {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    cluster: Arc<Cluster>,
    rpc: Arc<Rpc>,
    receiver: Arc<Receiver>,
    /// The incarnation in which each peer last claimed its slots here.
    claimants: Mutex<BTreeMap<String, Incarnation>>,
}

/// An owner's message. It carries no value, so one that comes late or twice can cost a miss but never bring a value back.
pub(crate) struct Changed<'a> {
    pub(crate) owner: &'a str,
    pub(crate) incarnation: Option<Incarnation>,
    pub(crate) key: &'a Key<'static>,
    pub(crate) version: u64,
    /// This node is a replica, and is to fetch the new entry.
    pub(crate) keep: bool,
    /// The sender tries again after `NotNow`. One of the first release fails the write instead.
    pub(crate) tells_again: bool,
}

/// Who has the new entry.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Writer {
    Owner,
    /// The slot is coming to this node.
    FormerOwner,
}

/// Ends a change when dropped, as its task is when a connection closes.
struct OpenChange<'a> {
    shards: &'a Shards,
    slot: Slot,
    key: &'a Key<'static>,
}

impl Drop for OpenChange<'_> {
    fn drop(&mut self) {
        self.shards.lock(self.slot).end_change(self.key, Author::Owner);
    }
}

impl Replica {
    pub(crate) fn new(base: &Base, cluster: &Arc<Cluster>, rpc: &Arc<Rpc>, receiver: &Arc<Receiver>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            cluster: cluster.clone(),
            rpc: rpc.clone(),
            receiver: receiver.clone(),
            claimants: Mutex::default(),
        }
    }

    /// Returns whether the claimant has restarted or reset since its last claim.
    pub(crate) fn note_claim(&self, view: &View, claimant: &str, incarnation: Incarnation) -> bool {
        let mut claimants = self.claimants.lock();
        let former = claimants.insert(claimant.to_owned(), incarnation);
        claimants.retain(|name, _| view.peers.contains_key(name));
        former.is_some_and(|former| former < incarnation)
    }

    fn is_from_former_incarnation(&self, change: &Changed<'_>) -> bool {
        change.incarnation.zip(self.claimants.lock().get(change.owner)).is_some_and(|(then, now)| then < *now)
    }

    pub(crate) async fn answer_changed(&self, view: &View, change: Changed<'_>) -> Response {
        let Changed { owner, incarnation, key, version, keep, tells_again } = change;
        // A write may still come from a node that the ring has gone on without, or from before its owner lost all that
        // it held. Such a write has failed, and must not cost a copy.
        if view.round_is_over && !view.peers.contains_key(owner) || self.is_from_former_incarnation(&change) {
            return Response::NotNow;
        }
        let slot = self.env.slot_of(key);
        let began = self.env.now();
        self.env.saw_version(version);
        let _open = self.begin_change(slot, key, version);
        let response = match view.peers.get(owner) {
            _ if !keep => Response::Done,
            Some(peer) if view.ring.owner(slot) == Some(owner) => self.fetch_copy(view, peer, key, Writer::Owner).await,
            Some(peer) if tells_again && self.may_copy_before_claim(view, slot) => {
                self.fetch_copy(view, peer, key, Writer::FormerOwner).await
            }
            _ => Response::Moved,
        };
        // The older value stays until the writer has found the new one a second holder.
        let response = if tells_again && matches!(response, Response::Moved) { Response::NotNow } else { response };
        // Otherwise the new value is to come with its slot, unless its writer has died. What is held here may then be the only copy.
        let may_be_the_last_copy = matches!(response, Response::Moved)
            && self.store.version(key, self.env.now()).is_some()
            && !self.rpc.still_runs(view, owner, incarnation).await;
        let response =
            if may_be_the_last_copy || self.is_from_former_incarnation(&change) { Response::NotNow } else { response };
        // If the owner has gone, the write fails, and the older value here is the last one that was confirmed.
        if !matches!(response, Response::NotNow) {
            let shard = self.shards.lock(slot);
            if self.store.version(key, self.env.now()).is_some_and(|held| held < version) {
                self.store.remove_here(&shard, key);
            }
        }
        if keep {
            self.store.flush_disk(began).await;
        }
        response
    }

    /// Until every peer has this epoch, one of them could still gain the slot under an older one, and write without
    /// telling this node.
    fn may_copy_before_claim(&self, view: &View, slot: Slot) -> bool {
        let is_coming = view.owned.contains(slot) && !view.claimed.contains(slot);
        is_coming && self.cluster.inspect(Ownership::have_all_taken_the_epoch)
    }

    fn begin_change<'a>(&'a self, slot: Slot, key: &'a Key<'static>, version: u64) -> OpenChange<'a> {
        let mut shard = self.shards.lock(slot);
        shard.flights.remove(key, |flight| flight.version < version);
        shard.begin_change(key, version, Author::Owner);
        OpenChange { shards: &self.shards, slot, key }
    }

    async fn fetch_copy(&self, view: &View, owner: &Peer, key: &Key<'static>, writer: Writer) -> Response {
        let no_room = || Response::Outcome(Err(self.env.budget.no_room()));
        let mut is_overtaken = false;
        let mut last = LastStreamedValue::default();
        for _ in 0..ATTEMPTS {
            let name = self.env.name_of(key);
            let (ticket, request) = match writer {
                Writer::Owner => (self.receiver.ticket(view), Request::Fetch { key: name, await_load: false }),
                Writer::FormerOwner => {
                    (self.receiver.ticket_before_claim(view), Request::FetchUnfinished { key: name })
                }
            };
            let found = match self.ask_for_copy(view, owner, request).await {
                Some(Response::Outcome(Ok(Reply::Value(found)))) if found.record.is_missing() => return no_room(),
                Some(Response::Outcome(Ok(Reply::Value(found)))) => found,
                Some(Response::Nothing) => return Response::Done,
                Some(Response::Moved) => return Response::Moved,
                _ => break,
            };
            match self.receiver.receive_whole(&ticket, owner, key, &found, Admission::Wanted, &mut last).await {
                Arrival::Outdated if !self.view.is_current(view) => return Response::Moved,
                Arrival::Outdated => {}
                Arrival::NoRoom => return no_room(),
                // A later write is on its way here, and until it comes this node must not be left with nothing.
                Arrival::Replaced if self.store.version(key, self.env.now()) < Some(found.version) => {
                    is_overtaken = true
                }
                Arrival::Current | Arrival::Replaced => return Response::Done,
            }
        }
        if is_overtaken { Response::Done } else { Response::NotNow }
    }

    /// The owner has just called, whatever heartbeats said of it a moment ago.
    async fn ask_for_copy(&self, view: &View, owner: &Peer, request: Request) -> Option<Response> {
        Some(timeout(COPY_TIME, self.rpc.exchange(view, &owner.member, request)).await.ok()?.ok()?.response)
    }

    /// The owner asks this node to pull a page of its slots, as their replica.
    pub(crate) async fn answer_copy(&self, view: &View, owner: &str, page: Page) -> Response {
        let Some(owner) = view.peers.get(owner) else { return Response::Moved };
        self.receiver.pull_page(view, owner, page).await.map_or(Response::NotNow, Response::Progress)
    }

    pub(crate) fn answer_has_room(&self, key: KeyName, length: u64) -> Response {
        match self.env.key_named(key).and_then(|key| self.store.check_room(&key, length)) {
            Ok(()) => Response::Done,
            Err(failure) => Response::Outcome(Err(failure)),
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::{Fixture, INCARNATION, value_response};

    /// This node has version 5 of a key of `b`.
    fn with_a_copy() -> (Fixture, Key<'static>) {
        let node = Fixture::with_settings(&["a", "b"], "copies: 2");
        let key = node.key("default", "b");
        node.store(&key, "old", 5);
        (node, key)
    }

    fn change<'a>(key: &'a Key<'static>, version: u64) -> Changed<'a> {
        Changed { owner: "b", incarnation: Some(INCARNATION), key, version, keep: false, tells_again: true }
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_drops_only_an_older_entry() {
        let (node, key) = with_a_copy();
        assert!(matches!(node.replica().answer_changed(&node.view(), change(&key, 5)).await, Response::Done));
        assert_eq!(node.stored(&key).unwrap(), "old");
        assert!(matches!(node.replica().answer_changed(&node.view(), change(&key, 6)).await, Response::Done));
        assert_eq!(node.stored(&key), None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_replica_keeps_the_old_value_until_it_has_fetched_the_new_one() {
        let (node, key) = with_a_copy();
        let tell =
            async || node.replica().answer_changed(&node.view(), Changed { keep: true, ..change(&key, 6) }).await;
        assert!(matches!(tell().await, Response::NotNow));
        assert_eq!(node.stored(&key).unwrap(), "old");
        let response = value_response(&key, "new", 6);
        node.network.answer(move |_, _| Ok(response.clone()));
        assert!(matches!(tell().await, Response::Done));
        assert_eq!(node.stored(&key).unwrap(), "new");
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_from_before_its_owner_was_reset_costs_no_copy() {
        let (node, key) = with_a_copy();
        assert!(!node.replica().note_claim(&node.view(), "b", INCARNATION));
        assert!(node.replica().note_claim(&node.view(), "b", Incarnation { resets: 1, ..INCARNATION }));
        assert!(matches!(node.replica().answer_changed(&node.view(), change(&key, 6)).await, Response::NotNow));
        assert_eq!(node.stored(&key).unwrap(), "old");
    }
}
