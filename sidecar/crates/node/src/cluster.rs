//! This node's place in the ring. It feeds the ownership state machine, and carries out what that decides.
//!
//! It calls no peer. The driver's heartbeats and handoff tasks bring it what the peers say.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use peerfill_crds::document::Document;
use peerfill_crds::{Membership, Mode};
use peerfill_store::Purpose;
use peerfill_store::bucket::Standing;
use peerfill_store::clock::Moment;
use peerfill_store::metrics::count_and_may_log;
use tokio::time::sleep;

use crate::base::Base;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::local_store::LocalStore;
use crate::near_grants::NearGrants;
use crate::peer::{Network, Stores};
use crate::ring::{Hello, Ownership, Ring, Stamp, View};
use crate::shards::Shards;

/// A peer's tasks, and its first connection.
const BYTES_A_PEER: usize = 24 << 10;
const WITHIN_THE_MARGIN: usize = 512 << 10;

#[derive(Debug, thiserror::Error)]
pub enum MembershipError {
    #[error(
        "the membership is for the cluster {offered:?}, and this node belongs to {ours:?}; to move the node, restart \
         it with an empty --data-dir or without one"
    )]
    OtherCluster { offered: String, ours: String },
    #[error("{0}")]
    CannotListen(String),
    #[error("{0}")]
    TooManyMembers(String),
}

pub(crate) struct Cluster {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    grants: Arc<NearGrants>,
    network: Arc<dyn Network>,
    /// Taken before a shard lock, and never while one is held.
    ownership: Mutex<Ownership>,
    /// The address that this node last had as a member. Locked while a membership is taken, so that its ring is built once.
    address: Mutex<Option<String>>,
    peers_without_our_bucket: Mutex<BTreeSet<String>>,
    has_taken_over: AtomicBool,
}

