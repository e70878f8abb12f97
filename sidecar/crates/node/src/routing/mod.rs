//! Taking a caller's command to where it is carried out.
//!
//! The [`router`] runs a key's command here, or has it [`forward`]ed to its owner. The rest are built on those two, or
//! [`scatter`] a request to every member.

mod batch;
mod forward;
mod get_or_set;
mod locks;
mod router;
mod scatter;
mod subscribe;
mod value_stream;

pub(crate) use batch::Batches;
pub(crate) use forward::Forwarder;
pub(crate) use get_or_set::get_or_lease;
pub use locks::Limited;
pub(crate) use locks::{limit, lock};
pub(crate) use router::Router;
pub(crate) use scatter::Scatter;
pub use scatter::Totals;
pub use subscribe::Subscription;
pub(crate) use subscribe::Subscriptions;
pub use value_stream::ValueStream;
pub(crate) use value_stream::whole_value;
