//! Where an entry is in the bucket. docs/internals/storage.md describes it, and later releases must read it as it is.

use serde::{Deserialize, Serialize};

use crate::lower::group_in;

/// The tag of a listing that does not name its group. It could be of any, so every flush purges it.
pub(super) const NO_GROUP: u64 = 0;

/// Where an entry is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Listing {
    pub hash: u64,
    pub version: u64,
    /// In Unix microseconds.
    pub until: Option<u64>,
    pub pack: u64,
    pub offset: u32,
    pub length: u32,
    /// The id and length of a value that has an object of its own.
    pub alone: Option<(u64, u64)>,
    pub tags: Vec<u64>,
}

impl Listing {
    pub(super) fn has_any(&self, tags: impl Fn(&u64) -> bool) -> bool {
        self.tags.iter().any(&tags) || tags(&NO_GROUP) && self.tags.iter().all(|tag| group_in(*tag).is_none())
    }

    pub(super) fn is_over(&self, unix_micros: u64) -> bool {
        self.until.is_some_and(|until| until <= unix_micros)
    }
}
