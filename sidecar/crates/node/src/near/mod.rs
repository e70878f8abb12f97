//! The records of near copies: what an owner has granted, and what another node holds. No sockets, and no clock.
//!
//! A holder keeps one call open to each owner. Every answer carries the owner's invalidations and a short near lease,
//! and the next call confirms them. A write is made only once each copy of its key is confirmed gone, or its near lease
//! is over.

mod copies;
mod grants;
mod renewal;
mod session;

pub(crate) use copies::{AdmissionFilter, LeaseLookup, NearCopies, NearLease};
pub(crate) use grants::{Grants, Place, TagFilter};
pub use renewal::{Invalidation, Renewal};
pub(crate) use renewal::{NEAR_LEASE, NEAR_LEASE_MARGIN};
pub(crate) use session::{Closing, SentInvalidation, Session, Sessions};
