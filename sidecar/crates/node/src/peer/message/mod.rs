//! What nodes say to each other.
//!
//! The encoding is postcard, which goes by position. Members of neighbouring releases share a ring, so change no
//! field and no variant here: add a variant at the end, and expect [`Response::Unsupported`] from an older node.
//! `tests/released/peer.rs` holds the bytes.
//!
//! A reader ignores what follows the last field of an [`Envelope`] or an [`Answer`]. So a field may be added at the
//! end of those two, if it is read as its default where the message ends before it.

mod envelope;
mod request;
mod response;
mod transfer;

pub(crate) use envelope::TELLS_HOLDERS_AGAIN;
pub use envelope::{Answer, CarriesRecords, ClaimExtras, Envelope, REVISION, Stores};
pub(crate) use request::Lane;
pub use request::{KeyName, LockExpiryBounds, Request, TagName};
pub use response::Response;
pub(crate) use transfer::{BATCH_BYTES, BATCH_ENTRIES, BATCH_NAMES, LONGEST_SENT_WHOLE};
pub use transfer::{Batch, MovedEntry, Page, Pass, Progress};
