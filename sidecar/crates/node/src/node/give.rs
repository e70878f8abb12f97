//! A holder's side of a move: it stops serving slots, gives their entries, and drops them.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use peerfill_store::Cursor;
use peerfill_store::key::Key;
use peerfill_store::slots::{Slot, SlotSet};

use super::Node;
use super::load::{Ride, Rider};
use crate::caching::Verdict;
use crate::command::{Fetched, Found, Read, Reply};
use crate::peer::{Batch, ClaimExtras, MovedEntry, Page, Pass, Response};
use crate::ring::{Incarnation, View};

/// A batch ends with the entry that passes either. Requests wait behind at most one batch on each connection.
pub const BATCH_BYTES: usize = 256 << 10;
pub const BATCH_ENTRIES: usize = 512;
/// Slots dropped between two turns for other tasks.
const RELEASE_AT_ONCE: usize = 16;
/// How often the disk is read again for an entry that changed meanwhile.
const MOST_LOOKS: usize = 4;
/// Entries that a batch only names.
pub const MOST_SAME: usize = 4096;

impl Node {
    pub(super) fn answer_claim(&self, view: &View, from: &str, incarnation: Option<Incarnation>) -> Response {
        let theirs = view.ring.owned_by(from);
        if incarnation.is_some_and(|incarnation| self.has_new_life(view, from, incarnation)) {
            self.gates.lower_floors(&theirs);
        }
        // Copies that a former process of the claimant sent may still be on their way, and would not be in the answer.
        self.gates.void_arrivals();
        self.stop_standing_in_for(from);
        // Until a write of ours has reached every holder, the claimant could copy the older value from one of them.
        if !self.gates.slots_being_written().intersection(&theirs).is_empty() {
            return Response::NotNow;
        }
        if !self.invalidate_slots(&theirs) {
            return Response::NotNow;
        }
        let unrevoked_gone_in = self.ownership.lock().view().unrevoked.gone_in(self.clock.now());
        let slots = self.gates.slots_being_loaded().union(&self.occupied_slots()).intersection(&theirs);
        let leavers = view.peers.values().filter(|peer| !peer.in_ring).map(|peer| (&*peer.member).into()).collect();
        Response::Holdings { slots, leavers, latest_version: self.latest_version.load(SeqCst), unrevoked_gone_in }
    }

    pub(super) fn claim_extras(&self) -> ClaimExtras {
        ClaimExtras { locks: self.all_horizons(), has_subscribers: self.events.is_open() }
    }

    pub(super) fn take_briefing(&self, claim_extras: &ClaimExtras) {
        self.take_horizons(&claim_extras.locks);
        // They have yet to hear of this member, and must not miss what it does meanwhile.
        if claim_extras.has_subscribers {
            self.keep_events();
        }
    }

    fn has_new_life(&self, view: &View, claimant: &str, incarnation: Incarnation) -> bool {
        let mut claimants = self.claimants.lock();
        let former = claimants.insert(claimant.to_owned(), incarnation);
        claimants.retain(|name, _| view.peers.contains_key(name));
        former.is_some_and(|former| former < incarnation)
    }

    /// Entries go only to a node that every later write to them will reach.
    fn may_give(view: &View, slot: Slot, to: &str) -> bool {
        view.ring.owner(slot) == Some(to)
            || view.claimed.contains(slot) && view.ring.copy_holders(slot).any(|name| name == to)
    }

    pub(super) async fn answer_fetch(&self, view: &View, from: &str, key: &Key<'static>, await_load: bool) -> Response {
        let (slot, read) = (self.slot_of(key), Read::whole());
        let (mut may_wait, mut looks) = (await_load, 0);
        loop {
            let on_disk = self.read_disk(key).await;
            let (seat, proxied) = {
                let (gate, now) = (self.gates.lock(slot), self.clock.now());
                if self.view.load().round != view.round || !Self::may_give(view, slot, from) {
                    return Response::Moved;
                }
                let held = self.tiers.memory.peek(key, now).or(on_disk.as_ref().ok().cloned().flatten());
                let found = match (held, self.tiers.version(key, now)) {
                    (held, version) if held.as_ref().map(|held| held.version) == version => held,
                    _ if on_disk.is_err() => return Response::NotNow,
                    _ if looks < MOST_LOOKS => {
                        looks += 1;
                        continue;
                    }
                    _ => None,
                };
                let found = found.map(|entry| Found::stored(entry, now));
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

    /// With `known`, what the caller has already is only named.
    pub(super) async fn answer_pull(&self, view: &View, from: &str, page: &Page, known: Option<Vec<u64>>) -> Response {
        if !page.slots.iter().all(|slot| Self::may_give(view, *slot, from)) {
            return Response::Moved;
        }
        // Looked at before the walk, so that a load which lands during it is not missed by both.
        let loading = self.gates.slots_being_loaded();
        let (is_plain, known) = (known.is_none(), BTreeSet::from_iter(known.unwrap_or_default()));
        let (mut batch, mut same, mut bytes) = (Batch::default(), Vec::new(), 0);
        batch.progress.after = page.after;
        'slots: for slot in &page.slots {
            batch.progress.loading.extend(loading.contains(*slot).then_some(*slot));
            for held in self.walk(*slot, batch.progress.after) {
                let (Cursor { hash, version }, heat) = (held.cursor, held.heat);
                batch.progress.after = held.cursor;
                if page.pass != Pass::All && heat.is_cold() != (page.pass == Pass::Cold) {
                    continue;
                }
                let group = self.groups().get(held.group).name.clone();
                if known.contains(&(hash ^ version)) {
                    same.push((hash, version));
                } else if let Some(entry) = self.entry_of(held).await {
                    // A far value's stream must be read at once, so nothing comes after it.
                    bytes += if entry.record.streamed().is_some() { BATCH_BYTES } else { entry.record.footprint() };
                    batch.entries.push(MovedEntry { group, heat, found: Found::stored(entry, self.clock.now()) });
                }
                if bytes >= BATCH_BYTES || batch.entries.len() >= BATCH_ENTRIES || same.len() >= MOST_SAME {
                    break 'slots;
                }
            }
            (batch.progress.finished, batch.progress.after) = (batch.progress.finished + 1, Cursor::default());
        }
        match self.view.load().round == view.round {
            false => Response::Moved,
            true if !(batch.entries.is_empty() && same.is_empty() || self.has_lease()) => Response::NotNow,
            true if is_plain => Response::Batch(batch),
            true => Response::Changes { batch, same },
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
                // A leaver may be back, and then needs to be sent only what has changed.
                if view.in_ring { self.clear_slot(slot) } else { self.set_aside(slot) }
            }
            if (count + 1) % RELEASE_AT_ONCE == 0 {
                tokio::task::yield_now().await;
            }
        }
        Response::Done
    }
}
