//! All that a peer may ask of a node. A request is served here or turned back with this node's epoch, and never sent on.

use std::pin::pin;
use std::sync::Arc;

use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{EVERY_KEY, Purpose, Reservation};
use tokio::time::timeout;

use crate::cluster::Cluster;
use crate::command::{KeyCommand, Read};
use crate::current_view::CurrentView;
use crate::drain::Drain;
use crate::driver::Heartbeats;
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::fallback::Fallback;
use crate::handoff::HandoffSource;
use crate::lock_expiry::LockExpiry;
use crate::near_grants::NearGrants;
use crate::owner::{Owner, Purger};
use crate::peer::{Answer, ClaimExtras, Envelope, Lane, Request, Response, Role, TELLS_HOLDERS_AGAIN, TagName};
use crate::replication::{Changed, Replica};
use crate::ring::{Incarnation, View};
use crate::status::Status;
use crate::streams::{Streams, as_stream_if_large, name_streamed_values};
use crate::trace::Trace;

/// A call that has to wait: its task, and a small value in it.
const WAITING_CALL_BYTES: usize = 6 << 10;

/// It only hands each request to the component that answers it.
pub struct PeerService {
    pub(crate) env: Arc<Env>,
    pub(crate) view: Arc<CurrentView>,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) status: Arc<Status>,
    pub(crate) keys: KeyServices,
    pub(crate) ring: RingServices,
}

/// The components that answer for keys and values.
pub(crate) struct KeyServices {
    pub(crate) events: Arc<EventBus>,
    pub(crate) grants: Arc<NearGrants>,
    pub(crate) streams: Arc<Streams>,
    pub(crate) fallback: Arc<Fallback>,
    pub(crate) owner: Arc<Owner>,
    pub(crate) purger: Arc<Purger>,
}

/// The components that answer for leases, slots and replicas.
pub(crate) struct RingServices {
    pub(crate) lock_expiry: Arc<LockExpiry>,
    pub(crate) replica: Arc<Replica>,
    pub(crate) source: HandoffSource,
    pub(crate) heartbeats: Arc<Heartbeats>,
}

struct Sender<'a> {
    name: &'a str,
    role: Role,
    epoch: u64,
    revision: u8,
    incarnation: Option<Incarnation>,
}

impl PeerService {
    /// Whether a message for this name and cluster is meant for this node. A side that names no cluster fits any.
    pub fn answers_to(&self, name: &str, cluster: Option<&str>) -> bool {
        let view = self.view.peek();
        let own_cluster = view.ring.membership().cluster.as_deref();
        name == self.env.name && cluster.zip(own_cluster).is_none_or(|(theirs, ours)| theirs == ours)
    }

    /// Returns the memory that the call is to hold while it runs, or the response that turns it away.
    pub fn admit(&self, drain: &Drain, request: &Request) -> Result<Option<Reservation>, Box<Response>> {
        // Holders of near copies always have a call open, so a port that took new ones would never be drained.
        if drain.has_begun() {
            return Err(Box::new(Response::Stranger));
        }
        if request.lane() == Lane::Control {
            return Ok(None);
        }
        // Room is needed before the call starts, as one that has started must not be given up.
        let room = self.env.budget.try_reserve(WAITING_CALL_BYTES + request.header_bytes(), Purpose::Load);
        let cause = "the key's owner has no memory for more waiting requests; retry, or raise `memory`";
        room.map(Some).ok_or_else(|| Box::new(Response::Outcome(Err(FailureKind::Unavailable.because(cause)))))
    }

    /// For a call that is turned away.
    pub fn plain_answer(&self, response: Response) -> Answer {
        Answer { stamp: self.view.peek().ring.stamp(), membership: None, response, stores: None, claim_extras: None }
    }

    pub async fn answer(&self, envelope: Envelope, role: Role) -> Answer {
        let Envelope { cluster, from, to, stamp, membership, request, revision, incarnation, stores, trace } = envelope;
        if !self.answers_to(&to, cluster.as_deref()) {
            return self.plain_answer(Response::Stranger);
        }
        match (role, &membership) {
            (Role::Member, Some(json)) => self.cluster.catch_up(stamp, json),
            (Role::Client, _) if !request.is_for_clients_too() => return self.plain_answer(Response::Unsupported),
            // A client's membership is not taken. Whichever member it had it from is sending it here too.
            (Role::Client, Some(_)) => {
                let has_caught_up = self.view.until(|view| view.ring.membership().epoch >= stamp.epoch);
                let _ = timeout(self.env.settings.peer_timeout() / 2, has_caught_up).await;
            }
            (_, None) => {}
        }
        let view = self.view.get();
        let ours = view.ring.stamp();
        let is_claim = matches!(request, Request::Claim);
        if is_claim && stamp == ours {
            self.cluster.note_stores(&view, &from, stores);
        }
        let mut response = if stamp.epoch > ours.epoch {
            Response::NeedMembership
        } else if stamp.epoch == ours.epoch && stamp != ours {
            Response::Conflict
        } else {
            let sender = Sender { name: &from, role, epoch: stamp.epoch, revision, incarnation };
            let trace = trace.filter(Trace::is_sound);
            let response = Trace::during(trace, pin!(self.respond(&view, sender, request))).await;
            response.unwrap_or_else(|failure| Response::Outcome(Err(failure.at_peer(&self.env.name))))
        };
        name_streamed_values(&self.keys.streams, &mut response, &from);
        // A heartbeat's answer describes this node under the view that it was made from.
        let view = if matches!(response, Response::Ack(_)) { view } else { self.view.get() };
        let is_sender_behind = view.ring.membership().epoch > stamp.epoch;
        Answer {
            stamp: view.ring.stamp(),
            membership: is_sender_behind.then(|| serde_json::to_string(view.ring.membership()).ok()).flatten(),
            claim_extras: matches!(response, Response::Holdings { .. }).then(|| Box::new(self.claim_extras())),
            stores: is_claim.then(|| self.ring.source.store_ids()),
            response,
        }
    }

