//! What every front asks of the node, and what it gets back.
//!
//! These types cross the wire between neighbouring releases: add variants at the end, and change none.

mod condition;

use std::sync::Arc;
use std::time::Duration;

pub use condition::{Condition, EntityTags, version_etag};
use peerfill_crds::Member;
use peerfill_store::clock::Moment;
use peerfill_store::failure::Failure;
use peerfill_store::{CacheMeta, Entry, Field, Record, RecordHead};
use serde::{Deserialize, Serialize};

use crate::caching::Headers;
use crate::rmw::item::ItemReply;
use crate::rmw::{Allowance, LockReply, Rmw};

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
    /// A `Put` that is made only while its lease lasts.
    Fill {
        #[serde(skip)]
        record: Record,
        ttl: Option<Duration>,
        condition: Condition,
        token: u64,
    },
    /// A write that depends on what the key has. The record has the key, and whatever the edit is to add.
    Rmw {
        #[serde(skip)]
        record: Record,
        rmw: Rmw,
    },
}

impl KeyCommand {
    /// An edit that brings no value.
    pub fn rmw(key: &[u8], rmw: Rmw) -> Self {
        Self::Rmw { record: Record::inline(RecordHead::new(key), &[]), rmw }
    }

    pub fn record(&self) -> Option<&Record> {
        match self {
            Self::Put { record, .. } | Self::Fill { record, .. } | Self::Rmw { record, .. } => Some(record),
            _ => None,
        }
    }

    /// The value that it writes.
    pub fn record_mut(&mut self) -> Option<&mut Record> {
        match self {
            Self::Put { record, .. } | Self::Fill { record, .. } | Self::Rmw { record, .. } => Some(record),
            _ => None,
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
    /// Another has the lease, or the key has a value by now.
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

    pub fn found_mut(&mut self) -> Option<&mut Found> {
        match self {
            Self::Value(found) | Self::Fetched(Fetched { found, .. }) => Some(found),
            _ => None,
        }
    }
}

pub type Outcome = Result<Reply, Failure>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    #[serde(skip)]
    pub record: Record,
    /// Rises with every write and load of the key, whichever member makes it.
    pub version: u64,
    /// What is left of it, fresh and then stale. `None` is for ever, and zero a value that may not be kept.
    pub ttl: Option<Duration>,
    /// Whether the caller waited for the origin.
    pub loaded: bool,
}

impl Found {
    pub fn stored(entry: Entry, now: Moment) -> Self {
        let ttl = (entry.expires != Moment::NEVER).then(|| entry.expires.since(now));
        Self { record: entry.record, version: entry.version, ttl, loaded: false }
    }

    pub fn fresh_for(&self) -> Option<Duration> {
        Some(self.ttl?.saturating_sub(self.record.meta().unwrap_or_default().kept_stale.duration()))
    }

    /// `None` while it is fresh.
    pub fn stale_for(&self) -> Option<Duration> {
        self.stale_for_under(&self.record.meta()?)
    }

    pub fn stale_for_under(&self, meta: &CacheMeta) -> Option<Duration> {
        meta.kept_stale.duration().checked_sub(self.ttl?)
    }

    pub fn is_served_stale(&self) -> bool {
        !self.loaded && self.stale_for().is_some()
    }

    /// The origin's entity tag, or else one made from the version.
    pub fn with_etag<T>(&self, use_tag: impl FnOnce(&[u8]) -> T) -> T {
        match self.record.field(Field::ETag) {
            Some(tag) => use_tag(tag),
            None => use_tag(&version_etag(self.version)),
        }
    }
}
