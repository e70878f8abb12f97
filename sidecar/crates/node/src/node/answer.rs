//! Answering peers. A peer's request is served here or turned back with this node's epoch, and never sent on.

use std::pin::pin;
use std::sync::Arc;

use peerfill_store::EVERY_KEY;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;

use super::Node;
use crate::command::{Fetched, KeyCommand, Read, Reply};
use crate::peer::{Answer, Envelope, Request, Response, Role, TagName};
use crate::ring::{Incarnation, View};
use crate::trace::Trace;

struct Caller<'a> {
    name: &'a str,
    role: Role,
    epoch: u64,
    incarnation: Option<Incarnation>,
}

impl Node {
    pub async fn answer(self: &Arc<Self>, envelope: Envelope, role: Role) -> Answer {
        let Envelope { cluster, from, to, stamp, membership, request, revision: _, incarnation, stores, trace } =
            envelope;
        if !self.answers_to(&to, cluster.as_deref()) {
            return self.plain_answer(Response::Stranger);
        }
        match (role, &membership) {
            (Role::Member, Some(json)) => self.catch_up(stamp, json),
            (Role::Client, _) if !request.is_for_clients_too() => return self.plain_answer(Response::Unsupported),
            // A client's list is not taken. Whichever member it had it from is sending it here too.
            (Role::Client, Some(_)) => {
                let has_caught_up = self.until(|view| view.ring.membership().epoch >= stamp.epoch);
                let _ = tokio::time::timeout(self.settings.peer_timeout() / 2, has_caught_up).await;
            }
            (_, None) => {}
        }
        let view = self.view();
        let (ours, is_claim) = (view.ring.stamp(), matches!(request, Request::Claim));
        if is_claim && stamp == ours {
            self.note_stores(&view, &from, stores);
        }
        let mut response = match stamp.epoch.cmp(&ours.epoch) {
            std::cmp::Ordering::Greater => Response::NeedMembership,
            std::cmp::Ordering::Equal if stamp != ours => Response::Conflict,
            _ => Trace::during(
                trace,
                pin!(self.respond(&view, Caller { name: &from, role, epoch: stamp.epoch, incarnation }, request)),
            )
            .await
            .unwrap_or_else(|failure| {
                // The sender found no fault with the group or key, so the two have different settings for now.
                Response::Outcome(Err(FailureKind::Unavailable.because(format!("at {:?}, {failure}", self.name))))
            }),
        };
        if let Response::Outcome(Ok(Reply::Fetched(Fetched { stream: Some(stream), .. }))) = &response {
            self.streams.give_to(stream.id, &from);
        }
        self.name_far_values(&mut response, &from);
        // A heartbeat's answer describes this node under the view that it was made from.
        let view = if matches!(response, Response::Ack(_)) { view } else { self.view() };
        let membership = (view.ring.membership().epoch > stamp.epoch)
            .then(|| serde_json::to_string(view.ring.membership()).ok())
            .flatten();
        let claim_extras = matches!(response, Response::Holdings { .. }).then(|| Box::new(self.claim_extras()));
        Answer { stamp: view.ring.stamp(), membership, response, stores: is_claim.then(|| self.stores()), claim_extras }
    }

    pub fn plain_answer(&self, response: Response) -> Answer {
        Answer { stamp: self.view.load().ring.stamp(), membership: None, response, stores: None, claim_extras: None }
    }

