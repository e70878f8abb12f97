//! What callers asked and were told, and the promises as rules over that. The simulation and real processes share it.

mod counter;
mod linearizable;
mod operation;
mod rules;

use std::collections::BTreeMap;
use std::time::Duration;

pub use counter::{Increment, is_linearizable_counter};
pub use operation::{Asked, Operation, Told, When, is_loaded};
pub use rules::{Expected, Keeps};

#[derive(Default)]
pub struct History {
    pub by_key: BTreeMap<String, Vec<Operation>>,
    /// When links were cut or congested.
    pub partitions: Vec<std::ops::Range<Duration>>,
    /// From the loss of a member until the ring has settled. A read may then miss a value that is not lost.
    pub outages: Vec<std::ops::Range<Duration>>,
    events: u64,
}

impl History {
    pub fn stamp(&mut self, time: Duration) -> When {
        self.events += 1;
        When { order: self.events, time }
    }

    /// The value and version that the key's last read returned.
    pub fn last_read(&self, key: &str) -> Option<(u64, u64)> {
        let is_a_read = |operation: &&Operation| matches!(operation.told, Told::Value { .. } | Told::Absent);
        let read = self.by_key.get(key)?.iter().rfind(is_a_read)?;
        if let Told::Value { value, version, .. } = read.told { Some((value, version)) } else { None }
    }

    /// Returns the operation's place among its key's.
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

    /// `loads_of` returns how often the origin was asked for a key.
    pub fn check(&self, expected: Expected, loads_of: impl Fn(&str) -> u64) -> Result<(), String> {
        self.by_key.iter().try_for_each(|(key, operations)| {
            rules::check_key(key, operations, &self.partitions, &self.outages, expected, || loads_of(key))
                .map_err(|violation| format!("{key}: {violation}"))
        })
    }
}
