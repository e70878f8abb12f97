//! Calls to peers. Whichever side has the older membership catches up, and a call ends when its peer falls silent.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use peerfill_crds::{MAX_MEMBERS, Member};
use tokio::time::error::Elapsed;
use tokio::time::{sleep, timeout};
use xxhash_rust::xxh3::xxh3_64;

use crate::base::Base;
use crate::cluster::Cluster;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::local_store::LocalStore;
use crate::peer::{Answer, CallError, Envelope, Network, REVISION, Request, Response};
use crate::ring::{Health, Incarnation, Peer, View};
use crate::trace::Trace;

pub(crate) struct Rpc {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
    cluster: Arc<Cluster>,
    network: Arc<dyn Network>,
    /// Counts of the calls that await an answer, by peer. Peers that share a count only cost each other a heartbeat.
    open_calls: Box<[AtomicU32]>,
}

pub(crate) struct OpenCall<'a>(&'a AtomicU32);

impl<'a> OpenCall<'a> {
    fn new(count: &'a AtomicU32) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Rpc {
    pub(crate) fn new(base: &Base, cluster: &Arc<Cluster>, network: &Arc<dyn Network>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            cluster: cluster.clone(),
            network: network.clone(),
            open_calls: (0..MAX_MEMBERS).map(|_| 0.into()).collect(),
        }
    }

    fn open_calls_to(&self, peer: &str) -> &AtomicU32 {
        &self.open_calls[xxh3_64(peer.as_bytes()) as usize % self.open_calls.len()]
    }

