//! What the store asks of the memory tier. Tests wrap it to plant faults.

use crate::clock::Moment;
use crate::entry::{Cursor, Entry, Heat, Listed, Usage};
use crate::key::{GroupId, Key};
use crate::slots::{Slot, SlotSet};

/// The tier that needs no wait, which can be walked by slot. It knows nothing of ownership: the node orders the calls.
pub trait Tier: Send + Sync {
    /// Counts as a use of the entry.
    fn get(&self, key: &Key<'_>, now: Moment) -> Option<Entry>;

    /// Leaves the entry's heat as it is.
    fn peek(&self, key: &Key<'_>, now: Moment) -> Option<Entry>;

    /// The keys with these hashes are about to be used. It changes nothing but how fast that is.
    fn prefetch(&self, _hashes: &[u64]) {}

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

#[derive(Debug, PartialEq, Eq)]
pub struct Full;
