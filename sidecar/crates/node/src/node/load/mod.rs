//! Single flight. A load is a task of the node's own, so no caller's leaving ends it, and all share its outcome.
//!
//! A caller boards a [`flight`], which [`fetch`]es, and [`land`]s what it got in the store. Meanwhile the caller
//! [`ride`]s. A value that takes long reaches it through one of the node's [`streams`], as an [`arriving`] one.

mod arriving;
mod fetch;
mod flight;
mod land;
mod pool;
mod refresh;
mod ride;
mod streams;

pub use arriving::{Arriving, Handle};
pub use flight::{Flight, Flights, Seat};
pub use refresh::Refreshes;
pub use ride::{Ride, Rider};
pub use streams::{Source, Streams};
