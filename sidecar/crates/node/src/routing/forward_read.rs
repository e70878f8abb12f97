//! Reads whose owner is another node, and where they go when that cannot be reached.

use std::sync::Arc;
use std::time::Duration;

use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;
use tokio::time::timeout;

use crate::base::Base;
use crate::command::{Outcome, Read, Reply};
use crate::current_view::{CurrentView, Moved};
use crate::env::Env;
use crate::fallback::Fallback;
use crate::near_cache::NearCache;
use crate::peer::{Request, Response};
use crate::ring::{Peer, View};
use crate::rpc::Rpc;

/// How long after an epoch reads wait for a firewall to let this node through to a peer that is known to be running.
const READ_AWAITS_FIREWALL: Duration = Duration::from_secs(8);

pub(crate) struct ReadForwarder {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    rpc: Arc<Rpc>,
    near_cache: Arc<NearCache>,
    fallback: Arc<Fallback>,
}

impl ReadForwarder {
    pub(crate) fn new(base: &Base, rpc: &Arc<Rpc>, near_cache: &Arc<NearCache>, fallback: &Arc<Fallback>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            rpc: rpc.clone(),
            near_cache: near_cache.clone(),
            fallback: fallback.clone(),
        }
    }

    /// Asks the owner, and if that cannot be reached, the fallback owners in turn.
    pub(super) async fn read(
        &self,
        view: &View,
        owner: &Peer,
        key: &Key<'static>,
        read: &Read,
    ) -> Result<Outcome, Moved> {
        self.env.metrics.routing.forwarded.inc();
        let mut near_lease = self.near_cache.lease_for(view, owner, key);
        loop {
            let asked = self.env.now();
            let request = Request::read(self.env.name_of(key), read, near_lease.as_ref().map(|lease| lease.session));
            match self.rpc.call(view, owner, request).await {
                Ok(Response::Outcome(outcome)) => return Ok(received(owner, outcome)),
                Ok(Response::Granted { invalidation_count, found }) if near_lease.is_some() => {
                    near_lease.take().inspect(|it| self.near_cache.keep(it, invalidation_count, key, &found, asked));
                    // The two nodes' clocks may differ on how old it is.
                    if let Some(found) = self.near_cache.judge(found, read, asked) {
                        return Ok(received(owner, Ok(Reply::Value(found))));
                    }
                }
                _ if !self.view.is_current(view) => return Err(Moved),
                Err(_) if Box::pin(self.await_first_answer(view, owner)).await => return Err(Moved),
                _ => break,
            }
        }
        Box::pin(self.read_from_fallback_owners(view, key, read)).await
    }

    pub(super) async fn read_from_fallback_owners(
        &self,
        view: &View,
        key: &Key<'static>,
        read: &Read,
    ) -> Result<Outcome, Moved> {
        // The walk ends at this node, which is not among its own peers.
        for peer in view.ring.preference(self.env.slot_of(key)).skip(1).map_while(|name| view.peers.get(name)) {
            match self.rpc.call(view, peer, Request::fallback_read(self.env.name_of(key), read)).await {
                Ok(Response::Outcome(outcome)) => return Ok(received(peer, outcome)),
                Ok(Response::Moved) => return Err(Moved),
                Err(_) if self.await_first_answer(view, peer).await => return Err(Moved),
                _ => {}
            }
        }
        Ok(self.fallback.read(key, read).await)
    }

    /// Waits for a peer that has yet to open its port, or whose firewall has yet to learn of this node. To go on without
    /// it would load what the ring has. Returns whether the read is to be routed again.
    async fn await_first_answer(&self, view: &View, peer: &Peer) -> bool {
        let may_soon_answer = |now: &View| now.reach(peer.name()).is_some_and(|reach| reach.may_soon_answer());
        let is_decided = self.view.until(|now| now.round != view.round || !may_soon_answer(now));
        let _ = timeout((view.round_began + READ_AWAITS_FIREWALL).since(self.env.now()), is_decided).await;
        let now = self.view.peek();
        let has_answered = now.reach(peer.name()).is_some_and(|reach| reach.has_answered);
        now.round != view.round || has_answered && !peer.reach().has_answered
    }
}

/// A peer's answer to a read, as this node's caller needs it.
pub(super) fn received(from: &Peer, outcome: Outcome) -> Outcome {
    match outcome? {
        reply if reply.found().is_some_and(|found| found.record.is_missing()) => Err(FailureKind::Unavailable
            .because("this node has no memory free to receive the value; retry, or raise its `memory`")),
        Reply::Fetched(mut fetched) => {
            fetched.stream.iter_mut().for_each(|stream| stream.sender = Some(from.member.clone()));
            Ok(Reply::Fetched(fetched))
        }
        reply => Ok(reply),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peer::CallError;
    use crate::testing::{Fixture, text_of, value_response};

    #[tokio::test(start_paused = true)]
    async fn a_read_whose_owner_is_down_goes_to_the_next_member_which_may_be_this_one() {
        let node = Fixture::new(&["a", "b", "c"]);
        let view = node.view();
        for (next, expected) in [("c", "from c"), ("a", "load 1")] {
            let key =
                node.keys("loaded", "b").find(|key| view.ring.preference(node.slot(key)).nth(1) == Some(next)).unwrap();
            let response = value_response(&key, "from c", 1);
            node.network
                .answer(move |peer, _| if peer == "c" { Ok(response.clone()) } else { Err(CallError::Refused) });
            let outcome = node.read_forwarder().read(&view, &view.peers["b"], &key, &Read::plain(true)).await;
            assert_eq!(outcome.ok().and_then(text_of).unwrap(), expected);
        }
    }
}
