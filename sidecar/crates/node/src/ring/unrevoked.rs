//! Near copies whose owner is gone. Nobody can invalidate them, so writes wait until their near leases are over.

use std::time::Duration;

use peerfill_store::clock::Moment;
use peerfill_store::slots::{Slot, SlotSet};

use crate::near::{NEAR_LEASE, NEAR_LEASE_MARGIN};

#[derive(Clone, Default)]
pub(crate) struct UnrevokedCopies {
    /// This node is too new to know whether an owner died just before it came, its own last process included.
    blind_until: Moment,
    /// A peer has died, and any slot that changes hands may have been its.
    known_until: Moment,
    /// The same, as peers have said in this round.
    reported_until: Moment,
    held_back: SlotSet,
    held_until: Moment,
}

fn near_leases_over(now: Moment) -> Moment {
    now + NEAR_LEASE + NEAR_LEASE_MARGIN
}

impl UnrevokedCopies {
    pub(crate) fn on_entering_a_ring(&mut self, now: Moment) {
        self.blind_until = near_leases_over(now);
    }

    pub(crate) fn on_death(&mut self, now: Moment) {
        self.known_until = near_leases_over(now);
    }

    /// How long until this node can say that there are none.
    pub(crate) fn gone_in(&self, now: Moment) -> Duration {
        self.blind_until.max(self.known_until).since(now)
    }

    /// A peer that has seen our heartbeat knows of our last process too. Returns whether that shortens the wait.
    pub(crate) fn on_ack(&mut self, gone_in: Duration, now: Moment) -> bool {
        let until = self.blind_until.min(now + gone_in);
        std::mem::replace(&mut self.blind_until, until) > until.max(now)
    }

    pub(crate) fn on_holdings(&mut self, gone_in: Duration, now: Moment) {
        self.reported_until = self.reported_until.max(near_leases_over(now).min(now + gone_in));
    }

    pub(crate) fn on_gaining(&mut self, slots: &SlotSet, now: Moment) {
        let until = self.known_until.max(self.reported_until);
        if until > now && !slots.is_empty() {
            self.held_back = if self.held_until > now { self.held_back.union(slots) } else { slots.clone() };
            self.held_until = self.held_until.max(until);
        }
    }

    pub(crate) fn hold_writes_until(&self, slot: Slot) -> Moment {
        self.blind_until.max(if self.held_back.contains(slot) { self.held_until } else { Moment::default() })
    }

    pub(crate) fn hold_any_write(&self, now: Moment) -> bool {
        now < self.blind_until.max(self.held_until)
    }
}
