//! What happens to keys, on its way from their owners to subscribers.
//!
//! A member notes events in its [`EventLog`]. A subscriber's node polls every member's, and keeps what it gets in that
//! subscriber's [`Inbox`]. Both are bounded and neither waits for its reader, so a write never waits for a subscriber.

mod inbox;
mod log;

use std::time::Duration;

pub use inbox::{Inbox, Notice};
pub use log::{EventLog, Logged};
use serde::{Deserialize, Serialize};

/// Part of the peer protocol, as the types below are.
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
    /// The member is stopping or off the list, so it is no fault if it answers no more.
    pub is_leaving: bool,
}
