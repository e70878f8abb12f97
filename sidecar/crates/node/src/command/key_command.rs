//! What may be asked of one key.

use std::time::Duration;

use peerfill_store::{Record, RecordHead};
use serde::{Deserialize, Serialize};

use super::condition::Condition;
use crate::headers::Headers;
use crate::rmw::Rmw;
use crate::rmw::item::{Action, ItemRmw};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum KeyCommand {
    /// A [`Read`] that asks nothing special.
    Get {
        /// Whether a miss goes to the origin.
        load: bool,
    },
    Put {
        #[serde(skip)]
        record: Record,
        /// `None` is the group's, and zero is for ever.
        ttl: Option<Duration>,
        condition: Condition,
    },
    Delete {
        condition: Condition,
    },
    Read(Read),
    /// Takes the right to compute a missing value.
    FillLease {
        ttl: Duration,
    },
    /// A `Put` that is made only while its fill lease lasts.
    Fill {
        #[serde(skip)]
        record: Record,
        ttl: Option<Duration>,
        condition: Condition,
        token: u64,
    },
    /// A write that depends on what the key has. The record has the key, and whatever the read-modify-write is to add.
    Rmw {
        #[serde(skip)]
        record: Record,
        rmw: Rmw,
    },
}

impl KeyCommand {
    /// A read-modify-write that brings no value.
    pub fn rmw(key: &[u8], rmw: Rmw) -> Self {
        Self::Rmw { record: Record::inline(RecordHead::new(key), &[]), rmw }
    }

    pub(crate) fn record(&self) -> Option<&Record> {
        match self {
            Self::Put { record, .. } | Self::Fill { record, .. } | Self::Rmw { record, .. } => Some(record),
            _ => None,
        }
    }

    /// The value that it writes.
    pub(crate) fn record_mut(&mut self) -> Option<&mut Record> {
        match self {
            Self::Put { record, .. } | Self::Fill { record, .. } | Self::Rmw { record, .. } => Some(record),
            _ => None,
        }
    }

    /// Whether it outdates the key's value, whatever that is. A later delete then does no less than it would have.
    pub(crate) fn is_invalidation(&self) -> bool {
        match self {
            Self::Delete { condition } => condition.is_empty(),
            Self::Rmw { rmw: Rmw::Item(ItemRmw { action, cas: None }), .. } => {
                matches!(action, Action::Delete | Action::Invalidate { .. })
            }
            _ => false,
        }
    }

    pub fn as_read(&self) -> Option<Read> {
        match self {
            Self::Get { load } => Some(Read::plain(*load)),
            Self::Read(read) => Some(read.clone()),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Read {
    /// Whether a miss goes to the origin.
    pub load: bool,
    pub awaits: Awaits,
    /// It joins no other caller's load, and nobody joins its own.
    pub alone: bool,
    /// The request's headers, if it came to the proxy.
    pub proxied: Option<Headers>,
}

/// What a caller needs of a load before it can begin to answer. A value that is too large to keep streams regardless.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Awaits {
    #[default]
    Head,
    Length,
    Whole,
}

impl Read {
    pub fn plain(load: bool) -> Self {
        Self { load, ..Self::default() }
    }

    /// For a caller that can do nothing with a part of a value.
    pub fn whole() -> Self {
        Self { awaits: Awaits::Whole, ..Self::plain(true) }
    }

    pub fn is_plain(&self) -> bool {
        self.awaits == Awaits::Head && !self.alone && self.proxied.is_none()
    }
}
