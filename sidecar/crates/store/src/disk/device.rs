//! The volume, with the limits on its use and the count of its value files. It needs nothing of the disk's state.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::volume::{self, Volume};
use crate::budget::Budget;
use crate::metrics::count_and_may_log;

/// The longest that anything waits for the device.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Device {
    pub(super) volume: Arc<dyn Volume>,
    pub(super) budget: Budget,
    errors: Counter,
    /// So that a device which hangs holds only a few threads.
    pub(super) reads: Arc<Semaphore>,
    pub(super) file_writes: Arc<Semaphore>,
    /// What value files take, from their first byte until they are unlinked.
    pub(super) file_bytes: AtomicU64,
    pub(super) next_file: AtomicU64,
    /// Ids and lengths. Taken after the disk's state.
    pub(super) unwanted_files: Mutex<Vec<(u64, u64)>>,
}

impl Device {
    pub(super) fn new(volume: Arc<dyn Volume>, budget: Budget, errors: Counter) -> Arc<Self> {
        Arc::new(Self {
            volume,
            budget,
            errors,
            reads: Arc::new(Semaphore::new(12)),
            file_writes: Arc::new(Semaphore::new(4)),
            file_bytes: 0.into(),
            next_file: 0.into(),
            unwanted_files: Mutex::default(),
        })
    }

    /// `None` if it took too long.
    pub(super) async fn in_turn<T: Send + 'static>(
        &self,
        turns: &Arc<Semaphore>,
        job: impl FnOnce(&dyn Volume) -> io::Result<T> + Send + 'static,
    ) -> Option<io::Result<T>> {
        let run = async {
            let turn = turns.clone().acquire_owned().await;
            volume::offload(&self.volume, move |volume| {
                let outcome = job(volume);
                drop(turn);
                outcome
            })
            .await
        };
        timeout(PATIENCE, run).await.inspect_err(|_| self.report(&io::ErrorKind::TimedOut.into())).ok()
    }

    pub(super) fn report(&self, error: &io::Error) {
        if count_and_may_log(&self.errors) {
            tracing::error!(%error, "the disk has failed, which lowers the hit ratio; check its volume");
        }
    }
}
