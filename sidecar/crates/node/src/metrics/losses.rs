//! What a node drops. Each loss is counted by its reason, and logged less and less often as it repeats.

use peerfill_store::metrics::count_and_may_log;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

use super::register::by_label;
use crate::caching::Unstored;

/// Why an entry did not follow its slot.
#[derive(Clone, Copy)]
pub enum LeftBehind {
    Unreadable,
    NoRoom,
}

/// Why the node ended a connection.
#[derive(Clone, Copy)]
pub enum Dropped {
    NoRoom,
    Stalled,
    /// A memcached caller sent more than is read ahead, and read none of its answers.
    Backlog,
    /// It was waiting for its caller, and another needed its room.
    Idle,
}

pub struct Losses {
    loads: [Counter; 6],
    entries: [Counter; 2],
    connections: [Counter; 4],
}

impl Losses {
    pub(super) fn new(registry: &mut Registry) -> Self {
        let of_loads = ["uncacheable", "superseded", "tags", "vary", "too_large", "no_room"];
        let of_entries = ["unreadable", "no_room"];
        let of_connections = ["no_room", "stalled", "backlog", "idle"];
        Self {
            loads: by_label(
                registry,
                "unstored_loads",
                "Origin loads whose response was not cached, by reason",
                "reason",
                of_loads,
            ),
            entries: by_label(
                registry,
                "handoff_lost_entries",
                "Entries that were dropped during a handoff, by reason",
                "reason",
                of_entries,
            ),
            connections: by_label(
                registry,
                "dropped_connections",
                "Connections that this node refused or closed, by reason",
                "reason",
                of_connections,
            ),
        }
    }

    pub(crate) fn count_load(&self, group: &str, reason: Unstored) {
        let may_log = count_and_may_log(&self.loads[reason as usize]);
        let cause = match reason {
            // These are a cache's ordinary work.
            Unstored::Uncacheable | Unstored::Superseded => return,
            Unstored::Tags => "it has over 64 tags, or one over 256 bytes; make the origin send fewer or shorter ones",
            Unstored::Vary => "the names in its Vary header are over 1,008 bytes; make the origin send fewer",
            Unstored::TooLarge => "it is too large; raise `maxValueSize`, and `memory` or `disk.size`",
            Unstored::NoRoom => "no tier had room for it; raise `memory`, or check the disk and the bucket",
        };
        if may_log {
            tracing::warn!(group, cause, "a response from the origin was not cached");
        }
    }

    pub(crate) fn count_entry(&self, reason: LeftBehind) {
        let cause = match reason {
            LeftBehind::Unreadable => "the disk did not return it within 5 s; check its volume",
            LeftBehind::NoRoom => "this member has no room for it; add members, or raise `memory`",
        };
        if count_and_may_log(&self.entries[reason as usize]) {
            tracing::warn!(cause, "an entry was dropped during a handoff");
        }
    }

    pub fn count_connection(&self, reason: Dropped) {
        let cause = match reason {
            Dropped::NoRoom => "this node has no room for it; reuse connections, or raise `memory` or `ulimit -n`",
            Dropped::Idle => {
                "it had been idle the longest, and was closed to make room for a new connection; close connections \
                 that are not in use"
            }
            Dropped::Stalled => "the client stopped sending its request or reading the response",
            Dropped::Backlog => {
                "the client sent over a quarter of `memory` without reading a response; send smaller batches, or raise \
                 `memory`"
            }
        };
        if count_and_may_log(&self.connections[reason as usize]) {
            tracing::warn!(cause, "a connection was dropped");
        }
    }

    pub fn refused_connections(&self) -> u64 {
        self.connections[Dropped::NoRoom as usize].get()
    }
}
