//! memcached's protocols, for one group.
//!
//! A `session` takes requests from the `wire` as the [`protocol`] parses them. It answers a hit at once, and puts
//! the rest in its `pipeline`, which `run`s them side by side and sends their `replies` in order.

mod backlog;
mod flush;
mod pipeline;
pub mod protocol;
mod replies;
mod run;
mod session;
mod stats;
mod wire;

pub(super) use session::{MemcachedFront, converse, refusal};
