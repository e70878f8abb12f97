//! The ring as requests see it: the latest [`View`] and the quorum lease, both read without a lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use peerfill_store::clock::{Clock, Moment};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::slots::Slot;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::timeout;

use crate::ring::View;

/// The longest that a request is held back while its slot changes owner.
pub(crate) const LONGEST_HOLD: Duration = Duration::from_secs(3);

/// Nothing was done, and the command is to be routed again.
pub(crate) struct Moved;

/// Whether this node may act as a slot's owner.
pub(crate) enum OwnershipCheck {
    Passed(Arc<View>),
    Moved,
    Blocked(Failure),
}

/// A read can fall back on an uncached load, so it does not wait for a silent peer to be voted out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    Read,
    Write,
}

/// Only `Cluster::update` changes it.
pub(crate) struct CurrentView {
    clock: Clock,
    view: ArcSwap<View>,
    quorum_lease_until: AtomicU64,
    changed: Notify,
}

impl CurrentView {
    /// It has no quorum lease yet.
    pub(crate) fn new(view: View, clock: Clock) -> Self {
        Self { clock, view: ArcSwap::from_pointee(view), quorum_lease_until: AtomicU64::new(0), changed: Notify::new() }
    }

    pub(crate) fn get(&self) -> Arc<View> {
        self.view.load_full()
    }

    /// Cheaper than [`CurrentView::get`], and not to be held across a wait.
    pub(crate) fn peek(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    /// Whether no epoch and no reset has come since this view.
    pub(crate) fn is_current(&self, view: &View) -> bool {
        self.peek().round == view.round
    }

    pub(crate) fn has_claimed(&self, slot: Slot) -> bool {
        self.peek().claimed.contains(slot)
    }

    pub(crate) fn quorum_lease_until(&self) -> Moment {
        Moment(self.quorum_lease_until.load(SeqCst))
    }

    pub(crate) fn has_quorum_lease_at(&self, now: Moment) -> bool {
        now < self.quorum_lease_until()
    }

    pub(crate) fn has_quorum_lease(&self) -> bool {
        self.has_quorum_lease_at(self.clock.now())
    }

    /// Take it before you look at the view, so that no change is missed.
    pub(crate) fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Waits for a view that `is_wanted` accepts.
    pub(crate) async fn until(&self, is_wanted: impl Fn(&View) -> bool) {
        loop {
            let changed = self.changed();
            if is_wanted(&self.peek()) {
                return;
            }
            changed.await;
        }
    }

    pub(crate) async fn until_outdated(&self, view: &View) {
        self.until(|now| now.round != view.round).await;
    }

    /// Waits until this node has claimed the slot and holds a quorum lease, or until that is not to be expected.
    pub(crate) async fn check_ownership(&self, slot: Slot, need: Need, deadline: Moment) -> OwnershipCheck {
        loop {
            let changed = self.changed();
            let view = self.get();
            let now = self.clock.now();
            let is_claimed = view.claimed.contains(slot);
            let has_quorum = self.has_quorum_lease_at(now);
            if !view.owned.contains(slot) {
                return OwnershipCheck::Moved;
            }
            if is_claimed && has_quorum {
                return OwnershipCheck::Passed(view);
            }
            if !has_quorum && (now >= deadline || !view.quorum_is_in_reach()) {
                let cause =
                    "the key's owner cannot reach a quorum of the members, so nothing was written; retry once it can";
                return OwnershipCheck::Blocked(FailureKind::Unavailable.because(cause));
            }
            let is_stuck =
                view.round_waits_on_silence() && (need == Need::Read || now >= view.round_began + LONGEST_HOLD);
            if !is_claimed && (now >= deadline || is_stuck) {
                let cause = "the key's slot is being handed off, and a member that may hold it does not answer, so \
                             nothing was written; retry";
                return OwnershipCheck::Blocked(FailureKind::Unavailable.because(cause));
            }
            let _ = Box::pin(timeout(deadline.since(now), changed)).await;
        }
    }

    pub(crate) fn publish(&self, view: Arc<View>) {
        self.view.store(view);
    }

    pub(crate) fn set_quorum_lease(&self, until: Moment) {
        self.quorum_lease_until.store(until.0, SeqCst);
    }

    pub(crate) fn notify_waiters(&self) {
        self.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use peerfill_store::slots::SlotSet;
    use tokio::time::sleep;

    use super::*;
    use crate::ring::Health;
    use crate::testing::{Fixture, SECOND};

    async fn check(node: &Fixture, owner: &str, need: Need) -> OwnershipCheck {
        let slot = node.slot(&node.key("default", owner));
        node.base.view.check_ownership(slot, need, node.now() + LONGEST_HOLD).await
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_slots_owner_passes() {
        let node = Fixture::new(&["a", "b"]);
        assert!(matches!(check(&node, "a", Need::Write).await, OwnershipCheck::Passed(_)));
        assert!(matches!(check(&node, "b", Need::Write).await, OwnershipCheck::Moved));
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_waits_until_its_slot_is_claimed() {
        let node = Fixture::new(&["a", "b"]);
        node.change_view(|view| view.claimed = SlotSet::default());
        let claim = async {
            sleep(SECOND).await;
            node.change_view(|view| view.claimed = view.owned.clone());
        };
        let (checked, ()) = tokio::join!(check(&node, "a", Need::Write), claim);
        assert!(matches!(checked, OwnershipCheck::Passed(view) if !view.claimed.is_empty()));
        assert_eq!(node.base.env.uptime(), SECOND);
    }

    #[tokio::test(start_paused = true)]
    async fn without_a_quorum_lease_a_request_waits_only_while_a_quorum_is_in_reach() {
        for (health, wait) in [(Health::Up, LONGEST_HOLD), (Health::Silent, Duration::ZERO)] {
            let node = Fixture::new(&["a", "b"]);
            node.end_quorum_lease();
            node.set_health("b", health);
            assert!(matches!(check(&node, "a", Need::Write).await, OwnershipCheck::Blocked(_)));
            assert_eq!(node.base.env.uptime(), wait);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_waits_for_a_silent_peer_to_be_voted_out_and_a_read_does_not() {
        for (need, wait) in [(Need::Write, LONGEST_HOLD), (Need::Read, Duration::ZERO)] {
            let node = Fixture::new(&["a", "b", "c"]);
            node.set_health("b", Health::Silent);
            node.change_view(|view| {
                view.claimed = SlotSet::default();
                view.round_is_over = false;
            });
            assert!(matches!(check(&node, "a", need).await, OwnershipCheck::Blocked(_)));
            assert_eq!(node.base.env.uptime(), wait);
        }
    }
}
