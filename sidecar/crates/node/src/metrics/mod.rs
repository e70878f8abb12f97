//! What `/metrics` shows. Labels take only declared group names and fixed words, so their number is bounded.

pub mod losses;
pub mod memcached;

use arc_swap::ArcSwap;
use http::StatusCode;
use peerfill_store::MemoryTier;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::GroupId;
use peerfill_store::metrics::{BucketMetrics, DiskMetrics, Level};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use self::losses::Losses;
use self::memcached::MemcachedMetrics;
use crate::command::{Fetched, Found, Outcome, Reply};
use crate::groups::Groups;
use crate::rmw::item::ItemReply;
use crate::rmw::{Allowance, LockReply};

type ByGroupAndResult = Family<[(&'static str, String); 2], Counter>;

const REQUEST_RESULTS: [&str; 9] =
    ["hit", "stale", "miss", "absent", "leased", "written", "deleted", "refused", "error"];
const LOAD_RESULTS: [&str; 5] = ["value", "unchanged", "absent", "timeout", "error"];

pub struct Metrics {
    registry: Registry,
    outcomes: Outcomes,
    pub loads: LoadMetrics,
    pub routing: RoutingMetrics,
    pub near: NearMetrics,
    pub ring: RingMetrics,
    pub store: StoreMetrics,
    pub events: EventMetrics,
    pub fronts: FrontMetrics,
    pub process: ProcessMetrics,
    pub losses: Losses,
}

/// How requests and loads ended. The `count_` methods pick the counter.
struct Outcomes {
    requests: ByGroupAndResult,
    loads: ByGroupAndResult,
    /// By group id. Looked up once, so that a request touches one atomic.
    groups: ArcSwap<Vec<GroupCounters>>,
    locks: [Counter; 4],
    limits: [Counter; 3],
    /// Hits, reads that shared another's load, and the rest. Each is counted once, at the node that had the answer.
    answered_reads: [Counter; 3],
}

/// Loads from origins.
pub struct LoadMetrics {
    pub seconds: Histogram,
    pub refreshes: Counter,
    pub skipped_refreshes: Counter,
}

/// Requests whose key another node owns.
pub struct RoutingMetrics {
    pub forwarded: Counter,
    pub fallback_reads: Counter,
    pub resumed_streams: Counter,
}

/// Near copies.
pub struct NearMetrics {
    pub hits: Counter,
    pub invalidations: Counter,
    pub holders: Level,
}

/// The membership, and handoff.
pub struct RingMetrics {
    pub received_entries: Counter,
    pub received_bytes: Counter,
    pub heartbeats: Counter,
    pub resets: Counter,
    pub membership_errors: Counter,
    pub epoch: Level,
    pub members: Level,
    pub unreachable_members: Level,
    pub settled: Level,
    pub has_quorum: Level,
    pub owned_slots: Level,
    pub arriving_slots: Level,
}

/// The tiers.
pub struct StoreMetrics {
    pub stored_bytes: Level,
    pub capacity_bytes: Level,
    pub resident_bytes: Level,
    pub evictions: Counter,
    pub disk: DiskMetrics,
    pub bucket: BucketMetrics,
}

/// Subscribers to events.
pub struct EventMetrics {
    pub subscribers: Level,
    pub lost: Counter,
}

/// What the ports count.
pub struct FrontMetrics {
    pub passed: Counter,
    pub lost_purges: Counter,
    pub dropped_log_lines: Counter,
    pub failed_handshakes: Counter,
    pub memcached: MemcachedMetrics,
}

/// The node as a whole.
pub struct ProcessMetrics {
    pub tasks: Level,
    pub problems: Level,
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

fn by_result<const N: usize>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    results: [&'static str; N],
) -> [Counter; N] {
    by_label(registry, name, help, "result", results)
}

fn by_label<const N: usize>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    label: &'static str,
    values: [&'static str; N],
) -> [Counter; N] {
    let family: Family<[(&str, &str); 1], Counter> = add(registry, name, help);
    values.map(|value| family.get_or_create(&[(label, value)]).clone())
}

#[derive(Default)]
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
        let build: Family<[(&str, &str); 1], Level> = add(r, "build_info", "1, with this node's version");
        build.get_or_create(&[("version", env!("CARGO_PKG_VERSION"))]).set(1);
        r.register("evictions", "Entries evicted to make room", memory.evictions.clone());
        r.register("expirations", "Entries dropped at the end of their TTL", memory.expirations.clone());
        Self {
            outcomes: Outcomes {
                requests: add(r, "requests", "Requests that callers made at this node"),
                loads: add(r, "origin_loads", "Requests that this node made to an origin"),
                groups: ArcSwap::default(),
                locks: by_result(
                    r,
                    "lock_requests",
                    "Tries to take, extend or release a lock",
                    ["granted", "released", "refused", "error"],
                ),
                limits: by_result(
                    r,
                    "limit_requests",
                    "Requests that were put to a rate limit",
                    ["allowed", "denied", "error"],
                ),
                answered_reads: by_result(
                    r,
                    "answered_reads",
                    "Reads that this node answered, as the owner or from a near copy",
                    ["hit", "shared", "miss"],
                ),
            },
            loads: LoadMetrics {
                seconds: load_seconds,
                refreshes: add(r, "refreshes", "Loads that were made in the background for a stale value"),
                skipped_refreshes: add(r, "skipped_refreshes", "Refreshes that found their group's queue full"),
            },
            routing: RoutingMetrics {
                forwarded: add(r, "forwarded_requests", "Requests sent on to their key's owner"),
                fallback_reads: add(r, "stand_in_reads", "Reads served here because their owner could not"),
                resumed_streams: add(r, "resumed_streams", "Streams that lost their load, and read the key again"),
            },
            near: NearMetrics {
                hits: add(r, "near_hits", "Hits that a near copy served"),
                invalidations: add(r, "near_recalls", "Near copies that a write here waited for"),
                holders: add(r, "near_borrowers", "Nodes that hold a lease for near copies from this one"),
            },
            ring: RingMetrics {
                received_entries: add(r, "handoff_entries", "Entries received with their slots, as owner or copy"),
                received_bytes: add(r, "handoff_bytes", "Bytes of values received with their slots"),
                heartbeats: add(r, "heartbeats", "Heartbeats that this node has sent"),
                resets: add(r, "resets", "Times that this node dropped its data because it may have been stale"),
                membership_errors: add(r, "membership_errors", "Membership documents that were refused"),
                epoch: add(r, "epoch", "The epoch of this node's membership"),
                members: add(r, "members", "Members in this node's membership"),
                unreachable_members: add(r, "unreachable_members", "Members that are silent or down"),
                settled: add(r, "settled", "1 when nothing is in transit, short of copies or held back"),
                has_quorum: add(r, "has_majority", "1 while this node may give stored values"),
                owned_slots: add(r, "owned_slots", "Slots that this node owns"),
                arriving_slots: add(r, "arriving_slots", "Owned slots that have not wholly arrived"),
            },
            store: StoreMetrics {
                stored_bytes: add(r, "memory_stored_bytes", "Memory that entries take, with their bookkeeping"),
                capacity_bytes: add(
                    r,
                    "memory_capacity_bytes",
                    "Memory that entries, connections and buffers may take",
                ),
                resident_bytes: add(r, "memory_resident_bytes", "The process's resident memory"),
                evictions: memory.evictions.clone(),
                disk: DiskMetrics {
                    hits: add(r, "disk_hits", "Entries read from the disk for a request"),
                    evictions: add(r, "disk_evictions", "Entries evicted from the disk to make room"),
                    errors: add(
                        r,
                        "disk_errors",
                        "Reads and writes of the disk that failed, and damage that was found",
                    ),
                    verified: add(r, "disk_revived_entries", "Dormant entries that were found to be current"),
                    bytes: add(r, "disk_bytes", "What the disk tier's files take"),
                    entries: add(r, "disk_entries", "Entries on the disk that may be given"),
                    unverified: add(
                        r,
                        "disk_dormant_entries",
                        "Entries on the disk that may have changed while this node was away",
                    ),
                },
                bucket: BucketMetrics {
                    hits: add(r, "bucket_hits", "Entries read from the object store for a request"),
                    requests: add(
                        r,
                        "bucket_requests",
                        "Requests to the object store, without their retries and further pages",
                    ),
                    errors: add(
                        r,
                        "bucket_errors",
                        "Requests to the object store that failed, and damage that was found",
                    ),
                    skipped: add(r, "bucket_skipped_uploads", "Entries that found the queue of uploads full"),
                    pending: add(r, "bucket_pending_entries", "Entries that wait to be in the object store"),
                },
            },
            events: EventMetrics {
                subscribers: add(r, "subscribers", "Callers that are reading events from this node"),
                lost: add(r, "lost_events", "Events that a subscriber here was too slow for"),
            },
            fronts: FrontMetrics {
                passed: add(r, "proxy_passed_requests", "Requests that the proxy passed to the origin, uncached"),
                lost_purges: add(
                    r,
                    "proxy_lost_purges",
                    "URLs that a passed request changed and the ring never purged",
                ),
                dropped_log_lines: add(r, "dropped_log_lines", "Lines of the request log that found its queue full"),
                failed_handshakes: add(r, "tls_failures", "TLS handshakes on or to a peer port that failed"),
                memcached: MemcachedMetrics::new(r),
            },
            process: ProcessMetrics {
                tasks: add(r, "tasks", "Tasks that are running or waiting"),
                problems: add(r, "problems", "Parts of its settings that this node cannot follow"),
            },
            losses: Losses::new(r),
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
                requests: REQUEST_RESULTS.map(|result| counter(&self.outcomes.requests, result)),
                loads: LOAD_RESULTS.map(|result| counter(&self.outcomes.loads, result)),
            }
        };
        let of_group = |(id, group): (u16, &peerfill_crds::Group)| match GroupId(id).is_non_evictable() {
            true => GroupCounters::default(),
            false => counters(&group.name),
        };
        self.outcomes.groups.store((0..).zip(groups.iter()).map(of_group).collect::<Vec<_>>().into());
    }

    pub fn count_hit(&self, group: GroupId, found: &Found) {
        let groups = self.outcomes.groups.load();
        let [hit, _, _, absent, ..] = &groups[usize::from(group.0)].requests;
        if found.record.is_absence() { absent } else { hit }.inc();
        self.count_answered_hit();
    }

    pub fn count_answered_hit(&self) {
        self.outcomes.answered_reads[0].inc();
    }

    pub fn count_answered(&self, outcome: &Outcome) {
        let [hit, shared, miss] = &self.outcomes.answered_reads;
        let counter = match outcome {
            Ok(Reply::Fetched(Fetched { collapsed: true, .. })) => shared,
            Ok(reply) if reply.found().is_some_and(|found| !found.loaded) => hit,
            _ => miss,
        };
        counter.inc();
    }

    /// Hits, reads that shared another's load, and the rest.
    pub fn answered_reads(&self) -> [u64; 3] {
        self.outcomes.answered_reads.each_ref().map(Counter::get)
    }

    pub fn total_loads(&self) -> u64 {
        self.outcomes.groups.load().iter().flat_map(|group| &group.loads).map(Counter::get).sum()
    }

    pub fn count_request(&self, group: GroupId, outcome: &Outcome) {
        let groups = self.outcomes.groups.load();
        let [hit, stale, miss, absent, leased, written, deleted, refused, error] =
            &groups[usize::from(group.0)].requests;
        let counter = match outcome.as_ref().map(|reply| (reply, reply.found())).map_err(|failure| failure.kind) {
            Ok((_, Some(found))) if found.record.is_absence() => absent,
            Ok((_, Some(found))) if found.loaded => miss,
            Ok((_, Some(found))) if found.is_served_stale() => stale,
            Ok((_, Some(_))) => hit,
            Ok((Reply::Leased { .. }, _)) => leased,
            Ok((Reply::Written { .. } | Reply::Counted(_), _)) => written,
            Ok((Reply::Item(ItemReply::Done(_)), _)) => written,
            Ok((Reply::Item(ItemReply::Differs | ItemReply::NotStored | ItemReply::NotANumber), _)) => refused,
            Ok((Reply::Deleted, _)) => deleted,
            Ok(_) => absent,
            Err(
                FailureKind::BadInput
                | FailureKind::KeyTooLong
                | FailureKind::TooLarge
                | FailureKind::PreconditionFailed
                | FailureKind::FillLeaseLost
                | FailureKind::Conflict,
            ) => refused,
            Err(_) => error,
        };
        counter.inc();
    }

    pub fn count_lock(&self, outcome: &Result<LockReply, Failure>) {
        let [granted, released, refused, error] = &self.outcomes.locks;
        let counter = match outcome {
            Ok(LockReply::Granted { .. }) => granted,
            Ok(LockReply::Released) => released,
            Ok(LockReply::Refused) => refused,
            Err(_) => error,
        };
        counter.inc();
    }

    pub fn count_limit(&self, outcome: &Result<Allowance, Failure>) {
        let [allowed, denied, error] = &self.outcomes.limits;
        outcome.as_ref().map_or(error, |allowance| if allowance.retry_in.is_none() { allowed } else { denied }).inc();
    }

    pub fn count_load(&self, group: GroupId, answered: Result<StatusCode, FailureKind>) {
        let groups = self.outcomes.groups.load();
        let [value, unchanged, absent, timeout, error] = &groups[usize::from(group.0)].loads;
        let counter = match answered.map(|status| status.as_u16()) {
            Ok(304) => unchanged,
            Ok(404 | 410) => absent,
            Ok(..500) => value,
            // The origin was not asked.
            Err(FailureKind::BadInput | FailureKind::Unavailable) => return,
            Err(FailureKind::OriginTimedOut) => timeout,
            _ => error,
        };
        counter.inc();
    }

    pub fn encode(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        prometheus_client::encoding::prometheus_text::encode(&mut text, &self.registry).map(|()| text)
    }
}