    /// While this is kept, even an idle client sends the peer every heartbeat.
    pub(crate) fn watch(&self, peer: &str) -> OpenCall<'_> {
        OpenCall::new(self.open_calls_to(peer))
    }

    pub(crate) fn awaits_answer_from(&self, peer: &str) -> bool {
        self.open_calls_to(peer).load(Relaxed) > 0
    }

    /// Sends the request under `view`'s epoch.
    pub(crate) async fn call(&self, view: &View, peer: &Peer, request: Request) -> Result<Response, CallError> {
        self.call_for_answer(view, &peer.member, request).await.map(|answer| answer.response)
    }

    /// A leaver may be forgotten while it still sends a stream, and is then called as it was last known.
    pub(crate) async fn call_member(&self, member: &Arc<Member>, request: Request) -> Option<Response> {
        let view = self.view.get();
        let member = view.peers.get(&member.name).map_or(member, |peer| &peer.member);
        Some(self.call_for_answer(&view, member, request).await.ok()?.response)
    }

    /// A call has no time limit of its own, as it may be waiting on the origin. Heartbeats tell slow from silent.
    pub(crate) async fn call_for_answer(
        &self,
        view: &View,
        peer: &Arc<Member>,
        request: Request,
    ) -> Result<Answer, CallError> {
        let reach = self.view.peek().reach(&peer.name).or_else(|| view.reach(&peer.name));
        if reach.is_some_and(|reach| reach.times_out()) {
            return Err(CallError::Unsent);
        }
        // A renewal has a time limit of its own.
        let _open = (!matches!(request, Request::Renew { .. })).then(|| self.watch(&peer.name));
        let answer = tokio::select! {
            biased;
            answer = self.exchange(view, peer, request) => answer,
            () = self.until_silent(&peer.name) => Err(CallError::Lost),
        };
        // Callers take a refusal to mean that the peer's data is gone, and only heartbeats can tell that from a firewall.
        let may_be_running = || self.view.peek().health(&peer.name).is_some_and(|health| health != Health::Down);
        answer.map_err(|error| if error == CallError::Refused && may_be_running() { CallError::Unsent } else { error })
    }

    async fn until_silent(&self, name: &str) {
        let is_silent = |view: &View| view.health(name).is_none_or(|health| health == Health::Silent);
        loop {
            self.view.until(is_silent).await;
            if self.view.peek().reach(name).is_some_and(|reach| reach.times_out()) {
                return;
            }
            // A leaver that has handed off gets no more heartbeats, but may still have an answer on its way. And a call
            // that is about to be refused is better known as unsent than as lost.
            sleep(self.env.settings.peer_timeout()).await;
            if !self.view.peek().reach(name).is_some_and(|reach| reach.is_reachable()) {
                return;
            }
        }
    }

    /// Calls the peer whatever its health, so the caller must bound the wait.
    pub(crate) async fn exchange(
        &self,
        view: &View,
        peer: &Arc<Member>,
        request: Request,
    ) -> Result<Answer, CallError> {
        let mut membership = None;
        let mut may_repeat = request.is_safe_to_repeat();
        loop {
            let envelope = Envelope {
                cluster: view.ring.membership().cluster.clone(),
                from: self.env.name.clone(),
                to: peer.name.clone(),
                stamp: view.ring.stamp(),
                membership: membership.clone(),
                request: request.clone(),
                revision: REVISION,
                incarnation: Some(view.incarnation),
                stores: matches!(request, Request::Claim).then(|| self.store.ids()),
                trace: Trace::current(),
            };
            let answer = match self.network.call(peer, envelope).await {
                // The connection may have been to a process that has since ended: a fresh one says so, or works.
                Err(CallError::Lost) if std::mem::take(&mut may_repeat) => continue,
                answer => answer?,
            };
            if let Some(json) = &answer.membership {
                self.cluster.catch_up(answer.stamp, json);
            }
            match answer.response {
                Response::NeedMembership if membership.is_none() => {
                    membership = serde_json::to_string(view.ring.membership()).ok()
                }
                Response::Stranger => return Err(CallError::Refused),
                _ => return Ok(answer),
            }
        }
    }

    /// Sends one heartbeat, and waits `peerTimeout` for its answer.
    pub(crate) async fn hello(&self, view: &View, peer: &Peer) -> Result<Result<Answer, CallError>, Elapsed> {
        let request = Request::Hello(self.cluster.hello(view));
        timeout(self.env.settings.peer_timeout(), self.exchange(view, &peer.member, request)).await
    }

    /// Whether the peer answers now, and is still this incarnation. The last heartbeat may be older than a restart.
    pub(crate) async fn still_runs(&self, view: &View, name: &str, incarnation: Option<Incarnation>) -> bool {
        let Some(peer) = view.peers.get(name) else { return false };
        let Ok(Ok(Answer { response: Response::Ack(ack), .. })) = self.hello(view, peer).await else { return false };
        Some(ack.hello.incarnation) == incarnation
    }

    /// Closes the connections to a peer, so that the next call dials afresh.
    pub(crate) fn disconnect(&self, name: &str) {
        self.network.disconnect(name);
    }

    /// Whether peers can call this node.
    pub(crate) fn is_listening(&self) -> bool {
        self.network.is_listening()
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::command::KeyCommand;
    use crate::testing::{CALL_TIME, Fixture, put};

    async fn call(node: &Fixture, request: Request) -> Result<Response, CallError> {
        let view = node.view();
        node.rpc().call(&view, &view.peers["b"], request).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_ends_when_its_peer_falls_silent_and_the_next_is_not_sent() {
        let node = Fixture::new(&["a", "b"]);
        node.network.answer(|_, _| Ok(Response::Done));
        let fall_silent = async {
            sleep(CALL_TIME / 2).await;
            assert!(node.rpc().awaits_answer_from("b"));
            node.set_health("b", Health::Silent);
        };
        assert_eq!(tokio::join!(call(&node, Request::Report), fall_silent).0.unwrap_err(), CallError::Lost);
        assert_eq!(call(&node, Request::Report).await.unwrap_err(), CallError::Unsent);
        assert_eq!(node.network.take_sent().len(), 1);
        assert!(!node.rpc().awaits_answer_from("b"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_refusal_shows_that_a_peer_is_gone_only_once_heartbeats_have_found_it_down() {
        let node = Fixture::new(&["a", "b"]);
        node.network.answer(|_, _| Err(CallError::Refused));
        assert_eq!(call(&node, Request::Report).await.unwrap_err(), CallError::Unsent);
        node.set_health("b", Health::Down);
        assert_eq!(call(&node, Request::Report).await.unwrap_err(), CallError::Refused);
    }

    #[tokio::test(start_paused = true)]
    async fn a_lost_read_is_sent_once_more_and_a_lost_write_never() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("default", "b");
        node.network.answer(|_, _| Err(CallError::Lost));
        for (command, times) in [(KeyCommand::Get { load: true }, 2), (put(&key, "value"), 1)] {
            let request = Request::Run { key: node.base.env.name_of(&key), command, apply_by: None };
            assert_eq!(call(&node, request).await.unwrap_err(), CallError::Lost);
            assert_eq!(node.network.take_sent().len(), times);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_peer_that_is_behind_is_sent_the_membership_once() {
        let node = Fixture::new(&["a", "b"]);
        node.network.answer(|_, _| Ok(Response::NeedMembership));
        call(&node, Request::Report).await.unwrap();
        let had_it: Vec<_> = node.network.take_sent().iter().map(|sent| sent.membership.is_some()).collect();
        assert_eq!(had_it, [false, true]);
    }
}
