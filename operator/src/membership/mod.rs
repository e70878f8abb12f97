//! Who is in a ring: probing the pods, deciding the membership, storing it and pushing it.

mod decide;
mod history;
mod observation;
mod peer;
mod probe;
mod publisher;
mod report;
mod store;

pub use decide::next_membership;
pub use observation::{Contact, Observation};
pub(crate) use peer::PeerClient;
pub(crate) use publisher::{Publisher, PublisherEnv};
pub(crate) use report::Report;
pub(crate) use store::MembershipStore;
