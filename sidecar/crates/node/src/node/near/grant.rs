//! An owner's part: lending entries, answering calls for recalls, and taking copies back before a write or a move.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;
use peerfill_crds::Mode;
use peerfill_store::clock::Moment;
use peerfill_store::key::Key;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{Cursor, Entry, Kind, Listed, Purpose};
use tokio::time::timeout;

use crate::command::{Found, Read};
use crate::near::{Grants, Invalidation, NEAR_LEASE_MARGIN, Place, SentInvalidation, Session, TagFilter};
use crate::node::Node;
use crate::node::gate::{GATES, Gate};
use crate::node::give::{BATCH_BYTES, BATCH_ENTRIES};
use crate::node::streamed::LONGEST_SENT_WHOLE;
use crate::peer::{MovedEntry, Response};
use crate::ring::{HEARTBEAT, View};

const SESSION_BYTES: usize = 2 << 10;
/// An owner keeps track of one copy for each this much of its `memory`. A record takes about a fifth of it.
const MEMORY_A_COPY: u64 = 768;

/// A write's wait for its key's copies to go. The key is not lent until this is dropped, which takes its gate.
pub(in crate::node) struct Recalling<'a> {
    node: &'a Node,
    slot: Slot,
    place: Place,
    waits: Vec<(Arc<Session>, SentInvalidation)>,
}

impl Recalling<'_> {
    pub async fn finish(&self) {
        self.node.await_recalls(&self.waits).await;
    }
}

impl Drop for Recalling<'_> {
    fn drop(&mut self) {
        self.node.gates.lock(self.slot).granted.stop_waiting(self.place);
        self.node.sessions.offer([self.slot]);
    }
}

impl Node {
    async fn await_recalls(&self, waits: &[(Arc<Session>, SentInvalidation)]) {
        let wait = async |(session, invalidated): &(Arc<Session>, SentInvalidation)| {
            loop {
                let changed = session.changed.notified();
                if session.has_dropped(*invalidated, self.clock.now()) {
                    return;
                }
                let _ = timeout(invalidated.over_at.since(self.clock.now()), changed).await;
            }
        };
        join_all(waits.iter().map(wait)).await;
    }

    /// Returns once the copies that may have these tags are gone. With no tags, that is all of them.
    pub(in crate::node) async fn invalidate_tagged(&self, tags: TagFilter) {
        let mut waits = BTreeMap::new();
        self.gates.each(|gate| gate.granted.invalidate_tagged(tags, &mut waits));
        self.await_recalls(&Vec::from_iter(waits.into_values())).await;
    }

