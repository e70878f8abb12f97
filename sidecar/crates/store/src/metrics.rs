//! What the lower tiers count. The node gives these their names in `/metrics`.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;

pub type Level = Gauge<u64, AtomicU64>;

#[derive(Clone, Default)]
pub struct DiskMetrics {
    pub hits: Counter,
    pub evictions: Counter,
    pub errors: Counter,
    pub verified: Counter,
    pub bytes: Level,
    pub entries: Level,
    pub unverified: Level,
}

#[derive(Clone, Default)]
pub struct BucketMetrics {
    pub hits: Counter,
    pub requests: Counter,
    pub errors: Counter,
    pub pending: Level,
    pub skipped: Counter,
}

/// Counts a fault that may repeat without end. The log takes the first, second, fourth and so on.
pub fn count_and_may_log(counter: &Counter) -> bool {
    (counter.inc() + 1).is_power_of_two()
}
