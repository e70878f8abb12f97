//! The near lease, and the message that renews it. It is part of the peer protocol: add variants at the end only.

use std::time::Duration;

use peerfill_store::slots::SlotSet;
use serde::{Deserialize, Serialize};

/// How long copies may be served after a call for invalidations was sent.
pub(crate) const NEAR_LEASE: Duration = Duration::from_millis(1500);

/// What an owner adds to a near lease before it takes it to be over, as clocks differ in rate.
pub(crate) const NEAR_LEASE_MARGIN: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Invalidation {
    Key { group: String, key: Vec<u8> },
    Slots(SlotSet),
}

/// An owner's answer to a call for invalidations.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renewal {
    /// A holder that was in another session drops all that it had from this owner.
    pub session: u64,
    /// How many invalidations came before these.
    pub after: u64,
    pub invalidations: Vec<Invalidation>,
    pub lease: Duration,
}