    /// `None` when nobody has a copy, which costs one lookup.
    pub(in crate::node) fn invalidate_key(&self, gate: &mut Gate, key: &Key<'_>, now: Moment) -> Option<Recalling<'_>> {
        if gate.granted.copies() == 0 {
            return None;
        }
        let slot = self.slot_of(key);
        let place = Grants::place(slot, key.hash, &key.bytes);
        let invalidation =
            || Invalidation::Key { group: self.groups().get(key.group).name.clone(), key: key.bytes.to_vec() };
        let waits = gate.granted.invalidate_key(place, invalidation, now);
        self.metrics.invalidations.inc_by(waits.len() as u64);
        (!waits.is_empty()).then(|| Recalling { node: self, slot, place, waits })
    }

    /// Recalls the copies in these slots, and says whether they have all gone.
    pub(in crate::node) fn invalidate_slots(&self, slots: &SlotSet) -> bool {
        let mut sent = BTreeMap::new();
        self.gates.each(|gate| gate.granted.invalidate_slots(slots, &mut sent));
        self.slots_on_loan().intersection(slots).is_empty()
    }

    pub(in crate::node) fn slots_on_loan(&self) -> SlotSet {
        let (mut granted, now) = (SlotSet::default(), self.clock.now());
        self.gates.each(|gate| gate.granted.tidy(now, &mut granted));
        granted
    }

    fn copies_a_gate(&self) -> usize {
        (self.settings.memory().0 / MEMORY_A_COPY) as usize / GATES
    }

    /// Goes through one gate's records a turn, so that none is locked for long.
    pub(in crate::node) fn tidy_loans(&self, turn: usize) {
        let now = self.clock.now();
        self.sessions.tidy(now);
        let mut gate = self.gates.lock_number(turn);
        gate.granted.tidy(now, &mut SlotSet::default());
        if gate.granted.copies() >= self.copies_a_gate() {
            gate.granted.make_room();
        }
    }

    /// Call it with the gate held and the entry just read, so that no write comes between.
    fn grant(&self, gate: &mut Gate, session: &Arc<Session>, key: &Key<'_>, entry: &Entry, now: Moment) -> bool {
        let (slot, tags) = (self.slot_of(key), TagFilter::of(entry.record.tags()));
        // A borrower takes its owner's word that a copy is from the group's origin of today.
        let is_of_use = entry.record.meta().is_none_or(|meta| {
            !matches!(meta.kind, Kind::FillLease | Kind::Unshared)
                && meta.source == self.groups().upstream(key.group).source
        });
        is_of_use
            && self.view.load().claimed.contains(slot)
            && self.has_lease_at(now)
            && gate.granted.copies() < self.copies_a_gate()
            && gate.granted.grant(
                Grants::place(slot, key.hash, &key.bytes),
                session,
                entry.expires + NEAR_LEASE_MARGIN,
                tags,
            )
    }

    /// Only what is stored and answers the read is lent. Anything else is an ordinary read.
    pub(in crate::node) fn try_lending(&self, key: &Key<'_>, read: &Read, session: u64) -> Option<Response> {
        let session =
            self.sessions.get(session).filter(|_| self.groups().get(key.group).mode() != Mode::Partitioned)?;
        let (mut gate, now) = (self.gates.lock(self.slot_of(key)), self.clock.now());
        let invalidation_count = session.invalidation_count()?;
        // A read would warm the entry, and one that warms between the two passes of a move is in neither.
        let entry = self.view.load().claimed.contains(self.slot_of(key)).then(|| self.tiers.memory.get(key, now))??;
        if entry.record.value().len() > LONGEST_SENT_WHOLE {
            return None;
        }
        self.judge(key, Some(entry.clone()), read, now).usable()?;
        self.grant(&mut gate, &session, key, &entry, now)
            .then(|| Response::Granted { invalidation_count, found: Found::stored(entry, now) })
    }

    pub(in crate::node) async fn answer_renew(&self, session: Option<u64>, confirmed: u64) -> Response {
        let called = self.clock.now();
        let renew = |session: &Session| session.renew(called, Moment(self.quorum_lease_until.load(SeqCst)));
        if let Some(session) = session.and_then(|id| self.sessions.get(id)) {
            session.confirm(confirmed, called);
            let news = async {
                loop {
                    let changed = session.changed.notified();
                    if session.has_news() {
                        return;
                    }
                    changed.await;
                }
            };
            let _ = timeout(HEARTBEAT, news).await;
            if let Some(renewal) = renew(&session) {
                return Response::Renewal(renewal);
            }
        }
        let memory = self.budget.try_reserve(SESSION_BYTES, Purpose::Load);
        let opened = memory.map(|memory| self.sessions.open(self.next_version(), memory, called));
        opened.as_deref().and_then(renew).map_or(Response::NotNow, Response::Renewal)
    }

    /// A replicated key has a new value here, which the other members are to have too.
    pub(in crate::node) fn offer_to_mirrors(&self, key: &Key<'_>) {
        if self.groups().get(key.group).mode() == Mode::Replicated {
            self.sessions.offer([self.slot_of(key)]);
        }
    }

    /// Lends a member the entries of replicated groups that it lacks, waiting a little for there to be some.
    pub(in crate::node) async fn answer_mirror(&self, view: &View, session: u64) -> Response {
        let Some(session) = self.sessions.get(session) else { return Response::NotNow };
        self.sessions.add_mirror(&session);
        let offers = async {
            loop {
                let changed = session.changed.notified();
                let slots = session.take_offers(&view.owned).intersection(&self.view.load().claimed);
                if !slots.is_empty() {
                    return slots;
                }
                changed.await;
            }
        };
        let slots = timeout(HEARTBEAT, offers).await.unwrap_or_default();
        let Some(invalidation_count) = session.invalidation_count().filter(|_| self.has_lease()) else {
            session.offer(slots.iter());
            return Response::NotNow;
        };
        let (mut entries, mut bytes, groups) = (Vec::new(), 0, self.groups());
        let mut slots = slots.iter().peekable();
        while let Some(slot) = slots.peek().copied() {
            let (mut gate, now, mut has_room) = (self.gates.lock(slot), self.clock.now(), true);
            self.tiers.memory.walk(slot, Cursor::default(), now, &mut |Listed { group, entry, heat, cursor }| {
                let key = Key { hash: cursor.hash, group, bytes: entry.record.key().into() };
                let is_wanted = groups.get(group).mode() == Mode::Replicated
                    && groups.is_declared(group)
                    && !gate.granted.is_with(Grants::place(slot, key.hash, &key.bytes), &session, now);
                if is_wanted && self.grant(&mut gate, &session, &key, &entry, now) {
                    bytes += entry.record.footprint();
                    entries.push(MovedEntry {
                        group: groups.get(group).name.clone(),
                        heat,
                        found: Found::stored(entry.clone(), now),
                    });
                }
                has_room = bytes < BATCH_BYTES && entries.len() < BATCH_ENTRIES;
                has_room
            });
            if !has_room {
                break;
            }
            slots.next();
        }
        session.offer(slots);
        Response::Mirrored { invalidation_count, entries }
    }
}
