//! What must hold of each parser for any bytes at all. The seeded tests and the targets in `fuzz/` both call these.
//!
//! Each says whether the parser accepted anything, so that a test can tell that its inputs reach past the first check.

pub(crate) mod disk;
pub(crate) mod glob;
pub(crate) mod memcached;
pub(crate) mod peer;
pub(crate) mod record;
pub(crate) mod units;
