//! An owner's part in near copies: it grants them to other nodes, and invalidates them before a write or a move.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use peerfill_crds::Mode;
use peerfill_store::clock::{Moment, wait_until};
use peerfill_store::key::Key;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{Entry, Kind, Listed, Purpose};
use tokio::time::timeout;

use crate::base::Base;
use crate::caching::as_near_copy;
use crate::command::{Found, Read};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::local_store::LocalStore;
use crate::near::{
    Closing, Grants, Invalidation, NEAR_LEASE_MARGIN, Place, SentInvalidation, Session, Sessions, TagFilter,
};
use crate::peer::{BATCH_BYTES, BATCH_ENTRIES, LONGEST_SENT_WHOLE, MovedEntry, Response};
use crate::ring::{HEARTBEAT, View};
use crate::shards::{SHARDS, ShardGuard, Shards};

const SESSION_BYTES: usize = 2 << 10;
/// An owner keeps track of one copy for each this much of its `memory`. A record takes about a fifth of it.
const MEMORY_A_COPY: u64 = 768;

pub(crate) struct NearGrants {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    sessions: Sessions,
}

/// A write's wait for its key's near copies to go. No new one is granted until this is dropped, which takes the key's
/// shard lock.
pub(crate) struct Invalidating<'a> {
    grants: &'a NearGrants,
    slot: Slot,
    place: Place,
    waits: Vec<(Arc<Session>, SentInvalidation)>,
}

impl Invalidating<'_> {
    pub(crate) async fn finish(&self) {
        self.grants.await_invalidations(&self.waits).await;
    }
}

impl Drop for Invalidating<'_> {
    fn drop(&mut self) {
        self.grants.shards.lock(self.slot).grants.stop_waiting(self.place);
        self.grants.sessions.offer([self.slot]);
    }
}

