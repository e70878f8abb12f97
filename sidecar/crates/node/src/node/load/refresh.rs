//! Stale-while-revalidate. Only a key's owner refreshes it, so there is one refresh in the cluster.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::key::Key;
use peerfill_store::{Field, Purpose, Reservation};

use super::pool::Pool;
use crate::caching::{Headers, Verdict};
use crate::command::{Found, Read};
use crate::groups::Groups;
use crate::node::Node;

/// A value whose refresh failed is not refreshed again sooner.
const BACK_OFF: Duration = Duration::from_secs(1);
const JOB_BYTES: usize = 4 << 10;

/// A key, and which of its variants.
type Name = (Key<'static>, Vec<u8>);

#[derive(Default)]
pub struct Refreshes(Mutex<State>);

#[derive(Default)]
struct State {
    pool: Pool<Job>,
    /// Those that are waiting, running or backing off.
    known: BTreeSet<Name>,
}

struct Job {
    name: Name,
    read: Read,
    _memory: Reservation,
}

impl Refreshes {
    pub fn resize(&self, size: usize, groups: &Groups) {
        let loading = groups.declared().map(|(_, upstream)| &upstream.group).filter(|group| group.origin.is_some());
        self.0.lock().pool.resize(size, loading.map(|group| group.refresh_weight()).sum());
    }
}

impl Node {
    pub(in crate::node) fn refresh_soon(self: &Arc<Self>, key: &Key<'static>, read: &Read, stale: &Found) {
        let name = (key.clone(), stale.record.field(Field::Selector).unwrap_or_default().to_vec());
        let (groups, mut state) = (self.groups(), self.refreshes.0.lock());
        if state.known.contains(&name) {
            return;
        }
        let (group, read) = (groups.get(key.group), Read { proxied: read.proxied.clone(), ..Read::plain(true) });
        let bytes = JOB_BYTES + read.proxied.as_ref().map_or(0, Headers::bytes);
        let job = self.budget.try_reserve(bytes, Purpose::Connection).map(|_memory| Job {
            name: name.clone(),
            read,
            _memory,
        });
        if job.is_some_and(|job| state.pool.add(key.group, group.refresh_weight(), group.refresh_queue(), job)) {
            state.known.insert(name);
        } else {
            self.metrics.skipped_refreshes.inc();
        }
        self.start_refreshes(&mut state);
    }

    fn start_refreshes(self: &Arc<Self>, state: &mut State) {
        while let Some(job) = state.pool.start() {
            self.spawn(|node| node.run_job(job));
        }
    }

    async fn run_job(self: Arc<Self>, job: Job) {
        let (key, _) = &job.name;
        let has_failed = self.refresh(key, &job.read).await == Some(false);
        {
            let mut state = self.refreshes.0.lock();
            state.pool.finish(key.group);
            self.start_refreshes(&mut state);
        }
        if has_failed {
            tokio::time::sleep(BACK_OFF).await;
        }
        self.refreshes.0.lock().known.remove(&job.name);
    }

    /// Whether a new value was stored, or `None` if none is needed any more.
    async fn refresh(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Option<bool> {
        let slot = self.slot_of(key);
        let on_disk = self.held(key).await;
        let flight = {
            let (mut gate, now) = (self.gates.lock(slot), self.clock.now());
            let on_disk = on_disk.filter(|entry| Some(entry.version) == self.tiers.version(key, now));
            let entry =
                self.tiers.memory.peek(key, now).or(on_disk).filter(|_| self.view.load().claimed.contains(slot));
            let Verdict::Stale(stale) = self.judge(key, entry, read, now) else { return None };
            let miss = Verdict::refresh_of(stale);
            if gate.flights.of(key).iter().any(|flight| self.board(flight, key, read, &miss).is_some()) {
                return None;
            }
            let flight = self.new_flight(key, read, miss);
            gate.flights.add(key, &flight);
            flight
        };
        self.metrics.refreshes.inc();
        self.take_off(key, &flight);
        Some(flight.landed().await.is_some_and(|(_, stored)| stored))
    }
}
