//! A node's right to serve stored values, which a quorum of its membership renews by answering heartbeats.

use std::collections::BTreeMap;
use std::sync::Arc;

use peerfill_store::clock::Moment;

use super::peer::{Evidence, Peer};
use super::placement::Ring;
use super::quorum::{QUORUM_LEASE, is_quorum};

/// A node that is out of touch through more memberships than this drops its data without asking.
const MAX_DOUBTED_MEMBERSHIPS: usize = 16;

#[derive(Default)]
pub(super) struct QuorumLease {
    /// `None` until the first renewal, when there is nothing stored to doubt.
    until: Option<Moment>,
    /// Memberships that were replaced while the quorum lease was lapsed.
    doubted: Vec<Arc<Ring>>,
}

/// The ring may have gone on without this node, so what it holds may have been replaced.
pub(super) struct MayBeStale;

impl QuorumLease {
    pub(super) fn until(&self) -> Moment {
        self.until.unwrap_or_default()
    }

    fn lapsed_at(&self, now: Moment) -> Option<Moment> {
        self.until.filter(|until| *until <= now)
    }

    pub(super) fn on_new_membership(&mut self, old: &Arc<Ring>, new: &Ring, now: Moment) -> Result<(), MayBeStale> {
        if self.lapsed_at(now).is_some() {
            if !new.membership().directly_follows(old.membership().epoch)
                || self.doubted.len() == MAX_DOUBTED_MEMBERSHIPS
            {
                return Err(MayBeStale);
            }
            self.doubted.push(old.clone());
        }
        Ok(())
    }

    pub(super) fn renew(
        &mut self,
        me: &str,
        ring: &Ring,
        peers: &BTreeMap<String, Peer>,
        now: Moment,
    ) -> Result<(), MayBeStale> {
        let Some(until) =
            latest_quorum(me, ring, peers, now).map(|sent| sent + QUORUM_LEASE).filter(|until| *until > now)
        else {
            return Ok(());
        };
        if let Some(lapsed_at) = self.lapsed_at(now) {
            // To vote a node out takes a quorum of some membership. A peer that has run since before the lapse, and has
            // just answered without saying so, took no part in one; nor did this node.
            let vouches = |peer: &Peer| peer.has_answered_lately(now) && peer.running_since < lapsed_at;
            let not_voting = |ring: &Ring| {
                ring.membership()
                    .members
                    .iter()
                    .filter(|member| member.name == me || peers.get(&member.name).is_some_and(vouches))
                    .count()
            };
            // Half is enough to block a vote. But half may be dropped from a membership, so the last one known needs
            // more.
            let rules_out_a_vote = |ring: &Arc<Ring>| not_voting(ring) * 2 >= ring.membership().members.len();
            if !self.doubted.iter().all(rules_out_a_vote)
                || !is_quorum(not_voting(ring), ring.membership().members.len(), 0)
            {
                return Err(MayBeStale);
            }
            self.doubted.clear();
        }
        self.until = self.until.max(Some(until));
        Ok(())
    }
}

/// The latest time since which a quorum has been heard from.
fn latest_quorum(me: &str, ring: &Ring, peers: &BTreeMap<String, Peer>, now: Moment) -> Option<Moment> {
    let heard = peers.values().filter(|peer| peer.in_ring).filter_map(|peer| match peer.evidence {
        Evidence::None => None,
        Evidence::Answered(sent) => Some((sent, true)),
        Evidence::Refused(sent) => Some((sent, false)),
    });
    let mut heard: Vec<_> = heard.chain(ring.member(me).map(|_| (now, true))).collect();
    heard.sort_unstable();
    let mut answering = 0;
    let mut refusing = 0;
    heard.into_iter().rev().find_map(|(sent, answered)| {
        if answered {
            answering += 1;
        } else {
            refusing += 1;
        }
        is_quorum(answering, ring.membership().members.len(), refusing).then_some(sent)
    })
}
