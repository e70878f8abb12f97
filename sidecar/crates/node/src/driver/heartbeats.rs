//! Heartbeats, which renew the quorum lease, carry epochs, and tell a peer that is slow from one that is silent.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use crate::base::Base;
use crate::cluster::Cluster;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::fallback::Fallback;
use crate::lock_expiry::LockExpiry;
use crate::peer::{Answer, CallError, Response};
use crate::ring::{Ack, HEARTBEAT, Health, Hello, Peer, View};
use crate::rpc::Rpc;

/// How many members an idle client sends one to at each beat, in turn, however large the ring.
const SENT_BY_AN_IDLE_CLIENT: usize = 8;
/// The pause between heartbeats to a peer that has begun to refuse them, so that it is soon known to be down.
const WHILE_IN_DOUBT: Duration = Duration::from_millis(100);

pub(crate) struct Heartbeats {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    cluster: Arc<Cluster>,
    rpc: Arc<Rpc>,
    lock_expiry: Arc<LockExpiry>,
    fallback: Arc<Fallback>,
}

impl Heartbeats {
    pub(crate) fn new(
        base: &Base,
        cluster: &Arc<Cluster>,
        rpc: &Arc<Rpc>,
        lock_expiry: &Arc<LockExpiry>,
        fallback: &Arc<Fallback>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            cluster: cluster.clone(),
            rpc: rpc.clone(),
            lock_expiry: lock_expiry.clone(),
            fallback: fallback.clone(),
        }
    }

    /// Runs for as long as the view has this peer under this id.
    pub(super) async fn run_for(self: Arc<Self>, name: String, id: u64) {
        let mut sent_in = None;
        for turn in id.. {
            let view = self.view.peek().with_only(&name);
            let Some(peer) = view.peers.get(&name).filter(|peer| peer.id == id) else { break };
            if sent_in.replace(view.round) == Some(view.round) && self.may_skip(&view, peer, turn) {
                let _ = timeout(HEARTBEAT, self.view.until_outdated(&view)).await;
                continue;
            }
            let has_new_address =
                |now: &View| now.peers.get(&name).is_none_or(|now| !Arc::ptr_eq(&now.member, &peer.member));
            tokio::select! {
                biased;
                () = self.view.until(has_new_address) => continue,
                () = self.send(&view, peer) => {}
            }
            if peer.is_reachable() && self.view.peek().peers.get(&name).is_none_or(|now| !now.is_reachable()) {
                self.lock_expiry.on_member_lost();
            }
            // A peer that has just started gets one at once, since its answer may be what renews the quorum lease.
            let reach = self.view.peek().reach(&name).unwrap_or_default();
            let is_in_doubt = reach.has_answered && reach.refuses && reach.health == Health::Silent;
            let health = Some(reach.health);
            let is_news = |now: &View| now.round != view.round || has_new_address(now) || now.health(&name) != health;
            let _ = timeout(if is_in_doubt { WHILE_IN_DOUBT } else { HEARTBEAT }, self.view.until(is_news)).await;
        }
        if !self.view.peek().peers.contains_key(&name) {
            self.rpc.disconnect(&name);
        }
    }

    /// A client needs heartbeats only to hear of new memberships, and to end a call to a member that has fallen silent.
    fn may_skip(&self, view: &View, peer: &Peer, turn: u64) -> bool {
        let period = self.view.peek().peers.len().div_ceil(SENT_BY_AN_IDLE_CLIENT) as u64;
        let is_usual = peer.in_ring && peer.health() == Health::Up && !peer.stopping;
        !turn.is_multiple_of(period)
            && !view.in_ring
            && is_usual
            && !self.rpc.awaits_answer_from(peer.name())
            && !self.cluster.holds_anything()
    }

    /// Sends one, and tells the state machine how it went.
    pub(super) async fn send(&self, view: &View, peer: &Peer) {
        let name = peer.name();
        let address = peer.member.address.as_str();
        let sent = self.env.now();
        let patience = self.env.settings.peer_timeout();
        // The loss of a peer that has answered is logged with the status.
        let is_new = !peer.reach().has_answered && peer.is_reachable();
        self.env.metrics.ring.heartbeats.inc();
        match self.rpc.hello(view, peer).await {
            Ok(Ok(Answer { stamp, response: Response::Ack(ack), .. }))
                if stamp.epoch <= self.view.peek().ring.membership().epoch =>
            {
                self.cluster.update(|ownership, now| {
                    ownership.handle_ack(name, &ack, stamp == ownership.view().ring.stamp(), sent, now)
                });
                self.lock_expiry.on_peer_answered(peer);
            }
            Ok(Err(CallError::Refused)) => {
                self.cluster.update(|ownership, now| ownership.handle_refusal(name, view.round, sent, now));
                if is_new && peer.in_ring && self.view.peek().health(name) == Some(Health::Silent) {
                    tracing::warn!(
                        peer = name,
                        address,
                        "a member refuses connections; start it, or check the firewall"
                    );
                }
            }
            // The timer is far overdue, so it was this node that stood still.
            _ if self.env.now() > sent + patience + patience / 4 => {}
            failed => {
                self.rpc.disconnect(name);
                self.cluster.update(|ownership, now| ownership.handle_silence(name, sent, now));
                match failed {
                    _ if peer.health() == Health::Silent => {}
                    Ok(Ok(Answer { stamp, response: Response::Conflict, .. })) => {
                        tracing::error!(
                            peer = name,
                            epoch = stamp.epoch,
                            "a peer has the same epoch but different members; publish a membership with a higher epoch"
                        );
                    }
                    _ if is_new => tracing::warn!(peer = name, address, "a peer does not answer"),
                    _ => {}
                }
            }
        }
    }

    /// `from` is `None` for a client's certificate, which cannot speak for a member.
    pub(crate) fn answer_hello(&self, view: &View, from: Option<&str>, hello: &Hello, epoch: u64) -> Response {
        from.inspect(|from| self.fallback.forget_owner(from));
        let (voted_out, unrevoked_gone_in) = self.cluster.update(|ownership, now| {
            let same_epoch = epoch == ownership.view().ring.membership().epoch;
            let voted_out = from.map_or(Ok(None), |from| ownership.handle_hello(from, hello, same_epoch, now));
            (voted_out, ownership.view().unrevoked.gone_in(now))
        });
        voted_out.map_or(Response::NotNow, |voted_out| {
            Response::Ack(Ack { hello: self.cluster.hello(view), voted_out, unrevoked_gone_in })
        })
    }

    /// Agrees to go on without this node, if its quorum lease has not been renewed from here for long enough.
    pub(crate) fn answer_vote(&self, name: &str) -> Response {
        if self.cluster.update(|ownership, now| ownership.handle_vote(name, now)) {
            Response::Done
        } else {
            Response::NotNow
        }
    }
}
