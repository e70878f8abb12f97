//! Keys.

use std::borrow::Cow;

pub const MAX_KEY_BYTES: usize = 1024;

/// A group's place in this process's settings. Peers know a group by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupId(pub u16);

impl GroupId {
    /// The non-evictable groups. They are the node's own, stay in memory alone, and are never evicted.
    pub const LOCKS: Self = Self(0);
    pub const LIMITS: Self = Self(1);

    pub fn is_non_evictable(self) -> bool {
        self <= Self::LIMITS
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key<'a> {
    /// The same on every node and in every release: it picks the slot.
    pub hash: u64,
    pub group: GroupId,
    pub bytes: Cow<'a, [u8]>,
}

impl Key<'_> {
    pub fn to_static(&self) -> Key<'static> {
        Key { hash: self.hash, group: self.group, bytes: Cow::Owned(self.bytes.to_vec()) }
    }
}

/// A process keeps this many ids, counting those of groups that were taken out of its settings.
pub const MAX_GROUP_IDS: usize = 4096;
