//! An immutable picture of the ownership state, which requests read without a lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use peerfill_store::clock::Moment;
use peerfill_store::slots::{Slot, SlotSet};

use super::contact::{Health, Reach};
use super::peer::{Incarnation, Peer};
use super::placement::Ring;
use super::quorum::is_quorum;
use super::unrevoked::UnrevokedCopies;

#[derive(Clone)]
pub struct View {
    pub ring: Arc<Ring>,
    pub incarnation: Incarnation,
    /// Rises with each epoch and each reset. What was asked in an earlier round is not acted on.
    pub round: u64,
    pub(crate) round_began: Moment,
    /// Every peer is accounted for, so `claimed` is all of `owned`.
    pub round_is_over: bool,
    pub in_ring: bool,
    pub owned: SlotSet,
    /// The owned slots that no other node serves, and whose every holder is known.
    pub claimed: SlotSet,
    pub(crate) unrevoked: UnrevokedCopies,
    /// The other members, and the leavers.
    pub peers: BTreeMap<String, Peer>,
}

impl View {
    /// With no other peer than this one, for that peer's task to keep across a wait. Each task would otherwise keep a
    /// different whole view alive, and their memory would grow with the square of the ring.
    pub(crate) fn with_only(&self, name: &str) -> Self {
        Self {
            ring: self.ring.clone(),
            owned: self.owned.clone(),
            claimed: self.claimed.clone(),
            unrevoked: self.unrevoked.clone(),
            peers: self.peers.get(name).map(|peer| (name.to_owned(), peer.clone())).into_iter().collect(),
            ..*self
        }
    }

    pub fn health(&self, name: &str) -> Option<Health> {
        self.peers.get(name).map(|peer| peer.health())
    }

    pub(crate) fn reach(&self, name: &str) -> Option<Reach> {
        self.peers.get(name).map(Peer::reach)
    }

    /// When the last of the unreachable peers was found to be so.
    pub(crate) fn latest_loss(&self) -> Option<Moment> {
        self.peers.values().filter_map(|peer| peer.reach().lost_at).max()
    }

    /// The same, of the slot's holders if one of them is unreachable. Any other peer may be needed for a quorum or a claim.
    pub(crate) fn latest_loss_for(&self, slot: Slot) -> Option<Moment> {
        self.holders(slot).filter_map(|(holder, _)| holder.reach().lost_at).max().or_else(|| self.latest_loss())
    }

    /// When this round began, or a peer's process was first heard from, if that is later.
    pub(crate) fn latest_arrival(&self) -> Moment {
        self.peers.values().filter_map(|peer| Some(peer.incarnation?.1)).fold(self.round_began, Moment::max)
    }

    /// The peers that are in the ring.
    pub fn other_members(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| peer.in_ring)
    }

    /// The slot's owner, unless that is this node.
    pub(crate) fn other_owner(&self, slot: Slot) -> Option<&Peer> {
        self.peers.get(self.ring.owner(slot)?)
    }

    /// The peers that keep a copy of the slot.
    pub(crate) fn replicas(&self, slot: Slot) -> impl Iterator<Item = &Peer> {
        self.ring.copy_holders(slot).filter_map(|name| self.peers.get(name))
    }

    /// Who may have entries of the slot that have not come here yet.
    pub(crate) fn sources(&self, slot: Slot) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(move |peer| peer.to_pull.contains(slot))
    }

    /// Who must hear of a write to the slot, and whether each is a replica.
    pub fn holders(&self, slot: Slot) -> impl Iterator<Item = (&Peer, bool)> {
        let leaving = self.peers.values().filter(move |peer| {
            (peer.to_pull.contains(slot) || peer.to_release.contains(slot))
                && !self.ring.copy_holders(slot).any(|name| name == peer.name())
        });
        self.replicas(slot).map(|peer| (peer, true)).chain(leaving.map(|peer| (peer, false)))
    }

    /// Whether the members that are not silent could renew the quorum lease.
    pub(crate) fn quorum_is_in_reach(&self) -> bool {
        let count = |health| self.other_members().filter(|peer| peer.health() == health).count();
        let in_ring = self.ring.membership().members.len();
        let down = count(Health::Down);
        is_quorum(in_ring - down - count(Health::Silent), in_ring, down)
    }

    /// Whether only silent peers have yet to answer. Until then, one that has the key may be about to.
    ///
    /// A leaver that refuses has most likely finished, if it was stopping or has never answered. That is no fault, so
    /// requests wait until it is accounted for.
    pub(crate) fn round_waits_on_silence(&self) -> bool {
        let has_left =
            |peer: &Peer| !peer.in_ring && peer.reach().refuses && (peer.stopping || !peer.reach().has_answered);
        let is_lost = |peer: &Peer| peer.health() == Health::Silent && !has_left(peer);
        !self.round_is_over && self.peers.values().all(|peer| peer.accounted_for || is_lost(peer))
    }

    pub(crate) fn has_taken_over(&self) -> bool {
        self.round_is_over && self.peers.values().all(|peer| peer.to_pull.is_empty() && self.may_drop(peer).is_empty())
    }

    /// The slots that a former holder may drop now. Until this node and every replica has a slot whole, the former holder
    /// may have the only other copy of a key.
    pub(crate) fn may_drop(&self, holder: &Peer) -> SlotSet {
        if self.ring.copies() == 1 || holder.to_release.is_empty() {
            return holder.to_release.clone();
        }
        let arrived = holder.to_release.without(&self.arriving());
        self.peers.values().fold(arrived, |slots, replica| slots.without(&replica.to_copy))
    }

    pub(crate) fn has_its_copies(&self) -> bool {
        let is_copied_to = |peer: &Peer| !self.ring.copied_to(peer.name(), &self.owned).is_empty();
        self.peers.values().all(|peer| peer.to_copy.is_empty() && (peer.is_reachable() || !is_copied_to(peer)))
    }

    /// Owned slots that have not wholly arrived.
    pub(crate) fn arriving(&self) -> SlotSet {
        self.peers.values().fold(self.owned.without(&self.claimed), |slots, peer| slots.union(&peer.to_pull))
    }
}
