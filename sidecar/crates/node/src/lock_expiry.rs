//! What keeps a lock safe when its entry is lost.
//!
//! Every member knows each slot's *lock expiry bound*: the time until which some lock in it may be held. A grant returns
//! only once every member in reach, and a quorum, has noted it, and a claim's answer passes all of them on. So an owner
//! that has no entry for a slot can tell whether one was lost, and if so, how long to wait.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::GroupId;
use peerfill_store::slots::Slot;

use crate::base::Base;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::failover::Failover;
use crate::peer::{CallError, LockExpiryBounds, Request, Response};
use crate::ring::{Peer, View, is_quorum};
use crate::rmw::LONGEST_LOCK;
use crate::rpc::Rpc;
use crate::shards::ShardGuard;

/// For clocks that differ in rate.
const MARGIN: Duration = Duration::from_millis(100);
/// A grant is announced again for each epoch that comes meanwhile.
const MOST_EPOCHS: usize = 8;

pub(crate) struct LockExpiry {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    failover: Arc<Failover>,
    rpc: Arc<Rpc>,
    /// Taken under a shard lock.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    bounds: BTreeMap<Slot, Moment>,
    /// Members that did not confirm one.
    uninformed: BTreeSet<String>,
}

impl State {
    fn raise(&mut self, slot: Slot, until: Moment) {
        let known = self.bounds.entry(slot).or_default();
        *known = until.max(*known);
    }

    fn time_left(&self, slot: Slot, now: Moment) -> Duration {
        self.bounds.get(&slot).map_or(Duration::ZERO, |until| until.since(now))
    }
}

