//! The disk tier: a log of segments, an index of it in memory, and a file for each far value.
//!
//! Whatever leaves the index is in the log as having left, so a restart finds the index as it was. The log is written by
//! [`flush`], gives space back in [`clean`], and is read again by [`open`]. [`history`] says what may then be believed.

mod clean;
mod entries;
mod flush;
pub mod frame;
mod history;
mod index;
mod log;
mod open;
mod ownership_history;
pub mod scan;
mod value_file;
mod volume;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use ownership_history::{Change, EpochRecord, OwnershipHistory};
use parking_lot::Mutex;
use peerfill_crds::{DiskSettings, Eviction, Membership, Settings};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;
pub use value_file::ValueFile;
pub use volume::{Folder, Volume, VolumeFile};

use self::frame::Event;
use self::history::History;
use self::index::Index;
use self::log::Log;
use super::ledger::spare;
use super::{Budget, Tier};
use crate::clock::{Clock, Tasks, wait_until};
use crate::failure::{Failure, FailureKind};
use crate::metrics::{DiskMetrics, count_and_may_log};

/// The longest that anything waits for the device.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct DiskParts<'a> {
    pub volume: Arc<dyn Volume>,
    pub settings: &'a Settings,
    pub name: &'a str,
    pub membership: &'a Membership,
    pub is_alone: bool,
    pub slot_count: usize,
    pub clock: Clock,
    pub budget: Budget,
    pub metrics: DiskMetrics,
    /// Random. It is the disk's id if the folder is new.
    pub fresh_id: u64,
}

pub struct Disk {
    id: u64,
    volume: Arc<dyn Volume>,
    settings: DiskSettings,
    evicts: bool,
    limits: Limits,
    clock: Clock,
    budget: Budget,
    metrics: DiskMetrics,
    /// Taken after a gate.
    state: Mutex<State>,
    /// What value files take, from their first byte until they are unlinked.
    file_bytes: AtomicU64,
    next_file: AtomicU64,
    /// Ids and lengths.
    unwanted_files: Mutex<Vec<(u64, u64)>>,
    /// Each wakes a task: the writing, the syncing and the cleaning one.
    queued: Notify,
    unsynced: Notify,
    crowded: Notify,
    /// Woken when any of them has got further.
    changed: Notify,
    writing: tokio::sync::Mutex<()>,
    /// So that a device which hangs holds only a few threads.
    reads: Arc<Semaphore>,
    file_writes: Arc<Semaphore>,
}

/// Parts of `memory`, in bytes.
struct Limits {
    index: usize,
    journal: usize,
    queue: usize,
}

struct State {
    index: Index,
    log: Log,
    history: History,
    /// `disk.size`, or less while the volume is full before that.
    capacity: u64,
    /// Bytes of new entries since the cleaner last looked.
    grown: u64,
}

impl State {
    fn remove(&mut self, hash: u64) {
        if self.index.get(hash).is_some() {
            self.log.append(&Event::Drop(hash), None);
            self.index.remove(hash);
        }
    }
}

impl Disk {
    /// Blocks. An error goes on from the folder's name.
    pub fn open(parts: DiskParts<'_>) -> Result<Arc<Self>, String> {
        let DiskParts { volume, settings, name, membership, is_alone, slot_count, clock, budget, metrics, fresh_id } =
            parts;
        let files = volume.list().map_err(open::unusable)?.into_iter().collect();
        let (disk, spare) = (settings.disk.clone().unwrap_or_default(), spare(settings.memory()));
        let mut log = Log::default();
        (log.next_id, log.segment_bytes) = (1, (disk.size().0 / 32).min(64 << 20));
        let state = State {
            index: Index::new(slot_count),
            log,
            history: History::default(),
            capacity: disk.size().0,
            grown: 0,
        };
        let disk = Arc::new(Self {
            id: open::identify(&*volume, &files, fresh_id)?,
            evicts: settings.eviction != Some(Eviction::None),
            limits: Limits {
                index: spare / 3,
                journal: spare.min(disk.size().0 as usize) / 16,
                queue: (spare / 32).min(8 << 20),
            },
            settings: disk,
            state: Mutex::new(state),
            file_bytes: 0.into(),
            next_file: 0.into(),
            unwanted_files: Mutex::default(),
            queued: Notify::new(),
            unsynced: Notify::new(),
            crowded: Notify::new(),
            changed: Notify::new(),
            writing: Default::default(),
            reads: Arc::new(Semaphore::new(12)),
            file_writes: Arc::new(Semaphore::new(4)),
            volume,
            clock,
            budget,
            metrics,
        });
        disk.replay(&files)?;
        disk.adopt(name, membership, is_alone)?;
        Ok(disk)
    }

