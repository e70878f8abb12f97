//! An owner's side of replication: telling a key's other holders of its change.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use peerfill_store::Unconfirmed;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::notices::{Duty, Notices};
use crate::base::Base;
use crate::cluster::Cluster;
use crate::current_view::{CurrentView, LONGEST_HOLD};
use crate::env::Env;
use crate::failover::Failover;
use crate::local_store::LocalStore;
use crate::peer::{CallError, Request, Response};
use crate::ring::{Health, Peer, View};
use crate::rpc::Rpc;
use crate::shards::{Author, Shards};

const MAX_EPOCHS_FOLLOWED: usize = 32;
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Replicator {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    failover: Arc<Failover>,
    cluster: Arc<Cluster>,
    rpc: Arc<Rpc>,
}

/// A write that has been made here, and that the other holders have yet to hear of.
pub(crate) struct MadeWrite {
    /// The one under which it was made.
    pub(crate) view: Arc<View>,
    pub(crate) key: Key<'static>,
    pub(crate) version: u64,
    pub(crate) is_delete: bool,
    pub(crate) unconfirmed: Option<Unconfirmed>,
}

/// A holder that has not confirmed a write.
struct Untold {
    holder: String,
    fault: Fault,
}

enum Fault {
    Full,
    /// It has no memory free to take the value.
    Busy,
    /// It is running, but the slot is moving.
    NotYet,
    Unreachable,
}

impl Untold {
    fn into_failure(self) -> Failure {
        let fault = if matches!(self.fault, Fault::Full) { "is full" } else { "did not confirm it" };
        Failure::unconfirmed(&format!("{:?}, which also holds the key, {fault}", self.holder))
    }
}

