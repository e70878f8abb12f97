//! Checked reads and writes of every kind, which run while a member is lost and until it is back.

use std::slice;
use std::time::Duration;

use peerfill_e2e::{Call, Dataset, Endpoint, Mix, Report, Traffic};
use serde_json::json;

use crate::callers::{Callers, longest_pause, succeed};

/// The longest that writes should pause, in seconds.
pub(crate) const AFTER_A_CRASH: f32 = 2.5;
pub(crate) const AFTER_SILENCE: f32 = 5.0;

const READERS: Mix = Mix { callers: 8, writes: 0.2, pause: Duration::from_millis(10) };
/// For each kind of write, so that every member owns some.
const KEYS: u64 = 50;

type Write = fn(&Endpoint, u64) -> Call;

const WRITES: [(&str, Write); 5] = [
    ("PUT", |entry, key| entry.put(&format!("/cache/put-{key}"), "value").header("X-Tags", &format!("tag-{key}"))),
    ("DELETE", |entry, key| entry.delete(&format!("/cache/put-{key}"))),
    ("purge", |entry, key| entry.delete(&format!("/tags/tag-{key}"))),
    ("counter", |entry, key| entry.post(&format!("/counters/counter-{key}"), json!({"delta": 1}))),
    ("limit", |entry, key| entry.post(&format!("/ratelimit/limit-{key}"), json!({"limit": 100_000, "window": "1m"}))),
];

pub(crate) struct Workload {
    dataset: Dataset,
    entry: Endpoint,
    traffic: Traffic,
    writers: Callers,
}

#[track_caller]
pub(crate) fn assert_reads_went_on(report: &Report) {
    assert!(report.reads > 0 && report.failed_reads + report.stale_reads == 0, "{:#?}", report.examples);
}

impl Workload {
    pub(crate) async fn start(dataset: &Dataset, entry: &Endpoint) -> Self {
        let traffic = Traffic::start(dataset, slice::from_ref(entry), READERS);
        let mut writers = Callers::default();
        for (kind, write) in WRITES {
            let entry = entry.clone();
            writers.add(move |turn| {
                let call = write(&entry, turn % KEYS);
                async move { succeed(kind, call).await.map(drop) }
            });
        }
        writers.wait_for_turns(KEYS).await;
        Self { dataset: dataset.clone(), entry: entry.clone(), traffic, writers }
    }

    /// Returns once each kind of write has been made to each of its keys again.
    pub(crate) async fn wait_for_writes(&mut self) {
        self.writers.wait_for_turns(KEYS).await;
    }

    /// Fails if any read has failed, or any write but the one that a caller had sent to the member as it was lost. Then
    /// reads every key. `loss` says what happened, and `target` is the pause to print beside the one that was measured.
    pub(crate) async fn assert_it_went_on(mut self, loss: &str, target: f32) {
        self.wait_for_writes().await;
        let outcomes = self.writers.stop().await;
        let report = self.traffic.stop().await;
        let pause = longest_pause(&outcomes);
        let writes = report.writes + outcomes.iter().map(|outcome| outcome.turns).sum::<u64>();
        let failures = || outcomes.iter().flat_map(|outcome| &outcome.failures);
        let failed = report.failed_writes + failures().count() as u64;
        println!("{} reads; {failed} of {writes} writes failed", report.reads);
        println!("timed: writes paused for {pause:.1?} when {loss}; the target is at most {target} s");

        assert_reads_went_on(&report);
        for failure in failures() {
            assert_eq!(failure.reply.json()["code"], "outcome_unknown", "{failure:?}");
        }
        for outcome in &outcomes {
            assert!(outcome.failures.len() <= 1, "a caller has only one write in flight: {outcome:#?}");
        }
        assert!(report.failed_writes <= READERS.callers as u64, "{:#?}", report.examples);
        assert_reads_went_on(&self.dataset.read_all(slice::from_ref(&self.entry)).await);
    }
}