    /// What is hot in `memory` is not evicted here either.
    pub fn start(self: &Arc<Self>, tasks: &dyn Tasks, memory: Arc<dyn Tier>) {
        tasks.spawn(Box::pin(self.clone().keep_writing()));
        tasks.spawn(Box::pin(self.clone().keep_syncing()));
        tasks.spawn(Box::pin(self.clone().keep_cleaning(memory)));
    }

    /// Syncs and seals, so that the next start is quick and a power cut undoes nothing.
    pub async fn close(&self) {
        let last = self.change(|state| {
            if state.history.has_news {
                state.save_ownership_history();
            }
            state.log.close();
            state.log.tail.segment
        });
        self.wait(|state| last == 0 || state.log.synced.segment > last).await;
    }

    /// The longest value that goes in the log, and so the longest that memory keeps.
    pub fn longest_logged_value(&self) -> usize {
        (self.settings.size().0 / 64).min(1 << 20) as usize
    }

    pub fn refresh_gauges(&self) {
        let state = self.state.lock();
        self.metrics.bytes.set(self.used(&state));
        self.metrics.entries.set((state.index.count - state.index.unverified) as u64);
        self.metrics.unverified.set(state.index.unverified as u64);
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let before = state.log.tail;
        let result = change(&mut state);
        if state.log.tail != before {
            // Removals are never refused, so a device that hangs would have them queue without end.
            if state.log.queue.len() > self.limits.queue / 16 {
                self.fail(&mut state, &io::ErrorKind::TimedOut.into());
            }
            if state.log.is_failing { &self.unsynced } else { &self.queued }.notify_one();
        }
        result
    }

    /// Says whether it came to be so in time.
    async fn wait(&self, is_so: impl Fn(&State) -> bool) -> bool {
        self.wait_for(PATIENCE, is_so).await
    }

    async fn wait_for(&self, patience: Duration, is_so: impl Fn(&State) -> bool) -> bool {
        wait_until(&self.changed, patience, || is_so(&self.state.lock())).await
    }

    /// `None` if it took too long.
    async fn in_turn<T: Send + 'static>(
        &self,
        turns: &Arc<Semaphore>,
        job: impl FnOnce(&dyn Volume) -> io::Result<T> + Send + 'static,
    ) -> Option<io::Result<T>> {
        let run = async {
            let turn = turns.clone().acquire_owned().await;
            volume::offload(&self.volume, move |volume| (job(volume), turn).0).await
        };
        timeout(PATIENCE, run).await.inspect_err(|_| self.report(&io::ErrorKind::TimedOut.into())).ok()
    }

    fn used(&self, state: &State) -> u64 {
        state.log.bytes + self.file_bytes.load(Relaxed)
    }

    /// Entries get three quarters of the disk. The rest is what lets a segment be cleaned before it is all dead.
    fn is_over_its_share(&self, state: &State, more: u64) -> bool {
        state.index.frame_bytes + state.index.count as u64 * frame::HINT_BYTES + self.file_bytes.load(Relaxed) + more
            > state.capacity / 4 * 3
    }

    fn report(&self, error: &io::Error) {
        if count_and_may_log(&self.metrics.errors) {
            tracing::error!(%error, "the disk has failed, which costs hits; check its volume");
        }
    }
}

fn damage() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a checksum does not match")
}

fn failing() -> Failure {
    FailureKind::Unavailable
        .because("the key's owner has a disk that is failing, full or too slow; try again, and check its log")
}
