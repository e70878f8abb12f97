//! The object tier: one bucket for the whole ring, which never has a value that a returned write has replaced.
//!
//! Entries are named by their keys' hashes and never by member, so a ring of any size can read them. [`upload`] sends
//! their bytes, [`commit`] lists them in a log that all members share, and [`collect`] keeps that log short.

mod alone;
mod catalog;
mod collect;
mod commit;
mod entries;
mod groups;
mod objects;
mod pack;
mod part;
mod ranges;
mod room;
mod state;
mod upload;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use alone::AloneValue;
use bytes::Bytes;
pub use objects::{LazyObjects, Objects, Parts};
use parking_lot::Mutex;
use peerfill_crds::{ObjectStoreSettings, Size};
pub use room::UploadRoom;
pub use state::Standing;
use tokio::sync::Notify;
use tokio::time::timeout;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::catalog::Name;
use self::ranges::RangeCache;
use self::state::State;
use super::Budget;
use super::ledger::spare;
use crate::clock::{Clock, Tasks, wait_until};
use crate::failure::{Failure, FailureKind};
use crate::metrics::{BucketMetrics, count_and_may_log};

/// How long a commit stays after a root has taken its place.
const LOG_LINGERS: Duration = Duration::from_secs(60);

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

pub struct Bucket {
    objects: Arc<dyn Objects>,
    settings: ObjectStoreSettings,
    limits: Limits,
    slot_count: usize,
    clock: Clock,
    budget: Budget,
    metrics: BucketMetrics,
    writer: u64,
    ids: AtomicU64,
    /// Taken after a gate.
    state: Mutex<State>,
    blocks: RangeCache,
    index: RangeCache,
    /// Held by the caller who is next to get room for an upload.
    room_turns: tokio::sync::Mutex<()>,
    to_pack: Notify,
    to_commit: Notify,
    changed: Notify,
}

struct Limits {
    /// Changes since the index was made, past which a new one is.
    recent: usize,
    /// In bytes, as the rest are.
    uploads: usize,
    pack: usize,
    /// What one request reads of a large value.
    span: u64,
}

