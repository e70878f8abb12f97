//! A holder's side of a move: it stops serving slots, gives their entries, and drops them.

use std::sync::atomic::Ordering::SeqCst;

use super::Node;
use super::load::{Ride, Rider};
use crate::caching::Verdict;
use crate::command::{Awaits, Fetched, Found, Read, Reply};
use crate::key::Key;
use crate::peer::{Batch, MovedEntry, Page, Pass, Response};
use crate::ring::{Life, Slot, SlotSet, View};
use crate::store::Cursor;

/// A batch ends with the entry that passes either. Requests wait behind at most one batch on each connection.
pub const BATCH_BYTES: usize = 256 << 10;
pub const BATCH_ENTRIES: usize = 512;
/// Slots dropped between two turns for other tasks.
const RELEASE_AT_ONCE: usize = 16;

impl Node {
    pub(super) fn answer_claim(&self, view: &View, from: &str, life: Option<Life>) -> Response {
        let theirs = view.ring.owned_by(from);
        if life.is_some_and(|life| self.has_new_life(view, from, life)) {
            self.gates.lower_floors(&theirs);
        }
        // Copies that a former process of the claimant sent may still be on their way, and would not be in the answer.
        self.gates.void_arrivals();
        self.stop_standing_in_for(from);
        // Until a write of ours has reached every holder, the claimant could copy the older value from one of them.
        if !self.gates.slots_being_written().intersection(&theirs).is_empty() {
            return Response::NotNow;
        }
        if !self.recall_slots(&theirs) {
            return Response::NotNow;
        }
        let orphans_gone_in = self.ownership.lock().view().orphans.gone_in(self.clock.now());
        let slots = self.gates.slots_being_loaded().union(&self.tier.occupied_slots()).intersection(&theirs);
        let leavers = view.peers.values().filter(|peer| !peer.listed).map(|peer| (&*peer.member).into()).collect();
        Response::Holdings { slots, leavers, latest_version: self.latest_version.load(SeqCst), orphans_gone_in }
    }

    fn has_new_life(&self, view: &View, claimant: &str, life: Life) -> bool {
        let mut claimants = self.claimants.lock();
        let former = claimants.insert(claimant.to_owned(), life);
        claimants.retain(|name, _| view.peers.contains_key(name));
        former.is_some_and(|former| former < life)
    }

    /// Entries go only to a node that every later write to them will reach.
    fn may_give(view: &View, slot: Slot, to: &str) -> bool {
        view.ring.owner(slot) == Some(to)
            || view.claimed.contains(slot) && view.ring.copy_holders(slot).any(|name| name == to)
    }

    pub(super) async fn answer_fetch(&self, view: &View, from: &str, key: &Key<'static>, await_load: bool) -> Response {
        let (slot, read) = (self.slot_of(key), Read { awaits: Awaits::Whole, ..Read::plain(true) });
        let mut may_wait = await_load;
        loop {
            let (seat, proxied) = {
                let (gate, now) = (self.gates.lock(slot), self.clock.now());
                if self.view.load().round != view.round || !Self::may_give(view, slot, from) {
                    return Response::Moved;
                }
                let found = self.tier.peek(key, now).map(|entry| Found::stored(entry, now));
                let running = gate.flights.of(key).iter().filter(|flight| may_wait && flight.may_land());
                let waits = match self.judge_found(key, found.clone(), &read, now) {
                    Verdict::Miss(miss) => (
                        running.clone().find_map(|flight| self.board(flight, key, &read, &miss)),
                        running.clone().find(|flight| flight.is_proxied() && !miss.is_unshared).cloned(),
                    ),
                    _ => (None, None),
                };
                match (found, waits) {
                    (None, (None, None)) => return Response::Nothing,
                    _ if !self.has_lease_at(now) => return Response::NotNow,
                    (Some(found), (None, None)) => return Response::Outcome(Ok(Reply::Value(found))),
                    (_, waits) => waits,
                }
            };
            may_wait = false;
            if let Some(seat) = seat {
                match self.ride(seat, &mut Rider::new(&read)).await {
                    Ride::Over(Ok(Reply::Fetched(Fetched { stream: Some(stream), .. }))) => {
                        self.streams.end(stream.id, None)
                    }
                    Ride::Over(Ok(Reply::Fetched(Fetched { found, .. }))) => {
                        return Response::Outcome(Ok(Reply::Value(found)));
                    }
                    Ride::Over(outcome) => return Response::Outcome(outcome),
                    Ride::Again => {}
                }
            } else if let Some(flight) = proxied {
                flight.landed().await;
            }
        }
    }

    pub(super) fn answer_pull(&self, view: &View, from: &str, page: &Page) -> Response {
        if !page.slots.iter().all(|slot| Self::may_give(view, *slot, from)) {
            return Response::Moved;
        }
        // Looked at before the walk, so that a load which lands during it is not missed by both.
        let (loading, now) = (self.gates.slots_being_loaded(), self.clock.now());
        let (mut batch, mut bytes) = (Batch::default(), 0);
        batch.progress.after = page.after;
        for slot in &page.slots {
            batch.progress.loading.extend(loading.contains(*slot).then_some(*slot));
            let mut has_room = true;
            self.tier.walk(*slot, batch.progress.after, now, &mut |listed| {
                let is_in_pass = page.pass == Pass::All || listed.heat.is_cold() == (page.pass == Pass::Cold);
                if is_in_pass && self.groups().is_declared(listed.group) {
                    bytes += listed.entry.record.footprint();
                    let (group, found) =
                        (self.groups().get(listed.group).name.clone(), Found::stored(listed.entry, now));
                    batch.entries.push(MovedEntry { group, heat: listed.heat, found });
                }
                batch.progress.after = listed.cursor;
                has_room = bytes < BATCH_BYTES && batch.entries.len() < BATCH_ENTRIES;
                has_room
            });
            if !has_room {
                break;
            }
            (batch.progress.finished, batch.progress.after) = (batch.progress.finished + 1, Cursor::default());
        }
        match self.view.load().round == view.round {
            false => Response::Moved,
            true if batch.entries.is_empty() || self.has_lease_at(now) => Response::Batch(batch),
            true => Response::NotNow,
        }
    }

    pub(super) async fn answer_release(&self, view: &View, from: &str, slots: &SlotSet) -> Response {
        for (count, slot) in slots.intersection(&view.ring.owned_by(from)).iter().enumerate() {
            {
                let mut gate = self.gates.lock(slot);
                if self.view.load().round != view.round {
                    return Response::Moved;
                }
                gate.flights.retain(|_, flight| flight.slot != slot);
                self.tier.clear_slot(slot);
            }
            if (count + 1) % RELEASE_AT_ONCE == 0 {
                tokio::task::yield_now().await;
            }
        }
        Response::Done
    }
}
