//! What a flight leaves in the store.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use peerfill_store::clock::Moment;
use peerfill_store::key::Key;
use peerfill_store::{Admission, CacheMeta, Entry, Kind, PutReason, Record};

use crate::base::Base;
use crate::caching::{Described, Keep, Unstored, variants};
use crate::command::{Cause, Found};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::events::EventKind;
use crate::fill_lease::is_fill_lease;
use crate::flight::{Body, Flight, Head};
use crate::local_store::LocalStore;
use crate::near::{Grants, TagFilter};
use crate::near_grants::NearGrants;
use crate::replication::Replicator;
use crate::shards::Shards;

/// How long a key's callers go to the origin side by side, after a reply that was for one of them alone.
const UNSHARED_FOR: Duration = Duration::from_secs(120);

pub(crate) struct LoadWriter {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    events: Arc<EventBus>,
    grants: Arc<NearGrants>,
    replicator: Arc<Replicator>,
}

impl LoadWriter {
    pub(crate) fn new(
        base: &Base,
        events: &Arc<EventBus>,
        grants: &Arc<NearGrants>,
        replicator: &Arc<Replicator>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            events: events.clone(),
            grants: grants.clone(),
            replicator: replicator.clone(),
        }
    }

    /// One that is not, as after a write or for a fallback read, will not be stored.
    pub(super) fn is_in_table(&self, key: &Key<'static>, flight: &Flight) -> bool {
        self.shards.lock(flight.slot).flights.of(key).iter().any(|other| other.version == flight.version)
    }

    /// The flight has failed.
    pub(super) fn abandon(&self, key: &Key<'static>, flight: &Flight) {
        self.shards.lock(flight.slot).flights.remove(key, |other| other.version == flight.version);
    }

    /// Stores what the flight got, if it may, and tells those who keep copies. Returns what the waiters are to get.
    pub(super) async fn store_and_replicate(
        &self,
        key: &Key<'static>,
        flight: &Flight,
        head: &Head,
        record: Option<Record>,
        time_left: Duration,
    ) -> Body {
        let room = match record.as_ref().filter(|_| head.described.keep == Keep::Entry) {
            Some(record) => self.store.admit_load(key, record, time_left).await,
            None => None,
        };
        // A slow body or tier ages the origin's freshness. Under a second is within the precision that it was stated in.
        let ttl = head.described.ttl.map(|ttl| ttl.saturating_sub(Duration::from_secs(head.came.elapsed().as_secs())));
        let outcome = self.store(key, flight, &head.described, record.clone().map(|record| (record, ttl)));
        let stored = outcome.inspect_err(|reason| self.count_unstored(key, flight, head, *reason)).is_ok();
        drop(room);
        self.invalidate_replaced(key, flight, head).await;
        if stored {
            self.grants.offer_key(key);
            self.replicator.replicate_load(key, flight.version).await;
        }
        record.map_or(Body::Outgrown, |record| Body::Whole { record, ttl, stored })
    }

    /// Takes the flight off the table, and stores its value or says why not. Both happen under the shard lock, so a reader
    /// finds one or the other, never neither.
    pub(super) fn store(
        &self,
        key: &Key<'static>,
        flight: &Flight,
        described: &Described,
        value: Option<(Record, Option<Duration>)>,
    ) -> Result<(), Unstored> {
        let mut shard = self.shards.lock(flight.slot);
        let now = self.env.now();
        if !shard.flights.remove(key, |other| other.version == flight.version)
            || described.keep == Keep::Former
            || flight.was_purged(&described.record)
        {
            return Err(Unstored::Superseded);
        }
        let has_expired = value.as_ref().is_some_and(|(_, ttl)| *ttl == Some(Duration::ZERO));
        let value = value.filter(|_| described.keep == Keep::Entry && !has_expired);
        let value = value.map(|(record, ttl)| Found { record, version: flight.version, ttl, loaded: false });
        let has_value = value.is_some();
        let entry = self.entry_for(key, flight, described, value, now)?;
        if let Some(entry) = &entry {
            shard.grants.add_tags(Grants::place(flight.slot, key.hash, &key.bytes), TagFilter::of(entry.record.tags()));
        }
        let is_put =
            entry.is_some_and(|it| self.store.put(&shard, key, &it, Admission::Wanted, PutReason::Load).is_ok());
        if !is_put {
            self.store.supersede(&shard, key);
        }
        if is_put && has_value && !described.record.is_marker() {
            self.events.note(key, EventKind::Set);
        }
        self.shards.changed(flight.slot).notify_waiters();
        (is_put && has_value).then_some(()).ok_or(if has_expired { Unstored::Uncacheable } else { Unstored::NoRoom })
    }

    /// What the key is to have: the value with the key's other variants, or a note that its replies are not shared, or
    /// nothing. After an error, it keeps what it has.
    fn entry_for(
        &self,
        key: &Key<'_>,
        flight: &Flight,
        described: &Described,
        value: Option<Found>,
        now: Moment,
    ) -> Result<Option<Entry>, Unstored> {
        let held = self.store.peek(key, now).map(|entry| Found::stored(entry, now));
        let is_being_filled = held.as_ref().is_some_and(|held| is_fill_lease(&held.record));
        if is_being_filled && value.as_ref().is_none_or(|value| value.record.is_marker()) {
            return Err(Unstored::Superseded);
        }
        let others = match (&held, &flight.proxied) {
            (Some(held), Some(request)) => variants::others(held, request, flight.upstream.source),
            _ => Vec::new(),
        };
        let version = match self.store.version(key, now) {
            Some(held) if held > flight.version => {
                // Only the slot's owner may set a version that outranks what came meanwhile.
                if others.is_empty() || !self.view.has_claimed(flight.slot) {
                    return Err(Unstored::Superseded);
                }
                self.env.next_version()
            }
            _ => flight.version,
        };
        let most_bytes = self.store.limits(key.group).in_memory;
        let joined = variants::join(value.into_iter().chain(others).collect(), most_bytes, &self.env.budget);
        Ok(match joined {
            Some(found) => Some(Entry { record: found.record, version, expires: now.expiry(found.ttl) }),
            None if described.keep == Keep::Unshared => {
                let marker = Record::marker(&key.bytes, &CacheMeta::of(Kind::Unshared, flight.upstream.source)).ok();
                marker.map(|record| Entry { record, version, expires: now + UNSHARED_FOR })
            }
            None => None,
        })
    }

    /// `reason` is what [`LoadWriter::store`] returned, which knows nothing of the reply's own faults.
    fn count_unstored(&self, key: &Key<'_>, flight: &Flight, head: &Head, reason: Unstored) {
        let is_too_large = head.length.unwrap_or_else(|| flight.buffer.filled()) > self.store.limits(key.group).most;
        let reason = match head.described.past_limit {
            Some(limit) => limit,
            None if head.described.keep != Keep::Entry => Unstored::Uncacheable,
            None if is_too_large => Unstored::TooLarge,
            None => reason,
        };
        self.env.metrics.losses.count_load(&flight.upstream.group.name, reason);
    }

    /// A caller can have a reply reloaded while it is fresh, and so while other nodes still serve near copies of it.
    async fn invalidate_replaced(&self, key: &Key<'static>, flight: &Flight, head: &Head) {
        let is_replaced = head.described.keep != Keep::Former && head.origin_status != StatusCode::NOT_MODIFIED;
        if flight.miss.cause == Cause::Request && is_replaced {
            let invalidating = self.grants.invalidate_key(&mut self.shards.lock(flight.slot), key, self.env.now());
            if let Some(invalidating) = invalidating {
                invalidating.finish().await;
            }
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::{Fixture, text};

    /// What the key has after a load during which `meanwhile` happened. The load's waiters must get its value regardless.
    async fn stored_after(meanwhile: impl FnOnce(&Fixture, &Key<'static>, &Flight)) -> Option<String> {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        let flight = node.start_load(&key);
        meanwhile(&node, &key, &flight);
        assert_eq!(text(&flight.finished().await.unwrap().0.record), "load 1");
        node.stored(&key)
    }

    #[tokio::test(start_paused = true)]
    async fn a_load_that_was_taken_off_the_table_is_not_stored() {
        let stored = stored_after(|node, key, flight| {
            node.base.shards.lock(flight.slot).flights.remove(key, |_| true);
        });
        assert_eq!(stored.await, None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_load_is_not_stored_if_a_tag_of_its_reply_was_purged_meanwhile() {
        assert_eq!(stored_after(|_, _, flight| assert!(flight.note_purge(b"origin"))).await, None);
        assert_eq!(stored_after(|_, _, flight| assert!(flight.note_purge(b"other"))).await.unwrap(), "load 1");
    }

    #[tokio::test(start_paused = true)]
    async fn a_load_does_not_replace_a_newer_entry() {
        let stored = stored_after(|node, key, flight| node.store(key, "newer", flight.version + 1));
        assert_eq!(stored.await.unwrap(), "newer");
    }
}
