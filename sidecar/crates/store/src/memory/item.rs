//! An entry with what eviction knows of it: an [`Item`] on its way in or out of a shard, and a [`Row`] while there.

use super::slabs::{Place, Slabs};
use crate::clock::Moment;
use crate::entry::{Cursor, Entry, Heat};
use crate::key::{GroupId, Key};
use crate::record::Record;

/// A row, and its shares of its slot's table, the expiry index and the ghost table.
const BOOKKEEPING_BYTES: usize = size_of::<Row>() + 16;
const BYTES_A_TAG: usize = 16;

pub(super) fn footprint(record_bytes: usize, tags: usize) -> usize {
    record_bytes + BOOKKEEPING_BYTES + BYTES_A_TAG * tags
}

fn footprint_of(record: &Record) -> usize {
    footprint(Slabs::footprint(record), record.tags().count())
}

pub(super) struct Item {
    pub entry: Entry,
    pub hash: u64,
    /// When it joined its queue, in a count that all shards share.
    pub stamp: u32,
    pub group: GroupId,
    pub queue: u8,
    /// 0 until it is read, and then one more than the passes of the eviction hand that it would survive.
    pub heat: Heat,
    footprint: usize,
}

impl Item {
    pub(super) fn new(key: &Key<'_>, entry: Entry, heat: Heat) -> Self {
        Self {
            footprint: footprint_of(&entry.record),
            entry,
            hash: key.hash,
            stamp: 0,
            group: key.group,
            queue: 0,
            heat,
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.footprint
    }

    pub(super) fn key(&self) -> Key<'_> {
        Key { hash: self.hash, group: self.group, bytes: self.entry.record.key().into() }
    }

    pub(super) fn into_row(self, store: impl FnOnce(Record) -> Place) -> Row {
        let Self { entry: Entry { record, version, expires }, hash, stamp, group, queue, heat, .. } = self;
        Row { version, expires, hash, links: Links::NONE, stamp, group, queue, heat, place: store(record) }
    }
}

/// A row's queue once its item has gone.
pub(super) const VACANT: u8 = 3;
pub(super) const NIL: u32 = u32::MAX;

/// A row's neighbours in its queue.
#[derive(Clone, Copy)]
pub(super) struct Links {
    pub(super) older: u32,
    pub(super) newer: u32,
}

impl Links {
    pub(super) const NONE: Self = Self { older: NIL, newer: NIL };
}

/// Packed, since padding would add three bytes to every entry.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub(super) struct Row {
    pub version: u64,
    pub expires: Moment,
    pub hash: u64,
    pub links: Links,
    pub stamp: u32,
    pub group: GroupId,
    pub queue: u8,
    pub heat: Heat,
    pub place: Place,
}

const _: () = assert!(size_of::<Row>() == 45);

impl Row {
    pub(super) fn is_occupied(&self) -> bool {
        self.queue != VACANT
    }

    pub(super) fn cursor(&self) -> Cursor {
        Cursor { version: self.version, hash: self.hash }
    }

    pub(super) fn into_item(self, record: Record) -> Item {
        let Self { version, expires, hash, stamp, group, queue, heat, .. } = self;
        Item {
            footprint: footprint_of(&record),
            entry: Entry { record, version, expires },
            hash,
            stamp,
            group,
            queue,
            heat,
        }
    }
}
