//! Loads from the origin. A load is a task of the node's own, so no caller's leaving ends it, and all share its outcome.
//!
//! [`load`] runs a flight within the origin's [`limits`], reads its [`body`], and hands the value to the [`writer`].
//! Meanwhile its callers [`wait`]. A stale value is loaded again in the background by [`refresh`].

mod body;
mod limits;
mod load;
mod pool;
mod refresh;
mod wait;
mod writer;

pub(crate) use load::Loader;
pub(crate) use refresh::Refresher;
pub(crate) use wait::{Caller, Waited, or_stale};
pub(crate) use writer::LoadWriter;
