//! A value that is read while it arrives.
//!
//! It is kept whole, in memory or in a file, for as long as it may be stored, so no reader holds anything up. Past
//! that, only a window on it is kept: the origin is read as fast as the readers go, and one that keeps the others
//! waiting is dropped.

mod buffer;
mod filler;
#[cfg(test)]
mod tests;

pub use buffer::{Cut, Reader, StreamBuffer};
pub use filler::{Filler, SMALLEST_WINDOW};
