//! The members' volume claims. The StatefulSet makes them, and the rest is done here.
//!
//! That includes their retention. A StatefulSet's own policy forgets the claims that have no pod whenever the set is
//! made anew, as it must be for each new size.

mod claims;
mod plan;
mod remount;

pub(crate) use claims::Volumes;
pub(crate) use plan::Unbound;
