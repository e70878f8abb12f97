//! A write at the key's owner. It returns once no other node holds the older value.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use peerfill_crds::Mode;
use peerfill_store::bucket::UploadRoom;
use peerfill_store::clock::Moment;
use peerfill_store::disk::Change;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{Admission, Entry, Heat, LowerReads, PendingRead, PutReason};
use tokio::time::timeout;

use super::plan::{Action, Plan, Planner, Write};
use crate::base::Base;
use crate::command::{Found, Outcome, Reply};
use crate::current_view::{CurrentView, LONGEST_HOLD, Moved, Need, OwnershipCheck};
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::events::EventKind;
use crate::failover::{Failover, FailoverWait};
use crate::former_owners::{AskingFor, FormerAnswer, FormerOwners};
use crate::local_store::{Access, LocalStore};
use crate::lock_expiry::LockExpiry;
use crate::near_grants::{Invalidating, NearGrants};
use crate::replication::{MadeWrite, Replicator};
use crate::ring::{Health, Peer, View};
use crate::rmw::{LockReply, Rmw};
use crate::shards::{Author, ShardGuard, Shards};

pub(crate) struct KeyWriter {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    failover: Arc<Failover>,
    events: Arc<EventBus>,
    grants: Arc<NearGrants>,
    lock_expiry: Arc<LockExpiry>,
    replicator: Arc<Replicator>,
    former_owners: Arc<FormerOwners>,
    planner: Planner,
}

/// What one write has done so far.
#[derive(Default)]
struct Attempt<'a> {
    lower: LowerReads,
    /// The round in which it asked the slot's former owners.
    asked_in: Option<u64>,
    has_checked_room: bool,
    /// Kept until the write is made, so that no new near copy is granted meanwhile.
    invalidated: Vec<Invalidating<'a>>,
}

/// What a write does next, as decided under the shard lock.
enum Step<'a> {
    Made(Made),
    /// Nothing was changed.
    Answer(Outcome),
    /// The view has changed.
    CheckAgain,
    /// The write depends on a value that a lower tier may have.
    ReadLowerTier(PendingRead),
    /// Or a former owner.
    AskFormerOwners,
    /// The replicas may have no room for a value of this length.
    CheckRoom(u64),
    AwaitNearCopies(Invalidating<'a>),
}

/// A write that is in this node's store.
struct Made {
    plan: Plan,
    /// Other members or the bucket must hear of it.
    is_shared: bool,
}

