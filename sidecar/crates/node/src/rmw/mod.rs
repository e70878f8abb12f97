//! Writes that depend on what their key has. Each is a pure function, which the owner calls under the key's gate.
//!
//! These types cross the wire between neighbouring releases: add variants at the end, and change none.

mod counter;
pub mod item;
mod limit;
mod lock;

use std::time::Duration;

pub use limit::{Allowance, Limit};
pub use lock::{LONGEST_LOCK, LockAction, LockReply, LockRmw, Secret};
use peerfill_store::key::GroupId;
use peerfill_store::{Budget, Record, RecordHead};
use serde::{Deserialize, Serialize};

use crate::command::{Found, Outcome, Reply};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Rmw {
    Count {
        delta: i64,
        /// For a counter that this makes. `None` is the group's, and zero is for ever.
        ttl: Option<Duration>,
    },
    Lock(LockRmw),
    Limit(Limit),
    Item(item::ItemRmw),
}

pub struct RmwInput<'a> {
    /// The key's value, if it has a fresh one. It may be far.
    pub held: Option<&'a Found>,
    /// What came with the command.
    pub given: &'a Record,
    /// What the key's version is after a `Put`.
    pub version: u64,
    /// The longest value that an edit may build.
    pub most_bytes: usize,
    pub budget: &'a Budget,
}

pub enum Decision {
    Leave(Outcome),
    Put { record: Record, lifetime: Lifetime, reply: Reply },
    Delete(Reply),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// `None` is the group's, and zero is for ever.
    Given(Option<Duration>),
    /// It ends when the held value would have stopped being fresh.
    Kept,
}

impl Rmw {
    pub fn decide(&self, input: &RmwInput<'_>) -> Decision {
        match self {
            Self::Count { delta, ttl } => {
                counter::add(input, *delta, *ttl).unwrap_or_else(|it| Decision::Leave(Err(it)))
            }
            Self::Lock(rmw) => rmw.decide(input),
            Self::Limit(limit) => limit.decide(input),
            Self::Item(rmw) => rmw.decide(input).unwrap_or_else(|it| Decision::Leave(Err(it))),
        }
    }

    /// The pinned group that keeps its state. `None` for an edit of a caller's own key.
    pub fn non_evictable_group(&self) -> Option<GroupId> {
        match self {
            Self::Lock(_) => Some(GroupId::LOCKS),
            Self::Limit(_) => Some(GroupId::LIMITS),
            _ => None,
        }
    }
}

impl RmwInput<'_> {
    /// Keeps a lock's or a limit's state. Its times count back from the entry's end, as no two nodes share a clock.
    fn keep(&self, state: &[u8], lifetime: Duration, reply: Reply) -> Decision {
        let record = Record::inline(RecordHead::new(self.given.key()), state);
        Decision::Put { record, lifetime: Lifetime::Given(Some(lifetime)), reply }
    }

    /// The state that [`RmwInput::keep`] kept, and the time until its end.
    fn kept(&self) -> Option<(&[u8], Duration)> {
        self.held.and_then(|held| Some((held.record.value(), held.ttl?)))
    }
}

/// One key at an owner whose clock the test moves.
#[cfg(test)]
#[derive(Default)]
struct Bench {
    now: Duration,
    version: u64,
    entry: Option<(Record, Option<Duration>)>,
}

#[cfg(test)]
impl Bench {
    fn run(&mut self, rmw: Rmw) -> Outcome {
        self.entry.take_if(|(_, end)| end.is_some_and(|end| end <= self.now));
        let found = |(record, end): (Record, Option<Duration>)| Found {
            record,
            version: self.version,
            ttl: end.map(|end| end - self.now),
            loaded: false,
        };
        let (held, given) = (self.entry.clone().map(found), Record::inline(RecordHead::new(b"k"), &[]));
        self.version += 1;
        let (version, budget) = (self.version, peerfill_store::test_budget(1 << 20));
        match rmw.decide(&RmwInput {
            held: held.as_ref(),
            given: &given,
            version,
            most_bytes: 1 << 16,
            budget: &budget,
        }) {
            Decision::Leave(outcome) => outcome,
            Decision::Put { record, lifetime, reply } => {
                let end = match lifetime {
                    Lifetime::Given(ttl) => ttl.filter(|ttl| !ttl.is_zero()).map(|ttl| self.now + ttl),
                    Lifetime::Kept => self.entry.as_ref().unwrap().1,
                };
                self.entry = Some((record, end));
                Ok(reply)
            }
            Decision::Delete(reply) => {
                self.entry = None;
                Ok(reply)
            }
        }
    }
}
