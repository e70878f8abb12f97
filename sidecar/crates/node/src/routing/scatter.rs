//! Commands that go to every member, each of which answers for its own slots.

use std::sync::Arc;

use futures_util::future::join_all;
use peerfill_store::Usage;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::GroupId;

use crate::base::Base;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::failover::{Failover, FailoverWait};
use crate::fallback::Fallback;
use crate::invalidation_queue::{InvalidationQueue, Target};
use crate::local_store::LocalStore;
use crate::owner::Purger;
use crate::peer::{Request, Response, TagName};
use crate::ring::{Peer, View};
use crate::rpc::Rpc;

const MAX_EPOCHS_FOLLOWED: usize = 16;

pub(crate) struct Scatter {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
    failover: Arc<Failover>,
    invalidations: Arc<InvalidationQueue>,
    rpc: Arc<Rpc>,
    fallback: Arc<Fallback>,
    purger: Arc<Purger>,
}

/// What a group has in the whole ring.
pub struct Totals {
    pub usage: Usage,
    /// Members whose share is not counted.
    pub unreachable: usize,
}

impl Scatter {
    pub(crate) fn new(
        base: &Base,
        failover: &Arc<Failover>,
        invalidations: &Arc<InvalidationQueue>,
        rpc: &Arc<Rpc>,
        fallback: &Arc<Fallback>,
        purger: &Arc<Purger>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            failover: failover.clone(),
            invalidations: invalidations.clone(),
            rpc: rpc.clone(),
            fallback: fallback.clone(),
            purger: purger.clone(),
        }
    }

    /// A caller's purge. If the ring cannot take it now, it is queued.
    pub(crate) async fn purge(&self, group: GroupId, tag: &[u8]) -> Result<(), Failure> {
        let first_try = self.invalidations.first_try(Some(Target::Tag(group, tag.to_vec())));
        first_try.end(self.purge_everywhere(group, tag).await)
    }

    /// Returns once no node serves a value with this tag from before the call. All members must confirm it in one epoch.
    pub(crate) async fn purge_everywhere(&self, group: GroupId, tag: &[u8]) -> Result<(), Failure> {
        let name = TagName { group: self.env.group_name(group), tag: tag.to_vec() };
        let mut wait = self.failover.wait_for(group, None);
        let mut stuck = None;
        for _ in 0..MAX_EPOCHS_FOLLOWED {
            let view = self.view.get();
            if view.ring.membership().members.is_empty() {
                break;
            }
            let Err(member) = self.purge_in_one_epoch(&view, &name, &mut wait).await else {
                self.fallback.forget_group(group);
                return Ok(());
            };
            stuck = Some(member);
            if self.view.is_current(&view) {
                break;
            }
        }
        Err(match stuck {
            Some(member) => FailureKind::OutcomeUnknown.because(format!(
                "the member {member:?} could not confirm the purge, so some of the keys may still be cached; send it \
                 again"
            )),
            None => FailureKind::Unavailable.because("this node does not know any members yet; retry"),
        })
    }

    /// The error names a member that has not confirmed it.
    async fn purge_in_one_epoch(&self, view: &View, name: &TagName, wait: &mut FailoverWait<'_>) -> Result<(), String> {
        let ask = async |member: &str| match view.peers.get(member) {
            Some(peer) => self.rpc.call(view, peer, Request::purge(name.clone())).await.ok(),
            None => self.purger.answer_purge(view, name).await.ok(),
        };
        let mut left: Vec<_> = view.ring.membership().members.iter().map(|member| member.name.as_str()).collect();
        loop {
            let mut answers = join_all(left.iter().copied().map(ask)).await.into_iter();
            left.retain(|_| !matches!(answers.next(), Some(Some(Response::Done))));
            let Some(first) = left.first() else { return Ok(()) };
            let _heartbeats: Vec<_> = left.iter().map(|member| self.rpc.watch(member)).collect();
            if !self.await_every_member(view, wait).await {
                let now = self.view.peek();
                let is_lost = |member: &&&str| now.reach(member).is_some_and(|reach| !reach.is_reachable());
                return Err((*left.iter().find(is_lost).unwrap_or(first)).to_owned());
            }
        }
    }

    /// Returns whether to ask again under this view's epoch.
    async fn await_every_member(&self, view: &View, wait: &mut FailoverWait<'_>) -> bool {
        let mut now = self.view.get();
        while now.round == view.round && wait.again(&now, now.latest_loss()).await {
            now = self.view.get();
            if now.round == view.round && now.other_members().all(Peer::is_reachable) {
                return true;
            }
        }
        false
    }

    /// Each member counts the slots that it owns, so each key is counted once.
    pub(crate) async fn totals(&self, group: GroupId) -> Totals {
        let view = self.view.get();
        let name = self.env.group_name(group);
        let mut totals = Totals { usage: self.store.usage(group, &view.owned).await, unreachable: 0 };
        let ask = |peer| self.rpc.call(&view, peer, Request::Usage { group: name.clone() });
        for response in join_all(view.other_members().map(ask)).await {
            match response {
                Ok(Response::Usage(usage)) => totals.usage += usage,
                _ => totals.unreachable += 1,
            }
        }
        totals
    }
}
