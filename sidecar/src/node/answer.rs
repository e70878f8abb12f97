//! Answering peers. A peer's request is served here or turned back with this node's epoch, and never sent on.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Node;
use crate::command::{Found, Reply};
use crate::failure::{Failure, FailureKind};
use crate::key::Key;
use crate::peer::{Answer, Batch, Envelope, MovedEntry, Page, Pass, Request, Response, Role};
use crate::ring::{Slot, SlotSet, View};
use crate::store::Cursor;

/// A batch ends with the entry that passes either. Requests wait behind at most one batch on each connection.
pub const BATCH_BYTES: usize = 256 << 10;
pub const BATCH_ENTRIES: usize = 512;
/// Slots dropped between two turns for other tasks.
const RELEASE_AT_ONCE: usize = 16;

impl Node {
    pub async fn answer(self: &Arc<Self>, envelope: Envelope, role: Role) -> Answer {
        let Envelope { cluster, from, to, stamp, list, request } = envelope;
        if !self.answers_to(&to, cluster.as_deref()) {
            return self.plain_answer(Response::Stranger);
        }
        match (role, &list) {
            (Role::Member, Some(json)) => self.catch_up(stamp, json),
            (Role::Client, _) if !request.is_for_clients_too() => return self.plain_answer(Response::Unsupported),
            // A client's list is not taken. Whichever member it had it from is sending it here too.
            (Role::Client, Some(_)) => {
                let has_caught_up = self.until(|view| view.ring.list().epoch >= stamp.epoch);
                let _ = tokio::time::timeout(self.settings.peer_timeout() / 2, has_caught_up).await;
            }
            (_, None) => {}
        }
        let view = self.view();
        let ours = view.ring.stamp();
        let response = match stamp.epoch.cmp(&ours.epoch) {
            std::cmp::Ordering::Greater => Response::NeedList,
            std::cmp::Ordering::Equal if stamp != ours => Response::Conflict,
            _ => self.respond(&view, &from, role, stamp.epoch, request).await.unwrap_or_else(|failure| {
                // The sender found no fault with the group or key, so the two have different settings for now.
                Response::Outcome(Err(FailureKind::Unavailable.because(format!("at {:?}, {failure}", self.name))))
            }),
        };
        // A heartbeat's answer describes this node under the view that it was made from.
        let view = if matches!(response, Response::Ack(_)) { view } else { self.view() };
        let list =
            (view.ring.list().epoch > stamp.epoch).then(|| serde_json::to_string(view.ring.list()).ok()).flatten();
        Answer { stamp: view.ring.stamp(), list, response }
    }

    pub fn plain_answer(&self, response: Response) -> Answer {
        Answer { stamp: self.view.load().ring.stamp(), list: None, response }
    }

    async fn respond(
        self: &Arc<Self>,
        view: &View,
        from: &str,
        role: Role,
        epoch: u64,
        request: Request,
    ) -> Result<Response, Failure> {
        Ok(match request {
            Request::Hello(hello) => self.answer_hello(view, (role == Role::Member).then_some(from), &hello, epoch),
            Request::Borrow { key, load, session } => {
                let key = self.key_named(key)?;
                match self.try_lending(&key, session) {
                    Some(lent) => lent,
                    None => self.read(&key, load).await.map_or(Response::Moved, Response::Outcome),
                }
            }
            Request::Renew { session, confirmed } => self.answer_renew(session, confirmed).await,
            Request::Mirror { session } => self.answer_mirror(view, session).await,
            Request::Return { session } => {
                self.sessions.get(session).inspect(|session| session.close(true));
                Response::Done
            }
            Request::Run { key, command, apply_by } => self
                .run_here(&self.key_named(key)?, &command, apply_by)
                .await
                .map_or(Response::Moved, Response::Outcome),
            Request::Usage { group } => {
                Response::Usage(self.tier.usage(self.groups().id(&group)?, &view.owned, self.clock.now()))
            }
            Request::Changed { key, version, keep } => match self.key_named(key) {
                Ok(key) => Box::pin(self.answer_changed(view, from, &key, version, keep)).await,
                // Without the group, this node holds nothing of it.
                Err(_) => Response::Done,
            },
            _ if epoch != view.ring.list().epoch => Response::Moved,
            Request::StandIn { key, load } => {
                Response::Outcome(Box::pin(self.stand_in(&self.key_named(key)?, load)).await)
            }
            Request::Claim => self.answer_claim(view, from),
            Request::PassOver { name } => match self.update(|ownership, now| ownership.handle_vote(&name, now)) {
                true => Response::Done,
                false => Response::NotNow,
            },
            Request::Fetch { key, await_load } => match self.key_named(key) {
                Ok(key) => self.answer_fetch(view, from, &key, await_load).await,
                Err(_) => Response::Nothing,
            },
            Request::Pull(page) => self.answer_pull(view, from, &page),
            Request::Release(slots) => self.answer_release(view, from, &slots).await,
            Request::Copy(page) => match view.peers.get(from) {
                Some(owner) => {
                    Box::pin(self.pull_page(view, owner, page)).await.map_or(Response::NotNow, Response::Progress)
                }
                None => Response::Moved,
            },
        })
    }

    fn answer_claim(&self, view: &View, from: &str) -> Response {
        // Copies that a former process of the claimant sent may still be on their way, and would not be in the answer.
        self.gates.void_arrivals();
        self.stop_standing_in_for(from);
        let theirs = view.ring.owned_by(from);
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

    /// Entries go only to a node that every later write to them will reach.
    fn may_give(view: &View, slot: Slot, to: &str) -> bool {
        view.ring.owner(slot) == Some(to)
            || view.claimed.contains(slot) && view.ring.copy_holders(slot).any(|name| name == to)
    }

    async fn answer_fetch(&self, view: &View, from: &str, key: &Key<'static>, await_load: bool) -> Response {
        let slot = self.slot_of(key);
        let (entry, flight, now) = {
            let (gate, now) = (self.gates.lock(slot), self.clock.now());
            if self.view.load().round != view.round || !Self::may_give(view, slot, from) {
                return Response::Moved;
            }
            (self.tier.peek(key, now), gate.flights.get(key).filter(|_| await_load).cloned(), now)
        };
        match (entry, flight) {
            (None, None) => Response::Nothing,
            _ if !self.has_lease_at(now) => Response::NotNow,
            (Some(entry), _) => Response::Outcome(Ok(Reply::Value(Found::stored(entry, now)))),
            (None, Some(flight)) => Response::Outcome(flight.outcome().await),
        }
    }

    fn answer_pull(&self, view: &View, from: &str, page: &Page) -> Response {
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

    async fn answer_release(&self, view: &View, from: &str, slots: &SlotSet) -> Response {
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
