//! Heartbeats, which renew the lease, spread epochs and tell a peer that is slow from one that is silent.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tokio::time::timeout;

use super::Node;
use crate::peer::{Answer, CallError, Request, Response};
use crate::ring::{Ack, HEARTBEAT, Health, Hello, Incarnation, Peer, View};

/// At each beat, in turn, however large the ring.
const GREETED_BY_AN_IDLE_CLIENT: usize = 8;

impl Node {
    pub(super) async fn keep_greeting(self: Arc<Self>, name: String, id: u64) {
        let mut greeted_in = None;
        for turn in id.. {
            let view = self.view();
            let Some(peer) = view.peers.get(&name).filter(|peer| peer.id == id) else { break };
            if greeted_in.replace(view.round) == Some(view.round) && self.may_skip_greeting(&view, peer, turn) {
                let _ = timeout(HEARTBEAT, self.until(|now| now.round != view.round)).await;
                continue;
            }
            let has_new_address =
                |now: &View| now.peers.get(&name).is_none_or(|now| !Arc::ptr_eq(&now.member, &peer.member));
            tokio::select! {
                biased;
                () = self.until(has_new_address) => continue,
                () = self.greet(&view, peer) => {}
            }
            if peer.is_reachable() && self.view.load().peers.get(&name).is_none_or(|now| !now.is_reachable()) {
                self.retell_horizons();
            }
            // A peer that has just started is greeted at once, since its answer may be what renews the lease.
            let health = self.view.load().health(&name);
            let is_news = |now: &View| now.round != view.round || has_new_address(now) || now.health(&name) != health;
            let _ = timeout(HEARTBEAT, self.until(is_news)).await;
        }
        if !self.view.load().peers.contains_key(&name) {
            self.network.disconnect(&name);
        }
    }

    /// A client needs heartbeats only to hear of new lists, and to end a call to a member that has fallen silent.
    fn may_skip_greeting(&self, view: &View, peer: &Peer, turn: u64) -> bool {
        let period = view.peers.len().div_ceil(GREETED_BY_AN_IDLE_CLIENT) as u64;
        let is_usual = peer.in_ring && peer.health == Health::Up && !peer.stopping;
        !turn.is_multiple_of(period)
            && !view.in_ring
            && is_usual
            && !self.open_calls.has_any(peer.name())
            && !self.holds_anything()
    }

    pub(super) async fn greet(self: &Arc<Self>, view: &View, peer: &Peer) {
        let (name, sent, patience) = (peer.name(), self.clock.now(), self.settings.peer_timeout());
        self.metrics.heartbeats.inc();
        let (address, was) = (peer.member.address.as_str(), peer.health);
        match timeout(patience, self.exchange(view, &peer.member, Request::Hello(self.hello(view)))).await {
            Ok(Ok(Answer { stamp, response: Response::Ack(ack), .. }))
                if stamp.epoch <= self.view.load().ring.membership().epoch =>
            {
                self.update(|ownership, now| {
                    ownership.handle_ack(name, &ack, stamp == ownership.view().ring.stamp(), sent, now)
                });
                self.tell_missed_horizons(peer);
                if was == Health::Silent {
                    tracing::info!(peer = name, "a peer answers again");
                }
            }
            Ok(Err(CallError::Refused)) => {
                self.update(|ownership, now| ownership.handle_refusal(name, view.round, sent, now));
                if was == Health::Up && peer.in_ring && !peer.stopping {
                    tracing::warn!(peer = name, address, "a member refuses connections");
                }
            }
            // The timer is far overdue, so it was this node that stood still.
            _ if self.clock.now() > sent + patience + patience / 4 => {}
            failed => {
                self.network.disconnect(name);
                self.update(|ownership, now| ownership.handle_silence(name, sent, now));
                match failed {
                    _ if was == Health::Silent => {}
                    Ok(Ok(Answer { stamp, response: Response::Conflict, .. })) => {
                        tracing::error!(
                            peer = name,
                            epoch = stamp.epoch,
                            "a peer has other members under the same epoch; publish a higher one"
                        );
                    }
                    _ => tracing::warn!(peer = name, address, "a peer does not answer"),
                }
            }
        }
    }

    /// Whether the peer answers now, and is still in this life. The last heartbeat may be older than a restart.
    pub(super) async fn still_runs(
        self: &Arc<Self>,
        view: &View,
        name: &str,
        incarnation: Option<Incarnation>,
    ) -> bool {
        let Some(peer) = view.peers.get(name) else { return false };
        let greeting = self.exchange(view, &peer.member, Request::Hello(self.hello(view)));
        let answer = timeout(self.settings.peer_timeout(), greeting).await;
        matches!(answer, Ok(Ok(Answer { response: Response::Ack(ack), .. })) if Some(ack.hello.incarnation) == incarnation)
    }

    fn hello(&self, view: &View) -> Hello {
        let address = if view.in_ring { None } else { self.listing.lock().clone() };
        let leaving_from = address.filter(|_| self.holds_anything());
        Hello {
            incarnation: view.incarnation,
            leaving_from,
            ip: self.network.own_ip(),
            stopping: self.stopping.load(SeqCst),
            unix_micros: self.clock.unix_micros(self.clock.now()),
        }
    }

    /// `from` is `None` for a client's certificate, which cannot speak for a member.
    pub(super) fn answer_hello(
        self: &Arc<Self>,
        view: &View,
        from: Option<&str>,
        hello: &Hello,
        epoch: u64,
    ) -> Response {
        from.inspect(|from| self.stop_standing_in_for(from));
        let (voted_out, unrevoked_gone_in) = self.update(|ownership, now| {
            let same_epoch = epoch == ownership.view().ring.membership().epoch;
            let voted_out = from.map_or(Ok(None), |from| ownership.handle_hello(from, hello, same_epoch, now));
            (voted_out, ownership.view().unrevoked.gone_in(now))
        });
        voted_out.map_or(Response::NotNow, |voted_out| {
            Response::Ack(Ack { hello: self.hello(view), voted_out, unrevoked_gone_in })
        })
    }

    /// In this order, as a load turns into an entry and never the other way.
    pub(super) fn holds_anything(&self) -> bool {
        !self.gates.slots_being_written().is_empty()
            || !self.gates.slots_being_loaded().is_empty()
            || !self.occupied_slots().is_empty()
            || !self.slots_on_loan().is_empty()
    }
}
