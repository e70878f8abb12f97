//! Dropping a tag's keys, or a group's, in this node's slots.
//!
//! It goes through the former owners, this node, the replicas and the near copies, in that order, so that nothing that was
//! missed can flow to a place that is done.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_crds::Mode;
use peerfill_store::disk::Change;
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{EVERY_KEY, Entry, Kind, TagSearch, tag_print};
use tokio::time::{sleep, timeout};

use crate::base::Base;
use crate::current_view::{CurrentView, LONGEST_HOLD};
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::events::EventKind;
use crate::fallback::Fallback;
use crate::fill_lease::{FILL_LEASE_TAG, has_noted_purge, is_fill_lease, with_purge_noted};
use crate::local_store::LocalStore;
use crate::near::TagFilter;
use crate::near_grants::NearGrants;
use crate::peer::{CallError, Request, Response, TagName};
use crate::ring::{Peer, View};
use crate::rpc::Rpc;
use crate::shards::Shards;

/// Keys that are dropped in one step.
const AT_ONCE: usize = 1024;
const LOOK_AGAIN: Duration = Duration::from_millis(20);

pub(crate) struct Purger {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    events: Arc<EventBus>,
    grants: Arc<NearGrants>,
    rpc: Arc<Rpc>,
    fallback: Arc<Fallback>,
}

