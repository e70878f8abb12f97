//! Dropping a tag's keys, or a group's. Every member purges its own slots: at their former holders, here, at their copies' holders
//! and in near copies, in that order, so that nothing that was missed can flow to a place that is done.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::disk::Change;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{Admission, Cursor, EVERY_KEY, Entry, Heat, Kind, TagSearch, Written, tag_print};
use tokio::time::timeout;

use super::Node;
use super::get_or_set::{self, LEASE_TAG};
use super::tenure::LONGEST_HOLD;
use crate::events::EventKind;
use crate::near::TagFilter;
use crate::peer::{CallError, Request, Response, TagName};
use crate::ring::{Peer, View};

const MAX_EPOCHS_FOLLOWED: usize = 16;
/// Keys dropped between two turns for other tasks.
const AT_ONCE: usize = 1024;
const SLOTS_AT_ONCE: usize = 32;
const LOOK_AGAIN: Duration = Duration::from_millis(20);

impl Node {
    /// Returns once no node gives a value of the group from before the call.
    pub async fn flush(self: &Arc<Self>, group: GroupId) -> Result<(), Failure> {
        self.purge(group, EVERY_KEY).await
    }

    /// Returns once no node gives a value with this tag from before the call.
    pub async fn purge(self: &Arc<Self>, group: GroupId, tag: &[u8]) -> Result<(), Failure> {
        let name = TagName { group: self.groups().get(group).name.clone(), tag: tag.to_vec() };
        let mut stuck = None;
        for _ in 0..MAX_EPOCHS_FOLLOWED {
            let view = self.view();
            let ask = async |member: &str| match view.peers.get(member) {
                Some(peer) => self.call(&view, peer, Request::purge(name.clone())).await.ok(),
                None => self.answer_purge(&view, &name).await.ok(),
            };
            let members = view.ring.membership().members.iter().map(|member| member.name.as_str());
            let answers = join_all(members.clone().map(ask)).await;
            stuck = members.zip(answers).find(|(_, it)| !matches!(it, Some(Response::Done))).map(|it| it.0.to_owned());
            if stuck.is_none() && !view.ring.membership().members.is_empty() {
                self.stand_ins.forget(group);
                return Ok(());
            }
            if self.view.load().round == view.round {
                break;
            }
        }
        Err(match stuck {
            Some(member) => FailureKind::OutcomeUnknown.because(format!(
                "the member {member:?} could not confirm the purge, so some of the keys may be left; send it again"
            )),
            None => FailureKind::Unavailable.because("this node knows of no member yet; send it again"),
        })
    }

    pub(super) async fn answer_purge(self: &Arc<Self>, asked: &View, name: &TagName) -> Result<Response, Failure> {
        let group = self.groups().id(&name.group)?;
        let is_ready = async {
            loop {
                let view = self.view();
                if view.round != asked.round
                    || view.round_is_over && self.has_lease() && !self.awaits_orphans(&view, group)
                {
                    return view;
                }
                tokio::time::sleep(LOOK_AGAIN).await;
            }
        };
        let Ok(view) = timeout(LONGEST_HOLD, is_ready).await else { return Ok(Response::NotNow) };
        let before = self.next_version();
        let scrub_at = async |before, is_holder: &(dyn Fn(&Peer) -> bool + Sync)| {
            let ask = |peer| self.call(&view, peer, Request::scrub(name.clone(), before));
            let answers = join_all(view.peers.values().filter(|peer| is_holder(peer)).map(ask)).await;
            answers.iter().all(|answer| matches!(answer, Ok(Response::Done) | Err(CallError::Refused)))
        };
        let holds_a_copy =
            |peer: &Peer| !peer.to_release.is_empty() || !view.ring.copied_to(peer.name(), &view.owned).is_empty();
        let mut is_done = view.round == asked.round && scrub_at(before, &|peer| !peer.to_pull.is_empty()).await;
        if is_done {
            self.cast_doubt(group, &name.tag, &view.owned, before).await;
            // Until now, an older lease could be filled with what was computed before the purge.
            let (before, print) = (self.next_version(), tag_print(self.groups().policy(group).print, &name.tag));
            self.tiers.disk.iter().for_each(|disk| disk.note_change(view.ring.membership().epoch, Change::Tag(print)));
            is_done = self.tiers.bucket.as_ref().is_none_or(|bucket| bucket.purge(print).is_ok());
            self.drop_tagged(group, &name.tag, &view.owned, before).await;
            is_done &= scrub_at(before, &holds_a_copy).await;
            self.invalidate_tagged(TagFilter::of(Some(&name.tag[..]).filter(|tag| *tag != EVERY_KEY))).await;
            is_done &= self.record_purge().await.is_ok();
        }
        Ok(match self.view.load().round == asked.round {
            true if is_done && self.has_lease() => Response::Done,
            true => Response::NotNow,
            false => Response::Moved,
        })
    }

    async fn record_purge(&self) -> Result<(), Failure> {
        if let Some(disk) = &self.tiers.disk {
            disk.flush(Written { began: self.clock.now(), is_kept: false }).await?;
        }
        match &self.tiers.bucket {
            Some(bucket) => bucket.record().await,
            None => Ok(()),
        }
    }

