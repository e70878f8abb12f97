//! Stale-while-revalidate. Only a key's owner refreshes it, so there is one refresh in the cluster.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::key::Key;
use peerfill_store::{Field, Purpose, Reservation};
use tokio::time::sleep;

use super::load::Loader;
use super::pool::Pool;
use crate::base::Base;
use crate::caching::Verdict;
use crate::command::{Found, Read, Reply};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::flight::Flight;
use crate::groups::Groups;
use crate::headers::Headers;
use crate::local_store::LocalStore;
use crate::shards::Shards;

/// A value whose refresh failed is not refreshed again sooner.
const BACK_OFF: Duration = Duration::from_secs(1);
const JOB_BYTES: usize = 4 << 10;

/// A key, and which of its variants.
type Name = (Key<'static>, Vec<u8>);

pub(crate) struct Refresher {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    loader: Arc<Loader>,
    state: Mutex<State>,
}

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

impl Refresher {
    pub(crate) fn new(base: &Base, loader: &Arc<Loader>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            loader: loader.clone(),
            state: Mutex::default(),
        }
    }

    pub(crate) fn resize(&self, size: usize, groups: &Groups) {
        let loading = groups.declared().map(|(_, upstream)| &upstream.group).filter(|group| group.origin.is_some());
        self.state.lock().pool.resize(size, loading.map(|group| group.refresh_weight()).sum());
    }

    /// The value that the verdict allows, if any. A stale one is refreshed in the background.
    pub(crate) fn serve(self: &Arc<Self>, key: &Key<'static>, read: &Read, verdict: Verdict) -> Option<Reply> {
        if let Verdict::Stale(stale) = &verdict
            && read.load
        {
            self.enqueue(key, read, stale);
        }
        verdict.servable().map(Reply::Value)
    }

    fn enqueue(self: &Arc<Self>, key: &Key<'static>, read: &Read, stale: &Found) {
        let name = (key.clone(), stale.record.field(Field::Selector).unwrap_or_default().to_vec());
        let groups = self.env.groups();
        let group = groups.get(key.group);
        let mut state = self.state.lock();
        if state.known.contains(&name) {
            return;
        }
        let read = Read { proxied: read.proxied.clone(), ..Read::plain(true) };
        let bytes = JOB_BYTES + read.proxied.as_ref().map_or(0, Headers::bytes);
        let memory = self.env.budget.try_reserve(bytes, Purpose::Connection);
        let job = memory.map(|_memory| Job { name: name.clone(), read, _memory });
        if job.is_some_and(|job| state.pool.add(key.group, group.refresh_weight(), group.refresh_queue(), job)) {
            state.known.insert(name);
        } else {
            self.env.metrics.loads.skipped_refreshes.inc();
        }
        self.start_jobs(&mut state);
    }

    fn start_jobs(self: &Arc<Self>, state: &mut State) {
        while let Some(job) = state.pool.start() {
            self.env.spawn(self.clone().run_job(job));
        }
    }

    async fn run_job(self: Arc<Self>, job: Job) {
        let (key, _) = &job.name;
        let has_failed = match self.start_flight(key, &job.read).await {
            Some(flight) => !flight.finished().await.is_some_and(|(_, stored)| stored),
            None => false,
        };
        {
            let mut state = self.state.lock();
            state.pool.finish(key.group);
            self.start_jobs(&mut state);
        }
        if has_failed {
            sleep(BACK_OFF).await;
        }
        self.state.lock().known.remove(&job.name);
    }

    /// `None` if the value needs no refresh any more, or one is running.
    async fn start_flight(&self, key: &Key<'static>, read: &Read) -> Option<Arc<Flight>> {
        let held = self.store.held(key).await;
        let mut shard = self.shards.lock(self.env.slot_of(key));
        let now = self.env.now();
        let view = self.view.peek();
        let held = held.filter(|entry| Some(entry.version) == self.store.version(key, now));
        let entry = self.store.peek(key, now).or(held).filter(|_| view.claimed.contains(shard.slot()));
        let Verdict::Stale(stale) = self.env.judge_entry(key, entry, read, now) else { return None };
        let miss = Verdict::refresh_of(stale);
        if shard.flights.of(key).iter().any(|flight| flight.join(&self.env, &view, key, read, &miss).is_some()) {
            return None;
        }
        let flight = Flight::new(&self.env, &view, key, read, miss);
        shard.flights.add(key, &flight);
        drop(shard);
        self.env.metrics.loads.refreshes.inc();
        self.loader.start(key, &flight);
        Some(flight)
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::{Fixture, LOAD_TIME, SECOND, text_of};

    async fn with_a_stale_value() -> (Fixture, Key<'static>) {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        node.start_load(&key).finished().await;
        sleep(11 * SECOND).await;
        (node, key)
    }

    async fn serve(node: &Fixture, key: &Key<'static>, read: Read) -> String {
        let verdict = node.base.store.judge_held(key, &read).await;
        text_of(Ok(node.refresher().serve(key, &read, verdict).unwrap())).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_stale_value_is_served_at_once_and_refreshed_once() {
        let (node, key) = with_a_stale_value().await;
        for _ in 0..3 {
            assert_eq!(serve(&node, &key, Read::plain(true)).await, "load 1");
        }
        sleep(SECOND).await;
        assert_eq!(node.stored(&key).unwrap(), "load 2");
        assert_eq!(node.origin.loads(), 2);
    }

    #[tokio::test(start_paused = true)]
    async fn a_read_that_may_not_load_starts_no_refresh() {
        let (node, key) = with_a_stale_value().await;
        serve(&node, &key, Read::plain(false)).await;
        sleep(SECOND).await;
        assert_eq!(node.origin.loads(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_failed_refresh_is_tried_again_only_after_a_pause() {
        let (node, key) = with_a_stale_value().await;
        node.origin.fail();
        for (pause, loads) in [(2 * LOAD_TIME, 2), (BACK_OFF, 2), (2 * LOAD_TIME, 3)] {
            assert_eq!(serve(&node, &key, Read::plain(true)).await, "load 1");
            sleep(pause).await;
            assert_eq!(node.origin.loads(), loads);
        }
    }
}
