//! What a quorum is, and the times that every node of a ring must agree on.

use std::time::Duration;

pub const HEARTBEAT: Duration = Duration::from_millis(400);

/// How long after a heartbeat was sent its answer still counts towards a quorum.
pub(crate) const QUORUM_LEASE: Duration = Duration::from_millis(2500);

/// How long a voter waits before it takes a quorum lease to be over. It is longer, as clocks differ in rate.
pub(crate) const QUORUM_LEASE_SURELY_OVER: Duration = Duration::from_millis(2600);

/// What is known of a peer's clock is brought up to date when it is off by more than this.
pub(crate) const CLOCK_TOLERANCE: Duration = Duration::from_millis(50);

/// Whether `agreeing` is more than half of a membership, not counting members that are down.
pub(crate) fn is_quorum(agreeing: usize, in_ring: usize, down: usize) -> bool {
    agreeing * 2 > in_ring.saturating_sub(down)
}