impl NearGrants {
    pub(crate) fn new(base: &Base) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            sessions: Sessions::default(),
        }
    }

    /// How many nodes hold a near lease from this one.
    pub(crate) fn holder_count(&self) -> usize {
        self.sessions.count()
    }

    /// The slots of which some near copy may still be served.
    pub(crate) fn slots_granted(&self) -> SlotSet {
        let mut granted = SlotSet::default();
        let now = self.env.now();
        self.shards.each(|shard| shard.grants.tidy(now, &mut granted));
        granted
    }

    /// Goes through one shard's records a turn, so that none is locked for long.
    pub(crate) fn tidy(&self, turn: usize) {
        let now = self.env.now();
        self.sessions.tidy(now);
        self.shards.visit(turn, |shard| {
            shard.grants.tidy(now, &mut SlotSet::default());
            if shard.grants.copies() >= self.copies_a_shard() {
                shard.grants.make_room();
            }
        });
    }

    fn copies_a_shard(&self) -> usize {
        (self.env.settings.memory().0 / MEMORY_A_COPY) as usize / SHARDS
    }

    /// `None` when nobody has a copy, which costs one lookup.
    pub(crate) fn invalidate_key(
        &self,
        shard: &mut ShardGuard<'_>,
        key: &Key<'_>,
        now: Moment,
    ) -> Option<Invalidating<'_>> {
        if shard.grants.copies() == 0 {
            return None;
        }
        let slot = shard.slot();
        let place = Grants::place(slot, key.hash, &key.bytes);
        let invalidation = || Invalidation::Key { group: self.env.group_name(key.group), key: key.bytes.to_vec() };
        let waits = shard.grants.invalidate_key(place, invalidation, now);
        self.env.metrics.near.invalidations.inc_by(waits.len() as u64);
        (!waits.is_empty()).then(|| Invalidating { grants: self, slot, place, waits })
    }

    /// Returns once the copies that may have these tags are gone. With no tags, that is all of them.
    pub(crate) async fn invalidate_tagged(&self, tags: TagFilter) {
        let mut waits = BTreeMap::new();
        self.shards.each(|shard| shard.grants.invalidate_tagged(tags, &mut waits));
        self.await_invalidations(&Vec::from_iter(waits.into_values())).await;
    }

    /// For a change of the settings. The entries stay, so the members are to mirror them again.
    pub(crate) async fn invalidate_all(&self) {
        self.invalidate_tagged(TagFilter::default()).await;
        self.offer_slots(&self.view.get().claimed);
    }

    /// Does not wait. Returns whether the copies in these slots have all gone.
    pub(crate) fn invalidate_slots(&self, slots: &SlotSet) -> bool {
        let mut sent = BTreeMap::new();
        self.shards.each(|shard| shard.grants.invalidate_slots(slots, &mut sent));
        self.slots_granted().intersection(slots).is_empty()
    }

    async fn await_invalidations(&self, waits: &[(Arc<Session>, SentInvalidation)]) {
        let wait = async |(session, sent): &(Arc<Session>, SentInvalidation)| {
            let has_dropped = || session.has_dropped(*sent, self.env.now());
            while !wait_until(&session.changed, sent.over_at.since(self.env.now()), has_dropped).await {}
        };
        join_all(waits.iter().map(wait)).await;
    }

    /// The ring may have gone on without this node, so no near lease is renewed any more.
    pub(crate) fn close_all_sessions(&self) {
        self.sessions.close_all();
    }

    /// The holder has dropped every copy of this session.
    pub(crate) fn close_session(&self, session: u64) {
        self.sessions.get(session).inspect(|session| session.close(Closing::ByHolder));
    }

    /// These slots have entries that the members are to mirror.
    pub(crate) fn offer_slots(&self, slots: &SlotSet) {
        self.sessions.offer(slots.iter().collect::<Vec<_>>());
    }

    /// The key has a new value here. If its group is replicated, the other members are to have that too.
    pub(crate) fn offer_key(&self, key: &Key<'_>) {
        if self.env.mode_of(key.group) == Mode::Replicated {
            self.sessions.offer([self.env.slot_of(key)]);
        }
    }

    /// Only what is stored and answers the read is granted. Anything else is an ordinary read.
    pub(crate) fn try_grant(&self, key: &Key<'_>, read: &Read, session: u64) -> Option<Response> {
        let session = self.sessions.get(session).filter(|_| self.env.mode_of(key.group) != Mode::Partitioned)?;
        let mut shard = self.shards.lock(self.env.slot_of(key));
        let now = self.env.now();
        let invalidation_count = session.invalidation_count()?;
        // A read would warm the entry, and one that warms between the two passes of a handoff is in neither.
        if !self.view.has_claimed(shard.slot()) {
            return None;
        }
        let entry = self.store.get(key, now).filter(|entry| entry.record.value().len() <= LONGEST_SENT_WHOLE)?;
        self.env.judge_entry(key, Some(entry.clone()), read, now).usable()?;
        self.grant(&mut shard, &session, key, &entry, now).map(|found| Response::Granted { invalidation_count, found })
    }

    /// Returns the copy. The entry must have been read under this guard, so that no write comes between.
    fn grant(
        &self,
        shard: &mut ShardGuard<'_>,
        session: &Arc<Session>,
        key: &Key<'_>,
        entry: &Entry,
        now: Moment,
    ) -> Option<Found> {
        // A holder checks neither the group's current origin nor its times. They are read under the guard, so that a
        // change either shows here or finds this copy to invalidate.
        let groups = self.env.groups();
        let upstream = groups.upstream(key.group);
        let is_of_use = entry.record.meta().is_none_or(|meta| {
            !matches!(meta.kind, Kind::FillLease | Kind::Unshared) && meta.source == upstream.source
        });
        let place = Grants::place(shard.slot(), key.hash, &key.bytes);
        let may_grant = is_of_use
            && self.view.has_claimed(shard.slot())
            && self.view.has_quorum_lease_at(now)
            && shard.grants.copies() < self.copies_a_shard();
        let stored = may_grant.then(|| Found::stored(entry.clone(), now))?;
        let copy = as_near_copy(stored, upstream, self.env.unix_at(now), &self.env.budget)?;
        let expires = now.expiry(copy.ttl) + NEAR_LEASE_MARGIN;
        shard.grants.grant(place, session, expires, TagFilter::of(entry.record.tags())).then_some(copy)
    }

    /// Answers with the next invalidations and a new near lease, or opens a session.
    pub(crate) async fn answer_renew(&self, session: Option<u64>, confirmed: u64) -> Response {
        let called = self.env.now();
        let renew = |session: &Session| session.renew(called, self.view.quorum_lease_until());
        if let Some(session) = session.and_then(|id| self.sessions.get(id)) {
            session.confirm(confirmed, called);
            wait_until(&session.changed, HEARTBEAT, || session.has_news()).await;
            if let Some(renewal) = renew(&session) {
                return Response::Renewal(renewal);
            }
        }
        let memory = self.env.budget.try_reserve(SESSION_BYTES, Purpose::Load);
        let opened = memory.map(|memory| self.sessions.open(self.env.next_id(), memory, called));
        opened.as_deref().and_then(renew).map_or(Response::NotNow, Response::Renewal)
    }

    /// Grants a member the entries of replicated groups that it lacks, and waits a little for there to be some.
    pub(crate) async fn answer_mirror(&self, view: &View, session: u64) -> Response {
        let Some(session) = self.sessions.get(session) else { return Response::NotNow };
        self.sessions.add_mirror(&session);
        let slots = timeout(HEARTBEAT, self.take_offers(view, &session)).await.unwrap_or_default();
        let Some(invalidation_count) = session.invalidation_count().filter(|_| self.view.has_quorum_lease()) else {
            session.offer(slots.iter());
            return Response::NotNow;
        };
        let mut entries = Vec::new();
        let mut bytes = 0;
        let mut slots = slots.iter().peekable();
        while slots.next_if(|slot| self.mirror_slot(*slot, &session, &mut entries, &mut bytes)).is_some() {}
        session.offer(slots);
        Response::Mirrored { invalidation_count, entries }
    }

    async fn take_offers(&self, view: &View, session: &Session) -> SlotSet {
        loop {
            let changed = session.changed.notified();
            let slots = session.take_offers(&view.owned).intersection(&self.view.peek().claimed);
            if !slots.is_empty() {
                return slots;
            }
            changed.await;
        }
    }

    /// Returns whether the batch has room for more.
    fn mirror_slot(
        &self,
        slot: Slot,
        session: &Arc<Session>,
        entries: &mut Vec<MovedEntry>,
        bytes: &mut usize,
    ) -> bool {
        let groups = self.env.groups();
        let mut shard = self.shards.lock(slot);
        let now = self.env.now();
        let mut has_room = true;
        self.store.walk_memory(slot, now, &mut |Listed { group, entry, heat, cursor }| {
            let key = Key { hash: cursor.hash, group, bytes: entry.record.key().into() };
            let is_wanted = groups.get(group).mode() == Mode::Replicated
                && groups.is_declared(group)
                && !shard.grants.is_with(Grants::place(slot, key.hash, &key.bytes), session, now);
            if is_wanted && let Some(found) = self.grant(&mut shard, session, &key, &entry, now) {
                *bytes += found.record.footprint();
                entries.push(MovedEntry { group: groups.get(group).name.clone(), heat, found });
            }
            has_room = *bytes < BATCH_BYTES && entries.len() < BATCH_ENTRIES;
            has_room
        });
        has_room
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::near::NEAR_LEASE;
    use crate::testing::Fixture;

    /// Returns the key, and the session of its holder.
    async fn granted(node: &Fixture) -> (Key<'static>, u64) {
        let key = node.key("near", "a");
        node.store(&key, "value", 1);
        let session = node.grant_near_copy(&key).await;
        (key, session)
    }

    #[tokio::test(start_paused = true)]
    async fn a_restarted_owner_gives_no_session_the_id_of_an_old_one_though_a_peers_clock_is_ahead() {
        let mut ids = Vec::new();
        for started_after in [0, 1] {
            let node = Fixture::new(&["a"]);
            tokio::time::sleep(Duration::from_secs(started_after)).await;
            node.base.env.saw_version(u64::MAX / 4);
            ids.push(granted(&node).await.1);
        }
        assert_ne!(ids[0], ids[1], "a holder would keep the copies that the dead process granted");
    }

    #[tokio::test(start_paused = true)]
    async fn an_invalidation_ends_when_the_holder_confirms_it_or_else_with_its_near_lease() {
        for (confirmed, wait) in [(1, Duration::ZERO), (0, NEAR_LEASE + NEAR_LEASE_MARGIN)] {
            let node = Fixture::new(&["a"]);
            let grants = node.grants();
            let (key, session) = granted(&node).await;
            let invalidating =
                grants.invalidate_key(&mut node.base.shards.lock(node.slot(&key)), &key, node.now()).unwrap();
            let waited = async {
                invalidating.finish().await;
                node.base.env.uptime()
            };
            assert_eq!(tokio::join!(waited, grants.answer_renew(Some(session), confirmed)).0, wait);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn no_copy_is_granted_while_a_write_waits_for_the_old_ones_to_go() {
        let node = Fixture::new(&["a"]);
        let grants = node.grants();
        let (key, session) = granted(&node).await;
        let invalidating = grants.invalidate_key(&mut node.base.shards.lock(node.slot(&key)), &key, node.now());
        assert!(grants.try_grant(&key, &Read::plain(false), session).is_none());
        drop(invalidating);
        assert!(grants.try_grant(&key, &Read::plain(false), session).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn no_copy_is_granted_of_a_partitioned_group_or_without_a_quorum_lease() {
        let node = Fixture::new(&["a"]);
        let (key, session) = granted(&node).await;
        let partitioned = node.key("partitioned", "a");
        node.store(&partitioned, "value", 1);
        assert!(node.grants().try_grant(&partitioned, &Read::plain(false), session).is_none());
        node.end_quorum_lease();
        assert!(node.grants().try_grant(&key, &Read::plain(false), session).is_none());
    }
}
