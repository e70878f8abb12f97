//! Single flight: one load from the origin, who may join it, and the table of those that are running.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;
use peerfill_store::slots::Slot;
use peerfill_store::{Field, Reader, Record, StreamBuffer};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use crate::caching::{Described, Keep, Miss, Selector, Sharing, variants};
use crate::command::{Found, Read};
use crate::env::Env;
use crate::fill_lease::MAX_PURGED_TAGS;
use crate::headers::Headers;
use crate::origin::Upstream;
use crate::ring::View;
use crate::trace::Trace;

/// A key's variants and its unshared replies each have a flight. Past this many, one is not in the table, and so its value
/// is not stored.
const MAX_FLIGHTS_A_KEY: usize = 32;

/// One load, which its waiters share.
pub(crate) struct Flight {
    pub(crate) slot: Slot,
    /// Taken when the load starts, so that any write during it has a higher one.
    pub(crate) version: u64,
    pub(crate) upstream: Arc<Upstream>,
    /// The request's headers, if it came to the proxy.
    pub(crate) proxied: Option<Headers>,
    /// The first caller's.
    pub(crate) trace: Option<Trace>,
    pub(crate) miss: Miss,
    pub(crate) buffer: Arc<StreamBuffer>,
    round: u64,
    is_alone: bool,
    /// A `watch` channel would wake its waiters in an order that no seed replays.
    stage: Mutex<Stage>,
    advanced: Notify,
    /// Hashes of the tags that were purged since it began. Its own are not known until the origin answers.
    purged_tags: Mutex<Vec<u64>>,
}

#[derive(Clone)]
pub(crate) enum Stage {
    Asking,
    Answered(Arc<Head>, Body),
    Failed(Failure),
}

/// The origin's reply, without its body.
pub(crate) struct Head {
    pub(crate) described: Described,
    pub(crate) origin_status: StatusCode,
    pub(crate) length: Option<u64>,
    pub(crate) came: Instant,
}

#[derive(Clone)]
pub(crate) enum Body {
    /// It may yet come whole in a moment, and then a fault in it is a plain error to its callers.
    Held,
    Streaming,
    /// It is to be stored, but cannot be read back meanwhile, so no caller may wait for more of it.
    Passing,
    /// It is too large to keep.
    Outgrown,
    Whole {
        record: Record,
        ttl: Option<Duration>,
        stored: bool,
    },
}

/// One caller that waits for a flight.
pub(crate) struct Waiter {
    pub(crate) flight: Arc<Flight>,
    pub(crate) reader: Reader,
    /// It started the flight.
    pub(crate) is_first: bool,
    /// How many purges had returned when it came.
    purges_before: usize,
}

impl Waiter {
    /// Whether a purge of one of the record's tags had returned before this caller asked.
    pub(crate) fn came_after_purge_of(&self, record: &Record) -> bool {
        self.flight.was_purged_by_first(self.purges_before, record)
    }
}

impl Head {
    /// Such a reply is of use as it comes, so nobody is to wait for its length.
    pub(crate) fn may_never_end(&self) -> bool {
        let media_type = self.described.record.field(Field::ContentType).unwrap_or_default();
        self.described.keep != Keep::Entry || media_type.to_ascii_lowercase().starts_with(b"text/event-stream")
    }

    pub(crate) fn answers(&self, read: &Read) -> bool {
        read.proxied.as_ref().is_none_or(|request| variants::answers(&self.described.record, request))
    }

    /// Whether the store would serve this reply to the read, were it there.
    fn is_still_usable(&self, env: &Env, key: &Key<'_>, read: &Read) -> bool {
        let ttl = self.described.ttl.map(|ttl| ttl.saturating_sub(self.came.elapsed()));
        let found = Found { record: self.described.record.clone(), version: 0, ttl, loaded: false };
        env.judge(key, Some(found), read, env.now()).servable().is_some()
    }
}

