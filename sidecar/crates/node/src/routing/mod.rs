//! Taking a caller's command to where it is carried out.
//!
//! The [`router`] runs a key's command here, or has it sent to its owner by [`forward_read`] or [`forward_write`]. The rest
//! are built on those, or [`scatter`] a request to every member.

mod batch;
mod forward_read;
mod forward_write;
mod get_or_set;
mod locks;
mod router;
mod scatter;
mod subscribe;
mod value_stream;

pub(crate) use batch::Batches;
pub(crate) use forward_read::ReadForwarder;
pub(crate) use forward_write::WriteForwarder;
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
