//! What a read-modify-write is told of its key, and what it decides to do.

use std::time::Duration;

use peerfill_store::failure::Failure;
use peerfill_store::{Budget, Record, RecordHead};

use super::reply::RmwReply;
use crate::found::Found;

pub(crate) struct RmwInput<'a> {
    /// The key's value, if it has a fresh one. It may be a streamed value.
    pub held: Option<&'a Found>,
    /// What came with the command.
    pub given: &'a Record,
    /// What the key's version is after a `Put`.
    pub version: u64,
    /// The longest value that a read-modify-write may build.
    pub most_bytes: usize,
    pub budget: &'a Budget,
}

pub(crate) enum Decision {
    Leave(Result<RmwReply, Failure>),
    Put { record: Record, lifetime: Lifetime, reply: RmwReply },
    Delete(RmwReply),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lifetime {
    /// `None` is the group's, and zero is for ever.
    Given(Option<Duration>),
    /// It ends when the held value would have stopped being fresh.
    Kept,
}

impl RmwInput<'_> {
    /// Keeps a lock's or a limit's state. Its times count back from the entry's end, as no two nodes share a clock.
    pub(super) fn keep(&self, state: &[u8], lifetime: Duration, reply: RmwReply) -> Decision {
        let record = Record::inline(RecordHead::new(self.given.key()), state);
        Decision::Put { record, lifetime: Lifetime::Given(Some(lifetime)), reply }
    }

    /// The state that [`RmwInput::keep`] kept, and the time until its end.
    pub(super) fn kept(&self) -> Option<(&[u8], Duration)> {
        self.held.and_then(|held| Some((held.record.value(), held.ttl?)))
    }
}
