//! A value on its way into the cache.

use std::time::Duration;

use bytes::Bytes;
use peerfill_crds::Span;
use peerfill_store::failure::Failure;
use peerfill_store::{check_tag, join_tags};

/// A value, as a loader or a writer gives it.
#[derive(Clone, Debug)]
pub struct Value {
    pub(super) bytes: Bytes,
    pub(super) ttl: Option<Duration>,
    tags: Vec<String>,
}

impl Value {
    /// With its group's TTL, and no tags.
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        Self { bytes: bytes.into(), ttl: None, tags: Vec::new() }
    }

    /// For a write, zero is for ever. For a load it is rounded down to seconds, and zero is not to be kept.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl.min(Span::MAX)), ..self }
    }

    /// One of up to 64, for [`Group::purge`](crate::Group::purge): 1 to 256 bytes, with no comma, and no space at either end.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.tags.push(tag.into());
        self
    }

    pub(super) fn joined_tags(&self) -> Result<Vec<u8>, Failure> {
        self.tags.iter().try_for_each(|tag| check_tag(tag.as_bytes()))?;
        join_tags(self.tags.iter().map(String::as_bytes))
    }
}
