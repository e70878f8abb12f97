//! Reads for an owner that cannot serve them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::Purpose;
use peerfill_store::clock::Moment;
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};

use super::Node;
use super::load::{Flight, Ride, Rider, Seat};
use super::seek::{Seeking, Sought};
use crate::caching::{Miss, Verdict};
use crate::command::{Outcome, Read, Reply};
use crate::ring::{Health, QUORUM_LEASE};

/// How long a stand-in keeps what it loaded. No write reaches it there.
const KEEP: Duration = Duration::from_secs(1);
/// A kept value's task, flight and place in the table.
const KEPT_OVERHEAD_BYTES: usize = 2048;
const LOOKS_FOR_A_COPY: usize = 8;

#[derive(Default)]
pub struct StandIns(Mutex<BTreeMap<Key<'static>, StandInLoad>>);

struct StandInLoad {
    flight: Arc<Flight>,
    began: Moment,
    kept_until: Moment,
}

impl StandIns {
    pub fn forget(&self, group: GroupId) {
        self.0.lock().retain(|key, _| key.group != group);
    }
}

impl Node {
    pub(super) async fn stand_in(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Outcome {
        self.metrics.fallback_reads.inc();
        match self.find_copy(key, read).await {
            Some(outcome) => outcome.and_then(|reply| self.streamed(reply)),
            None => self.load_unstored(key, read).await,
        }
    }

    async fn find_copy(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Option<Outcome> {
        for _ in 0..LOOKS_FOR_A_COPY {
            if let Some(found) = self.judge_held(key, read).await.given() {
                return Some(Ok(Reply::Value(found)));
            }
            let sought = self.seek(&self.view(), key, Seeking::ToRead { await_load: read.load }).await;
            // The copy may arrive with its slot while its former holder is being asked.
            match (sought, self.judge_held(key, read).await.given()) {
                (_, Some(found)) => return Some(Ok(Reply::Value(found))),
                (Sought::Answered(outcome), _) if self.has_lease() => {
                    return self.take_sought(key, read, outcome).await;
                }
                (Sought::Outdated, _) => {}
                _ => break,
            }
        }
        None
    }

    /// A load that the callers here share, and that no store keeps.
    pub(super) async fn load_unstored(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Outcome {
        if !read.load || self.groups().get(key.group).origin.is_none() {
            return Ok(Reply::Absent);
        }
        let mut rider = Rider::new(read);
        loop {
            let miss = if let Verdict::Miss(miss) = self.judge_held(key, read).await { miss } else { Miss::default() };
            let seat = self.board_stand_in_load(key, &rider.read, rider.inform(miss)).ok_or_else(Failure::panicked)?;
            if let Ride::Over(outcome) = self.ride(seat, &mut rider).await {
                return self.or_stale(key, read, outcome).await.and_then(|reply| self.streamed(reply));
            }
        }
    }

    fn board_stand_in_load(self: &Arc<Self>, key: &Key<'static>, read: &Read, miss: Miss) -> Option<Seat> {
        let view = self.view();
        let owner_is_down =
            view.ring.owner(self.slot_of(key)).and_then(|owner| view.health(owner)) == Some(Health::Down);
        let (mut loads, now) = (self.stand_ins.0.lock(), self.clock.now());
        // An owner that is merely out of reach may be taking writes, so an old load falls under the partition bound.
        let is_usable =
            |load: &&StandInLoad| now < load.kept_until && (owner_is_down || now < load.began + QUORUM_LEASE);
        // A client keeps none, though the task that forgets one may have yet to run.
        let is_shared = |load: &&StandInLoad| view.in_ring || !load.flight.has_come_whole();
        if let Some(seat) = loads
            .get(key)
            .filter(is_usable)
            .filter(is_shared)
            .and_then(|load| self.board(&load.flight, key, read, &miss))
        {
            return Some(seat);
        }
        let flight = self.new_flight(key, read, miss);
        let seat = flight.seat(true);
        self.take_off(key, &flight);
        if !read.alone {
            loads.insert(key.clone(), StandInLoad { flight: flight.clone(), began: now, kept_until: Moment::NEVER });
            self.spawn(|node| node.keep_stand_in_load(key.clone(), flight));
        }
        seat
    }

    async fn keep_stand_in_load(self: Arc<Self>, key: Key<'static>, flight: Arc<Flight>) {
        // A client stands in only when it reaches no member, so it could not hear that the owner is back.
        let kept = flight.landed().await.filter(|_| self.view.load().in_ring).and_then(|(found, _)| {
            let room = self.budget.try_reserve(found.record.footprint() + KEPT_OVERHEAD_BYTES, Purpose::Connection)?;
            Some((found.fresh_for().unwrap_or(KEEP).min(KEEP), room))
        });
        let keep = kept.as_ref().map_or(Duration::ZERO, |(keep, _)| *keep);
        if let Some(load) = self.stand_ins.0.lock().get_mut(&key).filter(|load| load.flight.version == flight.version) {
            load.kept_until = self.clock.now() + keep;
        }
        tokio::time::sleep(keep).await;
        let mut loads = self.stand_ins.0.lock();
        if loads.get(&key).is_some_and(|load| load.flight.version == flight.version) {
            loads.remove(&key);
        }
    }

    /// The owner is back and may take writes, so nobody joins what was loaded in its place.
    pub(super) fn stop_standing_in_for(&self, owner: &str) {
        let view = self.view.load();
        self.stand_ins.0.lock().retain(|_, load| view.ring.owner(load.flight.slot) != Some(owner));
    }
}
