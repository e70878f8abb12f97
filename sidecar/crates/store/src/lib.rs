//! The tiers of one peerfill node: memory, disk and object store, behind one [`Store`].
//!
//! **It owns** records and entries, the stored formats, and the count of memory ([`Ledger`], [`Budget`]) that
//! connections and values in transit share with the entries.
//!
//! **It may not know** who owns a key, nor anything of peers, origins or fronts. The node checks ownership, and orders
//! each key's changes with a shard lock.
//!
//! **It keeps these invariants:**
//!
//! - Nothing waits under a shard lock. A lower tier takes a change at once and confirms it afterwards. It is read
//!   beforehand, and the read is checked under the lock.
//! - Once a write is confirmed, no restart brings back what the key had before it.
//! - A put that fails leaves the key's old value as its value.
//! - An unverified entry on the disk is never served.
//! - Damaged stored data is a miss, and never a wrong value.
//! - Entries and buffers are counted in the ledger until their last reader lets go.

mod blocks;
pub mod bucket;
mod budget;
pub mod clock;
pub mod disk;
mod entry;
pub mod failure;
mod head;
mod incoming;
pub mod key;
mod ledger;
mod lower;
mod memory;
mod meta;
pub mod metrics;
mod record;
pub mod slots;
mod store;
mod stream_buffer;
mod streamed;
mod testing;
mod tier;
mod value_buffer;

pub use budget::{Budget, Purpose};
pub use entry::{Cursor, Entry, Heat, Listed, Usage};
pub use head::{Field, RecordHead, check_tag, join_tags};
pub use incoming::{IncomingValue, Room};
pub use ledger::{ALLOCATOR_PAGE_BYTES, Ledger, Reservation, ResidentProbe};
pub use lower::{EVERY_KEY, GroupPrint, PutReason, tag_print};
pub use memory::MemoryTier;
pub use meta::{CacheMeta, GroupTime, Kind, Millis, Proxied, is_absence};
pub use record::{Record, StreamedValue};
pub use store::{
    BucketRead, Capacity, Contents, Held, KnownGroups, LowerReads, PendingRead, Policy, Purges, Reads, Store,
    Unconfirmed, Upkeep, Writes,
};
pub use stream_buffer::{Cut, Filler, Reader, SMALLEST_WINDOW, StreamBuffer};
pub use streamed::{PIECE_BYTES, StreamSink, copy_to};
pub use testing::test_budget;
pub use tier::{Admission, Full, Observer, TagSearch, Tier};
pub use value_buffer::{Charge, Length, ValueBuffer};