impl Cluster {
    /// `base.view` must show the view of `ownership`.
    pub(crate) fn new(base: &Base, grants: &Arc<NearGrants>, network: &Arc<dyn Network>, ownership: Ownership) -> Self {
        let ring = &ownership.view().ring;
        base.store.recovery().inspect(|disk| disk.note_membership(ring.membership()));
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            grants: grants.clone(),
            network: network.clone(),
            address: Mutex::new(ring.member(&base.env.name).map(|me| me.address.clone())),
            ownership: Mutex::new(ownership),
            peers_without_our_bucket: Mutex::default(),
            has_taken_over: AtomicBool::new(false),
        }
    }

    /// Hands the state machine an event, and carries out what follows from it.
    ///
    /// Requests read the view and the quorum lease without a lock, on other threads, so the order of these steps matters.
    /// Keep them in one function, under one lock. On a reset, the ring may have taken writes without this node:
    ///
    /// 1. The lease ends first, so that no request serves a stored value from here on.
    /// 2. The bucket is told before any request can act on the new view.
    /// 3. The view is published before the data goes. Whoever then takes a shard lock sees it, and adds nothing older.
    /// 4. The data is set aside.
    /// 5. Only then does the lease come back.
    ///
    /// The simulation has one thread and cannot see a mistake here. A unit test below checks the order from a second thread.
    pub(crate) fn update<T>(&self, event: impl FnOnce(&mut Ownership, Moment) -> T) -> T {
        let mut ownership = self.ownership.lock();
        let before = self.view.get();
        let result = event(&mut ownership, self.env.now());
        let must_reset = ownership.poll_reset();
        let new_view = ownership.poll_view().map(Arc::new);
        if must_reset {
            self.view.set_quorum_lease(Moment(0));
            self.store.bucket().inspect(|bucket| bucket.disown());
        }
        self.tell_bucket(&ownership);
        let gained = new_view.as_ref().map(|view| view.claimed.without(&before.claimed)).filter(|it| !it.is_empty());
        gained.iter().for_each(|slots| self.shards.reset_minimums(slots));
        if let Some(view) = &new_view {
            self.store.recovery().inspect(|disk| disk.note_membership(view.ring.membership()));
            self.view.publish(view.clone());
        }
        if must_reset {
            self.set_everything_aside();
        }
        self.view.set_quorum_lease(ownership.quorum_lease_until());

        new_view.iter().for_each(|view| self.mark_disk(view));
        gained.iter().for_each(|slots| self.grants.offer_slots(slots));
        self.note_taking_over(ownership.view());
        drop(ownership);
        if new_view.is_some() {
            self.view.notify_waiters();
        }
        result
    }

    /// Asks the state machine a question. While `ask` runs, the published view is the state machine's own.
    pub(crate) fn inspect<T>(&self, ask: impl FnOnce(&Ownership) -> T) -> T {
        ask(&self.ownership.lock())
    }

    fn tell_bucket(&self, ownership: &Ownership) {
        let Some(bucket) = self.store.bucket() else { return };
        let view = ownership.view();
        let mut peers_without = self.peers_without_our_bucket.lock();
        peers_without.retain(|name| view.peers.contains_key(name));
        bucket.stand(Standing {
            round: view.round,
            cluster: view.ring.membership().cluster.clone(),
            claimed: view.claimed.clone(),
            quorum_lease_until: ownership.quorum_lease_until(),
            is_apart: !peers_without.is_empty(),
        });
    }

    fn set_everything_aside(&self) {
        self.grants.close_all_sessions();
        self.shards.each(|shard| shard.flights.retain(|_, _| false));
        let slots = self.store.occupied_slots();
        if !slots.is_empty() {
            tracing::warn!(
                "the ring may have changed while this node was out of contact, so it has stopped serving the data that \
                 it had cached"
            );
            self.env.metrics.ring.resets.inc();
        }
        slots.iter().for_each(|slot| self.store.set_aside(&self.shards.lock(slot)));
    }

    /// Notes on the disk which slots it is current for. The ownership lock must be held, so that no reset comes between
    /// the view and its mark.
    fn mark_disk(&self, view: &View) {
        if let Some(disk) = self.store.recovery().filter(|_| view.round_is_over && self.view.has_quorum_lease()) {
            disk.mark(view.ring.membership().epoch, &view.claimed);
        }
    }

    /// The ring has been asked about the disk's unverified entries in this view's round.
    pub(crate) fn finish_verification(&self, view: &View) {
        self.store.note_verified(view);
        self.update(|ownership, _| self.mark_disk(ownership.view()));
        self.view.notify_waiters();
    }

    /// Takes the membership if its epoch is higher, and returns whether it was.
    pub(crate) fn offer(&self, membership: Membership) -> Result<bool, MembershipError> {
        let mut address = self.address.lock();
        let view = self.view.get();
        let current = view.ring.membership();
        let own_cluster = current.cluster.clone().or_else(|| self.store.recovery()?.cluster());
        if let Some((offered, ours)) = membership.cluster.clone().zip(own_cluster)
            && offered != ours
        {
            return Err(MembershipError::OtherCluster { offered, ours });
        }
        if membership.epoch <= current.epoch {
            return Ok(false);
        }
        membership.check_memory(self.env.settings.memory()).map_err(MembershipError::TooManyMembers)?;
        let me = membership.member(&self.env.name);
        if let Some(me) = me {
            self.network.listen_as(me).map_err(MembershipError::CannotListen)?;
            *address = Some(me.address.clone());
        }
        let role = if me.is_some() { "member" } else { "client" };
        tracing::info!(epoch = membership.epoch, members = membership.members.len(), role, "applied a new membership");
        let joining = membership.members.len().saturating_sub(view.peers.len() + 1);
        let bytes = Ring::bytes_to_build(&membership, self.env.geometry).max(joining * BYTES_A_PEER);
        self.make_room(bytes);
        let ring = Arc::new(Ring::new(membership, self.env.settings.copies(), self.env.geometry));
        self.update(|ownership, now| ownership.handle_membership(ring, now));
        Ok(true)
    }

    /// Evicts for what a large membership is about to take, and keeps that room until measurements have caught up.
    fn make_room(&self, bytes: usize) {
        let reserve = || self.env.budget.try_reserve(bytes, Purpose::PeersValue);
        if let Some(memory) = (bytes > WITHIN_THE_MARGIN).then(reserve).flatten() {
            self.env.spawn(sleep(Duration::from_secs(1)).map(|()| drop(memory)));
        }
    }

    /// Takes the membership that came with a peer's message, if it is newer.
    pub(crate) fn catch_up(&self, stamp: Stamp, json: &str) {
        if stamp.epoch <= self.view.peek().ring.membership().epoch {
            return;
        }
        let parsed = Membership::parse_sent(json.as_bytes()).map_err(|error| format!("it {error}"));
        if let Err(cause) = parsed.and_then(|membership| self.offer(membership).map_err(|error| error.to_string())) {
            // Every heartbeat brings it again, so the log takes fewer and fewer of them.
            if count_and_may_log(&self.env.metrics.ring.membership_errors) {
                tracing::error!(epoch = stamp.epoch, cause, "rejected a peer's membership");
            }
        }
    }

    /// Notes which disk and bucket a peer has, as its claim or its answer to ours says.
    pub(crate) fn note_stores(&self, view: &View, peer: &str, stores: Option<Stores>) {
        let stores = stores.unwrap_or_default();
        self.store.recovery().inspect(|disk| disk.note_peer_disk(view.ring.membership().epoch, peer, stores.disk));
        let Some(bucket) = self.store.bucket().filter(|_| view.peers.contains_key(peer)) else { return };
        if stores.bucket == bucket.print() {
            self.peers_without_our_bucket.lock().remove(peer);
        } else if self.peers_without_our_bucket.lock().insert(peer.to_owned()) {
            tracing::warn!(
                peer,
                "a peer uses a different object store or none, so this object store is emptied and will not be used \
                 until that peer has left"
            );
            bucket.distrust();
            self.update(|_, _| {});
        }
    }

    /// What this node says of itself in a heartbeat, and in its answer to one.
    pub(crate) fn hello(&self, view: &View) -> Hello {
        let former_address = if view.in_ring { None } else { self.address.lock().clone() };
        Hello {
            incarnation: view.incarnation,
            leaving_from: former_address.filter(|_| self.holds_anything()),
            ip: self.network.own_ip(),
            stopping: self.env.is_stopping(),
            unix_micros: self.env.clock.steady_micros(self.env.now()),
        }
    }

    /// In this order, as a load turns into an entry and never the other way.
    pub(crate) fn holds_anything(&self) -> bool {
        !self.shards.slots_being_written().is_empty()
            || !self.shards.slots_being_loaded().is_empty()
            || !self.store.occupied_slots().is_empty()
            || !self.grants.slots_granted().is_empty()
    }

    /// Whether nothing is in transit, short of replicas or held back.
    pub(crate) fn is_settled(&self, view: &View) -> bool {
        if !view.in_ring {
            return !self.holds_anything();
        }
        let holds_writes = view.unrevoked.hold_any_write(self.env.now())
            && self.env.groups().has_any(|group| group.mode() != Mode::Partitioned);
        self.has_its_slots(view) && view.has_its_copies() && !holds_writes
    }

    /// A member that has taken over its slots once stays ready through later moves, since it serves through them.
    pub(crate) fn has_taken_over(&self) -> bool {
        self.has_taken_over.load(SeqCst)
    }

    fn note_taking_over(&self, view: &View) {
        if !view.in_ring || !self.has_taken_over() {
            self.has_taken_over.store(view.in_ring && self.has_its_slots(view), SeqCst);
        }
    }

    fn has_its_slots(&self, view: &View) -> bool {
        let is_warm = !self.store.is_verifying(view) && !self.store.bucket().is_some_and(|it| it.is_catching_up());
        self.view.has_quorum_lease() && view.has_taken_over() && is_warm
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::peer::Response;
    use crate::testing::{CALL_TIME, Fixture, SECOND, membership};

    #[tokio::test(start_paused = true)]
    async fn a_reset_drops_the_entries_the_loads_and_the_near_leases() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("near", "a");
        node.store(&key, "value", 1);
        node.add_flight(&key);
        let session = node.grant_near_copy(&key).await;
        node.hear_of_being_voted_out("b");
        assert_eq!(node.stored(&key), None);
        assert!(node.base.shards.slots_being_loaded().is_empty());
        let renewed = node.grants().answer_renew(Some(session), 0).await;
        assert!(matches!(renewed, Response::Renewal(renewal) if renewal.session != session));
        assert_eq!(node.base.env.metrics.ring.resets.get(), 1);
    }

    /// A shard lock that the test holds stops the reset at the point where it is about to drop the data.
    #[tokio::test(start_paused = true)]
    async fn a_reset_ends_the_lease_and_publishes_its_view_before_the_data_goes() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("default", "a");
        node.store(&key, "value", 1);
        let runtime = tokio::runtime::Handle::current();
        std::thread::scope(|scope| {
            let _shard = node.base.shards.lock(node.slot(&key));
            scope.spawn(|| {
                let _paused_clock = runtime.enter();
                node.hear_of_being_voted_out("b");
            });
            let began = std::time::Instant::now();
            while node.view().incarnation.resets == 0 {
                assert!(began.elapsed() < 30 * SECOND, "the view was not published");
                std::thread::yield_now();
            }
            // Time for a lease that comes back too soon to show.
            std::thread::sleep(CALL_TIME);
            assert!(!node.base.view.has_quorum_lease());
            assert!(node.stored(&key).is_some());
        });
        assert!(node.base.view.has_quorum_lease());
        assert_eq!(node.stored(&key), None);
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_higher_epoch_of_the_same_cluster_is_taken() {
        let node = Fixture::new(&["a"]);
        assert!(!node.cluster().offer(membership(1, &["a", "b"])).unwrap());
        let foreign = Membership { cluster: Some("other".to_owned()), ..membership(3, &["a", "b"]) };
        assert!(matches!(node.cluster().offer(foreign), Err(MembershipError::OtherCluster { .. })));
        assert!(node.view().peers.is_empty());
        assert!(node.cluster().offer(membership(2, &["a", "b"])).unwrap());
        assert!(node.view().peers.contains_key("b"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_that_cannot_open_its_peer_port_does_not_join() {
        let node = Fixture::new(&["b"]);
        node.network.cannot_listen.store(true, SeqCst);
        assert!(matches!(node.cluster().offer(membership(2, &["a", "b"])), Err(MembershipError::CannotListen(_))));
        assert!(!node.view().in_ring);
    }
}
