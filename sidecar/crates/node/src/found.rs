//! A key's value as a caller gets it. It crosses the wire between neighbouring releases: change no field.

use std::time::Duration;

use peerfill_store::clock::Moment;
use peerfill_store::{CacheMeta, Entry, Field, Record};
use serde::{Deserialize, Serialize};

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
    pub(crate) fn stored(entry: Entry, now: Moment) -> Self {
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

    pub(crate) fn stale_for_under(&self, meta: &CacheMeta) -> Option<Duration> {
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

pub fn version_etag(version: u64) -> [u8; 18] {
    let mut tag = [b'"'; 18];
    for (index, digit) in tag[1..17].iter_mut().enumerate() {
        *digit = b"0123456789abcdef"[(version >> (60 - 4 * index)) as usize & 15];
    }
    tag
}
