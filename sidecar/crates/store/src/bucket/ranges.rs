//! Ranged reads through a bounded cache. Objects never change, so nothing in it is ever out of date.

use std::hash::RandomState;
use std::ops::Range;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};

use super::catalog::Name;
use super::{Bucket, unavailable};
use crate::failure::Failure;
use crate::{Purpose, Record, RecordHead};

type Span = (Name, Range<u64>);

#[derive(Clone)]
struct ByFootprint;

impl Weighter<Span, Record> for ByFootprint {
    fn weight(&self, _: &Span, bytes: &Record) -> u64 {
        bytes.footprint() as u64 + 160
    }
}

pub struct RangeCache(Cache<Span, Record, ByFootprint, RandomState>);

/// Why a range cannot be had.
pub enum ReadFailure {
    /// Its object is gone or damaged.
    Lost,
    Failed(Failure),
}

impl From<ReadFailure> for Failure {
    fn from(unread: ReadFailure) -> Self {
        if let ReadFailure::Failed(failure) = unread { failure } else { unavailable() }
    }
}

impl RangeCache {
    pub fn new(bytes: u64) -> Self {
        let items = (bytes >> 14) as usize + 16;
        // One shard, as an item may take no more than its shard's share.
        Self(match OptionsBuilder::new().shards(1).estimated_items_capacity(items).weight_capacity(bytes).build() {
            Ok(options) => Cache::with_options(options, ByFootprint, RandomState::new(), DefaultLifecycle::default()),
            Err(_) => Cache::with(items, bytes, ByFootprint, RandomState::new(), DefaultLifecycle::default()),
        })
    }

    pub fn cached(&self, name: Name, range: Range<u64>) -> Option<Record> {
        self.0.get(&(name, range))
    }

    /// Callers that want the same range share a request. `prepare` checks the bytes, and may change them.
    pub async fn read(
        &self,
        bucket: &Bucket,
        name: Name,
        range: Range<u64>,
        prepare: impl FnOnce(&mut Vec<u8>) -> bool,
    ) -> Result<Record, ReadFailure> {
        let fetch = async {
            let length = range.end.checked_sub(range.start).filter(|length| *length > 0).ok_or(ReadFailure::Lost)?;
            // The reply's pieces are joined, so for a moment it is there twice.
            let memory =
                bucket.budget.reserve(2 * length as usize, Purpose::Value).await.map_err(ReadFailure::Failed)?;
            let bytes = bucket.fetch(name, Some(range.clone())).await.map_err(ReadFailure::Failed)?;
            let mut bytes = Vec::from(bytes.ok_or(ReadFailure::Lost)?);
            let is_sound = prepare(&mut bytes);
            is_sound
                .then(|| Record::reserved_or_inline(RecordHead::new(&[]), bytes, Some(memory)))
                .ok_or(ReadFailure::Lost)
        };
        self.0.get_or_insert_async(&(name, range.clone()), fetch).await
    }
}