impl LockExpiry {
    pub(crate) fn new(base: &Base, failover: &Arc<Failover>, rpc: &Arc<Rpc>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            failover: failover.clone(),
            rpc: rpc.clone(),
            state: Mutex::default(),
        }
    }

    /// Under the slot's shard lock, so that a claim finds it.
    pub(crate) fn note_lock(&self, shard: &ShardGuard<'_>, ends: Moment) {
        self.state.lock().raise(shard.slot(), ends + MARGIN);
    }

    /// For a slot that has no entry of locks.
    pub(crate) fn check_no_lock_is_lost(&self, slot: Slot, now: Moment) -> Result<(), Failure> {
        match self.state.lock().time_left(slot, now) {
            Duration::ZERO => Ok(()),
            left => Err(FailureKind::Unavailable.because(format!(
                "the locks in this key's slot were lost when a member failed, and one may still be held for {}s more; \
                 retry after that, or set `copies: 2`",
                left.as_secs() + 1
            ))),
        }
    }

    pub(crate) fn all_bounds(&self) -> LockExpiryBounds {
        let mut state = self.state.lock();
        let now = self.env.now();
        state.bounds.retain(|_, until| now < *until);
        let slots = state.bounds.iter().map(|(slot, until)| (*slot, until.since(now))).collect();
        LockExpiryBounds { slots, latest_version: self.env.latest_version() }
    }

    pub(crate) fn take_bounds(&self, told: &LockExpiryBounds) {
        self.env.saw_version(told.latest_version);
        let mut state = self.state.lock();
        let now = self.env.now();
        for (slot, left) in told.slots.iter().filter(|(slot, _)| slot.index() < self.env.geometry.slots) {
            state.raise(*slot, now + (LONGEST_LOCK + MARGIN).min(*left));
        }
    }

    /// Tells the members the slot's bound, after a grant that was made under the view `granted_in`.
    pub(crate) async fn announce(&self, slot: Slot, granted_in: &View) -> Result<(), Failure> {
        let mut wait = self.failover.wait_for(GroupId::LOCKS, None);
        let mut epochs = 0;
        while epochs < MOST_EPOCHS {
            let view = self.view.get();
            // A new owner may have had its claims answered before anybody noted this, so it must hear for itself.
            let new_owner = view.ring.owner(slot).filter(|_| view.round != granted_in.round);
            let is_known = self.announce_under(&view, slot, new_owner).await;
            // An answer from a member that has a newer membership has brought that with it.
            let now = self.view.get();
            if now.incarnation != granted_in.incarnation {
                break;
            } else if now.round != view.round {
                epochs += 1;
            } else if is_known && self.view.has_quorum_lease() {
                return Ok(());
            } else if !wait.again(&view, now.latest_loss()).await {
                break;
            }
        }
        Err(Failure::unconfirmed("a quorum has not recorded the lock"))
    }

    /// Returns whether a quorum has noted it, and the member `needed` too.
    async fn announce_under(&self, view: &View, slot: Slot, needed: Option<&str>) -> bool {
        let left = self.state.lock().time_left(slot, self.env.now());
        let bound = LockExpiryBounds { slots: vec![(slot, left)], latest_version: self.env.latest_version() };
        let tell = |peer| self.rpc.call(view, peer, Request::LockExpiryBounds(bound.clone()));
        let answers = join_all(view.other_members().map(tell)).await;
        let mut noting = usize::from(view.in_ring);
        let mut down = 0;
        let mut lacks_needed = false;
        for (peer, answer) in view.other_members().zip(answers) {
            match answer {
                Ok(Response::Done) => noting += 1,
                // Its next process hears of it from its claim.
                Err(CallError::Refused) => down += 1,
                _ => {
                    lacks_needed |= needed == Some(peer.name());
                    self.note_uninformed(peer.name());
                }
            }
        }
        !lacks_needed && is_quorum(noting, view.ring.membership().members.len(), down)
    }

    /// A member that is lost takes with it the names of those that it had yet to tell, so this node tells them all.
    pub(crate) fn on_member_lost(&self) {
        let view = self.view.peek();
        let mut state = self.state.lock();
        if view.in_ring && state.bounds.values().any(|until| self.env.now() < *until) {
            state.uninformed = view.other_members().map(|peer| peer.name().to_owned()).collect();
        }
    }

    fn note_uninformed(&self, name: &str) {
        let view = self.view.peek();
        let uninformed = &mut self.state.lock().uninformed;
        uninformed.insert(name.to_owned());
        uninformed.retain(|name| view.peers.contains_key(name));
    }

    /// The peer has answered a heartbeat. If it has missed a bound, it is told them all.
    pub(crate) fn on_peer_answered(self: &Arc<Self>, peer: &Peer) {
        if self.state.lock().uninformed.remove(peer.name()) {
            let this = self.clone();
            let member = peer.member.clone();
            self.env.spawn(async move {
                let answer = this.rpc.call_member(&member, Request::LockExpiryBounds(this.all_bounds())).await;
                if !matches!(answer, Some(Response::Done)) {
                    this.note_uninformed(&member.name);
                }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;
    use crate::testing::{CALL_TIME, Fixture, SECOND};

    fn with_a_lock(node: &Fixture) -> Slot {
        let slot = node.slot(&node.key("default", "a"));
        node.lock_expiry().note_lock(&node.base.shards.lock(slot), node.now() + SECOND);
        slot
    }

    #[tokio::test(start_paused = true)]
    async fn a_bound_that_a_peer_passes_on_holds_until_the_lock_has_surely_ended() {
        let granter = Fixture::new(&["a"]);
        let slot = with_a_lock(&granter);
        let node = Fixture::new(&["a"]);
        node.lock_expiry().take_bounds(&granter.lock_expiry().all_bounds());
        assert!(node.lock_expiry().check_no_lock_is_lost(slot, node.now() + SECOND).is_err());
        assert!(node.lock_expiry().check_no_lock_is_lost(slot, node.now() + SECOND + MARGIN).is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_grant_is_confirmed_only_once_a_quorum_has_noted_it() {
        let node = Fixture::new(&["a", "b", "c"]);
        let slot = with_a_lock(&node);
        let failure = node.lock_expiry().announce(slot, &node.view()).await.unwrap_err();
        assert_eq!(failure.kind, FailureKind::OutcomeUnknown);
        node.network.answer(|peer, _| if peer == "b" { Ok(Response::Done) } else { Err(CallError::Lost) });
        assert!(node.lock_expiry().announce(slot, &node.view()).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_that_missed_a_bound_is_told_when_it_answers_again() {
        let node = Fixture::new(&["a", "b", "c"]);
        let view = node.view();
        node.network.answer(|peer, _| if peer == "b" { Ok(Response::Done) } else { Err(CallError::Lost) });
        node.lock_expiry().announce(with_a_lock(&node), &view).await.unwrap();
        node.network.take_sent();
        node.network.answer(|_, _| Ok(Response::Done));
        view.peers.values().for_each(|peer| node.lock_expiry().on_peer_answered(peer));
        sleep(2 * CALL_TIME).await;
        let told: Vec<_> = node.network.take_sent().into_iter().map(|sent| sent.to).collect();
        assert_eq!(told, ["c"]);
    }
}
