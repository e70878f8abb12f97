//! What the bucket's parts and tasks share, and the requests that they make.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use peerfill_crds::{ObjectStoreSettings, Size};
use tokio::sync::Notify;
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::failures::{refusal, unavailable};
use super::name::Name;
use super::objects::{CreateError, Objects, Unfit};
use super::ranges::{RangeCache, ReadFailure};
use super::state::State;
use crate::budget::{Budget, Purpose};
use crate::clock::{Clock, wait_until};
use crate::failure::Failure;
use crate::head::RecordHead;
use crate::ledger::spare;
use crate::metrics::{BucketMetrics, count_and_may_log};
use crate::record::Record;
use crate::slots::Slot;

/// How long a commit stays after a root has taken its place.
pub(super) const LOG_LINGERS: Duration = Duration::from_secs(60);

pub struct BucketParts {
    pub objects: Arc<dyn Objects>,
    pub settings: ObjectStoreSettings,
    pub memory: Size,
    pub slot_count: usize,
    pub clock: Clock,
    pub budget: Budget,
    pub metrics: BucketMetrics,
    /// Random. It names this process in the log.
    pub writer: u64,
}

pub(super) struct Context {
    pub(super) objects: Arc<dyn Objects>,
    pub(super) settings: ObjectStoreSettings,
    pub(super) limits: Limits,
    pub(super) slot_count: usize,
    pub(super) clock: Clock,
    pub(super) budget: Budget,
    pub(super) metrics: BucketMetrics,
    pub(super) writer: u64,
    ids: AtomicU64,
    /// Taken after a shard lock.
    pub(super) state: Mutex<State>,
    pub(super) caches: Caches,
    pub(super) signals: Signals,
}

pub(super) struct Caches {
    pub(super) blocks: RangeCache,
    pub(super) index: RangeCache,
}

#[derive(Default)]
pub(super) struct Signals {
    pub(super) to_pack: Notify,
    pub(super) to_commit: Notify,
    pub(super) changed: Notify,
    /// Held by the caller who is next to get room for an upload. Taken before `state`.
    pub(super) room_turns: tokio::sync::Mutex<()>,
}

pub(super) struct Limits {
    /// Changes since the index was made, past which a new one is.
    pub(super) recent: usize,
    /// In bytes, as the rest are.
    pub(super) uploads: usize,
    pub(super) pack: usize,
    /// What one request reads of a large value.
    pub(super) span: u64,
}

impl Context {
    pub(super) fn new(parts: BucketParts) -> Arc<Self> {
        let BucketParts { objects, settings, memory, slot_count, clock, budget, metrics, writer } = parts;
        let blocks = settings.block_cache(memory).0;
        let index = settings.index_cache(memory).0;
        let uploads = spare(memory) / 8;
        let limits = Limits {
            // A quarter of the index's memory, at 128 bytes each.
            recent: (index as usize / 512).clamp(1024, 1 << 17),
            uploads,
            pack: (uploads / 3).min(8 << 20),
            span: (blocks >> 18).clamp(4, 64) << 16,
        };
        Arc::new(Self {
            caches: Caches { blocks: RangeCache::new(blocks), index: RangeCache::new(index / 4 * 3) },
            ids: 0.into(),
            state: Mutex::default(),
            signals: Signals::default(),
            objects,
            settings,
            limits,
            slot_count,
            clock,
            budget,
            metrics,
            writer,
        })
    }

    pub(super) fn unix_now(&self) -> u64 {
        self.clock.unix_micros(self.clock.now())
    }

    pub(super) fn slot_of(&self, hash: u64) -> Slot {
        Slot::of(hash, self.slot_count)
    }

    /// How long a write waits for the bucket to record it.
    pub(super) fn patience(&self) -> Duration {
        Duration::from_secs(5).max(2 * self.settings.timeout())
    }

    pub(super) async fn wait(&self, patience: Duration, is_so: impl Fn(&State) -> bool) -> bool {
        wait_until(&self.signals.changed, patience, || is_so(&self.state.lock())).await
    }

    pub(super) fn new_id(&self) -> u64 {
        xxh3_64_with_seed(&self.ids.fetch_add(1, Relaxed).to_le_bytes(), self.writer).max(1)
    }

