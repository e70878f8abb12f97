//! An owner's part in events: noting them, and answering polls.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use peerfill_store::clock::Moment;
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;
use peerfill_store::{Entry, Purpose};
use tokio::time::{sleep, timeout};

use super::Node;
use crate::events::{EventKind, News, Poll};
use crate::glob::Glob;
use crate::peer::Response;

/// Hears of what happens to the keys that this node owns, with their locks held.
pub type Listener = Box<dyn Fn(&Key<'_>, EventKind) + Send + Sync>;

const LONGEST_POLL: Duration = Duration::from_secs(1);
/// A poll that was woken for nothing rests this long, so that a run of writes does not wake it for each.
const REST: Duration = Duration::from_millis(5);
/// Events that are matched between two turns for other tasks.
const AT_ONCE: usize = 64;
const MOST_BYTES_AN_ANSWER: usize = 128 << 10;

impl Node {
    /// Only the first call counts.
    pub fn listen(&self, listener: Listener) {
        let _ = self.listener.set(listener);
    }

    pub(super) fn observe_memory(self: &Arc<Self>) {
        let node = Arc::downgrade(self);
        self.tiers.memory.observe(Box::new(move |key, entry| {
            if let Some(node) = node.upgrade().filter(|node| node.events.is_open() || node.listener.get().is_some()) {
                let kind = if node.clock.now() < entry.expires { EventKind::Evict } else { EventKind::Expire };
                node.note_departure(key, entry, kind);
            }
        }));
    }

    /// Copies go too, and only the owner's is an event.
    pub(super) fn note_departure(&self, key: &Key<'_>, entry: &Entry, kind: EventKind) {
        if !key.group.is_non_evictable()
            && !entry.record.is_marker()
            && self.view.load().owned.contains(self.slot_of(key))
        {
            self.note_event(key, kind);
        }
    }

    pub(super) fn note_event(&self, key: &Key<'_>, kind: EventKind) {
        self.listener.get().inspect(|listener| listener(key, kind));
        if self.events.is_open() {
            self.events.add(key, kind, self.clock.now());
        }
    }

    pub(super) fn keep_events(&self) {
        let bytes = (self.settings.memory().0 / 64).min(4 << 20) as usize;
        let open = || Some((self.next_version(), self.budget.try_reserve(bytes, Purpose::Load)?));
        self.events.keep_open(self.clock.now(), open);
    }

    pub(super) async fn answer_poll(&self, poll: &Poll) -> Result<Response, Failure> {
        let (group, glob, began) = (self.groups().id(&poll.group)?, Glob::parse(&poll.glob)?, self.clock.now());
        let since = Moment(began.0.saturating_sub(poll.subscribed_ago.as_micros() as u64));
        let (mut from, mut lost, mut events, mut bytes) = (poll.from, 0, Vec::new(), 0);
        self.keep_events();
        loop {
            let added = self.events.added.notified();
            let Some((entries, next, missed)) = self.events.read(from, since, AT_ONCE) else {
                return Ok(Response::NotNow);
            };
            for logged in entries.iter().filter(|logged| logged.group == group && glob.matches(&logged.event.key)) {
                bytes += logged.event.bytes();
                events.push(logged.event.clone());
            }
            (from, lost) = (Some(next), lost + missed);
            let (has_more, left) = (entries.len() == AT_ONCE, (began + LONGEST_POLL).since(self.clock.now()));
            let has_news = !events.is_empty() || lost > 0 || poll.from.is_none_or(|from| from.log != next.log);
            if left.is_zero() || bytes >= MOST_BYTES_AN_ANSWER || has_news && !has_more {
                let is_leaving = self.stopping.load(SeqCst) || !self.view.load().in_ring;
                return Ok(Response::News(News { next, lost, events, is_leaving }));
            }
            match (has_more, entries.is_empty()) {
                (true, _) => tokio::task::yield_now().await,
                (false, true) => _ = timeout(left, added).await,
                (false, false) => {
                    drop(added);
                    sleep(REST).await
                }
            }
        }
    }
}
