//! What every front asks of the node, and what it gets back.
//!
//! These types cross the wire between neighbouring releases: add variants at the end, and change none.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::failure::Failure;
use crate::host::Moment;
use crate::store::{Entry, Field, Record};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Value(Found),
    Absent,
    /// The origin's value is too large to store, so the caller's own node streams it.
    Oversized,
    Written {
        version: u64,
    },
    Deleted,
}

pub type Outcome = Result<Reply, Failure>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    #[serde(skip)]
    pub record: Record,
    /// Rises with every write and load of the key, whichever member makes it.
    pub version: u64,
    /// What is left of it. `None` is for ever, and zero a value that may not be kept.
    pub ttl: Option<Duration>,
    /// Whether the caller waited for the origin.
    pub loaded: bool,
}

impl Found {
    pub fn stored(entry: Entry, now: Moment) -> Self {
        let ttl = (entry.expires != Moment::NEVER).then(|| entry.expires.since(now));
        Self { record: entry.record, version: entry.version, ttl, loaded: false }
    }

    /// The origin's entity tag, or else one made from the version.
    pub fn with_etag<T>(&self, use_tag: impl FnOnce(&[u8]) -> T) -> T {
        match self.record.field(Field::ETag) {
            Some(tag) => use_tag(tag),
            None => use_tag(&version_etag(self.version)),
        }
    }
}

pub fn version_etag(version: u64) -> [u8; 18] {
    let mut tag = [b'"'; 18];
    for (index, digit) in tag[1..17].iter_mut().enumerate() {
        *digit = b"0123456789abcdef"[(version >> (60 - 4 * index)) as usize & 15];
    }
    tag
}

/// `If-Match` and `If-None-Match`, by RFC 9110 section 13.1.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Condition {
    pub if_match: Option<EntityTags>,
    pub if_none_match: Option<EntityTags>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EntityTags {
    Any,
    /// Each with its quotes, and its `W/` if weak.
    OneOf(Vec<Vec<u8>>),
}

impl EntityTags {
    pub fn match_strongly(&self, etag: &[u8]) -> bool {
        self.any(|tag| tag == etag && !tag.starts_with(b"W/"))
    }

    pub fn match_weakly(&self, etag: &[u8]) -> bool {
        self.any(|tag| tag.strip_prefix(b"W/").unwrap_or(tag) == etag.strip_prefix(b"W/").unwrap_or(etag))
    }

    fn any(&self, matches: impl Fn(&[u8]) -> bool) -> bool {
        match self {
            Self::Any => true,
            Self::OneOf(tags) => tags.iter().any(|tag| matches(tag)),
        }
    }
}

impl Condition {
    pub fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    pub fn holds_for(&self, current: Option<&Found>) -> bool {
        let Some(current) = current else { return self.if_match.is_none() };
        current.with_etag(|etag| {
            self.if_match.as_ref().is_none_or(|tags| tags.match_strongly(etag))
                && !self.if_none_match.as_ref().is_some_and(|tags| tags.match_weakly(etag))
        })
    }
}
