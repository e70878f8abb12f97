//! A node's right to give stored values, which a majority of its list renews by answering heartbeats.

use std::collections::BTreeMap;
use std::sync::Arc;

use peerfill_store::clock::Moment;

use super::peer::Evidence;
use super::{Peer, QUORUM_LEASE, Ring, is_quorum};

/// A node that is out of touch through more lists than this drops its data without asking.
const MAX_DOUBTED_MEMBERSHIPS: usize = 16;

#[derive(Default)]
pub struct QuorumLease {
    /// `None` until the first renewal, when there is nothing stored to doubt.
    until: Option<Moment>,
    /// Lists that were replaced while the lease was lapsed.
    doubted: Vec<Arc<Ring>>,
}

/// The ring may have gone on without this node, so what it holds may have been replaced.
pub struct MayBeStale;

impl QuorumLease {
    pub fn until(&self) -> Moment {
        self.until.unwrap_or_default()
    }

    fn lapsed_at(&self, now: Moment) -> Option<Moment> {
        self.until.filter(|until| *until <= now)
    }

    pub fn on_new_membership(&mut self, old: &Arc<Ring>, new: &Ring, now: Moment) -> Result<(), MayBeStale> {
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

    pub fn renew(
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
            // To pass over a node takes a majority of some list. A peer that has run since before the lapse, and has
            // just answered without saying so, took no part in one; nor did this node.
            let vouches = |peer: &Peer| {
                matches!(peer.evidence, Evidence::Answered(sent) if sent + QUORUM_LEASE > now)
                    && peer.incarnation.is_some_and(|(_, known_since)| known_since < lapsed_at)
            };
            let innocent = |ring: &Ring| {
                ring.membership()
                    .members
                    .iter()
                    .filter(|member| member.name == me || peers.get(&member.name).is_some_and(vouches))
                    .count()
            };
            // Half is enough to block a vote. But half may be dropped from a list, so the last one known needs more.
            let rules_out_a_vote = |ring: &Arc<Ring>| innocent(ring) * 2 >= ring.membership().members.len();
            if !self.doubted.iter().all(rules_out_a_vote)
                || !is_quorum(innocent(ring), ring.membership().members.len(), 0)
            {
                return Err(MayBeStale);
            }
            self.doubted.clear();
        }
        self.until = self.until.max(Some(until));
        Ok(())
    }
}

/// The latest time since which a majority has been heard from.
fn latest_quorum(me: &str, ring: &Ring, peers: &BTreeMap<String, Peer>, now: Moment) -> Option<Moment> {
    let heard = peers.values().filter(|peer| peer.in_ring).filter_map(|peer| match peer.evidence {
        Evidence::None => None,
        Evidence::Answered(sent) => Some((sent, true)),
        Evidence::Refused(sent) => Some((sent, false)),
    });
    let mut heard: Vec<_> = heard.chain(ring.member(me).map(|_| (now, true))).collect();
    heard.sort_unstable();
    let (mut answering, mut refusing) = (0, 0);
    heard.into_iter().rev().find_map(|(sent, answered)| {
        *if answered { &mut answering } else { &mut refusing } += 1;
        is_quorum(answering, ring.membership().members.len(), refusing).then_some(sent)
    })
}
