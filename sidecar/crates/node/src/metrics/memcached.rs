//! What the memcached ports count, for `/metrics` and for `stats`.

use peerfill_store::metrics::Level;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use super::register::add;

const VERBS: [&str; 7] = ["get", "store", "delete", "count", "touch", "flush", "other"];
const ENDINGS: [&str; 4] = ["done", "absent", "conflict", "error"];

#[derive(Clone, Copy)]
pub enum Verb {
    Get,
    Store,
    Delete,
    Count,
    Touch,
    Flush,
    /// What could not be parsed.
    Other,
}

#[derive(Clone, Copy)]
pub enum Ending {
    Done,
    Absent,
    Conflict,
    Error,
}

pub struct MemcachedMetrics {
    requests: [[Counter; ENDINGS.len()]; VERBS.len()],
    pub connections: Counter,
    pub open_connections: Level,
    pub stats: ForStats,
}

/// What only `stats` shows.
#[derive(Default)]
pub struct ForStats {
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    pub cas: ByEnding,
    pub incr: ByEnding,
    pub decr: ByEnding,
}

#[derive(Default)]
pub struct ByEnding([Counter; ENDINGS.len()]);

impl std::ops::Index<Ending> for ByEnding {
    type Output = Counter;

    fn index(&self, ending: Ending) -> &Counter {
        &self.0[ending as usize]
    }
}

pub struct OpenConnection<'a>(&'a Level);

impl Drop for OpenConnection<'_> {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl MemcachedMetrics {
    pub(super) fn new(registry: &mut Registry) -> Self {
        let requests: Family<[(&str, &str); 2], Counter> =
            add(registry, "memcached_requests", "Requests to this node's memcached ports, counted once for each key");
        let counter = |verb, ending| requests.get_or_create(&[("command", verb), ("result", ending)]).clone();
        Self {
            requests: VERBS.map(|verb| ENDINGS.map(|ending| counter(verb, ending))),
            connections: add(registry, "memcached_connections", "Connections that the memcached ports accepted"),
            open_connections: add(
                registry,
                "memcached_open_connections",
                "Connections that are open on the memcached ports",
            ),
            stats: ForStats::default(),
        }
    }

    pub fn open_connection(&self) -> OpenConnection<'_> {
        self.connections.inc();
        self.open_connections.inc();
        OpenConnection(&self.open_connections)
    }

    pub fn count(&self, verb: Verb, ending: Ending) {
        self.requests[verb as usize][ending as usize].inc();
    }

    pub fn of(&self, verb: Verb, ending: Ending) -> u64 {
        self.requests[verb as usize][ending as usize].get()
    }

    pub fn total(&self, verb: Verb) -> u64 {
        self.requests[verb as usize].iter().map(Counter::get).sum()
    }
}
