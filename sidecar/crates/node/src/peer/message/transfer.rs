//! Entries on their way from one member to another, a batch at a time.

use peerfill_store::slots::Slot;
use peerfill_store::{Cursor, Heat};
use serde::{Deserialize, Serialize};

use crate::command::Found;

/// As many entries of these slots, in order, as make a batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub slots: Vec<Slot>,
    /// Where to start in the first slot.
    pub after: Cursor,
    pub pass: Pass,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pass {
    /// Entries that have been read.
    Hot,
    Cold,
    All,
}

/// A batch ends with the entry that passes either. Requests wait behind at most one batch on each connection.
pub(crate) const BATCH_BYTES: usize = 256 << 10;
pub(crate) const BATCH_ENTRIES: usize = 512;
/// Entries that a batch only names, as its receiver has them already.
pub(crate) const BATCH_NAMES: usize = 4096;
/// A quarter of the least `memory`, which any node can receive in one message. A longer value goes as a stream.
pub(crate) const LONGEST_SENT_WHOLE: usize = 8 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    pub entries: Vec<MovedEntry>,
    pub progress: Progress,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MovedEntry {
    pub group: String,
    pub heat: Heat,
    pub found: Found,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    /// How many of the page's slots were walked to their end.
    pub finished: usize,
    /// Where to go on in the next one.
    pub after: Cursor,
    /// Slots with a load running, whose result is still to come.
    pub loading: Vec<Slot>,
}
