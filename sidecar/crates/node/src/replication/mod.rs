//! Entries that pass between members.
//!
//! An owner's [`replicator`] tells a key's other holders of each change, and their [`replica`] side acts on that. Every
//! entry that comes from a peer, for a replica or in a handoff, goes through the [`receiver`].

mod notices;
mod receiver;
mod replica;
mod replicator;

pub(crate) use receiver::{Arrival, LastStreamedValue, Receiver, Unfinished};
pub(crate) use replica::{Changed, Replica};
pub(crate) use replicator::{MadeWrite, Replicator};
