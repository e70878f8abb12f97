//! The object tier: one bucket for the whole ring, which never has a value that a returned write has replaced.
//!
//! Entries are named by their keys' hashes and never by member, so a ring of any size can read them. `upload` sends
//! their bytes, `commit` lists them in a log that all members share, and `collect` keeps that log short. Those modules
//! are functions over one `Context`. The store sees them as a [`Bucket`], and the node as a [`BucketControl`].

mod alone;
#[cfg(feature = "object-store")]
mod attempts;
mod catalog;
mod catch_up;
mod collect;
mod commit;
mod confirm;
mod context;
mod control;
mod failures;
#[cfg(feature = "object-store")]
mod lazy_objects;
mod listing;
mod lookup;
mod name;
mod objects;
mod pack;
mod part;
mod probe;
mod queue;
mod ranges;
mod read;
mod room;
mod sealed;
mod state;
#[cfg(test)]
mod tests;
mod tier;
mod upload;
mod write;

pub(crate) use alone::AloneValue;
pub use context::BucketParts;
pub use control::BucketControl;
#[cfg(feature = "object-store")]
pub use lazy_objects::LazyObjects;
pub use objects::{CreateError, Objects, Parts, Unfit};
pub use room::UploadRoom;
pub use state::Standing;
pub use tier::Bucket;
