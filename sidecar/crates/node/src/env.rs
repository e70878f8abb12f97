//! What every component needs: the node's name and settings, its groups, time, tasks, metrics and memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use peerfill_crds::{Eviction, Mode, Settings};
use peerfill_store::clock::{Clock, Moment, Tasks};
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};
use peerfill_store::slots::Slot;
use peerfill_store::{Budget, Entry, Millis};

use crate::caching::{Verdict, judge, shorten};
use crate::command::{Found, Outcome, Read, Reply};
use crate::groups::Groups;
use crate::metrics::Metrics;
use crate::peer::KeyName;
use crate::ring::Geometry;
use crate::time_slices::TimeSlices;

/// It knows nothing of the ring or of stored values.
pub(crate) struct Env {
    pub(crate) name: String,
    /// As they were at the start. Only the groups and the refresh pool follow later changes.
    pub(crate) settings: Settings,
    pub(crate) geometry: Geometry,
    pub(crate) clock: Clock,
    pub(crate) metrics: Metrics,
    pub(crate) budget: Budget,
    pub(crate) time_slices: TimeSlices,
    tasks: Arc<dyn Tasks>,
    groups: ArcSwap<Groups>,
    latest_version: AtomicU64,
    latest_id: AtomicU64,
    is_stopping: AtomicBool,
}

impl Env {
    pub(crate) fn new(
        name: String,
        settings: Settings,
        geometry: Geometry,
        clock: Clock,
        tasks: Arc<dyn Tasks>,
        metrics: Metrics,
        budget: Budget,
    ) -> Self {
        Self {
            name,
            settings,
            geometry,
            clock,
            metrics,
            budget,
            time_slices: TimeSlices::new(tasks.clone()),
            tasks,
            groups: ArcSwap::default(),
            latest_version: AtomicU64::new(0),
            latest_id: AtomicU64::new(0),
            is_stopping: AtomicBool::new(false),
        }
    }

    /// Every task of a node starts here, so that the simulation can freeze or end it.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(Box::pin(task));
    }

    pub(crate) fn tasks(&self) -> &dyn Tasks {
        &*self.tasks
    }

    pub(crate) fn now(&self) -> Moment {
        self.clock.now()
    }

    pub(crate) fn unix_at(&self, moment: Moment) -> Millis {
        Millis(self.clock.unix_micros(moment) / 1000)
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.now().since(Moment::default())
    }

    /// Whether a value may go unasked. Only then may an invalidation be made late, or twice.
    pub(crate) fn evicts(&self) -> bool {
        self.settings.eviction != Some(Eviction::None)
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    pub(crate) fn begin_stopping(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    /// Cheap, and for a short use. Across a wait, use [`Env::groups_owned`].
    pub(crate) fn groups(&self) -> Guard<Arc<Groups>> {
        self.groups.load()
    }

    pub(crate) fn groups_owned(&self) -> Arc<Groups> {
        self.groups.load_full()
    }

    pub(crate) fn set_groups(&self, groups: Groups) {
        self.groups.store(Arc::new(groups));
    }

    pub(crate) fn group_name(&self, group: GroupId) -> String {
        self.groups().get(group).name.clone()
    }

    pub(crate) fn mode_of(&self, group: GroupId) -> Mode {
        self.groups().get(group).mode()
    }

    pub(crate) fn slot_of(&self, key: &Key<'_>) -> Slot {
        Slot::of(key.hash, self.geometry.slots)
    }

    /// The key as peers name it.
    pub(crate) fn name_of(&self, key: &Key<'_>) -> KeyName {
        KeyName { group: self.group_name(key.group), key: key.bytes.to_vec() }
    }

    pub(crate) fn key_named(&self, name: KeyName) -> Result<Key<'static>, Failure> {
        self.groups().named_key(&name.group, name.key)
    }

    /// Whether a stored value may answer the read. One from another origin than the group's current one is a miss.
    pub(crate) fn judge(&self, key: &Key<'_>, found: Option<Found>, read: &Read, now: Moment) -> Verdict {
        judge(found, read.proxied.as_deref(), Some(self.groups().upstream(key.group)), self.unix_at(now))
    }

    /// A load's callers get its value unjudged, and the group's time may have been lowered since it began.
    pub(crate) fn shorten_loaded(&self, key: &Key<'_>, mut outcome: Outcome) -> Outcome {
        if let Some(found) = outcome.as_mut().ok().and_then(Reply::found_mut).filter(|found| found.loaded) {
            shorten(found, self.groups().upstream(key.group), self.unix_at(self.now()));
        }
        outcome
    }

    pub(crate) fn judge_entry(&self, key: &Key<'_>, entry: Option<Entry>, read: &Read, now: Moment) -> Verdict {
        self.judge(key, entry.map(|entry| Found::stored(entry, now)), read, now)
    }

    /// Above every version that this node has seen. The wall clock keeps it above those of a process that is gone.
    pub(crate) fn next_version(&self) -> u64 {
        self.next_version_at(self.now())
    }

    pub(crate) fn next_version_at(&self, now: Moment) -> u64 {
        self.saw_version(self.clock.unix_micros(now).max(self.clock.steady_micros(now)));
        self.latest_version.fetch_add(1, SeqCst).wrapping_add(1)
    }

    /// Names a session, a stream or a log, which a peer must not take for one of this node's last process. A version
    /// would not do: where a peer's clock is ahead, both processes count on from the same one.
    pub(crate) fn next_id(&self) -> u64 {
        self.latest_id.fetch_max(self.clock.steady_micros(self.now()), SeqCst);
        self.latest_id.fetch_add(1, SeqCst).wrapping_add(1)
    }

    pub(crate) fn saw_version(&self, version: u64) {
        self.latest_version.fetch_max(version.min(u64::MAX / 2), SeqCst);
    }

    pub(crate) fn latest_version(&self) -> u64 {
        self.latest_version.load(SeqCst)
    }
}
