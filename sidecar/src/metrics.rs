//! What `/metrics` shows. Labels take only declared group names and fixed words, so their number is bounded.

use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwap;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use crate::command::{Outcome, Reply};
use crate::failure::FailureKind;
use crate::key::{GroupId, Groups};
use crate::store::MemoryTier;

type Level = Gauge<u64, AtomicU64>;
type ByGroupAndResult = Family<[(&'static str, String); 2], Counter>;

const REQUEST_RESULTS: [&str; 7] = ["hit", "miss", "absent", "written", "deleted", "refused", "error"];
const LOAD_RESULTS: [&str; 4] = ["value", "absent", "timeout", "error"];

pub struct Metrics {
    registry: Registry,
    requests: ByGroupAndResult,
    loads: ByGroupAndResult,
    /// By group id. Looked up once, so that a request touches one atomic.
    groups: ArcSwap<Vec<GroupCounters>>,
    pub load_seconds: Histogram,
    pub forwarded: Counter,
    pub near_hits: Counter,
    pub recalls: Counter,
    pub borrowers: Level,
    pub stand_in_reads: Counter,
    pub received_entries: Counter,
    pub received_bytes: Counter,
    pub resets: Counter,
    pub failed_handshakes: Counter,
    pub membership_errors: Counter,
    pub epoch: Level,
    pub members: Level,
    pub unreachable_members: Level,
    pub settled: Level,
    pub has_majority: Level,
    pub owned_slots: Level,
    pub arriving_slots: Level,
    pub stored_bytes: Level,
    pub capacity_bytes: Level,
    pub resident_bytes: Level,
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

struct GroupCounters {
    requests: [Counter; REQUEST_RESULTS.len()],
    loads: [Counter; LOAD_RESULTS.len()],
}

impl Metrics {
    pub fn new(memory: &MemoryTier) -> Self {
        let mut registry = Registry::with_prefix("peerfill");
        let r = &mut registry;
        let load_seconds = Histogram::new(exponential_buckets(0.001, 2.0, 16));
        r.register("origin_load_seconds", "How long loads from an origin took", load_seconds.clone());
        r.register("evictions", "Entries evicted to make room", memory.evictions.clone());
        r.register("expirations", "Entries dropped at the end of their TTL", memory.expirations.clone());
        Self {
            requests: add(r, "requests", "Requests that callers made at this node"),
            loads: add(r, "origin_loads", "Requests that this node made to an origin"),
            groups: ArcSwap::default(),
            near_hits: add(r, "near_hits", "Hits that a near copy served"),
            recalls: add(r, "near_recalls", "Near copies that a write here waited for"),
            borrowers: add(r, "near_borrowers", "Nodes that hold a lease for near copies from this one"),
            load_seconds,
            forwarded: add(r, "forwarded_requests", "Requests sent on to their key's owner"),
            stand_in_reads: add(r, "stand_in_reads", "Reads served here because their owner could not"),
            received_entries: add(r, "handoff_entries", "Entries received with their slots, as owner or copy"),
            received_bytes: add(r, "handoff_bytes", "Bytes of values received with their slots"),
            resets: add(r, "resets", "Times that this node dropped its data because it may have been stale"),
            failed_handshakes: add(r, "tls_failures", "TLS handshakes on or to a peer port that failed"),
            membership_errors: add(r, "membership_errors", "Membership documents that were refused"),
            epoch: add(r, "epoch", "The epoch of this node's membership"),
            members: add(r, "members", "Members in this node's membership"),
            unreachable_members: add(r, "unreachable_members", "Members that are silent or down"),
            settled: add(r, "settled", "1 when nothing is in transit, short of copies or held back"),
            has_majority: add(r, "has_majority", "1 while this node may give stored values"),
            owned_slots: add(r, "owned_slots", "Slots that this node owns"),
            arriving_slots: add(r, "arriving_slots", "Owned slots that have not wholly arrived"),
            stored_bytes: add(r, "memory_stored_bytes", "Memory that entries take, with their bookkeeping"),
            capacity_bytes: add(r, "memory_capacity_bytes", "Memory that entries, connections and buffers may take"),
            resident_bytes: add(r, "memory_resident_bytes", "The process's resident memory"),
            registry,
        }
    }

    /// Must come before any request in a new group.
    pub fn track(&self, groups: &Groups) {
        let counters = |name: &String| {
            let counter = |family: &ByGroupAndResult, result: &str| {
                family.get_or_create(&[("group", name.clone()), ("result", result.to_owned())]).clone()
            };
            GroupCounters {
                requests: REQUEST_RESULTS.map(|result| counter(&self.requests, result)),
                loads: LOAD_RESULTS.map(|result| counter(&self.loads, result)),
            }
        };
        self.groups.store(groups.iter().map(|group| counters(&group.name)).collect::<Vec<_>>().into());
    }

    pub fn count_hit(&self, group: GroupId) {
        self.groups.load()[usize::from(group.0)].requests[0].inc();
    }

    pub fn count_request(&self, group: GroupId, outcome: &Outcome) {
        let groups = self.groups.load();
        let [hit, miss, absent, written, deleted, refused, error] = &groups[usize::from(group.0)].requests;
        let counter = match outcome.as_ref().map_err(|failure| failure.kind) {
            Ok(Reply::Value(found)) if !found.loaded => hit,
            Ok(Reply::Value(_) | Reply::Oversized) => miss,
            Ok(Reply::Absent) => absent,
            Ok(Reply::Written { .. }) => written,
            Ok(Reply::Deleted) => deleted,
            Err(
                FailureKind::BadInput
                | FailureKind::KeyTooLong
                | FailureKind::TooLarge
                | FailureKind::PreconditionFailed,
            ) => refused,
            Err(_) => error,
        };
        counter.inc();
    }

    pub fn count_load(&self, group: GroupId, found: Result<bool, FailureKind>) {
        let groups = self.groups.load();
        let [value, absent, timeout, error] = &groups[usize::from(group.0)].loads;
        let counter = match found {
            Ok(true) => value,
            Ok(false) => absent,
            Err(FailureKind::OriginTimedOut) => timeout,
            Err(_) => error,
        };
        counter.inc();
    }

    pub fn encode(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }
}
