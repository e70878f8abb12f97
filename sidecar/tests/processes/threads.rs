//! The simulation's checker on real threads and sockets. The simulation has one thread, and so meets no data race.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use peerfill_e2e::history::{Asked, Expected, History, Keeps, Told, is_loaded};
use peerfill_e2e::{Answer, Call, Endpoint, Reply, eventually};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::support::*;

const CALLERS: u64 = 8;
/// Of each kind. They are few, so that operations on one key overlap.
const KEYS: u64 = 8;
const OPERATIONS_BETWEEN_CHANGES: usize = 500;

struct Callers {
    entries: Vec<Endpoint>,
    history: Mutex<History>,
    /// The origin's value of each key, a number that only rises.
    rows: Arc<Mutex<BTreeMap<String, u64>>>,
    began: Instant,
    are_done: AtomicBool,
}

fn told(reply: &Reply) -> Told {
    let version = || u64::from_str_radix(reply.header("ETag").unwrap().trim_matches('"'), 16).unwrap();
    match reply.status {
        200 => {
            let loaded = reply.header("X-Cache") == Some("MISS");
            Told::Value { value: reply.text().parse().unwrap(), version: version(), loaded }
        }
        204 => Told::Done,
        404 => Told::Absent,
        412 => Told::ConditionFailed,
        _ => Told::Refused(format!("{reply:?}")),
    }
}

impl Callers {
    fn choose(&self, history: &mut History, key: &str, random: &mut SmallRng) -> (Asked, Call) {
        let entry = self.entries.choose(random).unwrap();
        let fresh = history.stamp(self.began.elapsed()).order;
        let target = format!("/groups/{}/cache/{key}", if is_loaded(key) { "loaded" } else { "default" });
        let put = entry.put(&target, fresh.to_string());
        match (is_loaded(key), random.random_range(0..20)) {
            (true, turn @ 0..3) => {
                self.rows.lock().insert(key.to_owned(), fresh);
                match turn {
                    0 => (Asked::Purge(fresh), entry.delete(&format!("/groups/loaded/tags/{key}"))),
                    _ => (Asked::Invalidate(fresh), entry.delete(&target)),
                }
            }
            (false, 0..4) => (Asked::Put(fresh), put),
            (false, 4..6) => (Asked::Delete, entry.delete(&target)),
            (false, 6..8) => match history.last_read(key) {
                Some((value, version)) => {
                    let swap = Asked::Swap { expected: Some(value), value: fresh };
                    (swap, put.header("If-Match", &format!("\"{version:016x}\"")))
                }
                None => (Asked::Swap { expected: None, value: fresh }, put.header("If-None-Match", "*")),
            },
            _ => (Asked::Get, entry.get(&target)),
        }
    }

    async fn keep_calling(self: Arc<Self>, seed: u64) {
        let mut random = SmallRng::seed_from_u64(seed);
        while !self.are_done.load(SeqCst) {
            let key = format!("{}{}", ["written", "loaded"].choose(&mut random).unwrap(), random.random_range(0..KEYS));
            let (place, call) = {
                let mut history = self.history.lock();
                let (asked, call) = self.choose(&mut history, &key, &mut random);
                (history.begin(&key, asked, self.began.elapsed()), call)
            };
            let told = told(&call.await);
            self.history.lock().end(&key, place, told, self.began.elapsed());
            // It keeps the history short enough to search.
            tokio::time::sleep(Duration::from_millis(random.random_range(0..4))).await;
        }
    }

    async fn make_more_calls(&self) {
        let count = || self.history.lock().by_key.values().map(Vec::len).sum::<usize>();
        let goal = count() + OPERATIONS_BETWEEN_CHANGES;
        eventually("the callers have made their calls", async || count() >= goal).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn with_four_threads_a_node_planned_changes_are_linearizable_and_cost_no_failure_and_no_load() {
    let (mut ring, origin) = heavy_ring_of(&[], "copies: 2\ngroups: [{name: loaded, origin: 'ORIGIN'}]").await;
    ring.set_variable("PEERFILL_THREADS", "4");
    ring.form(THREE).await;
    ring.start("client").await;
    ring.settle().await;
    let entries = ring.entries(&["a", "client"]);
    let began = Instant::now();
    let callers =
        Arc::new(Callers { entries, began, history: Mutex::default(), rows: Arc::default(), are_done: false.into() });
    let rows = callers.rows.clone();
    origin.answer_by(move |key| {
        let key = str::from_utf8(key).ok()?;
        let row = rows.lock().get(key).copied().unwrap_or(0);
        // The row is read at once and sent later, which leaves room for a write to overtake it.
        Some(Answer::value(row.to_string()).header("Cache-Tag", key).after(Duration::from_millis(row % 8)))
    });
    let calling: tokio::task::JoinSet<_> = (0..CALLERS).map(|seed| callers.clone().keep_calling(seed)).collect();

    for (joining, leaving) in [(&["d", "e"][..], &["b"][..]), (&["b"], &["c", "d"]), (&["c"], &["b", "e"])] {
        callers.make_more_calls().await;
        ring.admit(joining).await;
        callers.make_more_calls().await;
        ring.retire(leaving).await;
    }
    ring.settle().await;
    callers.make_more_calls().await;
    callers.are_done.store(true, SeqCst);
    calling.join_all().await;

    let expected = Expected { keeps: Keeps::Everything, has_fallback_owners: false, excuse: None };
    assert_eq!(callers.history.lock().check(expected, |key| origin.loads(key)), Ok(()));
}
