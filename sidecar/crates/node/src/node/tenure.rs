//! Waiting until this node may act as a slot's owner.

use std::sync::Arc;
use std::time::Duration;

use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::slots::Slot;

use super::Node;
use crate::ring::View;

/// The longest that a request is held back while its slot changes hands.
pub const LONGEST_HOLD: Duration = Duration::from_secs(3);

pub enum Tenure {
    Held(Arc<View>),
    Moved,
    Blocked(Failure),
}

/// A read has a stand-in to fall back on, so it does not wait for a silent peer to be passed over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Read,
    Write,
}

impl Node {
    pub(super) async fn tenure(&self, slot: Slot, need: Need, deadline: Moment) -> Tenure {
        loop {
            let changed = self.changed.notified();
            let (view, now) = (self.view(), self.clock.now());
            let (claimed, leased) = (view.claimed.contains(slot), self.has_lease_at(now));
            if !view.owned.contains(slot) {
                return Tenure::Moved;
            }
            if claimed && leased {
                return Tenure::Held(view);
            }
            if !leased && (now >= deadline || !view.quorum_is_in_reach()) {
                return Tenure::Blocked(no_majority());
            }
            let is_stuck =
                view.round_waits_on_silence() && (need == Need::Read || now >= view.round_began + LONGEST_HOLD);
            if !claimed && (now >= deadline || is_stuck) {
                let cause = "the key's slot is changing hands and a member that may hold it does not answer, so nothing was written; try again";
                return Tenure::Blocked(FailureKind::Unavailable.because(cause));
            }
            let _ = tokio::time::timeout(deadline.since(now), changed).await;
        }
    }
}

fn no_majority() -> Failure {
    FailureKind::Unavailable.because(
        "the key's owner cannot reach a majority of the members, so nothing was written; try again once it can",
    )
}
