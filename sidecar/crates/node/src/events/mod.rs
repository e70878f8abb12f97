//! What happens to keys, on its way from their owners to subscribers.
//!
//! A member notes events in its [`EventLog`]. A subscriber's node polls every member's, and keeps what it gets in that
//! subscriber's [`Inbox`]. Both are bounded and neither waits for its reader, so a write never waits for a subscriber.

mod event;
mod inbox;
mod log;

pub use event::{Bookmark, Event, EventKind, News, Poll};
pub(crate) use inbox::Inbox;
pub use inbox::Notice;
pub(crate) use log::EventLog;