    fn awaits_orphans(&self, view: &View, group: GroupId) -> bool {
        self.groups().get(group).mode() != peerfill_crds::Mode::Partitioned
            && view.unrevoked.hold_any_write(self.clock.now())
    }

    /// A holder's part.
    pub(super) async fn answer_scrub(
        &self,
        view: &View,
        owner: &str,
        group: &str,
        tag: &[u8],
        before: u64,
    ) -> Response {
        // Without the group, this node holds nothing of it.
        if let Some(group) = { self.groups().id(group).ok() } {
            let slots = view.ring.owned_by(owner);
            self.cast_doubt(group, tag, &slots, before).await;
            self.drop_tagged(group, tag, &slots, before).await;
        }
        Response::Done
    }

    /// Sees to what may yet become an entry with the tag: loads, entries on their way, and leases.
    async fn cast_doubt(&self, group: GroupId, tag: &[u8], slots: &SlotSet, before: u64) {
        self.stand_ins.forget(group);
        self.gates.each(|gate| {
            gate.flights.retain(|key, flight| {
                let is_spared = key.group != group || !slots.contains(flight.slot) || flight.version >= before;
                is_spared || tag != EVERY_KEY && flight.doubt(tag)
            })
        });
        self.gates.void_arrivals();
        let is_unaware = |slot, entry: &Entry| {
            let is_lease = entry.record.kind() == Some(Kind::FillLease);
            slots.contains(slot) && is_lease && entry.version < before && !get_or_set::doubts(&entry.record, tag)
        };
        let doubting = |entry: Entry| {
            Some(Entry { record: get_or_set::doubting(&entry.record, tag).filter(|_| tag != EVERY_KEY)?, ..entry })
        };
        self.change_tagged(group, LEASE_TAG, &is_unaware, doubting).await;
    }

    pub(super) async fn drop_tagged(&self, group: GroupId, tag: &[u8], slots: &SlotSet, before: u64) {
        // From the lowest tier up. A pass over the gates lets an entry that was on its way up arrive before its turn.
        if self.tiers.has_lower() {
            self.gates.each(|_| {});
        }
        if let Some(disk) = &self.tiers.disk {
            disk.purge(slots, tag_print(self.groups().policy(group).print, tag), before).await;
            self.gates.each(|_| {});
        }
        // A proxied entry takes a new version when another of its variants changes.
        let is_older = |entry: &Entry| {
            entry.version < before || matches!(entry.record.kind(), Some(Kind::Proxied(_) | Kind::Variants))
        };
        let has_tag = |entry: &Entry| tag == EVERY_KEY || entry.record.has_tag(tag);
        let is_purged = |slot, entry: &Entry| slots.contains(slot) && has_tag(entry) && is_older(entry);
        if tag != EVERY_KEY {
            return self.change_tagged(group, tag, &is_purged, |_| None).await;
        }
        for (count, slot) in slots.iter().enumerate() {
            let mut keys = Vec::new();
            self.tiers.memory.walk(slot, Cursor::default(), self.clock.now(), &mut |in_ring| {
                let key =
                    || Key { hash: in_ring.cursor.hash, group, bytes: in_ring.entry.record.key().to_vec().into() };
                keys.extend((in_ring.group == group).then(key));
                true
            });
            keys.iter().for_each(|key| self.change_key(key, &is_purged, &|_| None));
            if (count + 1) % SLOTS_AT_ONCE == 0 {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Replaces or drops each entry that is wanted, with one that is not.
    async fn change_tagged(
        &self,
        group: GroupId,
        tag: &[u8],
        is_wanted: &(dyn Fn(Slot, &Entry) -> bool + Sync),
        change: impl Fn(Entry) -> Option<Entry>,
    ) {
        let mut part = 0;
        while let Some(keys) = self.tiers.memory.tagged(&TagSearch { group, tag, is_wanted, most: AT_ONCE }, part) {
            keys.iter().for_each(|key| self.change_key(key, is_wanted, &change));
            part += usize::from(keys.len() < AT_ONCE);
            if keys.len() > AT_ONCE / 8 {
                tokio::task::yield_now().await;
            }
        }
    }

    fn change_key(
        &self,
        key: &Key<'_>,
        is_wanted: &dyn Fn(Slot, &Entry) -> bool,
        change: &dyn Fn(Entry) -> Option<Entry>,
    ) {
        let (slot, _gate) = (self.slot_of(key), self.gates.lock(self.slot_of(key)));
        let entry = self.tiers.memory.peek(key, self.clock.now());
        if entry.as_ref().is_none_or(|entry| is_wanted(slot, entry)) {
            let put = |entry| self.tiers.memory.put(key, entry, Admission::Moved(Heat::HOTTEST)).ok();
            if entry.clone().and_then(change).and_then(put).is_none() {
                self.tiers.memory.remove(key);
                entry.inspect(|entry| self.note_departure(key, entry, EventKind::Delete));
            }
        }
    }
}
