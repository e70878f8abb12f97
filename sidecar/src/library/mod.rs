//! The crate's stable interface: a node inside another program.

mod cache;
mod error;
mod group;
mod hooks;
mod loader;
mod tier;
mod value;

pub use cache::{Builder, Cache};
pub use error::{BoxError, Error, ErrorKind};
pub use group::Group;
pub use hooks::{Event, EventKind};
pub use tier::Tier;
pub use value::Value;
