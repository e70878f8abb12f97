//! Everything outside the nodes: the seed's randomness, the machines, the links between them and the origin's data.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use peerfill::failure::Failure;
use peerfill::origin::{Opened, Origin, OriginRequest, Upstream};
use peerfill_crds::{Group, Membership, Mode, Settings};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::bugs::Bug;
use crate::history::History;
use crate::process::Process;

/// The group that has an origin. Keys of `default` are only ever written.
pub const LOADED_GROUP: &str = "loaded";
pub const PANICKING_KEY: &str = "loaded-and-panics";

pub struct World {
    pub settings: Settings,
    pub bug: Option<Bug>,
    /// Only a replay pays for that.
    pub traces_calls: bool,
    pub history: Mutex<History>,
    pub machines: Mutex<Machines>,
    /// Woken when a link or a machine changes.
    pub changed: Notify,
    /// The origin's value of each key, a number that only rises, and how often each was loaded.
    pub rows: Mutex<BTreeMap<Vec<u8>, Row>>,
    random: Mutex<StdRng>,
    began: Instant,
    trace: Mutex<String>,
}

#[derive(Clone, Copy, Default)]
pub struct Row {
    pub value: u64,
    pub loads: u64,
}

#[derive(Default)]
pub struct Machines {
    pub running: BTreeMap<String, Arc<Process>>,
    /// Machines without power. They do not even refuse connections.
    pub dark: BTreeSet<String>,
    /// Pairs, each way round, whose packets are dropped.
    pub cut: BTreeSet<(String, String)>,
    /// The chance that a call's connection breaks, and that a packet is held for up to seconds.
    pub breakage: f64,
    pub congestion: f64,
}

impl World {
    pub fn new(seed: u64, copies: u8, bug: Option<Bug>) -> Arc<Self> {
        let mode = Some([Mode::Near, Mode::Partitioned, Mode::Near, Mode::Replicated][seed as usize % 4]);
        let written = Group { mode, ..Group::named("default") };
        let loaded = Group { mode, origin: Some("http://origin".parse().unwrap()), ..Group::named(LOADED_GROUP) };
        Arc::new(Self {
            settings: Settings { copies: Some(copies), groups: vec![written, loaded], ..Settings::default() },
            bug,
            traces_calls: crate::number_in("PEERFILL_SIM_SEED").is_some(),
            history: Mutex::default(),
            machines: Mutex::default(),
            changed: Notify::new(),
            rows: Mutex::default(),
            random: Mutex::new(StdRng::seed_from_u64(seed)),
            began: Instant::now(),
            trace: Mutex::default(),
        })
    }

    pub fn now(&self) -> Duration {
        self.began.elapsed()
    }

    /// Machines disagree about the time by up to a minute.
    pub fn wall_clock_of(&self, name: &str) -> u64 {
        let skew = name.bytes().fold(0, |sum, byte| sum * 31 + u64::from(byte)) * 37 % 60;
        (Duration::from_secs(1_800_000_000 + skew) + self.now()).as_micros() as u64
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.random.lock().random_bool(probability)
    }

    pub fn number(&self, range: Range<u64>) -> u64 {
        self.random.lock().random_range(range)
    }

    pub fn pick<T>(&self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<_> = choices.into_iter().collect();
        (!choices.is_empty()).then(|| choices.swap_remove(self.number(0..choices.len() as u64) as usize))
    }

    pub async fn pause(&self, millis: Range<u64>) {
        sleep(Duration::from_millis(self.number(millis))).await;
    }

    pub fn note(&self, event: impl std::fmt::Display) {
        writeln!(self.trace.lock(), "{:>9.3} {event}", self.now().as_secs_f64()).unwrap();
    }

    pub fn take_trace(&self) -> String {
        std::mem::take(&mut self.trace.lock())
    }

    /// The row is read at once and sent later, which leaves the most room for a write to overtake it.
    pub async fn load(&self, key: &str) -> u64 {
        let value = {
            let mut rows = self.rows.lock();
            let row = rows.entry(key.into()).or_default();
            row.loads += 1;
            row.value
        };
        self.note(format_args!("the origin gives {value} for {key}"));
        self.pause(if self.chance(0.2) { 100..1500 } else { 0..20 }).await;
        value
    }

    pub fn process(&self, name: &str) -> Option<Arc<Process>> {
        self.machines.lock().running.get(name).cloned()
    }

    pub fn processes(&self) -> Vec<Arc<Process>> {
        self.machines.lock().running.values().cloned().collect()
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Machines) -> T) -> T {
        let result = change(&mut self.machines.lock());
        self.changed.notify_waiters();
        result
    }

    pub fn start(self: &Arc<Self>, name: &str, list: Membership) {
        self.note(format_args!("{name} starts at epoch {}", list.epoch));
        let process = Arc::new(Process::start(self, name, list));
        self.change(|machines| {
            machines.dark.remove(name);
            assert!(machines.running.insert(name.to_owned(), process).is_none(), "{name} is started twice");
        });
    }

    pub fn end(&self, name: &str, loses_power: bool) {
        self.note(format_args!("{name} {}", if loses_power { "loses power" } else { "ends" }));
        let process = self.change(|machines| {
            machines.dark.extend(loses_power.then(|| name.to_owned()));
            machines.running.remove(name)
        });
        process.inspect(|process| process.scheduler.end());
    }
}

impl Origin for World {
    /// Each key is its own tag. Some bodies are slow enough to be streamed.
    fn open<'a>(&'a self, _: &'a Upstream, request: OriginRequest) -> BoxFuture<'a, Result<Opened, Failure>> {
        let key = request.uri().path()[1..].to_owned();
        Box::pin(async move {
            let value = Bytes::copy_from_slice(&self.load(&key).await.to_le_bytes());
            assert!(key != PANICKING_KEY, "a planted panic");
            let pause = Duration::from_millis(if self.chance(0.3) { self.number(0..400) } else { 0 });
            let body = stream::iter([value.slice(..1), value.slice(1..)]).then(move |half| async move {
                sleep(pause).await;
                Ok(half)
            });
            let headers = HeaderMap::from_iter([("cache-tag".parse().unwrap(), key.parse().unwrap())]);
            Ok(Opened { status: StatusCode::OK, headers, length: self.chance(0.5).then_some(8), body: body.boxed() })
        })
    }
}