    fn claim_extras(&self) -> ClaimExtras {
        ClaimExtras { locks: self.ring.lock_expiry.all_bounds(), has_subscribers: self.keys.events.has_subscribers() }
    }

    /// An error is that the request names a group or a key that this node does not know.
    ///
    /// All but the commonest futures are boxed, so that this one stays small.
    async fn respond(&self, view: &View, sender: Sender<'_>, request: Request) -> Result<Response, Failure> {
        let Sender { name: from, role, epoch, revision, incarnation } = sender;
        let KeyServices { events, grants, streams, owner, purger, .. } = &self.keys;
        let RingServices { lock_expiry, replica, source, heartbeats } = &self.ring;
        let key_named = |name| self.env.key_named(name);
        let whole_group = |group| TagName { group, tag: EVERY_KEY.to_vec() };
        Ok(match request {
            // These may come under an older epoch.
            Request::Hello(hello) => {
                heartbeats.answer_hello(view, (role == Role::Member).then_some(from), &hello, epoch)
            }
            Request::Run { key, command: KeyCommand::Get { load }, .. } => {
                owner.answer_read(&key_named(key)?, &Read::plain(load), None).await
            }
            Request::GetNear { key, load, session } => {
                owner.answer_read(&key_named(key)?, &Read::plain(load), Some(session)).await
            }
            Request::Read { key, read, session } => owner.answer_read(&key_named(key)?, &read, session).await,
            Request::Run { key, command, apply_by } => owner.answer_run(from, key, command, apply_by).await?,
            Request::Many { commands, apply_by } => Box::pin(owner.answer_many(from, commands, apply_by)).await,
            Request::Upload { key, stream, is_last, bytes } => {
                Box::pin(owner.answer_upload(from, &key_named(key)?, stream, &bytes, is_last)).await
            }
            Request::Piece { stream, offset, most } => streams.answer_piece(Some(from), stream, offset, most).await,
            Request::EndStream { stream } => {
                streams.end(stream, Some(from));
                Response::Done
            }
            Request::Renew { session, confirmed } => grants.answer_renew(session, confirmed).await,
            Request::Mirror { session } => grants.answer_mirror(view, session).await,
            Request::Return { session } => {
                grants.close_session(session);
                Response::Done
            }
            Request::Changed { key, version, keep } => match key_named(key) {
                Ok(key) => {
                    let tells_again = revision >= TELLS_HOLDERS_AGAIN;
                    let change = Changed { owner: from, incarnation, key: &key, version, keep, tells_again };
                    Box::pin(replica.answer_changed(view, change)).await
                }
                // Without the group, this node holds nothing of it.
                Err(_) => Response::Done,
            },
            Request::HasRoom { key, length } => replica.answer_has_room(key, length),
            Request::LockExpiryBounds(bounds) => {
                lock_expiry.take_bounds(&bounds);
                Response::Done
            }
            Request::Events(poll) => Box::pin(events.answer_poll(&poll)).await?,
            Request::Usage { group } => {
                let group = self.env.groups().id(&group)?;
                Response::Usage(Box::pin(self.status.usage(view, group)).await)
            }
            Request::Report => serde_json::to_string(&self.status.report()).map_or(Response::NotNow, Response::Report),

            // The rest need both sides to have the same epoch.
            _ if epoch != view.ring.membership().epoch => Response::Moved,
            Request::FallbackGet { key, load } => {
                Box::pin(self.fallback_read(&key_named(key)?, &Read::plain(load))).await
            }
            Request::FallbackRead { key, read } => Box::pin(self.fallback_read(&key_named(key)?, &read)).await,
            Request::Purge(name) => Box::pin(purger.answer_purge(view, &name)).await?,
            Request::Flush { group } => Box::pin(purger.answer_purge(view, &whole_group(group))).await?,
            Request::PurgeHeld { tag, before } => Box::pin(purger.answer_purge_held(view, from, &tag, before)).await,
            Request::FlushHeld { group, before } => {
                Box::pin(purger.answer_purge_held(view, from, &whole_group(group), before)).await
            }
            Request::Claim => source.answer_claim(view, from, incarnation),
            Request::VoteOut { name } => heartbeats.answer_vote(&name),
            Request::Fetch { key, await_load } => match key_named(key) {
                Ok(key) => Box::pin(source.answer_fetch(view, from, &key, await_load)).await,
                Err(_) => Response::Nothing,
            },
            Request::FetchUnfinished { key } => {
                Box::pin(source.answer_fetch_unfinished(view, from, &key_named(key)?)).await
            }
            Request::Pull(page) => Box::pin(source.answer_pull(view, from, &page, None)).await,
            Request::PullChanges { page, known } => Box::pin(source.answer_pull(view, from, &page, Some(known))).await,
            Request::Release(slots) => source.answer_release(view, from, &slots).await,
            Request::OwnershipHistory => source.answer_ownership_history(),
            Request::Journal { epoch, slots, after } => source.answer_journal(epoch, &slots, after),
            Request::Copy(page) => Box::pin(replica.answer_copy(view, from, page)).await,
        })
    }

    async fn fallback_read(&self, key: &Key<'static>, read: &Read) -> Response {
        Response::Outcome(as_stream_if_large(&self.keys.streams, self.keys.fallback.read(key, read).await))
    }
}
