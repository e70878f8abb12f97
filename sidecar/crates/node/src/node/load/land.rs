//! What a flight leaves in the store.

use std::time::Duration;

use http::StatusCode;
use peerfill_store::key::Key;
use peerfill_store::{Admission, CacheMeta, Entry, Kind, PutReason, Record};

use super::Flight;
use super::flight::Head;
use crate::caching::{Described, Keep, variants};
use crate::command::{Cause, Found};
use crate::events::EventKind;
use crate::metrics::losses::Unstored;
use crate::near::{Grants, TagFilter};
use crate::node::Node;

/// How long a key's callers go to the origin side by side, after a reply that was for one of them alone.
const UNSHARED_FOR: Duration = Duration::from_secs(120);

impl Node {
    /// Takes the flight off the table, and stores its value or says why not. Both happen under the gate, so a reader
    /// finds one or the other, never neither.
    pub(super) fn land(
        &self,
        key: &Key<'static>,
        flight: &Flight,
        described: &Described,
        value: Option<(Record, Option<Duration>)>,
    ) -> Result<(), Unstored> {
        let (mut gate, now) = (self.gates.lock(flight.slot), self.clock.now());
        if !gate.flights.remove(key, |in_ring| in_ring.version == flight.version)
            || described.keep == Keep::Former
            || flight.was_purged(&described.record, usize::MAX)
        {
            return Err(Unstored::Superseded);
        }
        let has_expired = value.as_ref().is_some_and(|(_, ttl)| *ttl == Some(Duration::ZERO));
        let value = value.filter(|_| described.keep == Keep::Entry && !has_expired);
        let value = value.map(|(record, ttl)| Found { record, version: flight.version, ttl, loaded: false });
        let held = self.tiers.memory.peek(key, now).map(|entry| Found::stored(entry, now));
        let is_lease = held.as_ref().is_some_and(|held| held.record.kind() == Some(Kind::FillLease));
        if is_lease && value.as_ref().is_none_or(|value| value.record.is_marker()) {
            return Err(Unstored::Superseded);
        }
        let others = (held.as_ref().zip(flight.proxied.as_ref()))
            .map(|(held, request)| variants::others(held, request, flight.upstream.source))
            .unwrap_or_default();
        let version = match self.tiers.version(key, now) {
            Some(held) if held > flight.version => {
                // Only the slot's owner may give a version that outranks what came meanwhile.
                if others.is_empty() || !self.view.load().claimed.contains(flight.slot) {
                    return Err(Unstored::Superseded);
                }
                self.next_version()
            }
            _ => flight.version,
        };
        let (has_value, most_bytes) = (value.is_some(), self.limits(key.group).in_memory);
        let entry = variants::join(value.into_iter().chain(others).collect(), most_bytes, &self.budget)
            .map(|found| (found.record, found.ttl))
            .or_else(|| {
                let marker = CacheMeta::of(Kind::Unshared, flight.upstream.source).marker(&key.bytes).ok();
                marker.filter(|_| described.keep == Keep::Unshared).map(|marker| (marker, Some(UNSHARED_FOR)))
            })
            .map(|(record, ttl)| Entry { record, version, expires: now.expiry(ttl) });
        if let Some(entry) = &entry {
            gate.granted.add_tags(Grants::place(flight.slot, key.hash, &key.bytes), TagFilter::of(entry.record.tags()));
        }
        let is_put = entry.is_some_and(|entry| self.put(key, &entry, Admission::Wanted, PutReason::Load).is_ok());
        if !is_put {
            self.tiers.supersede(key);
        }
        if is_put && has_value && !described.record.is_marker() {
            self.note_event(key, EventKind::Set);
        }
        self.gates.changed(flight.slot).notify_waiters();
        (is_put && has_value).then_some(()).ok_or(if has_expired { Unstored::Uncacheable } else { Unstored::NoRoom })
    }

    /// `reason` is what [`Node::land`] gave, which knows nothing of the reply's own faults.
    pub(super) fn count_unstored(&self, key: &Key<'_>, flight: &Flight, head: &Head, reason: Unstored) {
        let is_too_large = head.length.unwrap_or_else(|| flight.stream_buffer.filled()) > self.limits(key.group).most;
        let reason = match head.described.past_limit {
            Some(limit) => limit,
            None if head.described.keep != Keep::Entry => Unstored::Uncacheable,
            None if is_too_large => Unstored::TooLarge,
            None => reason,
        };
        self.metrics.losses.count_load(&flight.upstream.group.name, reason);
    }

    /// A caller can have a reply reloaded while it is fresh, and so while other nodes still give copies of it.
    pub(super) async fn recall_replaced(&self, key: &Key<'static>, flight: &Flight, head: &Head) {
        let is_replaced = head.described.keep != Keep::Former && head.origin_status != StatusCode::NOT_MODIFIED;
        if flight.miss.cause == Cause::Request && is_replaced {
            let recalling = self.invalidate_key(&mut self.gates.lock(flight.slot), key, self.clock.now());
            if let Some(recalling) = recalling {
                recalling.finish().await;
            }
        }
    }
}
