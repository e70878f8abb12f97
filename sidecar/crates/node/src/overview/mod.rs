//! The ring at a glance, as the status page and `peerfill status` show it. It holds no key and no value.
//!
//! It crosses between releases as JSON: add fields, and change none.

mod text;

use serde::{Deserialize, Serialize};
pub use text::COLUMNS;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Overview {
    #[serde(rename = "self")]
    pub own_name: String,
    pub cluster: Option<String>,
    pub epoch: u64,
    /// The members, then those that are leaving, and then this node if it is a client.
    pub nodes: Vec<Row>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Row {
    pub name: String,
    /// `member`, `leaving` or `client`.
    pub role: String,
    /// `up`, `silent` or `down`.
    pub status: String,
    pub zone: Option<String>,
    /// Of the keys, from 0 to 1.
    pub share: f64,
    /// `None` from a node that did not answer, or whose release has none.
    pub report: Option<Report>,
}

/// What one node says of itself. Counts are since it started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub version: String,
    pub uptime_seconds: u64,
    pub settled: bool,
    #[serde(rename = "has_majority")]
    pub has_quorum: bool,
    pub hits: u64,
    /// Reads that waited for another's load.
    pub shared: u64,
    pub misses: u64,
    pub origin_loads: u64,
    pub memory: Fill,
    pub disk: Option<Fill>,
    /// Entries that wait to be in the object store, if there is one.
    pub bucket_pending: Option<u64>,
    pub arriving_slots: u64,
    pub received_bytes: u64,
    /// The parts of its settings that it cannot follow.
    pub problems: Vec<String>,
    /// The names of its groups. `None` from the first release.
    pub groups: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Fill {
    pub used: u64,
    pub limit: u64,
}
