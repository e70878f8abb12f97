//! Who owns which slot, and when it is safe to act on that. Nothing here has a socket or reads a clock.
//!
//! One invariant carries every promise: **an entry on a node that holds a lease is the current value of its key.**
//!
//! - A write returns only after every node that may hold the key has dropped or replaced it.
//! - An owner learns who those are from a *claim*: at each epoch it asks every member, and every *leaver* that still
//!   has data, to take the epoch and say which slots it holds ([`Ownership`]).
//! - It goes on without a node's answer only if that node refuses connections, or if a majority votes that the node's
//!   lease has run out ([`witness`]). Such a node sets aside all it holds when it returns ([`quorum_lease`]).
//!
//! So a slot may be copied from anyone who has it, in any order, however many epochs pass meanwhile.

mod ownership;
mod peer;
mod placement;
mod quorum_lease;
mod unrevoked;
mod view;
mod witness;

use std::time::Duration;

pub use ownership::{HandoffTask, Ownership};
pub use peer::{Ack, Health, Hello, Incarnation, Peer};
pub use placement::{Geometry, Ring, Stamp};
pub use unrevoked::UnrevokedCopies;
pub use view::View;

pub const HEARTBEAT: Duration = Duration::from_millis(400);

/// How long after a heartbeat was sent its answer still counts towards a majority.
pub const QUORUM_LEASE: Duration = Duration::from_millis(2500);

/// How long a voter waits before it holds a lease to be over: longer than the lease, as clocks differ in rate.
pub const QUORUM_LEASE_SURELY_OVER: Duration = Duration::from_millis(2600);

/// What is known of a peer's clock is brought up to date when it is off by more than this.
pub const CLOCK_TOLERANCE: Duration = Duration::from_millis(50);

/// Whether `agreeing` is more than half of a list, not counting members that refuse connections.
pub fn is_quorum(agreeing: usize, in_ring: usize, refusing: usize) -> bool {
    agreeing * 2 > in_ring.saturating_sub(refusing)
}
