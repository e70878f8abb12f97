//! What keeps a lock safe when its entry is lost.
//!
//! Every member knows each slot's *horizon*: the time until which some lock in it may be held. A grant returns only
//! once every member in reach, and a majority, has noted it, and a claim's answer passes all of them on. So an owner that
//! has no entry for a slot can tell whether one was lost, and if so, how long to wait.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::slots::Slot;

use super::Node;
use super::spread::unconfirmed;
use crate::peer::{CallError, LockExpiryBounds, Request, Response};
use crate::ring::{Peer, View, is_quorum};
use crate::rmw::LONGEST_LOCK;

/// For clocks that differ in rate.
const MARGIN: Duration = Duration::from_millis(100);
/// One for each epoch that comes meanwhile.
const MOST_ANNOUNCEMENTS: usize = 8;

#[derive(Default)]
pub struct LockHorizons {
    by_slot: BTreeMap<Slot, Moment>,
    /// Members that did not confirm one.
    uninformed: BTreeSet<String>,
}

impl LockHorizons {
    fn raise(&mut self, slot: Slot, until: Moment) {
        let known = self.by_slot.entry(slot).or_default();
        *known = until.max(*known);
    }

    fn left(&self, slot: Slot, now: Moment) -> Duration {
        self.by_slot.get(&slot).map_or(Duration::ZERO, |until| until.since(now))
    }
}

impl Node {
    /// Under the slot's gate, so that a claim finds it.
    pub(super) fn note_lock(&self, slot: Slot, ends: Moment) {
        self.bounds.lock().raise(slot, ends + MARGIN);
    }

    /// For a slot that has no entry of locks.
    pub(super) fn check_no_lock_is_lost(&self, slot: Slot, now: Moment) -> Result<(), Failure> {
        match self.bounds.lock().left(slot, now) {
            Duration::ZERO => Ok(()),
            left => Err(FailureKind::Unavailable.because(format!(
                "the locks of this key's slot were lost with a member, and one may be held for {}s more; try again then, or set `copies: 2`",
                left.as_secs() + 1
            ))),
        }
    }

    pub(super) fn all_horizons(&self) -> LockExpiryBounds {
        let (mut bounds, now) = (self.bounds.lock(), self.clock.now());
        bounds.by_slot.retain(|_, until| now < *until);
        let slots = bounds.by_slot.iter().map(|(slot, until)| (*slot, until.since(now))).collect();
        LockExpiryBounds { slots, latest_version: self.latest_version.load(SeqCst) }
    }

    pub(super) fn take_horizons(&self, told: &LockExpiryBounds) {
        self.saw_version(told.latest_version);
        let (mut bounds, now) = (self.bounds.lock(), self.clock.now());
        for (slot, left) in told.slots.iter().filter(|(slot, _)| slot.index() < self.geometry.slots) {
            bounds.raise(*slot, now + (LONGEST_LOCK + MARGIN).min(*left));
        }
    }

    /// `granted_in` is the view under which the grant was made.
    pub(super) async fn announce_horizon(self: &Arc<Self>, slot: Slot, granted_in: &View) -> Result<(), Failure> {
        for _ in 0..MOST_ANNOUNCEMENTS {
            let view = self.view();
            // A new owner may have had its claims answered before anybody noted this, so it must hear for itself.
            let new_owner = view.ring.owner(slot).filter(|_| view.round != granted_in.round);
            let is_known = self.announce_under(&view, slot, new_owner).await;
            // An answer from a member that has a newer list has brought that list.
            let now = self.view();
            if !self.has_lease() || now.incarnation != granted_in.incarnation || now.round == view.round && !is_known {
                break;
            } else if now.round == view.round {
                return Ok(());
            }
        }
        Err(unconfirmed("no majority has noted the lock"))
    }

    async fn announce_under(self: &Arc<Self>, view: &View, slot: Slot, needed: Option<&str>) -> bool {
        let left = self.bounds.lock().left(slot, self.clock.now());
        let horizon = LockExpiryBounds { slots: vec![(slot, left)], latest_version: self.latest_version.load(SeqCst) };
        let members = || view.peers.values().filter(|peer| peer.in_ring);
        let answers =
            join_all(members().map(|peer| self.call(view, peer, Request::LockExpiryBounds(horizon.clone())))).await;
        let (mut noting, mut refusing, mut lacks_needed) = (usize::from(view.in_ring), 0, false);
        for (peer, answer) in members().zip(answers) {
            match answer {
                Ok(Response::Done) => noting += 1,
                // Its next process hears of it from its claim.
                Err(CallError::Refused) => refusing += 1,
                _ => {
                    lacks_needed |= needed == Some(peer.name());
                    self.note_uninformed(peer.name());
                }
            }
        }
        !lacks_needed && is_quorum(noting, view.ring.membership().members.len(), refusing)
    }

    /// A member that is lost takes with it the names of those that it had yet to tell.
    pub(super) fn retell_horizons(&self) {
        let (view, mut bounds) = (self.view.load(), self.bounds.lock());
        if bounds.by_slot.values().any(|until| self.clock.now() < *until) && view.in_ring {
            bounds.uninformed = view.peers.values().filter(|it| it.in_ring).map(|it| it.name().to_owned()).collect();
        }
    }

    fn note_uninformed(&self, name: &str) {
        let (view, uninformed) = (self.view.load(), &mut self.bounds.lock().uninformed);
        uninformed.insert(name.to_owned());
        uninformed.retain(|name| view.peers.contains_key(name));
    }

    pub(super) fn tell_missed_horizons(self: &Arc<Self>, peer: &Peer) {
        if self.bounds.lock().uninformed.remove(peer.name()) {
            let member = peer.member.clone();
            self.spawn(|node| async move {
                let answer = node.call_sender(&member, Request::LockExpiryBounds(node.all_horizons())).await;
                if !matches!(answer, Some(Response::Done)) {
                    node.note_uninformed(&member.name);
                }
            });
        }
    }
}
