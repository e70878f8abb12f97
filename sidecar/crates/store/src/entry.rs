//! An entry, and what the tiers say of entries.

use serde::{Deserialize, Serialize};

use crate::clock::Moment;
use crate::key::GroupId;
use crate::record::Record;

#[derive(Clone, Debug)]
pub struct Entry {
    pub record: Record,
    pub version: u64,
    pub expires: Moment,
}

/// 0 for an entry that nobody has read, and up to 4 for one that is read often.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heat(pub u8);

impl Heat {
    pub const HOTTEST: Self = Self(4);

    pub fn is_cold(self) -> bool {
        self.0 == 0
    }
}

/// A place in a slot's walk that stays meaningful while entries come and go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub version: u64,
    pub hash: u64,
}

pub struct Listed {
    pub group: GroupId,
    pub entry: Entry,
    pub heat: Heat,
    pub cursor: Cursor,
}

/// `bytes` counts keys and values, and none of the bookkeeping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub keys: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.keys = self.keys.saturating_add(other.keys);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}