impl KeyWriter {
    pub(crate) fn new(
        base: &Base,
        failover: &Arc<Failover>,
        events: &Arc<EventBus>,
        grants: &Arc<NearGrants>,
        lock_expiry: &Arc<LockExpiry>,
        replicator: &Arc<Replicator>,
        former_owners: &Arc<FormerOwners>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            failover: failover.clone(),
            events: events.clone(),
            grants: grants.clone(),
            lock_expiry: lock_expiry.clone(),
            replicator: replicator.clone(),
            former_owners: former_owners.clone(),
            planner: Planner::new(base, lock_expiry),
        }
    }

    /// Every wait that a plain write does not meet is boxed, so that its future stays small.
    pub(super) async fn write(&self, key: &Key<'static>, mut write: Write<'_>) -> Result<Outcome, Moved> {
        let has_lower_tiers = self.store.has_lower_tiers() && !key.group.is_non_evictable();
        let mut room = None;
        if has_lower_tiers || write.record().is_some_and(|record| record.streamed().is_some()) {
            match Box::pin(self.prepare(key, &mut write)).await {
                Ok(reserved) => room = reserved,
                Err(failure) => return Ok(Err(failure)),
            }
        }
        let began = self.env.now();
        let mut deadline = began + LONGEST_HOLD;
        let mut attempt = Attempt::default();
        let mut wait = self.failover.wait_for(key.group, write.record());
        let (view, made) = loop {
            let seen = self.view.get();
            let view = match self.await_turn(key, &write, began, deadline).await {
                OwnershipCheck::Passed(view) => view,
                OwnershipCheck::Moved => return Err(Moved),
                OwnershipCheck::Blocked(failure) => {
                    let Some(later) = self.await_failover(&mut wait, &seen, key).await else { return Ok(Err(failure)) };
                    deadline = later;
                    continue;
                }
            };
            match self.next_step(&view, key, &write, &attempt)? {
                Step::Made(made) => break (view, made),
                Step::Answer(outcome) => return Ok(outcome),
                Step::CheckAgain => {}
                Step::AwaitNearCopies(invalidating) => {
                    Box::pin(invalidating.finish()).await;
                    attempt.invalidated.push(invalidating);
                }
                Step::ReadLowerTier(pending) => {
                    // The bucket may not answer for a slot that has gone, and callers do not wait long for a leaver.
                    let slot = self.env.slot_of(key);
                    tokio::select! {
                        biased;
                        () = Box::pin(self.store.read_lower(key, pending, &mut attempt.lower)) => {}
                        () = Box::pin(self.view.until(|now| !now.owned.contains(slot))) => return Err(Moved),
                    }
                    deadline = self.env.now() + LONGEST_HOLD;
                }
                Step::CheckRoom(length) => match Box::pin(self.replicator.check_room(&view, key, length)).await {
                    Ok(()) => attempt.has_checked_room = true,
                    Err(failure) => return Ok(Err(failure)),
                },
                Step::AskFormerOwners => match Box::pin(self.former_owners.ask(&view, key, AskingFor::Write)).await {
                    FormerAnswer::Outdated if self.env.now() < deadline => {}
                    FormerAnswer::Outdated | FormerAnswer::Unknown => {
                        match self.await_failover(&mut wait, &view, key).await {
                            Some(later) => deadline = later,
                            None => return Ok(Err(unreachable_holder("its former owner"))),
                        }
                    }
                    FormerAnswer::Outcome(_) | FormerAnswer::Nothing => attempt.asked_in = Some(view.round),
                },
            }
        };
        drop(attempt.invalidated);
        drop(room);
        drop(wait);
        Ok(self.confirm(view, key, made, began).await)
    }

    /// Returns the deadline for the next try, or `None` if the write is to be refused.
    async fn await_failover(&self, wait: &mut FailoverWait<'_>, seen: &Arc<View>, key: &Key<'_>) -> Option<Moment> {
        let lost_at = self.view.peek().latest_loss_for(self.env.slot_of(key));
        Box::pin(wait.again(seen, lost_at)).await.then(|| self.env.now() + LONGEST_HOLD)
    }

    /// Puts a large value where it is to stay, and waits for the tiers to have room.
    async fn prepare(&self, key: &Key<'_>, write: &mut Write<'_>) -> Result<Option<UploadRoom>, Failure> {
        if let Some(record) = write.record_mut() {
            *record = self.store.fit(key, record).await?;
        }
        self.store.admit_write(key, write.record()).await
    }

    /// Waits until this node owns the key, and every node that may serve it can be told of the write.
    async fn await_turn(&self, key: &Key<'_>, write: &Write<'_>, began: Moment, deadline: Moment) -> OwnershipCheck {
        let slot = self.env.slot_of(key);
        loop {
            let view = match self.view.check_ownership(slot, Need::Write, deadline).await {
                OwnershipCheck::Passed(view) => view,
                failed => return failed,
            };
            let is_in_the_way = |(holder, is_replica): &(&Peer, bool)| {
                holder.health() == Health::Silent
                    || holder.health() == Health::Down && *is_replica && write.record().is_some()
            };
            if let Some((holder, _)) = view.holders(slot).find(is_in_the_way) {
                return OwnershipCheck::Blocked(unreachable_holder(holder.name()));
            }
            // Near copies that a dead owner granted cannot be invalidated, so the write waits for their leases to end.
            let held_until = view.unrevoked.hold_writes_until(slot);
            if began < held_until && self.env.now() < held_until && self.env.mode_of(key.group) != Mode::Partitioned {
                let is_sooner =
                    |now: &View| now.round != view.round || now.unrevoked.hold_writes_until(slot) < held_until;
                let _ = Box::pin(timeout(held_until.since(self.env.now()), self.view.until(is_sooner))).await;
                continue;
            }
            if write.depends_on_the_value() {
                self.store.await_verification(&view, key, deadline).await;
            }
            return OwnershipCheck::Passed(view);
        }
    }

    /// The part of a write that is done under the key's shard lock.
    fn next_step(
        &self,
        view: &View,
        key: &Key<'static>,
        write: &Write<'_>,
        attempt: &Attempt<'_>,
    ) -> Result<Step<'_>, Moved> {
        let Some(mut shard) = self.shards.lock_under(view, self.env.slot_of(key)) else { return Ok(Step::CheckAgain) };
        let now = self.env.now();
        if write.apply_by.is_some_and(|deadline| self.env.clock.steady_micros(now) > deadline) {
            return Err(Moved);
        }
        let mut held = None;
        if write.depends_on_the_value() {
            // It counts as a use, or a counter that is never read would be the first to be evicted or left behind.
            let access = if matches!(write.action, Action::Rmw { .. }) { Access::Use } else { Access::Peek };
            match self.store.look_up(&shard, key, access, &attempt.lower, now) {
                Ok(entry) => held = entry.map(|entry| Found::stored(entry, now)),
                Err(pending) => return Ok(Step::ReadLowerTier(pending)),
            }
            if held.is_none() && attempt.asked_in != Some(view.round) && view.sources(shard.slot()).next().is_some() {
                return Ok(Step::AskFormerOwners);
            }
            if let Some(failure) =
                attempt.lower.failure.as_ref().filter(|_| held.is_none() && write.needs_the_true_value())
            {
                return Ok(Step::Answer(Err(failure.clone())));
            }
        }
        let plan = match self.planner.plan(key, write, held, now) {
            Continue(plan) => plan,
            Break(outcome) => return Ok(Step::Answer(outcome)),
        };
        if let Some(record) =
            plan.record().filter(|_| !attempt.has_checked_room && self.replicator.may_lack_room(view, key))
        {
            return Ok(Step::CheckRoom(record.length()));
        }
        // Near copies go before the value changes, so that no reader sees the new one and then the old.
        if let Some(invalidating) = self.grants.invalidate_key(&mut shard, key, now) {
            return Ok(Step::AwaitNearCopies(invalidating));
        }
        Ok(self
            .make(&mut shard, view, key, &write.action, plan, now)
            .map_or_else(|it| Step::Answer(Err(it)), Step::Made))
    }

    /// After an error, the key has what it had.
    fn make(
        &self,
        shard: &mut ShardGuard<'_>,
        view: &View,
        key: &Key<'static>,
        action: &Action<'_>,
        plan: Plan,
        now: Moment,
    ) -> Result<Made, Failure> {
        let is_callers_key = !key.group.is_non_evictable();
        if is_callers_key {
            self.store.journal(view, Change::Key(key.hash));
        }
        match plan.value.clone() {
            Some((record, expires)) => {
                self.put(shard, key, action, &Entry { record, version: plan.version, expires })?
            }
            None => self.store.remove(shard, key),
        }
        match action {
            Action::Rmw { rmw: Rmw::Lock(lock), .. } => {
                lock.action.ttl().inspect(|ttl| self.lock_expiry.note_lock(shard, now + *ttl));
            }
            Action::TakeFillLease { .. } => {}
            _ if is_callers_key => {
                self.events.note(key, if plan.value.is_some() { EventKind::Set } else { EventKind::Delete })
            }
            _ => {}
        }
        shard.flights.remove(key, |_| true);
        // The bucket counts as a holder: the slot does not move until that has heard.
        let is_shared = view.holders(shard.slot()).next().is_some() || self.store.bucket().is_some() && is_callers_key;
        if is_shared {
            shard.begin_change(key, plan.version, Author::ThisNode);
        }
        Ok(Made { plan, is_shared })
    }

    fn put(&self, shard: &ShardGuard<'_>, key: &Key<'_>, action: &Action<'_>, entry: &Entry) -> Result<(), Failure> {
        let put = |admission| self.store.put(shard, key, entry, admission, PutReason::Write);
        match action {
            // A fill lease is hot, so that it is not evicted.
            Action::TakeFillLease { .. } => put(Admission::Moved(Heat::HOTTEST)),
            Action::Fill { .. } => {
                let Some(lease) = self.store.peek(key, self.env.now()) else { return put(Admission::Wanted) };
                // Its value is not to inherit that heat. A refused write changes nothing, so its caller keeps the lease.
                self.store.remove_from_memory(shard, key);
                put(Admission::Wanted).inspect_err(|_| _ = self.store.put_fill_lease(shard, key, lease))
            }
            _ => put(Admission::Wanted),
        }
    }

    /// Waits for the other holders and the lower tiers. The write is made by now, so no error from here may say that
    /// nothing was changed.
    async fn confirm(&self, view: Arc<View>, key: &Key<'static>, made: Made, began: Moment) -> Outcome {
        let Made { plan, is_shared } = made;
        let slot = self.env.slot_of(key);
        self.grants.offer_key(key);
        self.shards.changed(slot).notify_waiters();
        let lock_granted_in = matches!(plan.reply, Reply::Lock(LockReply::Granted { .. })).then(|| view.clone());
        let unconfirmed = self.store.unconfirmed(key, plan.record(), began);
        let mut confirmed = if is_shared {
            let write = MadeWrite {
                view,
                key: key.clone(),
                version: plan.version,
                is_delete: plan.value.is_none(),
                unconfirmed,
            };
            Box::pin(self.replicator.replicate(write)).await
        } else {
            self.store.confirm(key, unconfirmed).await
        };
        if let Some(view) = lock_granted_in.filter(|_| confirmed.is_ok()) {
            confirmed = Box::pin(self.lock_expiry.announce(slot, &view)).await;
        }
        confirmed.map(|()| plan.reply).map_err(|failure| match failure.kind {
            FailureKind::OutcomeUnknown | FailureKind::Internal => failure,
            _ => Failure::unconfirmed(&failure.message),
        })
    }
}

