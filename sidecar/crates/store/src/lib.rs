//! Where entries are kept, and the count of memory that everything else shares with them.

pub mod bucket;
mod budget;
pub mod clock;
pub mod disk;
pub mod failure;
mod incoming;
pub mod key;
mod ledger;
mod lower;
mod memory;
mod meta;
pub mod metrics;
mod record;
pub mod slots;
mod stream_buffer;
mod streamed;
mod tiers;

pub use budget::{Budget, Purpose, ValueBuffer};
pub use incoming::{IncomingValue, Room};
pub use ledger::{Ledger, Reservation, ResidentProbe};
pub use lower::{EVERY_KEY, GroupPrint, Lookup, LowerTier, PutReason, Retention, Written, tag_print};
pub use memory::MemoryTier;
pub use meta::{CacheMeta, Kind, Millis, Proxied};
pub use record::{Field, Record, RecordHead, check_tag, join_tags};
use serde::{Deserialize, Serialize};
pub use stream_buffer::{Cut, Filler, Reader, SMALLEST_WINDOW, StreamBuffer};
pub use streamed::{Blocks, PIECE_BYTES, StreamSink, StreamedValue};
pub use tiers::{LowerReads, PendingRead, Policy, Tiers};

use crate::clock::Moment;
use crate::key::{GroupId, Key};
use crate::slots::{Slot, SlotSet};

/// A budget over an empty memory tier, for tests here and in the crates above.
pub fn test_budget(capacity: usize) -> Budget {
    let ledger = Ledger::exact(capacity);
    Budget::new(ledger.clone(), std::sync::Arc::new(MemoryTier::new(ledger, Default::default(), 64, 0)))
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub record: Record,
    pub version: u64,
    pub expires: Moment,
}

/// The tier that needs no wait, which can be walked by slot. It knows nothing of ownership: the node orders the calls.
pub trait Tier: Send + Sync {
    /// Counts as a use of the entry.
    fn get(&self, key: &Key<'_>, now: Moment) -> Option<Entry>;

    /// Leaves the entry's heat as it is.
    fn peek(&self, key: &Key<'_>, now: Moment) -> Option<Entry>;

    /// Replaces the key's entry. When it does not fit, the old one stays.
    fn put(&self, key: &Key<'_>, entry: Entry, admission: Admission) -> Result<(), Full>;

    /// Lets the key's entry go at this time, though it has yet to expire.
    fn keep_until(&self, key: &Key<'_>, until: Moment);

    /// Whether an entry with this hash has been read.
    fn is_hot(&self, hash: u64) -> bool;

    fn remove(&self, key: &Key<'_>);

    /// Offers the slot's entries past `after` to `take`, in the order of their cursors, until it returns false.
    fn walk(&self, slot: Slot, after: Cursor, now: Moment, take: &mut dyn FnMut(Listed) -> bool);

    /// What the search finds in one of the tier's parts, which are numbered from 0. `None` past the last.
    fn tagged(&self, search: &TagSearch<'_>, part: usize) -> Option<Vec<Key<'static>>>;

    /// The most that the group may fill, in percent.
    fn set_share(&self, group: GroupId, percent: Option<u8>);

    /// Only the first call counts.
    fn observe(&self, observer: Observer);

    fn clear_slot(&self, slot: Slot);

    fn occupied_slots(&self) -> SlotSet;

    /// What the group has in these slots.
    fn usage(&self, group: GroupId, slots: &SlotSet, now: Moment) -> Usage;

    fn evicts(&self) -> bool;

    /// Whether the group could take this many more bytes without eviction, and others that are on their way too.
    fn has_room_to_spare(&self, group: GroupId, bytes: usize) -> bool;

    /// Evicts until the ledger is within its capacity. Returns false if nothing more could go before that.
    fn shed(&self) -> bool;

    /// Drops what has expired and gives back spare room. Returns whether there is more to do at once.
    fn tidy(&self, now: Moment) -> bool;
}

pub struct TagSearch<'a> {
    pub group: GroupId,
    pub tag: &'a [u8],
    pub is_wanted: &'a (dyn Fn(Slot, &Entry) -> bool + Sync),
    pub most: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Somebody has just written it or asked for it.
    Wanted,
    /// It comes with its slot. One that nobody has read displaces nothing.
    Moved(Heat),
    /// It is never evicted, so its group may fill only one part in this many of the memory.
    NonEvictable { one_part_in: usize },
}

/// Called with a shard's lock held, for each entry that expires or is evicted.
pub type Observer = Box<dyn Fn(&Key<'_>, &Entry) + Send + Sync>;

/// 0 for an entry that nobody has read, and up to 4 for one that is read often.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heat(pub u8);

impl Heat {
    pub const HOTTEST: Self = Self(4);

    pub fn is_cold(self) -> bool {
        self.0 == 0
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Full;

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
