//! What a node tells whoever manages its membership.

use serde::{Deserialize, Serialize};

/// On the peer port: `GET` returns the node's [`Membership`](crate::Membership) as JSON, and `PUT` offers it one.
/// A `PUT` answers 200 with a [`NodeStatus`] whether or not the membership was newer, and 409 to another cluster's.
pub const MEMBERSHIP_PATH: &str = "/_membership";

/// On the peer port: `GET` returns a [`NodeStatus`].
pub const STATUS_PATH: &str = "/_status";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct NodeStatus {
    pub name: String,
    pub cluster: Option<String>,
    /// Of the peer protocol. A node of the first release does not say.
    pub revision: Option<u8>,
    pub epoch: u64,
    /// The node has nothing in transit, its slots have their copies, and it holds no write back.
    pub settled: bool,
    /// The node was told to stop, and waits for a membership that leaves it out.
    pub stopping: bool,
    /// Deletes and purges that it has queued, and has yet to deliver.
    pub pending_invalidations: usize,
    /// The [`settings_digest`] of the settings file that the node last took. None if it has no such file.
    pub settings: Option<String>,
    /// The groups whose loads keep failing here.
    pub origin_trouble: Vec<OriginTrouble>,
    /// The parts of its settings that the node cannot follow, each as a sentence with the way out.
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OriginTrouble {
    pub group: String,
    /// Holds no key and no secret.
    pub cause: String,
}

/// Names the contents of a settings file.
pub fn settings_digest(file: &[u8]) -> String {
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(file))
}
