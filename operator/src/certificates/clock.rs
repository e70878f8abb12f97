//! The time as certificates count it.

use std::time::{Duration, SystemTime};

/// A timer does not count the time for which its machine slept, so none runs longer than this.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub(crate) fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}
