//! What the state machine knows, and how a membership, a round and a reset change it.

use std::collections::BTreeSet;
use std::sync::Arc;

use peerfill_crds::{MAX_MEMBERS, Member};
use peerfill_store::clock::Moment;
use peerfill_store::slots::SlotSet;

use crate::ring::contact::Contact;
use crate::ring::peer::{Evidence, Incarnation, Peer};
use crate::ring::placement::Ring;
use crate::ring::quorum_lease::QuorumLease;
use crate::ring::unrevoked::UnrevokedCopies;
use crate::ring::view::View;
use crate::ring::witness::Witness;

const MAX_PEERS: usize = 2 * MAX_MEMBERS;
const MAX_UNFENCED_MEMBERSHIPS: usize = 16;

pub(super) struct State {
    pub(super) name: String,
    pub(super) view: View,
    /// Whether `view` differs in a way that requests care about, since it was last taken.
    pub(super) changed: bool,
    must_drop_data: bool,
    /// When this incarnation began.
    pub(super) born: Moment,
    quorum_lease: QuorumLease,
    pub(super) witness: Witness,
    /// Earlier memberships that a silent member may still be serving under.
    pub(super) unfenced: Vec<Arc<Ring>>,
    /// Leavers that were forgotten in this round. Older word of them may still come, from them or from others.
    pub(super) done_with: BTreeSet<String>,
    last_peer_id: u64,
}

impl State {
    pub(super) fn new(name: String, incarnation: Incarnation, ring: Arc<Ring>, is_alone: bool, now: Moment) -> Self {
        let mut unrevoked = UnrevokedCopies::default();
        if !is_alone {
            unrevoked.on_entering_a_ring(now);
        }
        let view = View {
            ring: ring.clone(),
            incarnation,
            round: 0,
            round_began: now,
            round_is_over: false,
            in_ring: false,
            owned: SlotSet::default(),
            claimed: SlotSet::default(),
            unrevoked,
            peers: Default::default(),
        };
        let mut state = Self {
            name,
            view,
            changed: true,
            must_drop_data: false,
            born: now,
            quorum_lease: QuorumLease::default(),
            witness: Witness::default(),
            unfenced: Vec::new(),
            done_with: BTreeSet::new(),
            last_peer_id: 0,
        };
        state.take_membership(ring, now);
        state
    }

    pub(super) fn quorum_lease_until(&self) -> Moment {
        self.quorum_lease.until()
    }

    pub(super) fn poll_view(&mut self) -> Option<View> {
        std::mem::take(&mut self.changed).then(|| self.view.clone())
    }

    pub(super) fn poll_reset(&mut self) -> bool {
        std::mem::take(&mut self.must_drop_data)
    }

    pub(super) fn handle_membership(&mut self, ring: Arc<Ring>, now: Moment) {
        let old = self.view.ring.clone();
        // At epoch 0 a node was a ring of its own, which knew nothing of this one's writes.
        let was_apart = old.membership().epoch == 0 && !ring.membership().directly_follows(0);
        if self.quorum_lease.on_new_membership(&old, &ring, now).is_err() || was_apart && self.view.in_ring {
            self.reset(now);
        }
        if was_apart {
            self.view.unrevoked.on_entering_a_ring(now);
        }
        if self.unfenced.len() == MAX_UNFENCED_MEMBERSHIPS {
            self.unfenced.remove(1);
        }
        self.unfenced.push(old);
        self.take_membership(ring, now);
    }

    fn take_membership(&mut self, ring: Arc<Ring>, now: Moment) {
        let old = std::mem::replace(&mut self.view.ring, ring.clone());
        let was_in_ring = std::mem::replace(&mut self.view.in_ring, ring.member(&self.name).is_some());
        if self.view.in_ring && !was_in_ring {
            for peer in self.view.peers.values_mut() {
                peer.contact.on_becoming_a_member();
                if matches!(peer.evidence, Evidence::Refused(_)) {
                    peer.evidence = Evidence::None;
                }
            }
        }
        self.view.owned = ring.owned_by(&self.name);
        self.view.claimed = self.view.claimed.intersection(&self.view.owned);
        for member in &ring.membership().members {
            match self.view.peers.get_mut(&member.name) {
                // An unchanged entry may be older than the address that the peer itself has given since.
                Some(peer) if old.member(&member.name) != Some(member) => {
                    peer.member = Arc::new(member.clone());
                    peer.contact = Contact::default();
                }
                Some(_) => {}
                None => {
                    // As a client it earned a quorum lease that nobody noted.
                    self.witness.renew(&member.name, now);
                    self.add_peer(member.clone(), true);
                }
            }
        }
        let kept = &self.view.claimed;
        for (name, peer) in &mut self.view.peers {
            let had = old.copied_to(name, kept);
            let needs = ring.copied_to(name, kept);
            peer.in_ring = ring.member(name).is_some();
            peer.to_pull = peer.to_pull.intersection(kept);
            peer.to_release = peer.to_release.intersection(kept).union(&had).without(&needs).without(&peer.to_pull);
            peer.to_copy = peer.to_copy.union(&needs.without(&had)).intersection(&needs);
        }
        self.begin_round(now);
    }

    pub(super) fn add_peer(&mut self, member: Member, in_ring: bool) {
        let is_new = member.name != self.name && !self.view.peers.contains_key(&member.name);
        if is_new
            && (in_ring
                || !self.done_with.contains(&member.name)
                    && self.view.peers.len() < MAX_PEERS
                    && member.check().is_ok())
        {
            self.last_peer_id += 1;
            self.view.peers.insert(member.name.clone(), Peer::new(self.last_peer_id, member, in_ring));
            self.changed = true;
        }
    }

    fn begin_round(&mut self, now: Moment) {
        self.view.round += 1;
        self.view.round_began = now;
        self.view.round_is_over = false;
        self.done_with.clear();
        for peer in self.view.peers.values_mut() {
            peer.accounted_for = false;
            peer.has_our_epoch = false;
        }
        self.advance(now);
    }

    /// Ends the round if every peer is accounted for.
    pub(super) fn advance(&mut self, now: Moment) {
        self.changed = true;
        let view = &mut self.view;
        if view.round_is_over || !view.in_ring || !view.peers.values().all(|peer| peer.accounted_for) {
            return;
        }
        let gained = view.owned.without(&view.claimed);
        for (name, peer) in &mut view.peers {
            peer.to_copy = peer.to_copy.union(&view.ring.copied_to(name, &gained));
        }
        view.unrevoked.on_gaining(&gained, now);
        view.claimed = view.owned.clone();
        view.round_is_over = true;
        self.unfenced.clear();
    }

    /// Becomes a new incarnation that holds nothing, as a restart would.
    pub(super) fn reset(&mut self, now: Moment) {
        self.view.incarnation.resets = self.view.incarnation.resets.wrapping_add(1);
        self.born = now;
        self.quorum_lease = QuorumLease::default();
        self.must_drop_data = true;
        self.view.claimed = SlotSet::default();
        for peer in self.view.peers.values_mut() {
            peer.to_pull = SlotSet::default();
            peer.to_release = SlotSet::default();
            peer.to_copy = SlotSet::default();
        }
        self.begin_round(now);
    }

    pub(super) fn handle_tick(&mut self, now: Moment) {
        let was_valid = now < self.quorum_lease.until();
        if self.quorum_lease.renew(&self.name, &self.view.ring, &self.view.peers, now).is_err() {
            self.reset(now);
            return self.handle_tick(now);
        }
        self.changed |= was_valid != (now < self.quorum_lease.until());
    }
}
