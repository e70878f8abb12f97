//! What must hold of each parser for any bytes at all. The seeded tests and the targets in `fuzz/` both call these.
//!
//! Each says whether the parser accepted anything, so that a test can tell that its inputs reach past the first check.

pub mod disk;
pub mod glob;
pub mod memcached;
pub mod peer;
pub mod record;
pub mod units;
