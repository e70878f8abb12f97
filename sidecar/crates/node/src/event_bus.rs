//! An owner's part in events: it notes what happens to its keys, and answers subscribers' polls.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use peerfill_store::clock::Moment;
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;
use peerfill_store::{Entry, Observer, Purpose};
use tokio::time::{sleep, timeout};

use crate::current_view::CurrentView;
use crate::env::Env;
use crate::events::{EventKind, EventLog, News, Poll};
use crate::glob::Glob;
use crate::peer::Response;

/// Hears of what happens to the keys that this node owns: the group's name, the key, and the event. It is called with
/// locks held, so it must not call the node.
pub type Listener = Box<dyn Fn(&str, &[u8], EventKind) + Send + Sync>;

const LONGEST_POLL: Duration = Duration::from_secs(1);
/// A poll that was woken for nothing rests this long, so that a run of writes does not wake it for each.
const REST: Duration = Duration::from_millis(5);
/// Events that are taken from the log together.
const AT_ONCE: usize = 64;
const MOST_BYTES_AN_ANSWER: usize = 128 << 10;

pub(crate) struct EventBus {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    log: EventLog,
    listener: OnceLock<Listener>,
}

impl EventBus {
    pub(crate) fn new(env: &Arc<Env>, view: &Arc<CurrentView>) -> Self {
        Self { env: env.clone(), view: view.clone(), log: EventLog::default(), listener: OnceLock::new() }
    }

    /// Only the first call counts.
    pub(crate) fn listen(&self, listener: Listener) {
        let _ = self.listener.set(listener);
    }

    /// For the memory tier, which calls it under its own lock. So an event takes no lock but the log's.
    pub(crate) fn memory_observer(self: &Arc<Self>) -> Observer {
        let bus = Arc::downgrade(self);
        Box::new(move |key, entry| {
            if let Some(bus) = bus.upgrade().filter(|bus| bus.log.is_open() || bus.listener.get().is_some()) {
                let kind = if bus.env.now() < entry.expires { EventKind::Evict } else { EventKind::Expire };
                bus.note_removal(key, entry, kind);
            }
        })
    }

    /// Replicas remove the entry too, and only the owner's removal is an event.
    pub(crate) fn note_removal(&self, key: &Key<'_>, entry: &Entry, kind: EventKind) {
        let is_value = !key.group.is_non_evictable() && !entry.record.is_marker();
        if is_value && self.view.peek().owned.contains(self.env.slot_of(key)) {
            self.note(key, kind);
        }
    }

    pub(crate) fn note(&self, key: &Key<'_>, kind: EventKind) {
        if let Some(listener) = self.listener.get() {
            listener(&self.env.groups().get(key.group).name, &key.bytes, kind);
        }
        if self.log.is_open() {
            self.log.add(key, kind, self.env.now());
        }
    }

    pub(crate) fn has_subscribers(&self) -> bool {
        self.log.is_open()
    }

    /// Keeps events for a while, for a subscriber that is about to poll.
    pub(crate) fn keep_log_open(&self) {
        let bytes = (self.env.settings.memory().0 / 64).min(4 << 20) as usize;
        let open = || Some((self.env.next_id(), self.env.budget.try_reserve(bytes, Purpose::Load)?));
        self.log.keep_open(self.env.now(), open);
    }

    pub(crate) fn tidy(&self) {
        self.log.close_if_unread(self.env.now());
    }

    pub(crate) async fn answer_poll(&self, poll: &Poll) -> Result<Response, Failure> {
        let group = self.env.groups().id(&poll.group)?;
        let glob = Glob::parse(&poll.glob)?;
        let began = self.env.now();
        let since = Moment(began.0.saturating_sub(poll.subscribed_ago.as_micros() as u64));
        let mut from = poll.from;
        let mut events = Vec::new();
        let mut lost = 0;
        let mut bytes = 0;
        self.keep_log_open();
        let mut slice = self.env.time_slices.take().await;
        loop {
            let added = self.log.added.notified();
            let Some((entries, next, missed)) = self.log.read(from, since, AT_ONCE) else {
                return Ok(Response::NotNow);
            };
            for logged in entries.iter().filter(|logged| logged.group == group) {
                if glob.matches(&logged.event.key) {
                    bytes += logged.event.bytes();
                    events.push(logged.event.clone());
                }
                slice.renew_if_over().await;
            }
            from = Some(next);
            lost += missed;
            let has_more = entries.len() == AT_ONCE;
            let time_left = (began + LONGEST_POLL).since(self.env.now());
            let has_news = !events.is_empty() || lost > 0 || poll.from.is_none_or(|from| from.log != next.log);
            if time_left.is_zero() || bytes >= MOST_BYTES_AN_ANSWER || has_news && !has_more {
                let is_leaving = self.env.is_stopping() || !self.view.peek().in_ring;
                return Ok(Response::News(News { next, lost, events, is_leaving }));
            }
            if has_more {
                slice.renew_if_over().await;
                continue;
            }
            drop(slice);
            if entries.is_empty() {
                let _ = timeout(time_left, added).await;
            } else {
                drop(added);
                sleep(REST).await;
            }
            slice = self.env.time_slices.take().await;
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::events::Bookmark;
    use crate::testing::{Fixture, SECOND, record};

    async fn poll(node: &Fixture, from: Option<Bookmark>) -> News {
        let poll = Poll { group: "default".to_owned(), glob: b"*".to_vec(), from, subscribed_ago: Duration::ZERO };
        let Ok(Response::News(news)) = node.events().answer_poll(&poll).await else { panic!("no news") };
        news
    }

    fn kinds(news: &News) -> Vec<EventKind> {
        news.events.iter().map(|event| event.kind).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_poll_returns_as_soon_as_its_group_has_an_event() {
        let node = Fixture::new(&["a"]);
        let start = poll(&node, None).await.next;
        let write = async {
            node.events().note(&node.key("near", "a"), EventKind::Delete);
            sleep(LONGEST_POLL / 2).await;
            node.events().note(&node.key("default", "a"), EventKind::Set);
        };
        let (news, ()) = tokio::join!(poll(&node, Some(start)), write);
        assert_eq!(kinds(&news), [EventKind::Set]);
        assert_eq!(node.base.env.uptime(), LONGEST_POLL / 2);
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_owners_removal_of_an_entry_is_an_event() {
        for (owner, expected) in [("a", &[EventKind::Evict][..]), ("b", &[])] {
            let node = Fixture::new(&["a", "b"]);
            let key = node.key("default", owner);
            let start = poll(&node, None).await.next;
            node.events().memory_observer()(
                &key,
                &Entry { record: record(&key, ""), version: 1, expires: Moment::NEVER },
            );
            assert_eq!(kinds(&poll(&node, Some(start)).await), expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_log_closes_when_nobody_polls_it() {
        let node = Fixture::new(&["a"]);
        poll(&node, None).await;
        node.events().tidy();
        assert!(node.events().has_subscribers());
        sleep(10 * SECOND).await;
        node.events().tidy();
        assert!(!node.events().has_subscribers());
    }
}
