//! Whether a peer can be reached, from its heartbeats, its answers and its refusals.
//!
//! A refused connection alone does not show that a process is gone. A firewall that rejects packets refuses too, and so
//! does a mesh's proxy while it starts.

use std::time::Duration;

use peerfill_store::clock::Moment;

/// A peer that runs sends a heartbeat more than twice in this time.
pub(super) const HEARTBEATS_HAVE_STOPPED: Duration = Duration::from_secs(1);
/// Longer than a firewall takes to learn of a new pod.
const REFUSED_FOR_GOOD: Duration = Duration::from_secs(30);
/// A member that has just joined may need this long to open its port, as its file is polled like ours.
const TIME_TO_OPEN_A_PORT: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    /// New to the ring, and taken to be up.
    #[default]
    Unasked,
    Up,
    /// It may be running, and serving: frozen, cut off, behind a firewall, or on a conflicting membership.
    Silent,
    /// Its address refuses connections and its heartbeats have stopped, so its process and its data are gone.
    Down,
}

impl Health {
    /// As the API shows it.
    pub fn as_word(self) -> &'static str {
        match self {
            Self::Unasked | Self::Up => "up",
            Self::Silent => "silent",
            Self::Down => "down",
        }
    }
}

/// What requests go by. A change here makes a new view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reach {
    pub(crate) health: Health,
    /// When it became silent or down.
    pub(crate) lost_at: Option<Moment>,
    /// It has answered a heartbeat, since it got its address and since this node became a member.
    pub(crate) has_answered: bool,
    /// The last heartbeat to it was refused.
    pub(crate) refuses: bool,
    /// It refuses, though its own heartbeats arrive.
    is_behind_a_firewall: bool,
}

impl Reach {
    pub(crate) fn is_reachable(self) -> bool {
        matches!(self.health, Health::Unasked | Health::Up)
    }

    /// A call to it would get no answer, not even a refusal.
    pub(crate) fn times_out(self) -> bool {
        self.health == Health::Silent && !self.refuses
    }

    pub(crate) fn has_only_refused(self) -> bool {
        self.refuses && !self.has_answered
    }

    /// It has never answered, but seems to be running.
    pub(crate) fn may_soon_answer(self) -> bool {
        !self.has_answered && (self.is_reachable() || self.is_behind_a_firewall)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Contact {
    reach: Reach,
    last_heartbeat: Option<Moment>,
    /// The first refusal since its last sign of life.
    refusing_since: Option<Moment>,
}

impl Contact {
    pub(super) fn reach(&self) -> Reach {
        self.reach
    }

    /// Whether it has refused since its last sign of life. If it has died, that was before the first of them.
    pub(super) fn may_have_died(&self) -> bool {
        self.refusing_since.is_some()
    }

    pub(super) fn on_heartbeat(&mut self, now: Moment) {
        self.last_heartbeat = Some(now);
        self.refusing_since = None;
        if self.reach.health == Health::Down {
            self.reach.health = Health::Silent;
        }
    }

    /// A new incarnation is taken to be up until a heartbeat shows otherwise.
    pub(super) fn on_new_incarnation(&mut self) {
        self.reach = Reach { health: Health::Up, has_answered: self.reach.has_answered, ..Reach::default() };
    }

    pub(super) fn on_answer(&mut self) {
        self.refusing_since = None;
        self.reach = Reach { health: Health::Up, has_answered: true, ..Reach::default() };
    }

    pub(super) fn on_silence(&mut self, now: Moment) {
        self.refusing_since = None;
        self.reach.refuses = false;
        self.reach.is_behind_a_firewall = false;
        self.lose(Health::Silent, now);
    }

    /// Of a connection that was tried at `sent`.
    pub(super) fn on_refusal(&mut self, sent: Moment, now: Moment) {
        let refused_for = sent.since(*self.refusing_since.get_or_insert(now));
        let is_heard = self.last_heartbeat.is_some_and(|heard| sent < heard + HEARTBEATS_HAVE_STOPPED);
        self.reach.refuses = true;
        self.reach.is_behind_a_firewall = is_heard;
        if !is_heard && (self.reach.has_answered || refused_for >= REFUSED_FOR_GOOD) {
            self.lose(Health::Down, now);
        } else if self.reach.health != Health::Unasked || refused_for >= TIME_TO_OPEN_A_PORT {
            self.lose(Health::Silent, now);
        }
    }

    /// Members send no heartbeats to a client, so what this node has concluded as one does not count.
    pub(super) fn on_becoming_a_member(&mut self) {
        self.reach.has_answered = false;
        if self.reach.health == Health::Down {
            self.reach.health = Health::Silent;
        }
    }

    fn lose(&mut self, health: Health, now: Moment) {
        self.reach.health = health;
        self.reach.lost_at.get_or_insert(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Moment {
        Moment(millis * 1000)
    }

    fn refuse(contact: &mut Contact, millis: u64) -> Health {
        contact.on_refusal(at(millis), at(millis));
        contact.reach().health
    }

    #[test]
    fn a_peer_that_has_answered_is_down_once_its_heartbeats_have_stopped() {
        let mut contact = Contact::default();
        contact.on_answer();
        contact.on_heartbeat(at(0));
        assert_eq!(refuse(&mut contact, 100), Health::Silent);
        contact.on_heartbeat(at(400));
        assert_eq!(refuse(&mut contact, 1399), Health::Silent);
        assert_eq!(refuse(&mut contact, 1400), Health::Down);
        assert_eq!(contact.reach().lost_at, Some(at(100)));
    }

    #[test]
    fn a_peer_that_has_never_answered_is_down_after_thirty_seconds_of_nothing_but_refusals() {
        let mut contact = Contact::default();
        assert_eq!(refuse(&mut contact, 0), Health::Unasked);
        assert_eq!(refuse(&mut contact, 29_999), Health::Silent);
        assert_eq!(refuse(&mut contact, 30_000), Health::Down);
        contact.on_heartbeat(at(31_000));
        assert_eq!(contact.reach().health, Health::Silent);
        assert_eq!(refuse(&mut contact, 33_000), Health::Silent);
        assert_eq!(refuse(&mut contact, 63_000), Health::Down);
    }

    #[test]
    fn an_answer_to_a_client_does_not_count_once_that_is_a_member() {
        let mut contact = Contact::default();
        contact.on_answer();
        assert_eq!(refuse(&mut contact, 0), Health::Down);
        contact.on_becoming_a_member();
        assert_eq!(refuse(&mut contact, 5000), Health::Silent);
    }
}
