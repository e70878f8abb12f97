//! Everything outside the nodes: the seed's randomness, the settings and the origin's data.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use peerfill_crds::{
    DiskSettings, DiskSync, Group, GroupTier, Mode, ObjectStoreSettings, Settings, Size, Span, TierName,
};
use peerfill_e2e::history::History;
use peerfill_node::origin::{Load, Loaded, Loading, Origin, OriginRequest, Upstream};
use peerfill_store::failure::Failure;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::bugs::Bug;
use crate::holds::Holds;
use crate::machines::Machines;
use crate::objects::BucketState;
use crate::rmws::Rmws;
use crate::shortage::Shortages;
use crate::volume::SimDisk;
use crate::writes::Writes;

/// The group that has an origin. Keys of `default` are only ever written.
pub(crate) const LOADED_GROUP: &str = "loaded";
pub(crate) const PANICKING_KEY: &str = "loaded-and-panics";
pub(crate) const SLOWEST_LOAD: Duration = Duration::from_millis(1500);
/// The node that is never in the ring.
pub(crate) const CLIENT: &str = "client";

pub(crate) struct World {
    pub settings: Settings,
    pub bug: Option<Bug>,
    pub workload: Workload,
    pub rmws: Mutex<Rmws>,
    pub writes: Mutex<Writes>,
    /// Whether some nodes [play the last release](World::plays_the_last_release).
    pub is_mixed: AtomicBool,
    /// Only a replay pays for that.
    pub traces_calls: bool,
    pub history: Mutex<History>,
    pub machines: Mutex<Machines>,
    pub holds: Holds,
    pub shortages: Mutex<Shortages>,
    pub disks: Mutex<BTreeMap<String, SimDisk>>,
    pub bucket: Mutex<BucketState>,
    /// Woken when a link or a machine changes.
    pub changed: Notify,
    /// The origin's value of each key, a number that only rises, and how often each was loaded.
    pub rows: Mutex<BTreeMap<Vec<u8>, Row>>,
    /// Before each half of a body. `None` leaves it to the seed.
    pub body_pause: Mutex<Option<Duration>>,
    random: Mutex<StdRng>,
    began: Instant,
    trace: Mutex<String>,
}

/// What the callers do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Workload {
    #[default]
    Values,
    /// The same in batches, with flushes for purges.
    Batches,
    /// Locks, counters and limits.
    Rmws,
    /// As `Values`, on nodes that have little memory.
    ShortOfMemory,
}

/// The tiers below memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lower {
    None,
    Disk,
    Bucket,
    Both,
}

