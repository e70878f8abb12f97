//! One request to the origin, who may join it, and the table of those that are running.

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
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use crate::caching::{Described, Headers, Keep, Miss, Selector, Sharing, variants};
use crate::command::{Found, Read};
use crate::node::Node;
use crate::node::get_or_set::MAX_DOUBTS;
use crate::origin::Upstream;
use crate::trace::Trace;

/// A key's variants and its unshared replies each have a flight. Past this many, one is not listed, and not stored.
const MAX_FLIGHTS_A_KEY: usize = 32;

pub struct Flight {
    pub slot: Slot,
    /// Taken when the load starts, so that any write during it has a higher one.
    pub version: u64,
    round: u64,
    pub(super) upstream: Arc<Upstream>,
    pub(super) proxied: Option<Headers>,
    /// The first caller's.
    pub(super) trace: Option<Trace>,
    pub(super) miss: Miss,
    is_alone: bool,
    pub(super) stream_buffer: Arc<StreamBuffer>,
    /// A `watch` channel would wake its waiters in an order that no seed replays.
    stage: Mutex<Stage>,
    pub(super) advanced: Notify,
    /// Hashes of the tags that were purged since it began. Its own are not known until the origin answers.
    doubts: Mutex<Vec<u64>>,
}

#[derive(Clone)]
pub(super) enum Stage {
    Asking,
    Answered(Arc<Head>, Body),
    Failed(Failure),
}

pub(super) struct Head {
    pub described: Described,
    pub origin_status: StatusCode,
    pub length: Option<u64>,
    pub came: Instant,
}

#[derive(Clone)]
pub(super) enum Body {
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

/// One caller's place on a flight.
pub struct Seat {
    pub(super) flight: Arc<Flight>,
    pub(super) reader: Reader,
    pub(super) is_first: bool,
    /// The purges that had returned when it came.
    pub(super) doubts: usize,
}

impl Node {
    /// It is not listed, and not started.
    pub(in crate::node) fn new_flight(&self, key: &Key<'_>, read: &Read, miss: Miss) -> Arc<Flight> {
        Arc::new(Flight {
            slot: self.slot_of(key),
            version: self.next_version(),
            round: self.view.load().round,
            upstream: self.groups().upstream(key.group).clone(),
            proxied: read.proxied.clone(),
            trace: Trace::current(),
            is_alone: read.alone || miss.is_unshared,
            miss,
            stream_buffer: StreamBuffer::new(self.budget.clone()),
            stage: Mutex::new(Stage::Asking),
            advanced: Notify::new(),
            doubts: Mutex::default(),
        })
    }

    /// A seat on this flight, if its reply is likely to answer the read.
    pub(in crate::node) fn board(&self, flight: &Arc<Flight>, key: &Key<'_>, read: &Read, miss: &Miss) -> Option<Seat> {
        let is_alike = !(flight.is_alone || read.alone || miss.is_unshared)
            && flight.proxied.is_some() == read.proxied.is_some()
            && flight.upstream.source == self.groups().upstream(key.group).source;
        let selector = |request: &HeaderMap| Selector::new(&miss.varies_by, request);
        let is_open = match flight.stage() {
            _ if !is_alike => false,
            Stage::Asking => flight.proxied.as_deref().map(selector) == read.proxied.as_deref().map(selector),
            Stage::Failed(_) => false,
            // A new owner takes no notice of it, so its writes would not end it.
            Stage::Answered(_, Body::Outgrown) if flight.round != self.view.load().round => false,
            Stage::Answered(head, _) => {
                matches!(head.described.sharing, Sharing::All)
                    && (read.proxied.is_none() || self.is_still_usable(key, read, &head))
                    && !flight.was_purged(&head.described.record, usize::MAX)
            }
        };
        is_open.then(|| flight.seat(false))?
    }

