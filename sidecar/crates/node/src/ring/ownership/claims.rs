//! Accounting for each peer in a round, and then for the slots that it holds.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Member;
use peerfill_store::clock::Moment;
use peerfill_store::slots::SlotSet;

use super::Ownership;
use crate::ring::{Health, Incarnation, Peer, Ring, View, is_quorum};

/// The next thing to ask of a peer.
#[derive(Debug)]
pub enum HandoffTask {
    Claim,
    /// It is silent and in the way: ask the others to agree that its lease is over.
    VoteOut,
    Pull(SlotSet),
    Release(SlotSet),
    Copy(SlotSet),
}

impl Ownership {
    /// The peer holds nothing that counts: it is gone, or a majority has passed it over.
    pub fn write_off(&mut self, name: &str, round: u64, now: Moment) {
        match self.view.peers.get(name).filter(|_| round == self.view.round) {
            Some(peer) if !peer.in_ring => {
                self.done_with.insert(name.to_owned());
                self.view.peers.remove(name);
                self.advance(now);
            }
            Some(peer) if !peer.accounted_for || peer.has_slots_of_ours() => {
                self.update(name, round, now, |peer, _| {
                    peer.accounted_for = true;
                    (peer.to_pull, peer.to_release) = Default::default();
                })
            }
            _ => {}
        }
    }

    /// Whether this node agrees to go on without `name`. If so, it tells `name` when that next calls.
    pub fn handle_vote(&mut self, name: &str, now: Moment) -> bool {
        let agrees = self.would_vote_out(name, now);
        if agrees {
            self.witness.pass_over(name, now);
        }
        agrees
    }

    pub fn would_vote_out(&self, name: &str, now: Moment) -> bool {
        // Whoever writes a list answers for the members that it leaves out, but not for those that it keeps: if the
        // silent ones of these are a majority of an earlier list, they may be renewing each other's leases.
        let is_kept_and_silent = |member: &&Member| {
            self.view.peers.get(&member.name).is_some_and(|peer| peer.in_ring && peer.health == Health::Silent)
        };
        let may_live_on = |ring: &Arc<Ring>| {
            let members = &ring.membership().members;
            let refusing = members.iter().filter(|member| self.view.health(&member.name) == Some(Health::Down)).count();
            ring.member(name).is_some()
                && is_quorum(members.iter().filter(is_kept_and_silent).count(), members.len(), refusing)
        };
        name != self.name && !self.witness.may_hold_quorum_lease(name, now) && !self.unfenced.iter().any(may_live_on)
    }

    pub fn poll_task(&self, name: &str) -> Option<HandoffTask> {
        let peer = self.view.peers.get(name).filter(|_| self.view.in_ring)?;
        let pullable = peer.to_pull.intersection(&self.view.claimed);
        if peer.health == Health::Silent {
            (!peer.accounted_for || !peer.in_ring || peer.has_slots_of_ours()).then_some(HandoffTask::VoteOut)
        } else if !peer.accounted_for {
            Some(HandoffTask::Claim)
        } else if !peer.to_release.is_empty() {
            Some(HandoffTask::Release(peer.to_release.clone()))
        } else if !pullable.is_empty() {
            Some(HandoffTask::Pull(pullable))
        } else if peer.to_copy.is_empty() || peer.health == Health::Down {
            None
        } else {
            Some(peer.to_copy.without(&self.view.arriving())).filter(|slots| !slots.is_empty()).map(HandoffTask::Copy)
        }
    }

    /// A peer's answer to our claim: the slots that it holds, and the leavers that it knows of.
    pub fn handle_holdings(
        &mut self,
        name: &str,
        round: u64,
        held: &SlotSet,
        leavers: Vec<Member>,
        unrevoked_gone_in: Duration,
        now: Moment,
    ) {
        self.view.unrevoked.on_holdings(unrevoked_gone_in, now);
        if round == self.view.round && !self.view.round_is_over {
            leavers.into_iter().for_each(|leaver| self.add_peer(leaver, false));
        }
        self.update(name, round, now, |peer, view| {
            let (held, copied) = (held.intersection(&view.owned), view.ring.copied_to(name, &view.claimed));
            peer.accounted_for = true;
            peer.to_pull = peer.to_pull.union(&held.without(&view.claimed));
            peer.to_release = peer.to_release.union(&held.without(&peer.to_pull).without(&copied));
        });
    }

    pub fn handle_pulled(&mut self, name: &str, round: u64, slots: &SlotSet, now: Moment) {
        self.update(name, round, now, |peer, view| {
            let slots = slots.intersection(&peer.to_pull);
            peer.to_pull = peer.to_pull.without(&slots);
            peer.to_release = peer.to_release.union(&slots.without(&view.ring.copied_to(name, &slots)));
        });
    }

    pub fn handle_released(&mut self, name: &str, round: u64, slots: &SlotSet, now: Moment) {
        self.update(name, round, now, |peer, _| peer.to_release = peer.to_release.without(slots));
    }

    /// The peer has the copies of `slots` that it had asked for when it was in `life`.
    pub fn handle_copied(&mut self, name: &str, round: u64, incarnation: Incarnation, slots: &SlotSet, now: Moment) {
        self.update(name, round, now, |peer, _| {
            if peer.incarnation() == Some(incarnation) {
                peer.to_copy = peer.to_copy.without(slots);
            }
        });
    }

    pub fn handle_missed_copy(&mut self, name: &str, slots: &SlotSet, now: Moment) {
        if self.view.peers.get(name).is_some_and(|peer| !slots.without(&peer.to_copy).is_empty()) {
            self.update(name, self.view.round, now, |peer, view| {
                peer.to_copy = peer.to_copy.union(&view.ring.copied_to(name, &slots.intersection(&view.claimed)));
            });
        }
    }

    fn update(&mut self, name: &str, round: u64, now: Moment, update: impl FnOnce(&mut Peer, &View)) {
        if round == self.view.round
            && let Some((name, mut peer)) = self.view.peers.remove_entry(name)
        {
            update(&mut peer, &self.view);
            self.view.peers.insert(name, peer);
            self.advance(now);
        }
    }
}