impl Replicator {
    pub(crate) fn new(base: &Base, failover: &Arc<Failover>, cluster: &Arc<Cluster>, rpc: &Arc<Rpc>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            failover: failover.clone(),
            cluster: cluster.clone(),
            rpc: rpc.clone(),
        }
    }

    /// Returns once the holders and the lower tiers have confirmed the write, and ends the change that it began under
    /// the shard lock. It runs in a task of its own, so that a caller who leaves does not stop it halfway.
    pub(crate) async fn replicate(self: &Arc<Self>, write: MadeWrite) -> Result<(), Failure> {
        let (done, outcome) = oneshot::channel();
        let replicator = self.clone();
        self.env.spawn(async move { drop(done.send(replicator.confirm(write).await)) });
        outcome.await.unwrap_or_else(|_| Err(Failure::panicked()))
    }

    async fn confirm(&self, write: MadeWrite) -> Result<(), Failure> {
        let (told, stored) = join(self.tell_holders(&write), self.store.confirm(&write.key, write.unconfirmed)).await;
        // Had this node been voted out meanwhile, a new owner could have copied the older value from a holder.
        let is_still_owner = told.is_ok() && stored.is_ok() && self.await_quorum_lease(&write).await;
        self.shards.lock(self.env.slot_of(&write.key)).end_change(&write.key, Author::ThisNode);
        told?;
        stored?;
        is_still_owner.then_some(()).ok_or_else(|| Failure::unconfirmed("the key's owner lost its quorum"))
    }

    /// The lease may lapse while a slow tier confirms the write. Says whether it is held again, with nothing set aside.
    async fn await_quorum_lease(&self, write: &MadeWrite) -> bool {
        let mut wait = self.failover.wait_for(write.key.group, None);
        loop {
            // In this order, as a reset ends the lease before it publishes its view.
            let has_lease = self.view.has_quorum_lease();
            let now = self.view.get();
            if now.incarnation != write.view.incarnation {
                return false;
            }
            if has_lease || !wait.again(&now, now.latest_loss()).await {
                return has_lease;
            }
        }
    }

    /// Tells them under each new view, until none is left that has not heard. So a write outlasts a holder's failover.
    async fn tell_holders(&self, write: &MadeWrite) -> Result<(), Failure> {
        let slot = self.env.slot_of(&write.key);
        let mut wait = self.failover.wait_for(write.key.group, None);
        let mut notices = Notices::new(&write.view, slot, write.is_delete);
        let mut view = write.view.clone();
        let mut pause = FIRST_PAUSE;
        let mut rounds = 0;
        loop {
            let told = self.tell_once(&view, write, &mut notices).await;
            let now = self.view.get();
            let is_lost = now.incarnation != write.view.incarnation;
            rounds += usize::from(now.round != view.round);
            let may_go_on = match &told {
                Ok(()) if is_lost || self.view.has_quorum_lease() => return Ok(()),
                Err(Untold { fault: Fault::Full | Fault::Busy, .. }) => false,
                _ if is_lost || rounds > MAX_EPOCHS_FOLLOWED => false,
                // These are part of a planned move, and need no failover.
                Err(Untold { fault: Fault::NotYet, .. }) if self.env.now() < now.round_began + LONGEST_HOLD => {
                    let _ = timeout(pause, self.view.until_outdated(&view)).await;
                    pause = LONGEST_PAUSE.min(2 * pause);
                    true
                }
                // Only a member learns that the ring has gone on without a peer.
                Err(Untold { holder, .. }) if !now.in_ring && !now.peers.contains_key(holder) => false,
                Err(Untold { holder, .. }) => {
                    let lost_at = now.reach(holder).and_then(|reach| reach.lost_at);
                    now.round != view.round || wait.again(&view, lost_at).await
                }
                Ok(()) => wait.again(&now, now.latest_loss()).await,
            };
            if !may_go_on {
                return told.map_err(Untold::into_failure);
            }
            view = self.view.get();
        }
    }

    /// No holder drops the older value before the new one has its copies. Otherwise this node's crash would lose both.
    async fn tell_once(&self, view: &View, write: &MadeWrite, notices: &mut Notices<'_>) -> Result<(), Untold> {
        for duty in [Duty::KeepNew, Duty::DropOlder] {
            let holders = notices.due(view, duty);
            let tell = |holder| self.tell(view, holder, &write.key, write.version, duty);
            let mut outcome = Ok(());
            for (holder, told) in holders.iter().zip(join_all(holders.iter().copied().map(tell)).await) {
                match told {
                    Ok(()) => notices.note(holder, duty),
                    Err(fault) => outcome = outcome.and(Err(Untold { holder: holder.name().to_owned(), fault })),
                }
            }
            outcome?;
        }
        Ok(())
    }

    /// A load is no write: a replica that misses it is only incomplete, and is made up later.
    pub(crate) async fn replicate_load(&self, key: &Key<'static>, version: u64) {
        let view = self.view.get();
        let slot = self.env.slot_of(key);
        if view.claimed.contains(slot) {
            join_all(view.replicas(slot).map(|replica| self.tell(&view, replica, key, version, Duty::KeepNew))).await;
        }
    }

    async fn tell(
        &self,
        view: &View,
        holder: &Peer,
        key: &Key<'static>,
        version: u64,
        duty: Duty,
    ) -> Result<(), Fault> {
        let keep = duty == Duty::KeepNew;
        let response = match holder.health() {
            Health::Down if keep => Err(CallError::Refused),
            _ => self.rpc.call(view, holder, Request::Changed { key: self.env.name_of(key), version, keep }).await,
        };
        if keep && !matches!(response, Ok(Response::Done | Response::Outcome(_))) {
            let slots = [self.env.slot_of(key)].into_iter().collect();
            self.cluster.update(|ownership, now| ownership.handle_missed_copy(holder.name(), &slots, now));
        }
        match response {
            // `Moved` is from the first release. It has dropped the older value, and gets the new one with the slot.
            Ok(Response::Done | Response::Moved) => Ok(()),
            Err(CallError::Refused) if !keep => Ok(()),
            // A leaver is forgotten once it holds nothing, and may then be gone before it answers.
            Err(_) if self.has_left_empty(view, holder) => Ok(()),
            Ok(Response::Outcome(Err(failure))) if failure.kind == FailureKind::Full => Err(Fault::Full),
            Ok(Response::Outcome(_)) => Err(Fault::Busy),
            Ok(_) => Err(Fault::NotYet),
            // It is new, and may be about to open its port.
            Err(_) if holder.reach().may_soon_answer() => Err(Fault::NotYet),
            Err(_) => Err(Fault::Unreachable),
        }
    }

    fn has_left_empty(&self, view: &View, holder: &Peer) -> bool {
        let now = self.view.peek();
        let is_forgotten = view.peers.contains_key(holder.name()) && !now.peers.contains_key(holder.name());
        now.round == view.round && is_forgotten && (now.in_ring || holder.is_reachable())
    }

    /// Whether [`Replicator::check_room`] must come before a write.
    pub(crate) fn may_lack_room(&self, view: &View, key: &Key<'_>) -> bool {
        !self.env.evicts() && !key.group.is_non_evictable() && view.replicas(self.env.slot_of(key)).next().is_some()
    }

    /// With `eviction: none`, asks the replicas for room. A write cannot be taken back once its owner has made it, so only
    /// this lets a full replica cause a 507, which promises that nothing was changed.
    ///
    /// Only a clear no refuses the write. A replica that cannot say is found out when it is told of the change.
    pub(crate) async fn check_room(&self, view: &View, key: &Key<'_>, length: u64) -> Result<(), Failure> {
        let ask = async |replica: &Peer| match self
            .rpc
            .call(view, replica, Request::HasRoom { key: self.env.name_of(key), length })
            .await
        {
            Ok(Response::Outcome(Err(failure))) if failure.kind == FailureKind::Full => {
                Err(FailureKind::Full.because(format!("on the replica {:?}, {failure}", replica.name())))
            }
            _ => Ok(()),
        };
        let replicas: Vec<_> = view.replicas(self.env.slot_of(key)).collect();
        join_all(replicas.into_iter().map(ask)).await.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, timeout};

    use super::*;
    use crate::testing::{CALL_TIME, Fixture};

    fn with_a_replica() -> Fixture {
        let node = Fixture::with_settings(&["a", "b"], "copies: 2");
        node.network.answer(|_, _| Ok(Response::Done));
        node
    }

    fn made(node: &Fixture) -> MadeWrite {
        let key = node.key("default", "a");
        node.base.shards.lock(node.slot(&key)).begin_change(&key, 7, Author::ThisNode);
        MadeWrite { view: node.view(), key, version: 7, is_delete: false, unconfirmed: None }
    }

    #[tokio::test(start_paused = true)]
    async fn a_replica_is_told_to_fetch_a_new_value_and_only_to_drop_a_deleted_one() {
        let node = with_a_replica();
        for is_delete in [false, true] {
            node.replicator().replicate(MadeWrite { is_delete, ..made(&node) }).await.unwrap();
            let requests = node.network.take_requests();
            assert!(matches!(requests[..], [Request::Changed { version: 7, keep, .. }] if keep != is_delete));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_that_a_replica_misses_is_unconfirmed_and_its_slot_is_copied_again() {
        let node = with_a_replica();
        node.network.answer(|_, _| Err(CallError::Lost));
        assert_eq!(node.replicator().replicate(made(&node)).await.unwrap_err().kind, FailureKind::OutcomeUnknown);
        assert!(node.view().peers["b"].to_copy.contains(node.slot(&node.key("default", "a"))));
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_is_unconfirmed_if_the_quorum_lease_has_ended_meanwhile() {
        let node = with_a_replica();
        let write = made(&node);
        node.end_quorum_lease();
        assert_eq!(node.replicator().replicate(write).await.unwrap_err().kind, FailureKind::OutcomeUnknown);
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_is_finished_though_its_caller_leaves() {
        let node = with_a_replica();
        assert!(timeout(CALL_TIME / 2, node.replicator().replicate(made(&node))).await.is_err());
        assert!(!node.base.shards.slots_being_written().is_empty());
        sleep(CALL_TIME).await;
        assert!(node.base.shards.slots_being_written().is_empty());
    }
}
