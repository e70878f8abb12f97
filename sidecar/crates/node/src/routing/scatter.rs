//! Commands that go to every member, each of which answers for its own slots.

use std::sync::Arc;

use futures_util::future::join_all;
use peerfill_store::Usage;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::GroupId;

use crate::base::Base;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::fallback::Fallback;
use crate::local_store::LocalStore;
use crate::owner::Purger;
use crate::peer::{Request, Response, TagName};
use crate::rpc::Rpc;

const MAX_EPOCHS_FOLLOWED: usize = 16;

pub(crate) struct Scatter {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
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
    pub(crate) fn new(base: &Base, rpc: &Arc<Rpc>, fallback: &Arc<Fallback>, purger: &Arc<Purger>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            rpc: rpc.clone(),
            fallback: fallback.clone(),
            purger: purger.clone(),
        }
    }

    /// Returns once no node serves a value with this tag from before the call. All members must confirm it in one epoch.
    pub(crate) async fn purge(&self, group: GroupId, tag: &[u8]) -> Result<(), Failure> {
        let name = TagName { group: self.env.group_name(group), tag: tag.to_vec() };
        let mut stuck = None;
        for _ in 0..MAX_EPOCHS_FOLLOWED {
            let view = self.view.get();
            let ask = async |member: &str| match view.peers.get(member) {
                Some(peer) => self.rpc.call(&view, peer, Request::purge(name.clone())).await.ok(),
                None => self.purger.answer_purge(&view, &name).await.ok(),
            };
            let members = view.ring.membership().members.iter().map(|member| member.name.as_str());
            let answers = join_all(members.clone().map(ask)).await;
            stuck = members.zip(answers).find(|(_, it)| !matches!(it, Some(Response::Done))).map(|it| it.0.to_owned());
            if stuck.is_none() && !view.ring.membership().members.is_empty() {
                self.fallback.forget_group(group);
                return Ok(());
            }
            if self.view.is_current(&view) {
                break;
            }
        }
        Err(match stuck {
            Some(member) => FailureKind::OutcomeUnknown.because(format!(
                "the member {member:?} could not confirm the purge, so some of the keys may be left; send it again"
            )),
            None => FailureKind::Unavailable.because("this node knows of no member yet; send it again"),
        })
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
