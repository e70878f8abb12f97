//! The plain counters and gauges, with their names, by the part of the node that sets them.

use peerfill_store::MemoryTier;
use peerfill_store::metrics::{BucketMetrics, DiskMetrics, Level};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::memcached::MemcachedMetrics;
use super::register::add;

/// Loads from origins.
pub struct LoadMetrics {
    pub seconds: Histogram,
    pub(crate) refreshes: Counter,
    pub(crate) skipped_refreshes: Counter,
}

impl LoadMetrics {
    pub(super) fn new(r: &mut Registry, load_seconds: Histogram) -> Self {
        Self {
            seconds: load_seconds,
            refreshes: add(r, "refreshes", "Loads that were made in the background for a stale value"),
            skipped_refreshes: add(r, "skipped_refreshes", "Refreshes that found their group's queue full"),
        }
    }
}

/// Requests whose key another node owns.
pub struct RoutingMetrics {
    pub forwarded: Counter,
    pub(crate) fallback_reads: Counter,
    pub resumed_streams: Counter,
}

impl RoutingMetrics {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            forwarded: add(r, "forwarded_requests", "Requests sent on to their key's owner"),
            fallback_reads: add(r, "stand_in_reads", "Reads served here because their owner could not"),
            resumed_streams: add(r, "resumed_streams", "Streams that lost their load, and read the key again"),
        }
    }
}

/// Near copies.
pub struct NearMetrics {
    pub(crate) hits: Counter,
    pub invalidations: Counter,
    pub holders: Level,
}

impl NearMetrics {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            hits: add(r, "near_hits", "Hits that a near copy served"),
            invalidations: add(r, "near_recalls", "Near copies that a write here waited for"),
            holders: add(r, "near_borrowers", "Nodes that hold a near lease from this one"),
        }
    }
}

/// The membership, and handoff.
pub struct RingMetrics {
    pub(crate) received_entries: Counter,
    pub(crate) received_bytes: Counter,
    pub(crate) heartbeats: Counter,
    pub resets: Counter,
    pub membership_errors: Counter,
    pub epoch: Level,
    pub members: Level,
    pub(crate) unreachable_members: Level,
    pub settled: Level,
    pub(crate) has_quorum: Level,
    pub(crate) owned_slots: Level,
    pub(crate) arriving_slots: Level,
}

impl RingMetrics {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            received_entries: add(r, "handoff_entries", "Entries received with their slots, as owner or copy"),
            received_bytes: add(r, "handoff_bytes", "Bytes of values received with their slots"),
            heartbeats: add(r, "heartbeats", "Heartbeats that this node has sent"),
            resets: add(r, "resets", "Times that this node dropped its data because it may have been stale"),
            membership_errors: add(r, "membership_errors", "Membership documents that were refused"),
            epoch: add(r, "epoch", "The epoch of this node's membership"),
            members: add(r, "members", "Members in this node's membership"),
            unreachable_members: add(r, "unreachable_members", "Members that are silent or down"),
            settled: add(r, "settled", "1 when nothing is in transit, short of copies or held back"),
            has_quorum: add(r, "has_majority", "1 while this node may serve stored values"),
            owned_slots: add(r, "owned_slots", "Slots that this node owns"),
            arriving_slots: add(r, "arriving_slots", "Owned slots that have not wholly arrived"),
        }
    }
}

/// Lost members, and the writes and invalidations that wait for them.
pub(crate) struct FailoverMetrics {
    pub(crate) member_losses: Counter,
    pub(crate) member_returns: Counter,
    pub(crate) waited_writes: Counter,
    pub(crate) waiting_writes: Level,
    pub(crate) queued_invalidations: Counter,
    pub(crate) pending_invalidations: Level,
    pub(crate) widened_invalidations: Counter,
}

impl FailoverMetrics {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            member_losses: add(r, "member_losses", "Times that a member became unreachable, or restarted unasked"),
            member_returns: add(r, "member_returns", "Times that a lost member answered again, in the ring"),
            waited_writes: add(r, "waited_writes", "Writes that waited here for a failover"),
            waiting_writes: add(r, "waiting_writes", "Writes that are waiting here for a failover"),
            queued_invalidations: add(r, "queued_invalidations", "Deletes and purges that were queued for later"),
            pending_invalidations: add(r, "pending_invalidations", "Queued invalidations that are not yet delivered"),
            widened_invalidations: add(r, "widened_invalidations", "Times that a full queue became a group's flush"),
        }
    }
}

/// The tiers.
pub struct StoreMetrics {
    pub(crate) stored_bytes: Level,
    pub(crate) capacity_bytes: Level,
    pub(crate) resident_bytes: Level,
    pub evictions: Counter,
    pub disk: DiskMetrics,
    pub bucket: BucketMetrics,
}

impl StoreMetrics {
    pub(super) fn new(r: &mut Registry, memory: &MemoryTier) -> Self {
        Self {
            stored_bytes: add(r, "memory_stored_bytes", "Memory that entries take, with their bookkeeping"),
            capacity_bytes: add(r, "memory_capacity_bytes", "Memory that entries, connections and buffers may take"),
            resident_bytes: add(r, "memory_resident_bytes", "The process's resident memory"),
            evictions: memory.evictions.clone(),
            disk: DiskMetrics {
                hits: add(r, "disk_hits", "Entries read from the disk for a request"),
                evictions: add(r, "disk_evictions", "Entries evicted from the disk to make room"),
                errors: add(r, "disk_errors", "Reads and writes of the disk that failed, and damage that was found"),
                verified: add(r, "disk_revived_entries", "Unverified entries that were found to be current"),
                bytes: add(r, "disk_bytes", "What the disk tier's files take"),
                entries: add(r, "disk_entries", "Entries on the disk that may be served"),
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
                errors: add(r, "bucket_errors", "Requests to the object store that failed, and damage that was found"),
                skipped: add(r, "bucket_skipped_uploads", "Entries that found the queue of uploads full"),
                pending: add(r, "bucket_pending_entries", "Entries that wait to be in the object store"),
            },
        }
    }
}

/// Subscribers to events.
pub struct EventMetrics {
    pub(crate) subscribers: Level,
    pub lost: Counter,
}

impl EventMetrics {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            subscribers: add(r, "subscribers", "Callers that are reading events from this node"),
            lost: add(r, "lost_events", "Events that a subscriber here was too slow for"),
        }
    }
}

/// What the ports count.
pub struct FrontMetrics {
    pub passed: Counter,
    pub lost_purges: Counter,
    pub dropped_log_lines: Counter,
    pub failed_handshakes: Counter,
    pub memcached: MemcachedMetrics,
}

impl FrontMetrics {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            passed: add(r, "proxy_passed_requests", "Requests that the proxy passed to the origin, uncached"),
            lost_purges: add(
                r,
                "proxy_lost_purges",
                "URLs that a passed request changed, and whose purge failed unqueued",
            ),
            dropped_log_lines: add(r, "dropped_log_lines", "Lines of the log that found its queue full"),
            failed_handshakes: add(r, "tls_failures", "TLS handshakes on or to a peer port that failed"),
            memcached: MemcachedMetrics::new(r),
        }
    }
}

/// The node as a whole.
pub struct ProcessMetrics {
    pub tasks: Level,
    pub problems: Level,
}

impl ProcessMetrics {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            tasks: add(r, "tasks", "Tasks that are running or waiting"),
            problems: add(r, "problems", "Parts of its settings that this node cannot follow"),
        }
    }
}