    async fn respond(self: &Arc<Self>, view: &View, caller: Caller<'_>, request: Request) -> Result<Response, Failure> {
        let Caller { name: from, role, epoch, incarnation } = caller;
        Ok(match request {
            Request::Hello(hello) => self.answer_hello(view, (role == Role::Member).then_some(from), &hello, epoch),
            Request::Run { key, command: KeyCommand::Get { load }, .. } => {
                self.answer_read(&self.key_named(key)?, &Read::plain(load), None).await
            }
            Request::GetNear { key, load, session } => {
                self.answer_read(&self.key_named(key)?, &Read::plain(load), Some(session)).await
            }
            Request::Read { key, read, session } => self.answer_read(&self.key_named(key)?, &read, session).await,
            Request::Piece { stream, offset, most } => self.answer_piece(Some(from), stream, offset, most).await,
            Request::EndStream { stream } => {
                self.streams.end(stream, Some(from));
                Response::Done
            }
            Request::Renew { session, confirmed } => self.answer_renew(session, confirmed).await,
            Request::Mirror { session } => self.answer_mirror(view, session).await,
            Request::Return { session } => {
                self.sessions.get(session).inspect(|session| session.close(true));
                Response::Done
            }
            Request::Run { key, mut command, apply_by } => {
                command.record_mut().map_or(Ok(()), |record| self.take_upload(record, from))?;
                self.run_here(&self.key_named(key)?, &command, apply_by)
                    .await
                    .map_or(Response::Moved, Response::Outcome)
            }
            Request::Upload { key, stream, is_last, bytes } => {
                let uploaded = Box::pin(self.answer_upload(&self.key_named(key)?, from, stream, &bytes, is_last)).await;
                uploaded.map_or_else(|failure| Response::Outcome(Err(failure)), |stream| Response::Uploaded { stream })
            }
            Request::Usage { group } => {
                let group = self.groups().id(&group)?;
                Response::Usage(Box::pin(self.usage(group, &view.owned)).await)
            }
            Request::Changed { key, version, keep } => match self.key_named(key) {
                Ok(key) => Box::pin(self.answer_changed(view, from, incarnation, &key, version, keep)).await,
                // Without the group, this node holds nothing of it.
                Err(_) => Response::Done,
            },
            Request::Many { commands, apply_by } => Box::pin(self.answer_many(from, commands, apply_by)).await,
            Request::LockExpiryBounds(bounds) => {
                self.take_horizons(&bounds);
                Response::Done
            }
            Request::Report => serde_json::to_string(&self.report()).map_or(Response::NotNow, Response::Report),
            Request::HasRoom { key, length } => self.answer_has_room(key, length),
            Request::Events(poll) => Box::pin(self.answer_poll(&poll)).await?,
            _ if epoch != view.ring.membership().epoch => Response::Moved,
            Request::FallbackGet { key, load } => {
                Box::pin(self.answer_stand_in(&self.key_named(key)?, &Read::plain(load))).await
            }
            Request::FallbackRead { key, read } => Box::pin(self.answer_stand_in(&self.key_named(key)?, &read)).await,
            Request::Purge(name) => Box::pin(self.answer_purge(view, &name)).await?,
            Request::Flush { group } => {
                Box::pin(self.answer_purge(view, &TagName { group, tag: EVERY_KEY.to_vec() })).await?
            }
            Request::Scrub { tag, before } => {
                Box::pin(self.answer_scrub(view, from, &tag.group, &tag.tag, before)).await
            }
            Request::ScrubGroup { group, before } => {
                Box::pin(self.answer_scrub(view, from, &group, EVERY_KEY, before)).await
            }
            Request::Claim => self.answer_claim(view, from, incarnation),
            Request::VoteOut { name } => match self.update(|ownership, now| ownership.handle_vote(&name, now)) {
                true => Response::Done,
                false => Response::NotNow,
            },
            Request::Fetch { key, await_load } => match self.key_named(key) {
                Ok(key) => Box::pin(self.answer_fetch(view, from, &key, await_load)).await,
                Err(_) => Response::Nothing,
            },
            Request::Pull(page) => Box::pin(self.answer_pull(view, from, &page, None)).await,
            Request::PullChanges { page, known } => Box::pin(self.answer_pull(view, from, &page, Some(known))).await,
            Request::OwnershipHistory => match self.tiers.disk.as_ref().map(|disk| disk.ownership_history()) {
                Some(ownership_history) => {
                    ownership_history.map(Box::new).map_or(Response::NotNow, Response::OwnershipHistory)
                }
                None => Response::Nothing,
            },
            Request::Journal { epoch, slots, after } => {
                let changes = self.tiers.disk.as_ref().and_then(|disk| disk.changes(epoch, &slots, after));
                changes.map_or(Response::Nothing, Response::Journal)
            }
            Request::Release(slots) => self.answer_release(view, from, &slots).await,
            Request::Copy(page) => match view.peers.get(from) {
                Some(owner) => {
                    Box::pin(self.pull_page(view, owner, page)).await.map_or(Response::NotNow, Response::Progress)
                }
                None => Response::Moved,
            },
        })
    }

    async fn answer_read(self: &Arc<Self>, key: &Key<'static>, read: &Read, session: Option<u64>) -> Response {
        match session.and_then(|session| self.try_lending(key, read, session)) {
            Some(granted) => {
                self.metrics.count_answered_hit();
                granted
            }
            None => {
                self.read(key, read).await.map_or(Response::Moved, |it| Response::Outcome(self.streamed_if_large(it)))
            }
        }
    }

    async fn answer_stand_in(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Response {
        Response::Outcome(self.streamed_if_large(self.stand_in(key, read).await))
    }
}
