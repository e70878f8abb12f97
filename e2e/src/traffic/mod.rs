//! Steady reads and writes, with a count of all that went wrong.

mod dataset;
mod report;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokio::sync::RwLock;
use tokio::task::JoinSet;

pub use dataset::Dataset;
pub use report::Report;

use crate::{Endpoint, eventually};

#[derive(Clone, Copy, Debug)]
pub struct Mix {
    /// Each has one request in flight.
    pub callers: usize,
    /// The share of turns that are a write, which is then read back through any entry.
    pub writes: f64,
    /// Each caller's rest between turns.
    pub pause: Duration,
}

impl Default for Mix {
    fn default() -> Self {
        Self { callers: 8, writes: 0.2, pause: Duration::from_millis(2) }
    }
}

/// Runs until it is stopped or dropped. No request is retried.
pub struct Traffic {
    shared: Arc<Shared>,
    callers: JoinSet<()>,
}

struct Shared {
    dataset: Dataset,
    mix: Mix,
    /// Held for the whole of a turn. An empty list ends the callers.
    entries: RwLock<Vec<Endpoint>>,
    report: Mutex<Report>,
}

impl Traffic {
    pub fn start(dataset: &Dataset, entries: &[Endpoint], mix: Mix) -> Self {
        assert!(mix.callers <= dataset.key_count(), "each caller needs a key of its own to write");
        let entries = RwLock::new(entries.to_vec());
        let shared = Arc::new(Shared { dataset: dataset.clone(), mix, entries, report: Mutex::default() });
        let callers = (0..mix.callers).map(|caller| take_turns(shared.clone(), caller)).collect();
        Self { shared, callers }
    }

    /// Returns once no request is in flight through an entry that was left out.
    pub async fn enter_through(&self, entries: &[Endpoint]) {
        *self.shared.entries.write().await = entries.to_vec();
    }

    /// Returns once `count` more reads have ended.
    pub async fn wait_for_reads(&self, count: u64) {
        let reads = || self.shared.report.lock().reads;
        let goal = reads() + count;
        eventually("the traffic has made its reads", async || reads() >= goal).await;
    }

    /// What happened since the start or the last call.
    pub fn take_report(&self) -> Report {
        std::mem::take(&mut self.shared.report.lock())
    }

    /// Lets the requests in flight end, and returns what [`Traffic::take_report`] would.
    pub async fn stop(mut self) -> Report {
        self.enter_through(&[]).await;
        std::mem::take(&mut self.callers).join_all().await;
        self.take_report()
    }
}

async fn take_turns(shared: Arc<Shared>, caller: usize) {
    let Shared { dataset, mix, entries, report } = &*shared;
    // Unseeded, so that a second run over the same data touches other keys.
    let mut random = SmallRng::from_rng(&mut rand::rng());
    let own_keys = (dataset.key_count() - caller).div_ceil(mix.callers);
    loop {
        let entries = entries.read().await;
        let (Some(writer), Some(reader)) = (entries.choose(&mut random), entries.choose(&mut random)) else { return };
        let index = if random.random_bool(mix.writes) {
            let own = caller + mix.callers * random.random_range(0..own_keys);
            dataset.write(writer, own, report).await;
            own
        } else {
            random.random_range(0..dataset.key_count())
        };
        dataset.read(reader, index, report).await;
        drop(entries);
        if !mix.pause.is_zero() {
            tokio::time::sleep(mix.pause).await;
        }
    }
}
