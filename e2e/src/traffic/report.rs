//! How many requests were made, and which went wrong.

use crate::{Endpoint, Latencies};

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub reads: u64,
    pub writes: u64,
    /// Returned an error, or a value that the key never had.
    pub failed_reads: u64,
    pub failed_writes: u64,
    /// Began after a write had ended, and returned an older value.
    pub stale_reads: u64,
    pub latencies: Latencies,
    /// The first few failures, in words.
    pub examples: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Failure {
    Read,
    Write,
    Stale,
}

impl Report {
    /// There were reads, and no request failed or was stale.
    pub fn is_clean(&self) -> bool {
        self.reads > 0 && self.failed_reads + self.failed_writes + self.stale_reads == 0
    }

    /// Describes the first few of each kind, so that a run of refused writes does not hide a stale read.
    pub(super) fn count(&mut self, failure: Failure, entry: &Endpoint, key: &str, cause: &anyhow::Error) {
        let count = match failure {
            Failure::Read => &mut self.failed_reads,
            Failure::Write => &mut self.failed_writes,
            Failure::Stale => &mut self.stale_reads,
        };
        *count += 1;
        if *count <= 3 {
            self.examples.push(format!("{failure:?}, {key} through {entry:?}: {cause:#}"));
        }
    }
}
