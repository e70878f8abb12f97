//! Reads for an owner that cannot serve them. The fallback owner serves a copy if it has one, and otherwise loads the key
//! without storing it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::Purpose;
use peerfill_store::clock::Moment;
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};
use tokio::time::sleep;

use crate::base::Base;
use crate::caching::{Miss, Verdict};
use crate::command::{Outcome, Read, Reply};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::flight::{Flight, Waiter};
use crate::former_owners::{AskingFor, FormerAnswer, FormerOwners};
use crate::loader::{Caller, Loader, Waited, or_stale};
use crate::local_store::LocalStore;
use crate::ring::{Health, QUORUM_LEASE};
use crate::streams::{Streams, as_stream_if_streamed};

/// How long a fallback owner shares what it loaded. No write invalidates that.
const KEEP: Duration = Duration::from_secs(1);
/// A kept value's task, flight and place in the table.
const KEPT_OVERHEAD_BYTES: usize = 2048;
const LOOKS_FOR_A_COPY: usize = 8;

pub(crate) struct Fallback {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
    streams: Arc<Streams>,
    loader: Arc<Loader>,
    former_owners: Arc<FormerOwners>,
    loads: Mutex<BTreeMap<Key<'static>, FallbackLoad>>,
}

struct FallbackLoad {
    flight: Arc<Flight>,
    began: Moment,
    /// When the key's owner was lost, if it was refusing connections as the load began.
    owner_lost_at: Option<Moment>,
    kept_until: Moment,
}

