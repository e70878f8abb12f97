//! memcached's protocols, for one group.
//!
//! A `session` takes requests from the `wire` as the [`protocol`] parses them. It answers a hit at once, and puts
//! the rest in its `pipeline`, which `run`s them side by side and sends their `replies` in order. A write that
//! gets no reply runs in `noreply` instead, so that later requests need not wait for it.

mod backlog;
mod flush;
mod look_ahead;
mod noreply;
mod pipeline;
pub mod protocol;
mod replies;
mod run;
mod session;
mod stats;
mod wire;

pub(super) use session::{MemcachedFront, converse, refusal};
