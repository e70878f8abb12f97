//! What a node knows of another, and the heartbeat that it learns it from.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Member;
use peerfill_store::clock::Moment;
use peerfill_store::slots::SlotSet;
use serde::{Deserialize, Serialize};

use super::contact::{Contact, Health, Reach};
use super::quorum::QUORUM_LEASE;

/// A node begins a new incarnation when its process starts, and whenever it drops all that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Incarnation {
    pub started_unix_micros: u64,
    pub resets: u32,
}

/// What each side of a heartbeat says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub incarnation: Incarnation,
    /// Set by a node that is no longer in the ring but still has data: where to fetch it.
    pub leaving_from: Option<String>,
    /// The address that its peer port is bound to, which is news when its pod was made again.
    pub ip: Option<IpAddr>,
    pub stopping: bool,
    /// Its clock, which never steps, and which nobody takes to agree with their own.
    pub unix_micros: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ack {
    pub hello: Hello,
    /// How long ago the answering node agreed to go on without the asking one.
    pub voted_out: Option<Duration>,
    /// See [`UnrevokedCopies::gone_in`](super::unrevoked::UnrevokedCopies::gone_in).
    pub unrevoked_gone_in: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Evidence {
    None,
    /// With the time that the heartbeat was sent.
    Answered(Moment),
    /// By a peer that is down.
    Refused(Moment),
}

#[derive(Clone, Debug)]
pub struct Peer {
    /// Tells a peer that was forgotten and added again from the one before.
    pub id: u64,
    pub member: Arc<Member>,
    /// False for a leaver.
    pub in_ring: bool,
    pub stopping: bool,
    /// Its clock is at least this far ahead of ours, within [`CLOCK_TOLERANCE`](super::quorum::CLOCK_TOLERANCE).
    pub(crate) clock_ahead_micros: i64,
    /// It has answered this round's claim, or been voted out.
    pub(crate) accounted_for: bool,
    /// Slots of ours that it has entries of, which we have yet to copy.
    pub(crate) to_pull: SlotSet,
    /// Slots of ours that it has entries of and must drop.
    pub(crate) to_release: SlotSet,
    /// Slots of ours that it should have a copy of, and may not.
    pub(crate) to_copy: SlotSet,
    /// Its incarnation, and when we first heard of it.
    pub(super) incarnation: Option<(Incarnation, Moment)>,
    /// On our clock: its process had started by then.
    pub(super) running_since: Moment,
    pub(super) contact: Contact,
    pub(super) evidence: Evidence,
    /// It is known to hold this round's membership.
    pub(super) has_our_epoch: bool,
    /// On its clock: its votes to put us out before this have been acted on.
    pub(super) votes_judged_until: Moment,
}

impl Peer {
    pub(super) fn new(id: u64, member: Member, in_ring: bool) -> Self {
        Self {
            id,
            member: Arc::new(member),
            in_ring,
            stopping: false,
            clock_ahead_micros: 0,
            accounted_for: false,
            to_pull: SlotSet::default(),
            to_release: SlotSet::default(),
            to_copy: SlotSet::default(),
            incarnation: None,
            running_since: Moment::NEVER,
            contact: Contact::default(),
            evidence: Evidence::None,
            has_our_epoch: false,
            votes_judged_until: Moment::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.member.name
    }

    /// `None` until it has been heard from.
    pub(crate) fn incarnation(&self) -> Option<Incarnation> {
        self.incarnation.map(|(incarnation, _)| incarnation)
    }

    pub(crate) fn reach(&self) -> Reach {
        self.contact.reach()
    }

    pub fn health(&self) -> Health {
        self.reach().health
    }

    pub fn is_reachable(&self) -> bool {
        self.reach().is_reachable()
    }

    #[cfg(test)]
    pub(crate) fn set_health(&mut self, health: Health, now: Moment) {
        match health {
            Health::Unasked => self.contact = Contact::default(),
            Health::Up => self.contact.on_answer(),
            Health::Silent => self.contact.on_silence(now),
            Health::Down => self.contact.on_refusal(now, now),
        }
    }

    /// Whether its last answer is recent enough to count towards our quorum lease.
    pub(super) fn has_answered_lately(&self, now: Moment) -> bool {
        matches!(self.evidence, Evidence::Answered(sent) if now < sent + QUORUM_LEASE)
    }

    pub(crate) fn has_slots_of_ours(&self) -> bool {
        !self.to_pull.is_empty() || !self.to_release.is_empty()
    }
}