impl Flight {
    /// It is in no table, and not started.
    pub(crate) fn new(env: &Env, view: &View, key: &Key<'_>, read: &Read, miss: Miss) -> Arc<Self> {
        Arc::new(Self {
            slot: env.slot_of(key),
            version: env.next_version(),
            round: view.round,
            upstream: env.groups().upstream(key.group).clone(),
            proxied: read.proxied.clone(),
            trace: Trace::current(),
            is_alone: read.alone || miss.is_unshared,
            miss,
            buffer: StreamBuffer::new(env.budget.clone()),
            stage: Mutex::new(Stage::Asking),
            advanced: Notify::new(),
            purged_tags: Mutex::default(),
        })
    }

    /// For the caller that starts it.
    pub(crate) fn first_waiter(self: &Arc<Self>) -> Option<Waiter> {
        self.waiter().map(|waiter| Waiter { is_first: true, ..waiter })
    }

    /// Joins the flight, if its reply is likely to answer the read.
    pub(crate) fn join(
        self: &Arc<Self>,
        env: &Env,
        view: &View,
        key: &Key<'_>,
        read: &Read,
        miss: &Miss,
    ) -> Option<Waiter> {
        let is_alike = !(self.is_alone || read.alone || miss.is_unshared)
            && self.proxied.is_some() == read.proxied.is_some()
            && self.upstream.source == env.groups().upstream(key.group).source;
        let selector = |request: &HeaderMap| Selector::new(&miss.varies_by, request);
        let is_open = match self.stage() {
            _ if !is_alike => false,
            Stage::Asking => self.proxied.as_deref().map(selector) == read.proxied.as_deref().map(selector),
            Stage::Failed(_) => false,
            // A new owner takes no notice of it, so its writes would not end it.
            Stage::Answered(_, Body::Outgrown) if self.round != view.round => false,
            Stage::Answered(head, _) => {
                matches!(head.described.sharing, Sharing::All)
                    && (read.proxied.is_none() || head.is_still_usable(env, key, read))
                    && !self.was_purged(&head.described.record)
            }
        };
        is_open.then(|| self.waiter())?
    }

    /// `None` once the value's beginning has left the buffer.
    fn waiter(self: &Arc<Self>) -> Option<Waiter> {
        let reader = self.buffer.reader()?;
        Some(Waiter { reader, flight: self.clone(), is_first: false, purges_before: self.purged_tags.lock().len() })
    }

    pub(crate) fn stage(&self) -> Stage {
        self.stage.lock().clone()
    }

    /// Take it before you look at the stage, so that no change is missed.
    pub(crate) fn advanced(&self) -> Notified<'_> {
        self.advanced.notified()
    }

    pub(crate) fn advance(&self, stage: Stage) {
        *self.stage.lock() = stage;
        self.advanced.notify_waiters();
    }

    /// When it returns false it can note no more, and must be taken off its table.
    pub(crate) fn note_purge(&self, tag: &[u8]) -> bool {
        let hash = xxh3_64(tag);
        let mut purged_tags = self.purged_tags.lock();
        if !purged_tags.contains(&hash) {
            purged_tags.push(hash);
        }
        purged_tags.len() <= MAX_PURGED_TAGS
    }

    /// Whether one of the record's tags has been purged since the flight began.
    pub(crate) fn was_purged(&self, record: &Record) -> bool {
        self.was_purged_by_first(usize::MAX, record)
    }

    fn was_purged_by_first(&self, count: usize, record: &Record) -> bool {
        let purged_tags = self.purged_tags.lock();
        record.tags().any(|tag| purged_tags[..count.min(purged_tags.len())].contains(&xxh3_64(tag)))
    }

    /// Whether it may yet put something in the store.
    pub(crate) fn may_store(&self) -> bool {
        self.stage.lock().may_store()
    }

    pub(crate) fn has_come_whole(&self) -> bool {
        matches!(*self.stage.lock(), Stage::Answered(_, Body::Whole { .. }))
    }

    /// Waits until it can store nothing more. Returns its value if that came whole, and whether it was stored.
    pub(crate) async fn finished(&self) -> Option<(Found, bool)> {
        let stage = loop {
            let advanced = self.advanced();
            let stage = self.stage();
            if !stage.may_store() {
                break stage;
            }
            advanced.await;
        };
        let Stage::Answered(_, Body::Whole { record, ttl, stored }) = stage else { return None };
        Some((Found { record, version: self.version, ttl, loaded: true }, stored))
    }
}