impl Purger {
    pub(crate) fn new(
        base: &Base,
        events: &Arc<EventBus>,
        grants: &Arc<NearGrants>,
        rpc: &Arc<Rpc>,
        fallback: &Arc<Fallback>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            events: events.clone(),
            grants: grants.clone(),
            rpc: rpc.clone(),
            fallback: fallback.clone(),
        }
    }

    /// This member's part of a purge that was asked for under the view `asked`.
    pub(crate) async fn answer_purge(&self, asked: &View, name: &TagName) -> Result<Response, Failure> {
        let group = self.env.groups().id(&name.group)?;
        let Ok(view) = timeout(LONGEST_HOLD, self.await_turn(asked, group)).await else { return Ok(Response::NotNow) };
        let is_done = view.round == asked.round && self.purge_owned(&view, group, name).await;
        Ok(if !self.view.is_current(asked) {
            Response::Moved
        } else if is_done && self.view.has_quorum_lease() {
            Response::Done
        } else {
            Response::NotNow
        })
    }

    /// Returns once every holder is known and every near copy can be invalidated, or the round has changed.
    async fn await_turn(&self, asked: &View, group: GroupId) -> Arc<View> {
        loop {
            let view = self.view.get();
            let has_unrevoked_copies =
                self.env.mode_of(group) != Mode::Partitioned && view.unrevoked.hold_any_write(self.env.now());
            if view.round != asked.round || view.round_is_over && self.view.has_quorum_lease() && !has_unrevoked_copies
            {
                return view;
            }
            sleep(LOOK_AGAIN).await;
        }
    }

    /// Returns whether every holder and tier confirmed it.
    async fn purge_owned(&self, view: &View, group: GroupId, name: &TagName) -> bool {
        let before = self.env.next_version();
        if !self.purge_at_holders(view, name, before, |peer| !peer.to_pull.is_empty()).await {
            return false;
        }
        self.purge_pending(group, &name.tag, &view.owned, before).await;
        // Until now, an older fill lease could be filled with what was computed before the purge.
        let before = self.env.next_version();
        let print = tag_print(self.env.groups().policy(group).print, &name.tag);
        self.store.journal(view, Change::Tag(print));
        let mut is_done = self.store.purge_bucket(print).is_ok();
        self.purge_stored(group, &name.tag, &view.owned, before).await;
        let holds_a_copy =
            |peer: &Peer| !peer.to_release.is_empty() || !view.ring.copied_to(peer.name(), &view.owned).is_empty();
        is_done &= self.purge_at_holders(view, name, before, holds_a_copy).await;
        self.grants.invalidate_tagged(TagFilter::of(Some(&name.tag[..]).filter(|tag| *tag != EVERY_KEY))).await;
        is_done &= self.store.confirm_purges().await.is_ok();
        is_done
    }

    async fn purge_at_holders(
        &self,
        view: &View,
        name: &TagName,
        before: u64,
        is_holder: impl Fn(&Peer) -> bool,
    ) -> bool {
        let holders: Vec<_> = view.peers.values().filter(|peer| is_holder(peer)).collect();
        let ask = |peer| self.rpc.call(view, peer, Request::purge_held(name.clone(), before));
        let answers = join_all(holders.into_iter().map(ask)).await;
        answers.iter().all(|answer| matches!(answer, Ok(Response::Done) | Err(CallError::Refused)))
    }

    /// A holder's part: it drops what it has of the tag in this owner's slots.
    pub(crate) async fn answer_purge_held(&self, view: &View, owner: &str, name: &TagName, before: u64) -> Response {
        // Without the group, this node holds nothing of it.
        let group = self.env.groups().id(&name.group);
        if let Ok(group) = group {
            let slots = view.ring.owned_by(owner);
            self.purge_pending(group, &name.tag, &slots, before).await;
            self.purge_stored(group, &name.tag, &slots, before).await;
        }
        Response::Done
    }

    /// Sees to what may yet become an entry with the tag: loads, entries on their way, and fill leases.
    async fn purge_pending(&self, group: GroupId, tag: &[u8], slots: &SlotSet, before: u64) {
        self.fallback.forget_group(group);
        self.shards.each(|shard| {
            shard.flights.retain(|key, flight| {
                let is_spared = key.group != group || !slots.contains(flight.slot) || flight.version >= before;
                is_spared || tag != EVERY_KEY && flight.note_purge(tag)
            })
        });
        self.shards.refuse_entries_in_transit();
        let is_unaware = |slot, entry: &Entry| {
            slots.contains(slot)
                && is_fill_lease(&entry.record)
                && entry.version < before
                && !has_noted_purge(&entry.record, tag)
        };
        let renewed = |lease: Entry| {
            Some(Entry { record: with_purge_noted(&lease.record, tag).filter(|_| tag != EVERY_KEY)?, ..lease })
        };
        self.drop_tagged(group, FILL_LEASE_TAG, &is_unaware, renewed).await;
    }

    /// Drops the tag's entries from before this version, from the disk and then from memory.
    pub(crate) async fn purge_stored(&self, group: GroupId, tag: &[u8], slots: &SlotSet, before: u64) {
        let print = tag_print(self.env.groups().policy(group).print, tag);
        self.store.purge_disk(slots, print, before).await;
        // A proxied entry takes a new version when another of its variants changes.
        let is_older = |entry: &Entry| {
            entry.version < before || matches!(entry.record.kind(), Some(Kind::Proxied(_) | Kind::Variants))
        };
        let has_tag = |entry: &Entry| tag == EVERY_KEY || entry.record.has_tag(tag);
        let is_purged = |slot, entry: &Entry| slots.contains(slot) && has_tag(entry) && is_older(entry);
        if tag != EVERY_KEY {
            return self.drop_tagged(group, tag, &is_purged, |_| None).await;
        }
        let mut slice = self.env.time_slices.take().await;
        for slot in slots.iter() {
            let mut keys = Vec::new();
            self.store.walk_memory(slot, self.env.now(), &mut |listed| {
                let key = || Key { hash: listed.cursor.hash, group, bytes: listed.entry.record.key().to_vec().into() };
                keys.extend((listed.group == group).then(key));
                true
            });
            keys.iter().for_each(|key| self.drop_key(key, &is_purged, &|_| None));
            slice.renew_if_over().await;
        }
    }

    /// Drops each entry in memory that `is_wanted`. `renew` may return a fill lease that is not, to take its place.
    async fn drop_tagged(
        &self,
        group: GroupId,
        tag: &[u8],
        is_wanted: &(dyn Fn(Slot, &Entry) -> bool + Sync),
        renew: impl Fn(Entry) -> Option<Entry>,
    ) {
        let mut part = 0;
        let mut slice = self.env.time_slices.take().await;
        while let Some(keys) = self.store.tagged_in_memory(&TagSearch { group, tag, is_wanted, most: AT_ONCE }, part) {
            keys.iter().for_each(|key| self.drop_key(key, is_wanted, &renew));
            part += usize::from(keys.len() < AT_ONCE);
            slice.renew_if_over().await;
        }
    }

    fn drop_key(
        &self,
        key: &Key<'_>,
        is_wanted: &dyn Fn(Slot, &Entry) -> bool,
        renew: &dyn Fn(Entry) -> Option<Entry>,
    ) {
        let shard = self.shards.lock(self.env.slot_of(key));
        let entry = self.store.peek(key, self.env.now());
        if entry.as_ref().is_some_and(|entry| !is_wanted(shard.slot(), entry)) {
            return;
        }
        let is_renewed =
            entry.clone().and_then(renew).is_some_and(|it| self.store.put_fill_lease(&shard, key, it).is_ok());
        if !is_renewed {
            self.store.remove_from_memory(&shard, key);
            entry.inspect(|entry| self.events.note_removal(key, entry, EventKind::Delete));
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::fill_lease::new_fill_lease;
    use crate::testing::{Fixture, tagged};

    async fn purge(node: &Fixture, group: &str, tag: &str) -> Response {
        let purger = Purger::new(&node.base, &node.events(), &node.grants(), &node.rpc(), &node.fallback());
        purger.answer_purge(&node.view(), &TagName { group: group.to_owned(), tag: tag.into() }).await.unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_purge_drops_only_the_tags_keys_in_its_own_group_and_slots() {
        let node = Fixture::new(&["a", "b"]);
        let own: Vec<_> = node.keys("default", "a").take(2).collect();
        let others = [(own[1].clone(), "blue"), (node.key("near", "a"), "red"), (node.key("default", "b"), "red")];
        node.store_record(&own[0], tagged(&own[0], "value", "red"), 1);
        others.iter().for_each(|(key, tag)| node.store_record(key, tagged(key, "value", tag), 1));
        assert!(matches!(purge(&node, "default", "red").await, Response::Done));
        assert_eq!(node.stored(&own[0]), None);
        assert!(others.iter().all(|(key, _)| node.stored(key).is_some()));
    }

    #[tokio::test(start_paused = true)]
    async fn running_loads_and_fill_leases_hear_of_a_purge() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        let flight = node.add_flight(&key);
        node.store_record(&key, new_fill_lease(&key.bytes).unwrap(), 1);
        purge(&node, "loaded", "red").await;
        assert!(flight.was_purged(&tagged(&key, "value", "red")));
        assert!(has_noted_purge(&node.base.store.peek(&key, node.now()).unwrap().record, b"red"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_purge_is_done_only_once_the_replicas_have_confirmed_it() {
        let node = Fixture::with_settings(&["a", "b"], "copies: 2");
        assert!(matches!(purge(&node, "default", "red").await, Response::NotNow));
        node.network.answer(|_, _| Ok(Response::Done));
        assert!(matches!(purge(&node, "default", "red").await, Response::Done));
    }
}
