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

use super::Node;
use super::spread::unconfirmed;
use crate::edit::LONGEST_LOCK;
use crate::failure::{Failure, FailureKind};
use crate::host::Moment;
use crate::peer::{CallError, Horizons, Request, Response};
use crate::ring::{Life, Peer, Slot, is_majority};

/// For clocks that differ in rate.
const MARGIN: Duration = Duration::from_millis(100);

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
        self.horizons.lock().raise(slot, ends + MARGIN);
    }

    /// For a slot that has no entry of locks.
    pub(super) fn check_no_lock_is_lost(&self, slot: Slot, now: Moment) -> Result<(), Failure> {
        match self.horizons.lock().left(slot, now) {
            Duration::ZERO => Ok(()),
            left => Err(FailureKind::Unavailable.because(format!(
                "the locks of this key's slot were lost with a member, and one may be held for {}s more; try again then, or set `copies: 2`",
                left.as_secs() + 1
            ))),
        }
    }

    pub(super) fn all_horizons(&self) -> Horizons {
        let (mut horizons, now) = (self.horizons.lock(), self.clock.now());
        horizons.by_slot.retain(|_, until| now < *until);
        let slots = horizons.by_slot.iter().map(|(slot, until)| (*slot, until.since(now))).collect();
        Horizons { slots, latest_version: self.latest_version.load(SeqCst) }
    }

    pub(super) fn take_horizons(&self, told: &Horizons) {
        self.saw_version(told.latest_version);
        let (mut horizons, now) = (self.horizons.lock(), self.clock.now());
        for (slot, left) in told.slots.iter().filter(|(slot, _)| slot.index() < self.geometry.slots) {
            horizons.raise(*slot, now + (LONGEST_LOCK + MARGIN).min(*left));
        }
    }

    /// `life` is this node's when it made the grant.
    pub(super) async fn announce_horizon(self: &Arc<Self>, slot: Slot, life: Life) -> Result<(), Failure> {
        let (view, left) = (self.view(), self.horizons.lock().left(slot, self.clock.now()));
        let horizon = Horizons { slots: vec![(slot, left)], latest_version: self.latest_version.load(SeqCst) };
        let members = || view.peers.values().filter(|peer| peer.listed);
        let answers = join_all(members().map(|peer| self.call(&view, peer, Request::Horizons(horizon.clone())))).await;
        let (mut noting, mut refusing) = (usize::from(view.listed), 0);
        for (peer, answer) in members().zip(answers) {
            match answer {
                Ok(Response::Done) => noting += 1,
                // Its next process hears of it from its claim.
                Err(CallError::Refused) => refusing += 1,
                _ => self.note_uninformed(peer.name()),
            }
        }
        let is_known = is_majority(noting, view.ring.list().members.len(), refusing);
        let is_still_trusted = self.has_lease() && self.view.load().life == life;
        (is_known && is_still_trusted).then_some(()).ok_or_else(|| unconfirmed("no majority has noted the lock"))
    }

    fn note_uninformed(&self, name: &str) {
        let (view, uninformed) = (self.view.load(), &mut self.horizons.lock().uninformed);
        uninformed.insert(name.to_owned());
        uninformed.retain(|name| view.peers.contains_key(name));
    }

    pub(super) fn tell_missed_horizons(self: &Arc<Self>, peer: &Peer) {
        if self.horizons.lock().uninformed.remove(peer.name()) {
            let member = peer.member.clone();
            self.spawn(|node| async move {
                let answer = node.call_sender(&member, Request::Horizons(node.all_horizons())).await;
                if !matches!(answer, Some(Response::Done | Response::Unsupported)) {
                    node.note_uninformed(&member.name);
                }
            });
        }
    }
}