impl Fallback {
    pub(crate) fn new(
        base: &Base,
        streams: &Arc<Streams>,
        loader: &Arc<Loader>,
        former_owners: &Arc<FormerOwners>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            streams: streams.clone(),
            loader: loader.clone(),
            former_owners: former_owners.clone(),
            loads: Mutex::default(),
        }
    }

    pub(crate) async fn read(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Outcome {
        self.env.metrics.routing.fallback_reads.inc();
        let outcome = match self.find_copy(key, read).await {
            Some(outcome) => outcome,
            None => self.load(key, read).await,
        };
        as_stream_if_streamed(&self.streams, self.env.shorten_loaded(key, outcome))
    }

    /// As [`Fallback::read`], but `None` where that would load.
    pub(crate) async fn read_copy(&self, key: &Key<'static>, read: &Read) -> Option<Outcome> {
        let outcome = self.find_copy(key, read).await?;
        self.env.metrics.routing.fallback_reads.inc();
        Some(as_stream_if_streamed(&self.streams, outcome))
    }

    async fn find_copy(&self, key: &Key<'static>, read: &Read) -> Option<Outcome> {
        for _ in 0..LOOKS_FOR_A_COPY {
            if let Some(found) = self.store.judge_held(key, read).await.servable() {
                return Some(Ok(Reply::Value(found)));
            }
            let answer = self.former_owners.ask(&self.view.get(), key, AskingFor::Read { await_load: read.load }).await;
            // The copy may arrive with its slot while its former owner is being asked.
            if let Some(found) = self.store.judge_held(key, read).await.servable() {
                return Some(Ok(Reply::Value(found)));
            }
            match answer {
                FormerAnswer::Outcome(outcome) if self.view.has_quorum_lease() => {
                    return self.former_owners.serve(key, read, outcome).await;
                }
                FormerAnswer::Outdated => {}
                _ => break,
            }
        }
        None
    }

    /// A load that the callers here share, and that no store keeps.
    async fn load(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Outcome {
        if !self.loader.loads(key, read) {
            return Ok(Reply::Absent);
        }
        let mut caller = Caller::new(read);
        loop {
            let miss = match self.store.judge_held(key, read).await {
                Verdict::Miss(miss) => miss,
                _ => Miss::default(),
            };
            let waiter = self.join_or_start(key, &caller.read, caller.inform(miss)).ok_or_else(Failure::panicked)?;
            if let Waited::Answered(outcome) = caller.wait(waiter, &self.streams).await {
                return or_stale(&self.store, key, read, outcome).await;
            }
        }
    }

    fn join_or_start(self: &Arc<Self>, key: &Key<'static>, read: &Read, miss: Miss) -> Option<Waiter> {
        let view = self.view.get();
        let owner = view.ring.owner(self.env.slot_of(key)).and_then(|it| view.reach(it)).unwrap_or_default();
        let owner_lost_at = owner.lost_at.filter(|_| owner.refuses);
        let mut loads = self.loads.lock();
        let now = self.env.now();
        // An owner that was merely out of reach may have taken writes, so an old load falls under the partition bound.
        let has_been_down = |load: &FallbackLoad| owner.health == Health::Down && load.owner_lost_at == owner.lost_at;
        let is_usable =
            |load: &&FallbackLoad| now < load.kept_until && (has_been_down(load) || now < load.began + QUORUM_LEASE);
        // A client keeps none, though the task that forgets one may have yet to run.
        let is_shared = |load: &&FallbackLoad| view.in_ring || !load.flight.has_come_whole();
        let running = loads.get(key).filter(is_usable).filter(is_shared);
        if let Some(waiter) = running.and_then(|load| load.flight.join(&self.env, &self.view.peek(), key, read, &miss))
        {
            return Some(waiter);
        }
        let flight = Flight::new(&self.env, &self.view.peek(), key, read, miss);
        let waiter = flight.first_waiter();
        self.loader.start(key, &flight);
        if !read.alone {
            let load = FallbackLoad { flight: flight.clone(), began: now, owner_lost_at, kept_until: Moment::NEVER };
            loads.insert(key.clone(), load);
            self.env.spawn(self.clone().keep_a_while(key.clone(), flight));
        }
        waiter
    }

    async fn keep_a_while(self: Arc<Self>, key: Key<'static>, flight: Arc<Flight>) {
        // A client loads for itself only when it reaches no member, so it could not hear that the owner is back.
        let kept = flight.finished().await.filter(|_| self.view.peek().in_ring).and_then(|(found, _)| {
            let memory =
                self.env.budget.try_reserve(found.record.footprint() + KEPT_OVERHEAD_BYTES, Purpose::Connection)?;
            Some((found.fresh_for().unwrap_or(KEEP).min(KEEP), memory))
        });
        let keep = kept.as_ref().map_or(Duration::ZERO, |(keep, _)| *keep);
        if let Some(load) = self.loads.lock().get_mut(&key).filter(|load| load.flight.version == flight.version) {
            load.kept_until = self.env.now() + keep;
        }
        sleep(keep).await;
        let mut loads = self.loads.lock();
        if loads.get(&key).is_some_and(|load| load.flight.version == flight.version) {
            loads.remove(&key);
        }
    }

    /// The owner is back and may take writes, so nobody joins what was loaded in its place.
    pub(crate) fn forget_owner(&self, owner: &str) {
        let view = self.view.peek();
        self.loads.lock().retain(|_, load| view.ring.owner(load.flight.slot) != Some(owner));
    }

    pub(crate) fn forget_group(&self, group: GroupId) {
        self.loads.lock().retain(|key, _| key.group != group);
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::{Fixture, text_of};

    async fn read(node: &Fixture, key: &Key<'static>) -> String {
        text_of(node.fallback().read(key, &Read::plain(true)).await).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_fallback_load_is_shared_for_a_moment_and_never_stored() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("loaded", "b");
        assert_eq!(read(&node, &key).await, "load 1");
        sleep(KEEP / 2).await;
        assert_eq!(read(&node, &key).await, "load 1");
        sleep(KEEP).await;
        assert_eq!(read(&node, &key).await, "load 2");
        assert_eq!(node.stored(&key), None);
    }

    #[tokio::test(start_paused = true)]
    async fn nobody_shares_a_fallback_load_once_its_owner_is_back() {
        let node = Fixture::new(&["a", "b", "c"]);
        let key = node.key("loaded", "b");
        read(&node, &key).await;
        node.fallback().forget_owner("c");
        assert_eq!(read(&node, &key).await, "load 1");
        node.fallback().forget_owner("b");
        assert_eq!(read(&node, &key).await, "load 2");
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_is_served_in_place_of_a_load_only_under_the_quorum_lease() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("loaded", "b");
        node.store(&key, "copy", 1);
        assert_eq!(read(&node, &key).await, "copy");
        node.end_quorum_lease();
        assert_eq!(read(&node, &key).await, "load 1");
    }

    #[tokio::test(start_paused = true)]
    async fn an_old_load_is_joined_only_if_its_owner_has_refused_ever_since_it_began() {
        for (at_first, loads) in [(Health::Down, 1), (Health::Silent, 2)] {
            let node = Fixture::new(&["a", "b"]);
            let key = node.key("loaded", "b");
            let ask = || node.fallback().join_or_start(&key, &Read::plain(true), Miss::default());
            node.set_health("b", at_first);
            let _first = ask();
            tokio::time::advance(QUORUM_LEASE).await;
            node.set_health("b", Health::Down);
            let _second = ask();
            sleep(KEEP).await;
            assert_eq!(node.origin.loads(), loads, "{at_first:?}");
        }
    }
}
