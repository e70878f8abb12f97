//! What a command returns.

use std::sync::Arc;

use peerfill_crds::Member;
use peerfill_store::failure::Failure;
use serde::{Deserialize, Serialize};

use crate::found::Found;
use crate::rmw::item::ItemReply;
use crate::rmw::{Allowance, LockReply, RmwReply};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// It may be the origin's word that there is no value.
    Value(Found),
    Absent,
    /// No node sends it. It keeps the numbers of the variants after it.
    Unused,
    Written {
        version: u64,
    },
    Deleted,
    /// The caller waited for the origin.
    Fetched(Fetched),
    Leased {
        token: u64,
    },
    /// Another has the fill lease, or the key has a value by now.
    Busy,
    Counted(i64),
    Lock(LockReply),
    Allowance(Allowance),
    Item(ItemReply),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetched {
    /// A stale one if the origin failed. With a `stream`, it has no value.
    pub found: Found,
    pub cause: Cause,
    pub origin_status: Option<u16>,
    /// Whether it was another caller's request.
    pub collapsed: bool,
    /// For a stream, whether it is going to be.
    pub stored: bool,
    pub stream: Option<StreamName>,
}

impl Fetched {
    /// It was stored, and comes as a stream only because of its size.
    pub fn is_streamed_hit(&self) -> bool {
        !self.found.loaded && self.cause == Cause::Cold
    }
}

/// Why the origin was asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    #[default]
    Cold,
    Variant,
    Stale,
    /// The request would not take what was fresh.
    Request,
}

/// Where one caller gets a value that is still arriving.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StreamName {
    /// Filled in by the node that receives it. `None` is this one.
    #[serde(skip)]
    pub sender: Option<Arc<Member>>,
    pub id: u64,
    pub length: Option<u64>,
}

impl Reply {
    pub fn found(&self) -> Option<&Found> {
        match self {
            Self::Value(found) | Self::Fetched(Fetched { found, .. }) => Some(found),
            _ => None,
        }
    }

    pub(crate) fn found_mut(&mut self) -> Option<&mut Found> {
        match self {
            Self::Value(found) | Self::Fetched(Fetched { found, .. }) => Some(found),
            _ => None,
        }
    }
}

impl From<RmwReply> for Reply {
    fn from(reply: RmwReply) -> Self {
        match reply {
            RmwReply::Value(found) => Self::Value(found),
            RmwReply::Deleted => Self::Deleted,
            RmwReply::Counted(value) => Self::Counted(value),
            RmwReply::Lock(reply) => Self::Lock(reply),
            RmwReply::Allowance(allowance) => Self::Allowance(allowance),
            RmwReply::Item(reply) => Self::Item(reply),
        }
    }
}

pub type Outcome = Result<Reply, Failure>;
