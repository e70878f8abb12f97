//! Single flight. A load is a task of the node's own, so no caller's leaving ends it, and all share its outcome.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::Shared;
use tokio::sync::oneshot;

use super::Node;
use super::gate::Gate;
use crate::command::{Found, Outcome, Reply};
use crate::failure::{Failure, FailureKind};
use crate::key::{GroupId, Key};
use crate::origin::{Loaded, Streamed};
use crate::ring::Slot;
use crate::store::{Admission, Entry};

#[derive(Clone)]
pub struct Flight {
    pub slot: Slot,
    /// Taken when the load starts, so that any write during it has a higher one.
    pub version: u64,
    outcome: Shared<oneshot::Receiver<Outcome>>,
}

impl Flight {
    pub async fn outcome(self) -> Outcome {
        self.outcome.await.unwrap_or_else(|_| Err(Failure::panicked()))
    }
}

impl Node {
    pub(super) fn new_flight(&self, key: &Key<'_>) -> (Flight, oneshot::Sender<Outcome>) {
        let (waiters, outcome) = oneshot::channel();
        (Flight { slot: self.slot_of(key), version: self.next_version(), outcome: outcome.shared() }, waiters)
    }

    pub(super) fn start_load(self: &Arc<Self>, gate: &mut Gate, key: &Key<'static>) -> Flight {
        let ((flight, waiters), key) = (self.new_flight(key), key.clone());
        gate.flights.insert(key.clone(), flight.clone());
        let (slot, version) = (flight.slot, flight.version);
        self.spawn(|node| async move {
            let outcome = node.ask_origin(&key, version).await;
            if node.land(slot, &key, version, &outcome) {
                node.offer_to_mirrors(&key);
                node.copy_loaded(&key, version).await;
            }
            let _ = waiters.send(outcome);
        });
        flight
    }

    /// Ends the flight, and says whether its value was stored. A write takes the flight off the table: those who
    /// were already waiting still get its value, but it is not stored and nobody else joins.
    fn land(&self, slot: Slot, key: &Key<'static>, version: u64, outcome: &Outcome) -> bool {
        let (mut gate, now) = (self.gates.lock(slot), self.clock.now());
        if gate.flights.get(key).is_none_or(|flight| flight.version != version) {
            return false;
        }
        gate.flights.remove(key);
        let Ok(Reply::Value(found)) = outcome else { return false };
        let entry = Entry { record: found.record.clone(), version, expires: now.expiry(found.ttl) };
        found.ttl != Some(Duration::ZERO) && self.tier.put(key, entry, Admission::Wanted).is_ok()
    }

    pub(super) async fn ask_origin(&self, key: &Key<'static>, version: u64) -> Outcome {
        let (groups, began) = (self.groups.load_full(), self.clock.now());
        let group = groups.get(key.group);
        let loaded = AssertUnwindSafe(async { self.origin.load(group, &key.bytes).await }).catch_unwind().await;
        let loaded = loaded.unwrap_or_else(|_| Err(Failure::panicked()));
        self.count_load(key.group, loaded.as_ref().map(|loaded| !matches!(loaded, Loaded::Absent)));
        self.metrics.load_seconds.observe(self.clock.now().since(began).as_secs_f64());
        Ok(match loaded? {
            Loaded::Value { record, ttl } => Reply::Value(Found { record, version, ttl, loaded: true }),
            Loaded::Absent => Reply::Absent,
            Loaded::Oversized => Reply::Oversized,
        })
    }

    /// One caller's own load of a value that was [`Reply::Oversized`].
    pub async fn stream(&self, key: &Key<'static>) -> Result<Option<Streamed>, Failure> {
        let streamed = self.origin.stream(self.groups.load_full().get(key.group), &key.bytes).await;
        self.count_load(key.group, streamed.as_ref().map(Option::is_some));
        streamed
    }

    fn count_load(&self, group: GroupId, found: Result<bool, &Failure>) {
        match found.map_err(|failure| failure.kind) {
            // The origin was not asked.
            Err(FailureKind::BadInput | FailureKind::Unavailable) => {}
            found => self.metrics.count_load(group, found),
        }
    }
}