    /// Its listing leads nowhere.
    pub(super) fn give_up_on(&self, hash: u64) {
        let mut state = self.state.lock();
        if state.removals.drops.len() < self.limits.recent && state.fences.fenced.contains(self.slot_of(hash)) {
            state.owe_drop(hash, self.clock.now());
        }
    }

    /// Reads go round the bucket until the log has been read again.
    pub(super) fn fail(&self, cause: &str) -> Failure {
        if count_and_may_log(&self.metrics.errors) {
            tracing::error!(cause, "the object store is unavailable, which lowers the hit ratio and may delay writes");
        }
        self.begin_failing()
    }

    /// For a request that was given up, perhaps between two of its retries.
    pub(super) fn fail_as_late(&self, cause: &str) -> Failure {
        match self.objects.last_failure() {
            Some(last) => self.fail(&format!("{cause}; the last failure was: {last}")),
            None => self.fail(cause),
        }
    }

    /// As [`Context::fail`], for a cause that will not pass by itself.
    pub(super) fn refuse(&self, unfit: Unfit) -> Failure {
        self.metrics.errors.inc();
        let is_news = self.state.lock().unfit.replace(unfit) != Some(unfit);
        if is_news {
            tracing::error!("{}", refusal(unfit));
        }
        self.begin_failing()
    }

    fn begin_failing(&self) -> Failure {
        self.state.lock().failing_since.get_or_insert(self.clock.now());
        self.signals.to_commit.notify_one();
        self.signals.changed.notify_waiters();
        unavailable()
    }

    pub(super) async fn request<T>(&self, request: impl Future<Output = Result<T, String>>) -> Result<T, Failure> {
        self.metrics.requests.inc();
        request.await.map_err(|cause| self.fail(&cause))
    }

    /// A request that hangs must not hold up every write for as long as the client would wait.
    pub(super) async fn promptly<T>(&self, request: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        timeout(self.patience(), request).await.unwrap_or_else(|_| Err(self.fail_as_late("it does not answer in time")))
    }

    pub(super) async fn fetch(&self, name: Name, range: Option<Range<u64>>) -> Result<Option<Bytes>, Failure> {
        self.request(self.objects.get(&name.to_string(), range)).await
    }

    /// False if the name is taken.
    pub(super) async fn create(&self, name: Name, bytes: Bytes) -> Result<bool, Failure> {
        self.metrics.requests.inc();
        self.objects.create(&name.to_string(), bytes).await.map_err(|error| match error {
            CreateError::Failed(cause) => self.fail(&cause),
            CreateError::Unfit(unfit) => self.refuse(unfit),
        })
    }

    /// The name is this process's own, so if it is taken, that was by an earlier try.
    pub(super) async fn store(&self, name: Name, bytes: Bytes) -> Result<(), Failure> {
        self.create(name, bytes).await.map(drop)
    }

    pub(super) async fn delete(&self, names: Vec<Name>) -> Result<(), Failure> {
        if names.is_empty() {
            return Ok(());
        }
        self.request(self.objects.delete(names.iter().map(Name::to_string).collect())).await
    }

    /// Callers that want the same range share a request. `prepare` checks the bytes, and may change them.
    pub(super) async fn read_range(
        &self,
        cache: &RangeCache,
        name: Name,
        range: Range<u64>,
        prepare: impl FnOnce(&mut Vec<u8>) -> bool,
    ) -> Result<Record, ReadFailure> {
        let fetch = async {
            let length = range.end.checked_sub(range.start).filter(|length| *length > 0).ok_or(ReadFailure::Lost)?;
            // The reply's pieces are joined, so for a moment it is there twice.
            let memory = self.budget.reserve(2 * length as usize, Purpose::Value).await.map_err(ReadFailure::Failed)?;
            let bytes = self.fetch(name, Some(range.clone())).await.map_err(ReadFailure::Failed)?;
            let mut bytes = Vec::from(bytes.ok_or(ReadFailure::Lost)?);
            let is_sound = prepare(&mut bytes);
            is_sound
                .then(|| Record::reserved_or_inline(RecordHead::new(&[]), bytes, Some(memory)))
                .ok_or(ReadFailure::Lost)
        };
        cache.get_or_fetch(name, range.clone(), fetch).await
    }
}
