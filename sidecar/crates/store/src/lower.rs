//! What the tiers below memory have in common.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clock::{Clock, Moment, shifted};
use crate::entry::Entry;
use crate::failure::Failure;
use crate::head::RecordHead;
use crate::key::Key;
use crate::ledger::Reservation;
use crate::record::{Record, StreamedValue};
use crate::streamed::StreamSink;

/// A tier that has to be waited for. So that the node can still order a key's changes under one lock, each change is
/// made at once and confirmed afterwards, and each read is made beforehand and checked at once.
pub(crate) trait LowerTier: Send + Sync {
    /// False when it is sure to have no entry.
    fn may_hold(&self, key: &Key<'_>) -> bool;

    fn get<'a>(&'a self, key: &'a Key<'_>) -> BoxFuture<'a, Result<Lookup, Failure>>;

    /// Whether [`LowerTier::get`] would still say the same.
    fn is_current(&self, key: &Key<'_>, lookup: &Lookup) -> bool;

    /// Replaces the key's entry. After an error, the old one stays.
    fn put(&self, key: &Key<'_>, entry: &Entry, retention: Retention) -> Result<(), Failure>;

    fn remove(&self, key: &Key<'_>);

    /// A load has found that the key has nothing to keep any more.
    fn supersede(&self, key: &Key<'_>);

    /// Returns once no restart could bring back what the key had before a write.
    fn confirm<'a>(&'a self, key: &'a Key<'_>, written: Written) -> BoxFuture<'a, Result<(), Failure>>;

    /// Returns once no restart could undo the purges so far.
    fn confirm_purges(&self) -> BoxFuture<'_, Result<(), Failure>>;

    /// `None` while it is failing.
    fn sink(&self, key: &Key<'_>) -> Option<Box<dyn StreamSink>>;
}

pub(crate) struct Lookup {
    pub entry: Option<Entry>,
    /// The tier's own.
    pub stamp: u64,
}

/// Why an entry is being put.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PutReason {
    Write,
    Load,
    /// From a peer or a lower tier, so that it is no change.
    Transfer,
}

/// How a tier is to keep an entry.
#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub group: GroupPrint,
    /// No later than the entry expires.
    pub until: Moment,
    pub put_reason: PutReason,
    /// No tier above has it.
    pub is_sole: bool,
}

impl Retention {
    /// As stored data has it: in Unix microseconds, and `None` for never.
    pub(crate) fn until_unix(&self, clock: &Clock) -> Option<u64> {
        Some(clock.unix_micros(self.until)).filter(|until| *until != u64::MAX)
    }

    pub(crate) fn tag_prints<'a>(&self, tags: impl Iterator<Item = &'a [u8]>) -> Vec<u64> {
        tags.map(|tag| tag_print(self.group, tag)).collect()
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Written {
    pub began: Moment,
    /// The write is not done until the tier has its value.
    pub is_kept: bool,
}

/// A group's name in stored data: the low half of its XXH3.
pub type GroupPrint = u32;

/// The tag that a flush purges. No header can carry it, and every entry counts as having it.
pub const EVERY_KEY: &[u8] = b"\r";

/// A group's tag in stored data.
pub fn tag_print(group: GroupPrint, tag: &[u8]) -> u64 {
    if tag == EVERY_KEY { u64::MAX << 32 | u64::from(group) } else { xxh3_64_with_seed(tag, group.into()) }
}

/// The group, if this is its [`EVERY_KEY`].
pub(super) fn group_in(tag_print: u64) -> Option<GroupPrint> {
    (tag_print >> 32 == u64::from(u32::MAX)).then_some(tag_print as GroupPrint)
}

/// An entry as both tiers store it: `expiry (8), head, value`, where a streamed value is left out.
#[derive(Clone)]
pub struct Body {
    /// In Unix microseconds, and all ones for never.
    expires: u64,
    record: Record,
}

impl Body {
    pub fn of(entry: &Entry, clock: &Clock) -> Self {
        Self { expires: clock.unix_micros(entry.expires), record: entry.record.clone() }
    }

    pub(crate) fn shifted(self, step: i64) -> Self {
        Self { expires: shifted(self.expires, step), ..self }
    }

    pub fn length(&self) -> usize {
        8 + self.record.head().len() + self.record.value().len()
    }

    pub fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend_from_slice(&self.expires.to_le_bytes());
        bytes.extend_from_slice(self.record.head());
        bytes.extend_from_slice(self.record.value());
    }

    /// Reads what follows `start`, and keeps the buffer for the value.
    pub fn read(
        mut bytes: Vec<u8>,
        start: usize,
        memory: Option<Reservation>,
        streamed: Option<Arc<dyn StreamedValue>>,
    ) -> Option<Self> {
        let (expires, rest) = bytes.get(start..)?.split_first_chunk()?;
        let expires = u64::from_le_bytes(*expires);
        let (head, value) = RecordHead::split(rest)?;
        let record = match streamed {
            Some(streamed) => Record::with_streamed_value(head, streamed),
            None if Record::fits_inline(value.len()) => Record::inline(head, value),
            None => {
                let value_start = bytes.len() - value.len();
                bytes.drain(..value_start);
                Record::reserved_or_inline(head, bytes, memory)
            }
        };
        Some(Self { expires, record })
    }

    /// `None` if it has expired.
    pub(crate) fn into_entry(self, version: u64, clock: &Clock) -> Option<Entry> {
        let entry = Entry { record: self.record, version, expires: clock.moment_at(self.expires) };
        Some(entry).filter(|entry| clock.now() < entry.expires)
    }
}
