//! Events, and the messages that carry them. All of these are part of the peer protocol.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    Set,
    Delete,
    Expire,
    Evict,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub kind: EventKind,
    pub key: Vec<u8>,
}

impl Event {
    /// With its allocations and its place in a queue.
    pub fn bytes(&self) -> usize {
        self.key.len() + 96
    }
}

/// A place in a member's log. A log that is opened again has another id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub log: u64,
    pub next: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Poll {
    pub group: String,
    pub glob: Vec<u8>,
    /// Without one, the answer comes at once.
    pub from: Option<Bookmark>,
    /// Where to start in a log that the bookmark is not of.
    pub subscribed_ago: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct News {
    pub next: Bookmark,
    /// Events that left the log unread, whether or not they matched.
    pub lost: u64,
    pub events: Vec<Event>,
    /// The member is stopping or not in the ring, so it is no fault if it answers no more.
    pub is_leaving: bool,
}
