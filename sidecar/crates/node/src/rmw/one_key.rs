//! For the tests of each kind of read-modify-write.

use std::time::Duration;

use peerfill_store::failure::Failure;
use peerfill_store::{Record, RecordHead};

use super::Rmw;
use super::decision::{Decision, Lifetime, RmwInput};
use super::reply::RmwReply;
use crate::found::Found;

/// One key at an owner whose clock the test moves.
#[derive(Default)]
pub(super) struct OneKey {
    pub(super) now: Duration,
    pub(super) version: u64,
    pub(super) entry: Option<(Record, Option<Duration>)>,
}

impl OneKey {
    pub(super) fn run(&mut self, rmw: Rmw) -> Result<RmwReply, Failure> {
        self.entry.take_if(|(_, end)| end.is_some_and(|end| end <= self.now));
        let found = |(record, end): (Record, Option<Duration>)| Found {
            record,
            version: self.version,
            ttl: end.map(|end| end - self.now),
            loaded: false,
        };
        let held = self.entry.clone().map(found);
        let given = Record::inline(RecordHead::new(b"k"), &[]);
        self.version += 1;
        let version = self.version;
        let budget = peerfill_store::test_budget(1 << 20);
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
