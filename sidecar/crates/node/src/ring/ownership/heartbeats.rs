//! What heartbeats, their answers and their failures say of peers.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Member;
use peerfill_store::clock::Moment;

use super::Ownership;
use crate::ring::peer::Evidence;
use crate::ring::{Ack, CLOCK_TOLERANCE, Health, Hello, QUORUM_LEASE};

/// A later process of that name is answering at its address.
pub struct Superseded;

impl Ownership {
    /// A peer's heartbeat, where `same_epoch` says whether it was sent under our list. Gives [`Ack::voted_out`].
    pub fn handle_hello(
        &mut self,
        name: &str,
        hello: &Hello,
        same_epoch: bool,
        now: Moment,
    ) -> Result<Option<Duration>, Superseded> {
        match (self.view.peers.get(name), &hello.leaving_from) {
            (Some(peer), _) => {
                if peer
                    .incarnation()
                    .is_some_and(|known| known.started_unix_micros > hello.incarnation.started_unix_micros)
                {
                    // A leftover process on a machine that was cut off, or a restart on one whose clock is behind.
                    if matches!(peer.evidence, Evidence::Answered(sent) if now < sent + QUORUM_LEASE) {
                        return Err(Superseded);
                    }
                    self.witness.pass_over(name, now);
                }
                // A leaver that reaches us while we cannot reach it would keep its lease, and its slots, for ever.
                let is_out_of_reach = peer.health == Health::Silent
                    && !matches!(peer.evidence, Evidence::Answered(sent) if now < sent + QUORUM_LEASE);
                if self.view.in_ring && !peer.in_ring && is_out_of_reach {
                    self.witness.pass_over(name, now);
                }
                self.hear(name, hello, same_epoch, now);
            }
            (None, _) if !same_epoch || self.done_with.contains(name) => {}
            // A leaver that we have served without knowing of.
            (None, Some(_)) if self.view.round_is_over => self.witness.pass_over(name, now),
            (None, Some(address)) => self.add_peer(Member::new(name, address), false),
            // A client, which holds nothing.
            (None, None) => return Ok(None),
        }
        Ok(self.witness.renew(name, now))
    }

    fn hear(&mut self, name: &str, hello: &Hello, same_epoch: bool, now: Moment) {
        let Some(peer) = self.view.peers.get_mut(name) else { return };
        let was_silent = peer.health == Health::Silent;
        let ahead = hello.unix_micros.wrapping_sub(self.view.incarnation.started_unix_micros + now.0) as i64;
        if Duration::from_micros(ahead.abs_diff(peer.clock_ahead_micros)) > CLOCK_TOLERANCE {
            peer.clock_ahead_micros = ahead;
            self.changed = true;
        }
        if peer.incarnation() != Some(hello.incarnation) {
            // It has lost its copies, or this is our first word from it and we have sent none.
            if peer.health != Health::Down
                && peer
                    .incarnation()
                    .is_some_and(|known| known.started_unix_micros != hello.incarnation.started_unix_micros)
            {
                self.view.unrevoked.on_death(now);
            }
            peer.incarnation = Some((hello.incarnation, now));
            peer.to_copy = self.view.ring.copied_to(name, &self.view.claimed);
            peer.health = Health::Up;
            self.changed = true;
        }
        if hello.ip.is_some() && peer.member.ip.is_some() && peer.member.ip != hello.ip {
            Arc::make_mut(&mut peer.member).ip = hello.ip;
            self.changed = true;
        }
        self.changed |= std::mem::replace(&mut peer.stopping, hello.stopping) != hello.stopping;
        // A leaver that holds nothing may still be the only one to know of others that do, so its answer is awaited.
        if same_epoch
            && !peer.in_ring
            && hello.leaving_from.is_none()
            && (peer.accounted_for || was_silent || !self.view.in_ring)
        {
            self.done_with.insert(name.to_owned());
            self.view.peers.remove(name);
            self.advance(now);
        }
    }

    /// The answer to a heartbeat that left at `sent`.
    pub fn handle_ack(&mut self, name: &str, ack: &Ack, same_epoch: bool, sent: Moment, now: Moment) {
        if let Some((ago, peer)) = ack.voted_out.zip(self.view.peers.get_mut(name)) {
            // A slow answer makes a vote look later than it was, so one that was seen to be harmless is not judged again.
            let voted = Moment(ack.hello.unix_micros.saturating_sub(ago.as_micros() as u64));
            if voted > peer.votes_judged_until {
                peer.votes_judged_until = voted + CLOCK_TOLERANCE;
                if self.born + ago <= now {
                    self.reset(now);
                }
            }
        }
        self.changed |= self.view.unrevoked.on_ack(ack.unrevoked_gone_in, now);
        self.note(name, Health::Up, Some(Evidence::Answered(sent)));
        self.hear(name, &ack.hello, same_epoch, now);
        self.handle_tick(now);
    }

    /// Whether what happened to a call at `sent` is older news than the peer's start.
    fn has_started_since(&self, name: &str, sent: Moment) -> bool {
        self.view.peers.get(name).and_then(|peer| peer.incarnation).is_some_and(|(_, known_since)| known_since > sent)
    }

    /// A connection that was tried at `sent`, in `round`, was refused: whatever the peer held is gone.
    pub fn handle_refusal(&mut self, name: &str, round: u64, sent: Moment, now: Moment) {
        if !self.has_started_since(name, sent) {
            if self.view.health(name).is_some_and(|health| health != Health::Down) {
                self.view.unrevoked.on_death(now);
            }
            self.note(name, Health::Down, Some(Evidence::Refused(sent)));
            self.write_off(name, round, now);
            self.handle_tick(now);
        }
    }

    pub fn handle_silence(&mut self, name: &str, sent: Moment, now: Moment) {
        if self.has_started_since(name, sent) {
            return;
        }
        self.note(name, Health::Silent, None);
        // Members pass over a silent leaver. Other nodes have no claim to make, and merely stop asking it.
        if !self.view.in_ring
            && self.view.peers.get(name).is_some_and(|peer| !peer.in_ring)
            && !self.witness.may_hold_quorum_lease(name, now)
        {
            self.write_off(name, self.view.round, now);
        }
    }

    fn note(&mut self, name: &str, health: Health, evidence: Option<Evidence>) {
        if let Some(peer) = self.view.peers.get_mut(name) {
            self.changed |= std::mem::replace(&mut peer.health, health) != health;
            peer.evidence = evidence.unwrap_or(peer.evidence);
        }
    }
}