pub(crate) fn unreachable_holder(who: &str) -> Failure {
    FailureKind::Unavailable.because(format!(
        "another node that holds the key ({who}) cannot be reached, so nothing was written; retry once it is back or \
         out of the ring"
    ))
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;
    use crate::command::Condition;
    use crate::testing::{CALL_TIME, Fixture, SECOND, record};

    async fn write(node: &Fixture, key: &Key<'static>, apply_by: Option<u64>) -> Result<Outcome, Moved> {
        let action = Action::Put { record: record(key, "new"), ttl: None };
        node.writer().write(key, Write { action, condition: &Condition::default(), apply_by }).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_takes_its_keys_loads_off_the_table() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        node.add_flight(&key);
        assert!(matches!(write(&node, &key, None).await, Ok(Ok(Reply::Written { .. }))));
        assert_eq!(node.stored(&key).unwrap(), "new");
        assert!(node.base.shards.slots_being_loaded().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn the_value_changes_only_after_its_near_copies_have_gone() {
        let node = Fixture::new(&["a"]);
        let key = node.key("near", "a");
        node.store(&key, "old", 1);
        let session = node.grant_near_copy(&key).await;
        let holder = async {
            sleep(SECOND).await;
            assert_eq!(node.stored(&key).unwrap(), "old");
            node.grants().close_session(session);
        };
        assert!(matches!(tokio::join!(write(&node, &key, None), holder).0, Ok(Ok(_))));
        assert_eq!(node.stored(&key).unwrap(), "new");
    }

    #[tokio::test(start_paused = true)]
    async fn nothing_is_written_while_a_replica_is_silent() {
        let node = Fixture::with_settings(&["a", "b"], "copies: 2");
        let key = node.key("default", "a");
        node.set_health("b", Health::Silent);
        assert!(matches!(write(&node, &key, None).await, Ok(Err(failure)) if failure.kind == FailureKind::Unavailable));
        assert_eq!(node.stored(&key), None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_that_comes_after_its_deadline_is_not_made() {
        let node = Fixture::new(&["a"]);
        let key = node.key("default", "a");
        let deadline = node.base.env.clock.steady_micros(node.now());
        sleep(CALL_TIME).await;
        assert!(matches!(write(&node, &key, Some(deadline)).await, Err(Moved)));
        assert_eq!(node.stored(&key), None);
    }
}
