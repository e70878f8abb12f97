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
            refreshes: add(r, "refreshes", "Background refreshes of stale values"),
            skipped_refreshes: add(r, "skipped_refreshes", "Refreshes skipped because their group's queue was full"),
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
            forwarded: add(r, "forwarded_requests", "Requests forwarded to the key's owner"),
            fallback_reads: add(r, "stand_in_reads", "Reads that this node served as a fallback owner"),
            resumed_streams: add(r, "resumed_streams", "Streamed reads that resumed after their load was interrupted"),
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
            hits: add(r, "near_hits", "Hits served from a near copy"),
            invalidations: add(r, "near_recalls", "Near copies that writes on this node had to invalidate"),
            holders: add(r, "near_borrowers", "Nodes that hold a near lease from this node"),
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
            received_entries: add(r, "handoff_entries", "Entries received in handoffs, as owner or replica"),
            received_bytes: add(r, "handoff_bytes", "Bytes of values received in handoffs"),
            heartbeats: add(r, "heartbeats", "Heartbeats that this node has sent"),
            resets: add(r, "resets", "Times that this node dropped its data because it may have been stale"),
            membership_errors: add(r, "membership_errors", "Membership documents that were rejected"),
            epoch: add(r, "epoch", "The epoch of this node's membership"),
            members: add(r, "members", "Members in this node's membership"),
            unreachable_members: add(r, "unreachable_members", "Members that are silent or down"),
            settled: add(
                r,
                "settled",
                "1 if no handoff is in progress, no replica is missing and no write is held back",
            ),
            has_quorum: add(r, "has_majority", "1 if this node has a quorum and may serve cached values"),
            owned_slots: add(r, "owned_slots", "Slots that this node owns"),
            arriving_slots: add(r, "arriving_slots", "Owned slots whose handoff is not complete"),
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
            member_losses: add(r, "member_losses", "Times that a member became unreachable, or restarted unexpectedly"),
            member_returns: add(r, "member_returns", "Times that a lost member returned to the ring"),
            waited_writes: add(r, "waited_writes", "Writes that waited on this node for a failover"),
            waiting_writes: add(r, "waiting_writes", "Writes that are waiting on this node for a failover"),
            queued_invalidations: add(
                r,
                "queued_invalidations",
                "Deletes and purges that were queued for later delivery",
            ),
            pending_invalidations: add(r, "pending_invalidations", "Queued invalidations that are not yet delivered"),
            widened_invalidations: add(
                r,
                "widened_invalidations",
                "Times that a full invalidation queue caused a group flush",
            ),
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
            stored_bytes: add(r, "memory_stored_bytes", "Memory used by entries and their metadata, in bytes"),
            capacity_bytes: add(
                r,
                "memory_capacity_bytes",
                "Memory available for entries, connections and buffers, in bytes",
            ),
            resident_bytes: add(r, "memory_resident_bytes", "Resident memory of the process, in bytes"),
            evictions: memory.evictions.clone(),
            disk: DiskMetrics {
                hits: add(r, "disk_hits", "Entries read from the disk for a request"),
                evictions: add(r, "disk_evictions", "Entries evicted from the disk to make room"),
                errors: add(r, "disk_errors", "Failed disk reads and writes, and corrupt data found on the disk"),
                verified: add(r, "disk_revived_entries", "Unverified entries that were found to be current"),
                bytes: add(r, "disk_bytes", "Size of the disk tier's files, in bytes"),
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
                    "Requests to the object store, not counting retries and pagination",
                ),
                errors: add(
                    r,
                    "bucket_errors",
                    "Failed object store requests, and corrupt data found in the object store",
                ),
                skipped: add(r, "bucket_skipped_uploads", "Uploads skipped because the upload queue was full"),
                pending: add(r, "bucket_pending_entries", "Entries waiting to be uploaded to the object store"),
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
            subscribers: add(r, "subscribers", "Open event subscriptions on this node"),
            lost: add(r, "lost_events", "Events dropped because a subscriber on this node was too slow"),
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
            passed: add(r, "proxy_passed_requests", "Proxy requests that bypassed the cache and went to the origin"),
            lost_purges: add(
                r,
                "proxy_lost_purges",
                "Invalidations of proxied URLs that failed and could not be queued",
            ),
            dropped_log_lines: add(r, "dropped_log_lines", "Log lines dropped because the log queue was full"),
            failed_handshakes: add(r, "tls_failures", "Failed TLS handshakes with peers, inbound or outbound"),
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
            problems: add(r, "problems", "Number of settings that this node cannot apply"),
        }
    }
}
