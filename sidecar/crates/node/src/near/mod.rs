//! The books of near copies: what an owner has lent, and what another node has borrowed. No sockets, and no clock.
//!
//! A borrower keeps one call open to each owner. Every answer carries the owner's recalls and a short lease, and the
//! next call confirms them. A write is made only once each copy of its key is confirmed gone, or its lease is over.

mod borrowed;
mod granted;
mod session;

use std::time::Duration;

pub use borrowed::{AdmissionFilter, NearCopies, NearLease};
pub use granted::{Grants, Place, TagFilter};
use peerfill_store::slots::SlotSet;
use serde::{Deserialize, Serialize};
pub use session::{SentInvalidation, Session, Sessions};

/// How long copies may be served after a call for recalls was sent.
pub const NEAR_LEASE: Duration = Duration::from_millis(1500);

/// What an owner adds to a lease before it holds it to be over, as clocks differ in rate.
pub const NEAR_LEASE_MARGIN: Duration = Duration::from_millis(100);

/// Part of the peer protocol, as are the types below: add variants at the end only.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Invalidation {
    Key { group: String, key: Vec<u8> },
    Slots(SlotSet),
}

/// An owner's answer to a call for recalls.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renewal {
    /// A borrower that was in another session drops all that it had from this owner.
    pub session: u64,
    /// How many recalls came before these.
    pub after: u64,
    pub invalidations: Vec<Invalidation>,
    pub lease: Duration,
}
