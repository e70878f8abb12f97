//! Calls to peers: whichever side is behind catches up, and a call ends when its peer falls silent.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use peerfill_crds::{MAX_MEMBERS, Member};
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;
use xxhash_rust::xxh3::xxh3_64;

use super::Node;
use crate::peer::{Answer, CallError, Envelope, KeyName, REVISION, Request, Response};
use crate::ring::{Health, Peer, View};
use crate::trace::Trace;

/// Counts of the calls that await an answer, by peer. Peers that share a count only cost each other a heartbeat.
pub struct OpenCalls(Box<[AtomicU32]>);

struct OpenCall<'a>(&'a AtomicU32);

impl Default for OpenCalls {
    fn default() -> Self {
        Self((0..MAX_MEMBERS).map(|_| 0.into()).collect())
    }
}

impl OpenCalls {
    fn count_of(&self, peer: &str) -> &AtomicU32 {
        &self.0[xxh3_64(peer.as_bytes()) as usize % self.0.len()]
    }

    fn open(&self, peer: &str) -> OpenCall<'_> {
        let count = self.count_of(peer);
        count.fetch_add(1, Relaxed);
        OpenCall(count)
    }

    pub fn has_any(&self, peer: &str) -> bool {
        self.count_of(peer).load(Relaxed) > 0
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Node {
    pub(super) fn name_of(&self, key: &Key<'_>) -> KeyName {
        KeyName { group: self.groups().get(key.group).name.clone(), key: key.bytes.to_vec() }
    }

    pub(super) fn key_named(&self, name: KeyName) -> Result<Key<'static>, Failure> {
        self.groups().named_key(&name.group, name.key)
    }

    pub(super) async fn call(
        self: &Arc<Self>,
        view: &View,
        peer: &Peer,
        request: Request,
    ) -> Result<Response, CallError> {
        self.call_member(view, &peer.member, request).await
    }

    /// A call has no time limit of its own, as it may be waiting on the origin. Heartbeats tell slow from silent.
    async fn call_member(
        self: &Arc<Self>,
        view: &View,
        peer: &Arc<Member>,
        request: Request,
    ) -> Result<Response, CallError> {
        if self.view.load().health(&peer.name) == Some(Health::Silent) {
            return Err(CallError::Unsent);
        }
        // A renewal has a time limit of its own.
        let _open = (!matches!(request, Request::Renew { .. })).then(|| self.open_calls.open(&peer.name));
        let falls_silent = async {
            self.until(|view| view.health(&peer.name).is_none_or(|health| health == Health::Silent)).await;
            // A leaver that has handed over gets no more heartbeats, but may still have an answer on its way.
            if self.view.load().health(&peer.name).is_none() {
                tokio::time::sleep(self.settings.peer_timeout()).await;
            }
        };
        tokio::select! {
            biased;
            answer = self.exchange(view, peer, request) => answer.map(|answer| answer.response),
            () = falls_silent => Err(CallError::Lost),
        }
    }

    /// A leaver may be forgotten while it still sends a stream, and is then called as it was last known.
    pub(super) async fn call_sender(self: &Arc<Self>, sender: &Arc<Member>, request: Request) -> Option<Response> {
        let view = self.view();
        self.call_member(&view, view.peers.get(&sender.name).map_or(sender, |peer| &peer.member), request).await.ok()
    }

    /// Sends the request under `view`'s epoch.
    pub(super) async fn exchange(
        self: &Arc<Self>,
        view: &View,
        peer: &Arc<Member>,
        request: Request,
    ) -> Result<Answer, CallError> {
        let (mut membership, mut may_repeat) = (None, request.is_safe_to_repeat());
        let is_claim = matches!(request, Request::Claim);
        loop {
            let envelope = Envelope {
                cluster: view.ring.membership().cluster.clone(),
                from: self.name.clone(),
                to: peer.name.clone(),
                stamp: view.ring.stamp(),
                membership: membership.clone(),
                request: request.clone(),
                revision: REVISION,
                incarnation: Some(view.incarnation),
                stores: is_claim.then(|| self.stores()),
                trace: Trace::current(),
            };
            let answer = match self.network.call(peer, envelope).await {
                // The connection may have been to a process that has since ended: a fresh one says so, or works.
                Err(CallError::Lost) if std::mem::take(&mut may_repeat) => continue,
                answer => answer?,
            };
            if let Some(json) = &answer.membership {
                self.catch_up(answer.stamp, json);
            }
            match answer.response {
                Response::NeedMembership if membership.is_none() => {
                    membership = serde_json::to_string(view.ring.membership()).ok()
                }
                Response::Stranger => return Err(CallError::Refused),
                Response::Holdings { .. } => {
                    self.note_stores(view, &peer.name, answer.stores);
                    answer.claim_extras.iter().for_each(|claim_extras| self.take_briefing(claim_extras));
                    return Ok(answer);
                }
                _ => return Ok(answer),
            }
        }
    }
}
