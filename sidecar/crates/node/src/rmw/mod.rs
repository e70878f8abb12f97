//! Writes that depend on what their key has. Each is a pure function, which the owner calls under the key's shard lock.
//!
//! These types cross the wire between neighbouring releases: add variants at the end, and change none.

mod counter;
mod decision;
mod info;
pub mod item;
mod limit;
mod lock;
mod number;
#[cfg(test)]
mod one_key;
mod reply;

use std::time::Duration;

pub(crate) use decision::{Decision, Lifetime, RmwInput};
pub(crate) use limit::Limit;
pub use lock::{LONGEST_LOCK, LockAction, LockRmw, Secret};
use peerfill_store::key::GroupId;
pub(crate) use reply::RmwReply;
pub use reply::{Allowance, LockReply};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Rmw {
    Count {
        delta: i64,
        /// For a counter that this makes. `None` is the group's, and zero is for ever.
        ttl: Option<Duration>,
    },
    Lock(LockRmw),
    Limit(Limit),
    Item(item::ItemRmw),
}

impl Rmw {
    pub(crate) fn decide(&self, input: &RmwInput<'_>) -> Decision {
        match self {
            Self::Count { delta, ttl } => {
                counter::add(input, *delta, *ttl).unwrap_or_else(|it| Decision::Leave(Err(it)))
            }
            Self::Lock(rmw) => rmw.decide(input),
            Self::Limit(limit) => limit.decide(input),
            Self::Item(rmw) => rmw.decide(input).unwrap_or_else(|it| Decision::Leave(Err(it))),
        }
    }

    /// The non-evictable group that keeps its state. `None` if it changes a caller's own key.
    pub(crate) fn non_evictable_group(&self) -> Option<GroupId> {
        match self {
            Self::Lock(_) => Some(GroupId::LOCKS),
            Self::Limit(_) => Some(GroupId::LIMITS),
            _ => None,
        }
    }
}
