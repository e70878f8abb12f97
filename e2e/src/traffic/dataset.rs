//! Numbered keys whose values carry a version, so that every read can be judged.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;

use super::report::{Failure, Report};
use crate::{Answer, Endpoint, Origin, Reply};

const SWEEPERS: usize = 32;

/// Clones are the same data.
#[derive(Clone)]
pub struct Dataset {
    versions: Arc<[Versions]>,
    value_size: usize,
}

#[derive(Default)]
struct Versions {
    /// Raised before a write is sent, as an app writes its database before its cache.
    at_origin: AtomicU64,
    /// Raised once the write has returned. A read that begins later may return nothing older.
    acknowledged: AtomicU64,
}

impl Dataset {
    /// Has `origin` answer for `keys` keys, with values of at least `value_size` bytes that outlive any run.
    pub fn new(origin: &Origin, keys: usize, value_size: usize) -> Self {
        let dataset = Self::served_elsewhere(keys, value_size);
        let served = dataset.clone();
        origin.answer_by(move |key| {
            let index: usize = str::from_utf8(key).ok()?.strip_prefix("item-")?.parse().ok()?;
            let value = served.value(index, served.versions.get(index)?.at_origin.load(SeqCst));
            Some(Answer::value(value).header("Cache-Control", "max-age=86400"))
        });
        dataset
    }

    /// The data of an origin in another process. That origin never sees a write, so a reload of a written key is stale.
    pub fn served_elsewhere(keys: usize, value_size: usize) -> Self {
        Self { versions: (0..keys).map(|_| Versions::default()).collect(), value_size }
    }

    pub fn key(index: usize) -> String {
        format!("item-{index}")
    }

    pub fn key_count(&self) -> usize {
        self.versions.len()
    }

    /// Reads every key once. That warms a cold ring, and after a change it finds any key that was lost or is stale.
    pub async fn read_all(&self, entries: &[Endpoint]) -> Report {
        let next = Arc::new(AtomicUsize::new(0));
        let report = Arc::<Mutex<Report>>::default();
        let sweepers = entries.iter().cycle().take(SWEEPERS).map(|entry| {
            let dataset = self.clone();
            let entry = entry.clone();
            let next = next.clone();
            let report = report.clone();
            tokio::spawn(async move {
                while let Some(index) = Some(next.fetch_add(1, SeqCst)).filter(|index| *index < dataset.key_count()) {
                    dataset.read(&entry, index, &report).await;
                }
            })
        });
        join_all(sweepers).await.into_iter().for_each(|ended| ended.expect("a sweeper does not panic"));
        std::mem::take(&mut report.lock())
    }

    pub(super) async fn read(&self, entry: &Endpoint, index: usize, report: &Mutex<Report>) {
        let minimum_version = self.versions[index].acknowledged.load(SeqCst);
        let started = Instant::now();
        let reply = entry.get(&target(index)).send().await;
        let latency = started.elapsed();
        let version = reply.and_then(|reply| self.version_in(index, &reply));
        let mut report = report.lock();
        report.reads += 1;
        report.latencies.record(latency);
        match version {
            Ok(version) if version >= minimum_version => {}
            Ok(version) => {
                report.count(
                    Failure::Stale,
                    entry,
                    &Self::key(index),
                    &anyhow!("read version {version} after {minimum_version} was written"),
                );
            }
            Err(error) => report.count(Failure::Read, entry, &Self::key(index), &error),
        }
    }

    /// A key takes one write at a time, or its versions would have no order.
    pub(super) async fn write(&self, entry: &Endpoint, index: usize, report: &Mutex<Report>) {
        let version = self.versions[index].at_origin.fetch_add(1, SeqCst) + 1;
        let started = Instant::now();
        let reply = entry.put(&target(index), self.value(index, version)).header("X-TTL", "86400").send().await;
        let latency = started.elapsed();
        let mut report = report.lock();
        report.writes += 1;
        report.latencies.record(latency);
        match reply.and_then(|reply| expect_status(&reply, 204)) {
            Ok(()) => self.versions[index].acknowledged.store(version, SeqCst),
            Err(error) => report.count(Failure::Write, entry, &Self::key(index), &error),
        }
    }

    fn value(&self, index: usize, version: u64) -> Bytes {
        let label = format!("{version} of {} ", Self::key(index));
        let mut value = vec![b'.'; self.value_size.max(label.len())];
        value[..label.len()].copy_from_slice(label.as_bytes());
        value.into()
    }

    fn version_in(&self, index: usize, reply: &Reply) -> Result<u64> {
        expect_status(reply, 200)?;
        let digits = reply.body.split(|byte| *byte == b' ').next().unwrap_or_default();
        (str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()))
            .filter(|version| *version <= self.versions[index].at_origin.load(SeqCst))
            .filter(|version| reply.body == self.value(index, *version))
            .ok_or_else(|| anyhow!("a value that this key never had: {reply:?}"))
    }
}

fn target(index: usize) -> String {
    format!("/cache/{}", Dataset::key(index))
}

fn expect_status(reply: &Reply, status: u16) -> Result<()> {
    ensure!(reply.status == status, "{reply:?}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn old_wrong_and_missing_values_are_each_counted() {
        let cache = Origin::start(([127, 0, 0, 1], 0).into()).await.unwrap();
        let dataset = Dataset::new(&cache, 4, 32);
        let entry = Endpoint::new(cache.address());
        for index in 0..2 {
            cache.answer(&target(index)[1..], Answer::status(204));
            dataset.write(&entry, index, &Mutex::default()).await;
        }
        let fresh = dataset.value(0, 1);
        let old = dataset.value(1, 0);
        let anothers = dataset.value(0, 0);
        let answers = [Answer::value(fresh), Answer::value(old), Answer::value(anothers), Answer::status(503)];
        for (index, answer) in answers.into_iter().enumerate() {
            cache.answer(&target(index)[1..], answer);
        }

        let report = dataset.read_all(&[entry]).await;
        assert_eq!((report.reads, report.stale_reads, report.failed_reads), (4, 1, 2), "{report:#?}");
    }
}
