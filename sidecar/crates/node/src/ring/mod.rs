//! Who owns which slot, and when it is safe to act on that. Nothing here has a socket or reads a clock.
//!
//! One invariant carries every promise: **an entry on a node that holds a quorum lease is the current value of its
//! key.**
//!
//! - A write returns only after every node that may hold the key has dropped or replaced it.
//! - An owner learns who those are from a *claim*: at each epoch it asks every member, and every *leaver* that still
//!   has data, to take the epoch and say which slots it holds ([`Ownership`]).
//! - It goes on without a node's answer only if that node is down ([`contact`]), or if a quorum votes that the node's
//!   quorum lease has run out ([`witness`]). Such a node sets aside all it holds when it returns ([`quorum_lease`]).
//!
//! So a slot may be copied from anyone who has it, in any order, however many epochs pass meanwhile.

mod contact;
mod ownership;
mod peer;
mod placement;
mod quorum;
mod quorum_lease;
mod unrevoked;
mod view;
mod witness;

pub use contact::Health;
pub(crate) use ownership::{HandoffTask, Ownership};
pub use peer::{Ack, Hello, Incarnation, Peer};
pub(crate) use placement::Ring;
pub use placement::{Geometry, Stamp};
pub use quorum::HEARTBEAT;
pub(crate) use quorum::{CLOCK_TOLERANCE, QUORUM_LEASE, is_quorum};
pub use view::View;