impl Bucket {
    pub fn new(parts: BucketParts) -> Arc<Self> {
        let BucketParts { objects, settings, memory, slot_count, clock, budget, metrics, writer } = parts;
        let (blocks, index, uploads) =
            (settings.block_cache(memory).0, settings.index_cache(memory).0, spare(memory) / 8);
        let limits = Limits {
            // A quarter of the index's memory, at 128 bytes each.
            recent: (index as usize / 512).clamp(1024, 1 << 17),
            uploads,
            pack: (uploads / 3).min(8 << 20),
            span: (blocks >> 18).clamp(4, 64) << 16,
        };
        Arc::new(Self {
            blocks: RangeCache::new(blocks),
            index: RangeCache::new(index / 4 * 3),
            ids: 0.into(),
            state: Mutex::default(),
            room_turns: Default::default(),
            to_pack: Notify::new(),
            to_commit: Notify::new(),
            changed: Notify::new(),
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

    pub fn start(self: &Arc<Self>, tasks: &dyn Tasks) {
        tasks.spawn(Box::pin(self.clone().keep_committing()));
        tasks.spawn(Box::pin(self.clone().keep_packing()));
        tasks.spawn(Box::pin(self.clone().keep_sending_objects()));
        tasks.spawn(Box::pin(self.clone().keep_collecting()));
    }

    /// Tells members that share this bucket from those that do not.
    pub fn print(&self) -> u64 {
        xxh3_64(self.settings.url.trim_end_matches('/').as_bytes()).max(1)
    }

    /// Comes before the node acts on it.
    pub fn stand(&self, standing: Standing) {
        let mut state = self.state.lock();
        state.stand(standing, self.writer, self.slot_count);
        if !state.standing.claimed.without(&state.fenced).is_empty() {
            self.to_commit.notify_one();
        }
    }

    /// The ring may have gone on without this node.
    pub fn disown(&self) {
        let mut state = self.state.lock();
        state.disown(|_| true);
        state.purges.clear();
    }

    /// A peer takes writes without this bucket, so nothing in it can be trusted.
    pub fn distrust(&self) {
        let mut state = self.state.lock();
        state.owes_reset = true;
        state.touch_all();
    }

    /// Sends what is waiting.
    pub async fn flush(&self) {
        let ticket = {
            let mut state = self.state.lock();
            state.hurried = state.ticket;
            state.ticket
        };
        self.to_pack.notify_one();
        let is_over = |state: &State| {
            state.failing_since.is_some() || state.uploads.values().all(|upload| upload.ticket > ticket)
        };
        self.wait(self.patience(), is_over).await;
    }

    /// Uploads that are stuck must not keep their memory from requests.
    pub fn shed(&self) {
        let (ledger, now, state) = (self.budget.ledger(), self.clock.now(), &mut *self.state.lock());
        let is_short = ledger.held().saturating_sub(ledger.stored()) > ledger.capacity() / 2;
        if is_short && state.is_stuck() && state.upload_bytes > self.limits.uploads / 2 {
            let (before, hurried) = (state.uploads.len(), state.hurried);
            state.forget_uploads(|upload| upload.ticket > hurried && now > upload.queued + upload::GATHER);
            self.metrics.skipped.inc_by((before - state.uploads.len()) as u64);
        }
    }

    pub fn refresh_gauges(&self) {
        self.metrics.pending.set(self.state.lock().uploads.len() as u64);
    }

    /// How long a read waits for the bucket, and a write for room in it.
    pub fn timeout(&self) -> Duration {
        self.settings.timeout()
    }

    /// How long a write waits for the bucket to record it.
    fn patience(&self) -> Duration {
        Duration::from_secs(5).max(2 * self.settings.timeout())
    }

    async fn wait(&self, patience: Duration, is_so: impl Fn(&State) -> bool) -> bool {
        wait_until(&self.changed, patience, || is_so(&self.state.lock())).await
    }

    fn new_id(&self) -> u64 {
        xxh3_64_with_seed(&self.ids.fetch_add(1, Relaxed).to_le_bytes(), self.writer).max(1)
    }

    /// Reads go round the bucket until the log has been read again.
    fn fail(&self, cause: &str) -> Failure {
        self.state.lock().failing_since.get_or_insert(self.clock.now());
        if count_and_may_log(&self.metrics.errors) {
            tracing::error!(cause, "the object store cannot be used, which costs hits and may hold up writes");
        }
        self.to_commit.notify_one();
        self.changed.notify_waiters();
        unavailable()
    }

    async fn request<T>(&self, request: impl Future<Output = Result<T, String>>) -> Result<T, Failure> {
        self.metrics.requests.inc();
        request.await.map_err(|cause| self.fail(&cause))
    }

    /// A request that hangs must not hold up every write for as long as the client would wait.
    async fn promptly<T>(&self, request: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        timeout(self.patience(), request).await.unwrap_or_else(|_| Err(self.fail("it does not answer in time")))
    }

    async fn fetch(&self, name: Name, range: Option<Range<u64>>) -> Result<Option<Bytes>, Failure> {
        self.request(self.objects.get(&name.to_string(), range)).await
    }

    /// The name is this process's own, so if it is taken, that was by an earlier try.
    async fn store(&self, name: Name, bytes: Bytes) -> Result<(), Failure> {
        self.request(self.objects.create(&name.to_string(), bytes)).await.map(drop)
    }

    async fn delete(&self, names: Vec<Name>) -> Result<(), Failure> {
        if names.is_empty() {
            return Ok(());
        }
        self.request(self.objects.delete(names.iter().map(Name::to_string).collect())).await
    }
}

fn unavailable() -> Failure {
    FailureKind::Unavailable.because(
        "the key's owner cannot use the object store now, so nothing was written; try again, and check its log",
    )
}
