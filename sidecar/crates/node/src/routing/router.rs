//! Taking a command to its key's owner: here, or one hop away.

use std::sync::Arc;

use peerfill_store::Record;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;

use super::forward::Forwarder;
use crate::base::Base;
use crate::command::{Found, KeyCommand, Outcome, Read, Reply};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::fallback::Fallback;
use crate::local_store::LocalStore;
use crate::near_cache::NearCache;
use crate::owner::Owner;

/// A command follows its key through this many epochs before it is refused.
const MAX_EPOCHS_FOLLOWED: usize = 32;

pub(crate) struct Router {
    pub(super) env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
    near_cache: Arc<NearCache>,
    fallback: Arc<Fallback>,
    owner: Arc<Owner>,
    forwarder: Arc<Forwarder>,
}

impl Router {
    pub(crate) fn new(
        base: &Base,
        near_cache: &Arc<NearCache>,
        fallback: &Arc<Fallback>,
        owner: &Arc<Owner>,
        forwarder: &Arc<Forwarder>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            near_cache: near_cache.clone(),
            fallback: fallback.clone(),
            owner: owner.clone(),
            forwarder: forwarder.clone(),
        }
    }

    /// Runs a caller's command, and counts it.
    pub(crate) async fn execute(&self, key: &Key<'static>, command: KeyCommand) -> Outcome {
        if let Some(found) = command.as_read().and_then(|read| self.hit(key, &read, |_| true)) {
            return Ok(Reply::Value(found));
        }
        let outcome = self.route(key, &command).await;
        self.env.metrics.outcomes.count_request(key.group, &outcome);
        outcome
    }

    /// A fresh value that this node has in memory, as its owner or as a near copy. It takes no shard lock, and does not
    /// wait. A value that is not wanted is not counted.
    pub(crate) fn hit(&self, key: &Key<'_>, read: &Read, is_wanted: impl Fn(&Record) -> bool) -> Option<Found> {
        self.fresh_here(key, read, is_wanted).inspect(|found| self.env.metrics.outcomes.count_hit(key.group, found))
    }

    pub(super) fn fresh_here(&self, key: &Key<'_>, read: &Read, is_wanted: impl Fn(&Record) -> bool) -> Option<Found> {
        let now = self.env.now();
        if !self.view.has_claimed(self.env.slot_of(key)) {
            return self.near_cache.get(key, read, now, is_wanted);
        }
        let entry = self.view.has_quorum_lease_at(now).then(|| self.store.get(key, now))?;
        self.env.judge_entry(key, entry.filter(|entry| is_wanted(&entry.record)), read, now).usable()
    }

    /// Runs the command at the key's owner, and again at the new one if the key moves meanwhile. It is not counted.
    pub(super) async fn route(&self, key: &Key<'static>, command: &KeyCommand) -> Outcome {
        let read = command.as_read();
        for _ in 0..MAX_EPOCHS_FOLLOWED {
            let view = self.view.get();
            let Some(owner) = view.ring.owner(self.env.slot_of(key)) else {
                let Some(read) = &read else {
                    let cause = "this node knows of no member yet; try again, or check --members and --join";
                    return Err(FailureKind::Unavailable.because(cause));
                };
                return Box::pin(self.fallback.read(key, read)).await;
            };
            // This node is not among its own peers.
            let attempt = match (view.peers.get(owner), &read) {
                (None, _) => self.owner.run(key, command, None).await,
                (Some(owner), Some(read)) => self.forwarder.read(&view, owner, key, read).await,
                (Some(owner), None) => self.forwarder.write(&view, owner, key, command).await,
            };
            if let Ok(outcome) = attempt {
                return outcome;
            }
        }
        Err(FailureKind::Unavailable.because("the membership is changing too fast to find this key's owner; try again"))
    }
}
