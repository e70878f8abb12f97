//! Reads for an owner that cannot serve them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Node;
use super::load::Flight;
use super::read::Sought;
use crate::command::{Found, Outcome, Reply};
use crate::host::Moment;
use crate::key::Key;
use crate::ring::{Health, LEASE};
use crate::store::Purpose;

/// How long a stand-in keeps what it loaded. No write reaches it there.
const KEEP: Duration = Duration::from_secs(1);
/// A kept value's task, flight and place in the table.
const KEPT_OVERHEAD_BYTES: usize = 2048;
const LOOKS_FOR_A_COPY: usize = 8;

#[derive(Default)]
pub struct StandIns(Mutex<BTreeMap<Key<'static>, StandInLoad>>);

struct StandInLoad {
    flight: Flight,
    began: Moment,
    kept_until: Moment,
}

impl Node {
    pub(super) async fn stand_in(self: &Arc<Self>, key: &Key<'static>, load: bool) -> Outcome {
        self.metrics.stand_in_reads.inc();
        for _ in 0..LOOKS_FOR_A_COPY {
            // No write returns while this node holds an older value, so what it holds is a true copy.
            let held = || {
                Some(self.clock.now())
                    .filter(|now| self.has_lease_at(*now))
                    .and_then(|now| Some(Found::stored(self.tier.peek(key, now)?, now)))
            };
            if let Some(found) = held() {
                return Ok(Reply::Value(found));
            }
            // The copy may arrive with its slot while its former holder is being asked.
            match (self.seek(&self.view(), key, load).await, held()) {
                (_, Some(found)) => return Ok(Reply::Value(found)),
                (Sought::Answered(outcome), _) if self.has_lease() => return outcome,
                (Sought::Outdated, _) => {}
                _ => break,
            }
        }
        let view = self.view();
        if !load || self.groups().get(key.group).origin.is_none() {
            return Ok(Reply::Absent);
        }
        let owner_is_down =
            view.ring.owner(self.slot_of(key)).and_then(|owner| view.health(owner)) == Some(Health::Down);
        self.join_stand_in_load(key, owner_is_down).outcome().await
    }

    fn join_stand_in_load(self: &Arc<Self>, key: &Key<'static>, owner_is_down: bool) -> Flight {
        let (mut loads, now) = (self.stand_ins.0.lock(), self.clock.now());
        // An owner that is merely out of reach may be taking writes, so an old load falls under the partition bound.
        let is_usable = |load: &&StandInLoad| now < load.kept_until && (owner_is_down || now < load.began + LEASE);
        if let Some(load) = loads.get(key).filter(is_usable) {
            return load.flight.clone();
        }
        let ((flight, waiters), key) = (self.new_flight(key), key.clone());
        loads.insert(key.clone(), StandInLoad { flight: flight.clone(), began: now, kept_until: Moment::NEVER });
        let version = flight.version;
        self.spawn(|node| async move {
            let outcome = node.ask_origin(&key, version).await;
            let kept = match &outcome {
                // A client stands in only when it reaches no member, so it could not hear that the owner is back.
                Ok(Reply::Value(found)) if node.view.load().listed => (node.budget)
                    .try_reserve(found.record.footprint() + KEPT_OVERHEAD_BYTES, Purpose::Connection)
                    .map(|room| (found.ttl.unwrap_or(KEEP).min(KEEP), room)),
                _ => None,
            };
            let keep = kept.as_ref().map_or(Duration::ZERO, |(keep, _)| *keep);
            if let Some(load) = node.stand_ins.0.lock().get_mut(&key).filter(|load| load.flight.version == version) {
                load.kept_until = node.clock.now() + keep;
            }
            let _ = waiters.send(outcome);
            tokio::time::sleep(keep).await;
            let mut loads = node.stand_ins.0.lock();
            if loads.get(&key).is_some_and(|load| load.flight.version == version) {
                loads.remove(&key);
            }
        });
        flight
    }

    /// The owner is back and may take writes, so nobody joins what was loaded in its place.
    pub(super) fn stop_standing_in_for(&self, owner: &str) {
        let view = self.view.load();
        self.stand_ins.0.lock().retain(|_, load| view.ring.owner(load.flight.slot) != Some(owner));
    }
}
