//! Admission control: which connections a node keeps, within its memory and its limit on open files.
//!
//! A connection that has sent nothing yet has no buffers, and costs little. At its first bytes it must be admitted. While
//! it waits for its caller it is listed in the `table`, and when a new one needs room, the `controller` closes the idlest.
//! Each connection holds a [`Permit`], which it tells what it is waiting for.

mod controller;
mod permit;
mod table;

pub(crate) use controller::{Admission, ConnectionLimits};
pub(super) use controller::{CONNECTION_BYTES, most_connections};
pub(super) use permit::{Permit, Wait};
pub(super) use table::PortKind;