    /// Whether the store would give this reply to the read, were it there.
    fn is_still_usable(&self, key: &Key<'_>, read: &Read, head: &Head) -> bool {
        let ttl = head.described.ttl.map(|ttl| ttl.saturating_sub(head.came.elapsed()));
        let found = Found { record: head.described.record.clone(), version: 0, ttl, loaded: false };
        self.judge_found(key, Some(found), read, self.clock.now()).given().is_some()
    }
}

impl Head {
    /// Such a reply is of use as it comes, so nobody is to wait for its length.
    pub fn may_never_end(&self) -> bool {
        let media_type = self.described.record.field(Field::ContentType).unwrap_or_default();
        self.described.keep != Keep::Entry || media_type.to_ascii_lowercase().starts_with(b"text/event-stream")
    }

    pub fn answers(&self, read: &Read) -> bool {
        read.proxied.as_ref().is_none_or(|request| variants::answers(&self.described.record, request))
    }
}

impl Flight {
    /// `None` once the value's beginning has gone.
    pub fn seat(self: &Arc<Self>, is_first: bool) -> Option<Seat> {
        Some(Seat {
            reader: self.stream_buffer.reader()?,
            flight: self.clone(),
            is_first,
            doubts: self.doubts.lock().len(),
        })
    }

    pub(super) fn stage(&self) -> Stage {
        self.stage.lock().clone()
    }

    pub(super) fn advance(&self, stage: Stage) {
        *self.stage.lock() = stage;
        self.advanced.notify_waiters();
    }

    /// Notes a purge. When it says false it can note no more, and must be taken off its table.
    pub fn doubt(&self, tag: &[u8]) -> bool {
        let (mut doubts, hash) = (self.doubts.lock(), xxh3_64(tag));
        if !doubts.contains(&hash) {
            doubts.push(hash);
        }
        doubts.len() <= MAX_DOUBTS
    }

    /// Whether one of the first `count` purges was of a tag that the record has.
    pub(super) fn was_purged(&self, record: &Record, count: usize) -> bool {
        let doubts = self.doubts.lock();
        record.tags().any(|tag| doubts[..count.min(doubts.len())].contains(&xxh3_64(tag)))
    }

    /// Whether it may yet put something in the store.
    pub fn may_land(&self) -> bool {
        self.stage.lock().may_land()
    }

    pub fn has_come_whole(&self) -> bool {
        matches!(*self.stage.lock(), Stage::Answered(_, Body::Whole { .. }))
    }

    pub fn is_proxied(&self) -> bool {
        self.proxied.is_some()
    }

    /// Its value if that came whole, and whether it was stored.
    pub async fn landed(&self) -> Option<(Found, bool)> {
        let stage = loop {
            let (advanced, stage) = (self.advanced.notified(), self.stage());
            if !stage.may_land() {
                break stage;
            }
            advanced.await;
        };
        let Stage::Answered(_, Body::Whole { record, ttl, stored }) = stage else { return None };
        Some((Found { record, version: self.version, ttl, loaded: true }, stored))
    }
}

impl Stage {
    fn may_land(&self) -> bool {
        matches!(self, Self::Asking | Self::Answered(_, Body::Held | Body::Streaming | Body::Passing))
    }
}

/// A write takes its key's flights off the table: those who were already waiting still get their values, but none is
/// stored and nobody else joins.
#[derive(Default)]
pub struct Flights(BTreeMap<Key<'static>, Vec<Arc<Flight>>>);

impl Flights {
    pub fn of(&self, key: &Key<'static>) -> &[Arc<Flight>] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Flight>> {
        self.0.values().flatten()
    }

    pub fn add(&mut self, key: &Key<'static>, flight: &Arc<Flight>) {
        let flights = self.0.entry(key.clone()).or_default();
        if flights.len() < MAX_FLIGHTS_A_KEY {
            flights.push(flight.clone());
        }
    }

    /// Says whether there were any.
    pub fn remove(&mut self, key: &Key<'static>, is_unwanted: impl Fn(&Flight) -> bool) -> bool {
        let Some(flights) = self.0.get_mut(key) else { return false };
        let removed = flights.extract_if(.., |flight| is_unwanted(flight)).count();
        if flights.is_empty() {
            self.0.remove(key);
        }
        removed > 0
    }

    pub fn retain(&mut self, is_kept: impl Fn(&Key<'static>, &Flight) -> bool) {
        self.0.retain(|key, flights| {
            flights.retain(|flight| is_kept(key, flight));
            !flights.is_empty()
        });
    }
}
