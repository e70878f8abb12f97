//! Ranged reads through a bounded cache. Objects never change, so nothing in it is ever out of date.

use std::hash::RandomState;
use std::ops::Range;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};

use super::failures::unavailable;
use super::name::Name;
use crate::failure::Failure;
use crate::record::Record;

type Span = (Name, Range<u64>);

#[derive(Clone)]
struct ByFootprint;

impl Weighter<Span, Record> for ByFootprint {
    fn weight(&self, _: &Span, bytes: &Record) -> u64 {
        bytes.footprint() as u64 + 160
    }
}

pub(super) struct RangeCache(Cache<Span, Record, ByFootprint, RandomState>);

/// Why a range cannot be had.
pub(super) enum ReadFailure {
    /// Its object is gone or damaged.
    Lost,
    Failed(Failure),
}

impl From<ReadFailure> for Failure {
    fn from(cause: ReadFailure) -> Self {
        if let ReadFailure::Failed(failure) = cause { failure } else { unavailable() }
    }
}

impl RangeCache {
    pub(super) fn new(bytes: u64) -> Self {
        let items = (bytes >> 14) as usize + 16;
        // One shard, as an item may take no more than its shard's share.
        Self(match OptionsBuilder::new().shards(1).estimated_items_capacity(items).weight_capacity(bytes).build() {
            Ok(options) => Cache::with_options(options, ByFootprint, RandomState::new(), DefaultLifecycle::default()),
            Err(_) => Cache::with(items, bytes, ByFootprint, RandomState::new(), DefaultLifecycle::default()),
        })
    }

    pub(super) fn cached(&self, name: Name, range: Range<u64>) -> Option<Record> {
        self.0.get(&(name, range))
    }

    /// Callers that want the same range share one `fetch`.
    pub(super) async fn get_or_fetch(
        &self,
        name: Name,
        range: Range<u64>,
        fetch: impl Future<Output = Result<Record, ReadFailure>>,
    ) -> Result<Record, ReadFailure> {
        self.0.get_or_insert_async(&(name, range), fetch).await
    }
}
