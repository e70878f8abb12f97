//! What `/metrics` shows. Labels take only declared group names and fixed words, so their number is bounded.

pub mod losses;
pub mod memcached;
mod outcomes;
mod register;
mod sections;

use peerfill_store::MemoryTier;
use peerfill_store::metrics::Level;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use self::losses::Losses;
use self::outcomes::Outcomes;
use self::register::add;
use self::sections::{
    EventMetrics, FailoverMetrics, FrontMetrics, LoadMetrics, NearMetrics, ProcessMetrics, RingMetrics, RoutingMetrics,
    StoreMetrics,
};
use crate::groups::Groups;

pub struct Metrics {
    registry: Registry,
    pub(crate) outcomes: Outcomes,
    pub loads: LoadMetrics,
    pub routing: RoutingMetrics,
    pub near: NearMetrics,
    pub ring: RingMetrics,
    pub(crate) failover: FailoverMetrics,
    pub store: StoreMetrics,
    pub events: EventMetrics,
    pub fronts: FrontMetrics,
    pub process: ProcessMetrics,
    pub losses: Losses,
}

impl Metrics {
    pub fn new(memory: &MemoryTier) -> Self {
        let mut registry = Registry::with_prefix("peerfill");
        let r = &mut registry;
        let load_seconds = Histogram::new(exponential_buckets(0.001, 2.0, 16));
        r.register("origin_load_seconds", "Duration of origin loads, in seconds", load_seconds.clone());
        let build: Family<[(&str, &str); 1], Level> =
            add(r, "build_info", "Always 1; the label holds this node's version");
        build.get_or_create(&[("version", env!("CARGO_PKG_VERSION"))]).set(1);
        r.register("evictions", "Entries evicted to make room", memory.evictions.clone());
        r.register("expirations", "Entries removed because their TTL expired", memory.expirations.clone());
        Self {
            outcomes: Outcomes::new(r),
            loads: LoadMetrics::new(r, load_seconds),
            routing: RoutingMetrics::new(r),
            near: NearMetrics::new(r),
            ring: RingMetrics::new(r),
            failover: FailoverMetrics::new(r),
            store: StoreMetrics::new(r, memory),
            events: EventMetrics::new(r),
            fronts: FrontMetrics::new(r),
            process: ProcessMetrics::new(r),
            losses: Losses::new(r),
            registry,
        }
    }

    /// Must come before any request in a new group.
    pub fn track(&self, groups: &Groups) {
        self.outcomes.track(groups);
    }

    pub fn encode(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        prometheus_client::encoding::prometheus_text::encode(&mut text, &self.registry).map(|()| text)
    }
}
