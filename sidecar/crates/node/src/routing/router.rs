//! Taking a command to its key's owner: here, or one hop away.

use std::sync::Arc;

use peerfill_store::Record;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;

use super::forward_read::ReadForwarder;
use super::forward_write::WriteForwarder;
use crate::base::Base;
use crate::command::{Found, KeyCommand, Outcome, Read, Reply};
use crate::current_view::{CurrentView, Moved};
use crate::env::Env;
use crate::failover::{Failover, FailoverWait};
use crate::invalidation_queue::{InvalidationQueue, Target};
use crate::local_store::LocalStore;
use crate::near_cache::NearCache;
use crate::owner::{KeyReader, Owner, unreachable_holder};

/// A command follows its key through this many epochs before it is refused.
const MAX_EPOCHS_FOLLOWED: usize = 32;

pub(crate) struct Router {
    pub(super) env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
    pub(super) failover: Arc<Failover>,
    invalidations: Arc<InvalidationQueue>,
    near_cache: Arc<NearCache>,
    reader: Arc<KeyReader>,
    owner: Arc<Owner>,
    reads: Arc<ReadForwarder>,
    writes: Arc<WriteForwarder>,
}

impl Router {
    pub(crate) fn new(
        base: &Base,
        failover: &Arc<Failover>,
        invalidations: &Arc<InvalidationQueue>,
        near_cache: &Arc<NearCache>,
        reader: &Arc<KeyReader>,
        owner: &Arc<Owner>,
        (reads, writes): (&Arc<ReadForwarder>, &Arc<WriteForwarder>),
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            failover: failover.clone(),
            invalidations: invalidations.clone(),
            near_cache: near_cache.clone(),
            reader: reader.clone(),
            owner: owner.clone(),
            reads: reads.clone(),
            writes: writes.clone(),
        }
    }

    /// Runs a caller's command, and counts it.
    pub(crate) async fn execute(&self, key: &Key<'static>, command: KeyCommand) -> Outcome {
        if let Some(found) = command.as_read().and_then(|read| self.hit(key, &read, |_| true)) {
            return Ok(Reply::Value(found));
        }
        let first_try = self.invalidations.first_try(command.is_invalidation().then(|| Target::Key(key.clone())));
        let outcome = first_try.end(self.route(key, &command).await);
        self.env.metrics.outcomes.count_request(key.group, &outcome);
        outcome
    }

    /// A fresh value that this node has in memory, as its owner or as a near copy. It takes no shard lock, and does not
    /// wait. A value that is not wanted is not counted.
    pub(crate) fn hit(&self, key: &Key<'_>, read: &Read, is_wanted: impl Fn(&Record) -> bool) -> Option<Found> {
        self.fresh_here(key, read, is_wanted).inspect(|found| self.env.metrics.outcomes.count_hit(key.group, found))
    }

    pub(crate) fn prefetch(&self, hashes: &[u64]) {
        self.store.prefetch(hashes);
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
    pub(crate) async fn route(&self, key: &Key<'static>, command: &KeyCommand) -> Outcome {
        self.follow_key(key, command, self.failover.wait_for(key.group, command.record())).await
    }

    /// As [`Router::route`], for a lock or a limit. Its owner does not know the caller's group, so it is this node that
    /// waits for an unreachable replica, for as long as `wait` allows.
    pub(super) async fn route_with(
        &self,
        key: &Key<'static>,
        command: &KeyCommand,
        mut wait: FailoverWait<'_>,
    ) -> Outcome {
        let slot = self.env.slot_of(key);
        let waited = self.writes.await_peers(&mut wait, |view| view.replicas(slot).find(|it| !it.is_reachable()));
        waited.await.map_err(|replica| unreachable_holder(&replica))?;
        self.follow_key(key, command, wait).await
    }

    async fn follow_key(&self, key: &Key<'static>, command: &KeyCommand, mut wait: FailoverWait<'_>) -> Outcome {
        let read = command.as_read();
        for _ in 0..MAX_EPOCHS_FOLLOWED {
            let view = self.view.get();
            let Some(owner) = view.ring.owner(self.env.slot_of(key)) else {
                let Some(read) = &read else {
                    let cause = "this node does not know any members yet; retry, or check --members and --join";
                    return Err(FailureKind::Unavailable.because(cause));
                };
                // With no member to ask, this node is its own fallback owner.
                match Box::pin(self.reads.read_from_fallback_owners(&view, key, read)).await {
                    Ok(outcome) => return outcome,
                    Err(Moved) => continue,
                }
            };
            // This node is not among its own peers. The futures that wait are boxed, or a write here would copy them too.
            let attempt = match (view.peers.get(owner), &read) {
                (None, Some(read)) => match Box::pin(self.reader.read(key, read)).await {
                    Err(Moved) if self.view.is_current(&view) => {
                        Box::pin(self.reads.read_from_fallback_owners(&view, key, read)).await
                    }
                    attempt => attempt,
                },
                (None, None) => self.owner.run(key, command, None).await,
                (Some(owner), Some(read)) => Box::pin(self.reads.read(&view, owner, key, read)).await,
                (Some(owner), None) => Box::pin(self.writes.write(&view, owner, key, command, &mut wait)).await,
            };
            if let Ok(outcome) = attempt {
                return outcome;
            }
        }
        Err(FailureKind::Unavailable.because("the membership is changing too fast to find this key's owner; retry"))
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::peer::Response;
    use crate::testing::{Fixture, membership, put};

    fn router(node: &Fixture) -> Router {
        Router::new(
            &node.base,
            &node.failover(),
            &node.invalidations(),
            &node.near_cache(),
            &node.reader(),
            &node.owner(),
            (&node.read_forwarder(), &node.write_forwarder()),
        )
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_runs_here_for_an_own_key_and_at_the_owner_for_any_other() {
        let node = Fixture::new(&["a", "b"]);
        node.network.answer(|_, _| Ok(Response::Outcome(Ok(Reply::Written { version: 1 }))));
        for (owner, hops) in [("a", 0), ("b", 1)] {
            let key = node.key("default", owner);
            router(&node).execute(&key, put(&key, "value")).await.unwrap();
            assert_eq!(node.network.take_sent().len(), hops);
            assert_eq!(node.stored(&key).is_some(), hops == 0);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_hit_needs_a_claimed_slot_and_the_quorum_lease() {
        let node = Fixture::new(&["a", "b"]);
        let is_hit = |owner| {
            let key = node.key("default", owner);
            node.store(&key, "value", 1);
            router(&node).hit(&key, &Read::plain(false), |_| true).is_some()
        };
        assert!(is_hit("a"));
        assert!(!is_hit("b"));
        node.end_quorum_lease();
        assert!(!is_hit("a"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_follows_its_key_to_a_new_owner() {
        let node = Fixture::new(&["a", "b", "c"]);
        let key = node.key("default", "b");
        let cluster = node.cluster();
        node.network.answer(move |peer, _| {
            cluster.offer(membership(2, &["c"])).unwrap();
            Ok(if peer == "c" { Response::Outcome(Ok(Reply::Written { version: 7 })) } else { Response::Moved })
        });
        assert!(matches!(router(&node).execute(&key, put(&key, "value")).await, Ok(Reply::Written { version: 7 })));
    }
}
