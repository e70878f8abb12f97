//! One request: what was asked, what the caller was told, and when.

use std::time::Duration;

/// Events in the same millisecond are told apart by their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct When {
    pub order: u64,
    pub time: Duration,
}

impl When {
    pub const NEVER: Self = Self { order: u64::MAX, time: Duration::from_secs(1 << 40) };
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub asked: Asked,
    pub told: Told,
    pub began: When,
    /// [`When::NEVER`] if its node died first.
    pub ended: When,
}

/// Every written value is a number that no other write has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asked {
    Get,
    Put(u64),
    /// Only if the key has the value `expected`, or none.
    Swap {
        expected: Option<u64>,
        value: u64,
    },
    Delete,
    /// The origin's row became this value, and then the key was deleted.
    Invalidate(u64),
    /// The same, by its tag.
    Purge(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Told {
    Value {
        value: u64,
        version: u64,
        loaded: bool,
    },
    Absent,
    Done,
    ConditionFailed,
    /// A write that was not made, or a read that failed.
    Refused(String),
    Unknown,
    /// An invalidation that its node is to deliver later.
    Queued,
}

/// Whether the key has an origin. The others are only ever written.
pub fn is_loaded(key: &str) -> bool {
    key.starts_with("loaded")
}

impl Asked {
    pub fn written(self) -> Option<u64> {
        match self {
            Self::Put(value) | Self::Swap { value, .. } => Some(value),
            _ => None,
        }
    }
}