impl Lower {
    /// They are small and quick, so that a short run has streamed values, and cleans and collects.
    fn add_to(self, settings: &mut Settings, seed: u64) {
        let mut tiers = vec![GroupTier { name: TierName::Memory, ttl: None }];
        if matches!(self, Self::Disk | Self::Both) {
            let sync = Some(
                [DiskSync::Always, DiskSync::Periodic, DiskSync::Always, DiskSync::Os, DiskSync::Always]
                    [seed as usize % 5],
            );
            settings.disk = Some(DiskSettings { size: Some(Size(4 << 20)), sync, sync_interval: None });
            tiers[0].ttl = Some(Span(Duration::from_millis(150)));
            tiers.push(GroupTier { name: TierName::Disk, ttl: None });
        }
        if matches!(self, Self::Bucket | Self::Both) {
            let url = "s3://bucket".to_owned();
            let collect_interval = Some(Span(Duration::from_secs(3)));
            settings.object_store = Some(ObjectStoreSettings {
                url,
                collect_interval,
                pack_up_to: Some(Size(10_000)),
                ..Default::default()
            });
            tiers.push(GroupTier { name: TierName::ObjectStore, ttl: None });
        }
        settings.groups.iter_mut().for_each(|group| group.tiers = tiers.clone());
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Row {
    pub value: u64,
    pub loads: u64,
}

impl World {
    pub(crate) fn new(seed: u64, copies: u8, lower: Lower, workload: Workload, bug: Option<Bug>) -> Arc<Self> {
        let mode = Some([Mode::Near, Mode::Partitioned, Mode::Near, Mode::Replicated][seed as usize % 4]);
        let written = Group { mode, ..Group::named("default") };
        let loaded = Group { mode, origin: Some("http://origin".parse().unwrap()), ..Group::named(LOADED_GROUP) };
        let mut settings = Settings { copies: Some(copies), groups: vec![written, loaded], ..Settings::default() };
        lower.add_to(&mut settings, seed);
        if workload == Workload::ShortOfMemory {
            settings.disk.iter_mut().for_each(crate::shortage::fit_disk);
        }
        Self::with(settings, seed, workload, bug)
    }

    pub(crate) fn with(settings: Settings, seed: u64, workload: Workload, bug: Option<Bug>) -> Arc<Self> {
        Arc::new(Self {
            settings,
            bug,
            workload,
            rmws: Mutex::default(),
            writes: Mutex::default(),
            is_mixed: AtomicBool::new(false),
            traces_calls: crate::number_in("PEERFILL_SIM_SEED").is_some(),
            history: Mutex::default(),
            machines: Mutex::default(),
            holds: Holds::default(),
            shortages: Mutex::default(),
            body_pause: Mutex::default(),
            disks: Mutex::default(),
            bucket: Mutex::default(),
            changed: Notify::new(),
            rows: Mutex::default(),
            random: Mutex::new(StdRng::seed_from_u64(seed)),
            began: Instant::now(),
            trace: Mutex::default(),
        })
    }

    /// Such a node's calls, and calls to it, are of the last release's revision, and its writes wait for no failover. The
    /// rest of it is today's code. The tests on real processes run that release itself.
    pub(crate) fn plays_the_last_release(&self, name: &str) -> bool {
        self.is_mixed.load(Relaxed) && ["b", "d", "f"].contains(&name)
    }

    pub(crate) fn settings_of(&self, name: &str) -> Settings {
        let mut settings = self.settings.clone();
        if self.plays_the_last_release(name) || self.bug == Some(Bug::WritesDoNotWait) {
            settings.groups.iter_mut().for_each(|group| group.write_wait = Some(Span(Duration::ZERO)));
        }
        settings
    }

    pub(crate) fn now(&self) -> Duration {
        self.began.elapsed()
    }

    /// Machines disagree about the time by up to a minute.
    pub(crate) fn wall_clock_of(&self, name: &str) -> u64 {
        let skew = name.bytes().fold(0, |sum, byte| sum * 31 + u64::from(byte)) * 37 % 60;
        (Duration::from_secs(1_800_000_000 + skew) + self.now()).as_micros() as u64
    }

    pub(crate) fn chance(&self, probability: f64) -> bool {
        self.random.lock().random_bool(probability)
    }

    pub(crate) fn number(&self, range: Range<u64>) -> u64 {
        self.random.lock().random_range(range)
    }

    pub(crate) fn pick<T>(&self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<_> = choices.into_iter().collect();
        (!choices.is_empty()).then(|| choices.swap_remove(self.number(0..choices.len() as u64) as usize))
    }

    pub(crate) async fn pause(&self, millis: Range<u64>) {
        sleep(Duration::from_millis(self.number(millis))).await;
    }

    pub(crate) fn note(&self, event: impl std::fmt::Display) {
        writeln!(self.trace.lock(), "{:>9.3} {event}", self.now().as_secs_f64()).unwrap();
    }

    pub(crate) fn take_trace(&self) -> String {
        std::mem::take(&mut self.trace.lock())
    }

    /// The row is read at once and sent later, which leaves the most room for a write to overtake it.
    pub(crate) async fn load(&self, key: &str) -> u64 {
        let value = {
            let mut rows = self.rows.lock();
            let row = rows.entry(key.into()).or_default();
            row.loads += 1;
            row.value
        };
        self.note(format_args!("the origin gives {value} for {key}"));
        self.pause(if self.chance(0.2) { 100..SLOWEST_LOAD.as_millis() as u64 } else { 0..20 }).await;
        value
    }

    pub(crate) fn loads_of(&self, key: &str) -> u64 {
        self.rows.lock().get(key.as_bytes()).map_or(0, |row| row.loads)
    }

    /// The number, and where size matters, padding that makes a few values streamed, or hard to find room for.
    pub(crate) fn value(&self, number: u64) -> Vec<u8> {
        let length = if self.settings.has_lower_tier() || self.workload == Workload::ShortOfMemory {
            [8, 8, 8, 8, 8, 896, 896, 5000, 5000, 20_000, 70_000][number as usize % 11]
        } else {
            8
        };
        number.to_le_bytes().into_iter().cycle().take(length).collect()
    }

    pub(crate) fn disk_of(&self, name: &str) -> SimDisk {
        self.disks.lock().entry(name.to_owned()).or_insert_with(|| SimDisk::new(self.number(0..u64::MAX))).clone()
    }
}

/// Returns once the condition holds, and panics if it does not within 30 virtual seconds.
pub(crate) async fn until(what: &str, is_so: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !is_so() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        sleep(Duration::from_millis(1)).await;
    }
}

impl Origin for World {
    /// Each key is its own tag. Some bodies are slow enough to be streamed.
    fn load<'a>(&'a self, _: &'a Upstream, load: Load<'a>) -> Result<Loading<'a>, Failure> {
        let key = String::from_utf8_lossy(load.key).into_owned();
        Ok(Box::pin(async move {
            let value = Bytes::from(self.value(self.load(&key).await));
            let length = value.len() as u64;
            assert!(key != PANICKING_KEY, "a planted panic");
            let pause = Duration::from_millis(if self.chance(0.3) { self.number(0..400) } else { 0 });
            let pause = self.body_pause.lock().unwrap_or(pause);
            let body = stream::iter([value.slice(..1), value.slice(1..)]).then(move |half| async move {
                sleep(pause).await;
                Ok(half)
            });
            let headers = HeaderMap::from_iter([("cache-tag".parse().unwrap(), key.parse().unwrap())]);
            Ok(Loaded {
                status: StatusCode::OK,
                headers,
                tags: None,
                length: self.chance(0.5).then_some(length),
                body: body.boxed(),
            })
        }))
    }

    fn pass<'a>(&'a self, _: &'a Upstream, _: OriginRequest) -> Loading<'a> {
        unreachable!("the simulation has no proxy")
    }
}
