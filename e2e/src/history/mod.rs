//! What callers asked and were told, and the promises as rules over that. The simulation and real processes share it.

mod linearizable;
mod rules;

use std::collections::BTreeMap;
use std::time::Duration;

pub use rules::{Expected, Keeps};

#[derive(Default)]
pub struct History {
    pub by_key: BTreeMap<String, Vec<Operation>>,
    /// When links were cut or congested.
    pub partitions: Vec<std::ops::Range<Duration>>,
    events: u64,
}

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

impl History {
    pub fn stamp(&mut self, time: Duration) -> When {
        self.events += 1;
        When { order: self.events, time }
    }

    /// The value and version that the key's last read gave.
    pub fn last_read(&self, key: &str) -> Option<(u64, u64)> {
        let is_a_read = |operation: &&Operation| matches!(operation.told, Told::Value { .. } | Told::Absent);
        let read = self.by_key.get(key)?.iter().rfind(is_a_read)?;
        if let Told::Value { value, version, .. } = read.told { Some((value, version)) } else { None }
    }

    /// Gives the operation's place among its key's.
    pub fn begin(&mut self, key: &str, asked: Asked, time: Duration) -> usize {
        let began = self.stamp(time);
        let operations = self.by_key.entry(key.to_owned()).or_default();
        operations.push(Operation { asked, told: Told::Unknown, began, ended: When::NEVER });
        operations.len() - 1
    }

    pub fn end(&mut self, key: &str, place: usize, told: Told, time: Duration) {
        let ended = self.stamp(time);
        let operation = &mut self.by_key.get_mut(key).expect("the operation has begun")[place];
        operation.told = told;
        operation.ended = ended;
    }
}