impl Stage {
    fn may_store(&self) -> bool {
        matches!(self, Self::Asking | Self::Answered(_, Body::Held | Body::Streaming | Body::Passing))
    }
}

/// A write takes its key's flights off the table: those who were already waiting still get their values, but none is
/// stored and nobody else joins.
#[derive(Default)]
pub(crate) struct Flights(BTreeMap<Key<'static>, Vec<Arc<Flight>>>);

impl Flights {
    pub(crate) fn of(&self, key: &Key<'static>) -> &[Arc<Flight>] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Arc<Flight>> {
        self.0.values().flatten()
    }

    pub(crate) fn add(&mut self, key: &Key<'static>, flight: &Arc<Flight>) {
        let flights = self.0.entry(key.clone()).or_default();
        if flights.len() < MAX_FLIGHTS_A_KEY {
            flights.push(flight.clone());
        }
    }

    /// Returns whether there were any.
    pub(crate) fn remove(&mut self, key: &Key<'static>, is_unwanted: impl Fn(&Flight) -> bool) -> bool {
        let Some(flights) = self.0.get_mut(key) else { return false };
        let removed = flights.extract_if(.., |flight| is_unwanted(flight)).count();
        if flights.is_empty() {
            self.0.remove(key);
        }
        removed > 0
    }

    pub(crate) fn retain(&mut self, is_kept: impl Fn(&Key<'static>, &Flight) -> bool) {
        self.0.retain(|key, flights| {
            flights.retain(|flight| is_kept(key, flight));
            !flights.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::{Fixture, tagged};

    fn join(node: &Fixture, flight: &Arc<Flight>, key: &Key<'_>, read: &Read) -> Option<Waiter> {
        flight.join(&node.base.env, &node.view(), key, read, &Miss::default())
    }

    #[tokio::test(start_paused = true)]
    async fn a_caller_joins_unless_it_goes_alone_or_the_load_has_failed() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        let flight = node.add_flight(&key);
        assert!(join(&node, &flight, &key, &Read::plain(true)).is_some_and(|waiter| !waiter.is_first));
        assert!(join(&node, &flight, &key, &Read { alone: true, ..Read::plain(true) }).is_none());
        flight.advance(Stage::Failed(Failure::panicked()));
        assert!(join(&node, &flight, &key, &Read::plain(true)).is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_purge_counts_only_for_the_waiters_that_came_after_it() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        let flight = node.add_flight(&key);
        let early = flight.first_waiter().unwrap();
        assert!(flight.note_purge(b"red"));
        let late = join(&node, &flight, &key, &Read::plain(true)).unwrap();
        assert!(!early.came_after_purge_of(&tagged(&key, "", "red")));
        assert!(late.came_after_purge_of(&tagged(&key, "", "red")));
        assert!(!late.came_after_purge_of(&tagged(&key, "", "blue")));
    }

    #[tokio::test(start_paused = true)]
    async fn the_table_takes_a_bounded_number_of_a_keys_flights_and_forgets_a_key_without_any() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        for _ in 0..=MAX_FLIGHTS_A_KEY {
            node.add_flight(&key);
        }
        let flights = &mut node.base.shards.lock(node.slot(&key)).flights;
        assert_eq!(flights.of(&key).len(), MAX_FLIGHTS_A_KEY);
        assert!(flights.remove(&key, |_| true));
        assert!(flights.0.is_empty());
    }
}
