//! Who is in a ring: probing the pods, deciding the membership, storing it and pushing it.

mod decide;
mod peer;
mod probe;
mod publisher;
mod report;
mod observation;
mod store;

pub use decide::next_membership;
pub(crate) use peer::PeerClient;
pub(crate) use publisher::{Publisher, PublisherEnv};
pub(crate) use report::Report;
pub use observation::{Contact, Observation};
pub(crate) use store::MembershipStore;
