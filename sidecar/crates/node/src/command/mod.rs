//! What every front asks of the node, and what it gets back.
//!
//! These types cross the wire between neighbouring releases: add variants at the end, and change none.

mod condition;
mod key_command;
mod reply;

pub use condition::{Condition, EntityTags};
pub use key_command::{Awaits, KeyCommand, Read};
pub use reply::{Cause, Fetched, Outcome, Reply, StreamName};

pub use crate::found::{Found, version_etag};
