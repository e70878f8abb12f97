//! A memcached item's flags, marks and CAS, and how a record keeps them.

use std::time::Duration;

use peerfill_store::failure::Failure;
use peerfill_store::{Field, Record, RecordHead};
use serde::{Deserialize, Serialize};

use crate::found::Found;

/// All that is told of an item, but its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ItemInfo {
    pub cas: u64,
    pub flags: u32,
    pub marks: Marks,
    pub length: u64,
    pub ttl: Option<Duration>,
    /// What a count came to.
    pub number: u64,
}

/// How the meta commands choose one caller to compute a value again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    pub is_stale: bool,
    /// Some caller has won it.
    pub is_claimed: bool,
    /// This one has. It is in the reply alone, and never stored.
    pub is_won: bool,
}

impl Marks {
    pub fn of(record: &Record) -> Self {
        // They follow the four bytes of the caller's flags.
        let bits = record.field(Field::Flags).and_then(|field| field.get(4)).copied().unwrap_or(0);
        Self { is_stale: bits & 1 != 0, is_claimed: bits & 2 != 0, is_won: bits & 4 != 0 }
    }
}

impl ItemInfo {
    pub fn of(found: &Found) -> Self {
        let record = &found.record;
        let flags = record.field(Field::Flags).and_then(<[u8]>::first_chunk).unwrap_or(&[0; 4]);
        Self {
            cas: record
                .field(Field::Cas)
                .and_then(<[u8]>::first_chunk)
                .map_or(found.version, |it| u64::from_le_bytes(*it)),
            flags: u32::from_le_bytes(*flags),
            marks: Marks::of(record),
            length: record.length(),
            ttl: found.fresh_for(),
            number: 0,
        }
    }
}

pub fn head_with_flags(key: &[u8], flags: u32) -> Result<RecordHead, Failure> {
    let mut head = RecordHead::new(key);
    add_flags(&mut head, flags, Marks::default()).map(|()| head)
}

pub(super) fn add_flags(head: &mut RecordHead, flags: u32, marks: Marks) -> Result<(), Failure> {
    let [a, b, c, d] = flags.to_le_bytes();
    match u8::from(marks.is_stale) | u8::from(marks.is_claimed) << 1 | u8::from(marks.is_won) << 2 {
        0 if flags == 0 => Ok(()),
        0 => head.add(Field::Flags, &[a, b, c, d]),
        marks => head.add(Field::Flags, &[a, b, c, d, marks]),
    }
}
