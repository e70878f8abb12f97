//! What a write comes to, given what its key has. Nothing here changes the store.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use peerfill_store::Record;
use peerfill_store::clock::Moment;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::{GroupId, Key};

use crate::base::Base;
use crate::command::{Condition, Found, Outcome, Read, Reply};
use crate::env::Env;
use crate::fill_lease::{check_fill, is_fill_lease};
use crate::local_store::LocalStore;
use crate::lock_expiry::LockExpiry;
use crate::rmw::{Decision, Lifetime, Rmw, RmwInput};

/// A command that changes a key.
pub(super) struct Write<'a> {
    pub(super) action: Action<'a>,
    pub(super) condition: &'a Condition,
    /// It is not made after this, in Unix microseconds on this node's clock.
    pub(super) apply_by: Option<u64>,
}

/// A `ttl` of `None` is the group's, and zero is for ever.
pub(super) enum Action<'a> {
    Put {
        record: Record,
        ttl: Option<Duration>,
    },
    Delete,
    /// The lease is written only if the key has neither a value nor another lease.
    TakeFillLease {
        record: Record,
        ttl: Duration,
    },
    Fill {
        record: Record,
        ttl: Option<Duration>,
        token: u64,
    },
    /// `rmw` decides what is written. The record is only what came with the command.
    Rmw {
        record: Record,
        rmw: &'a Rmw,
    },
}

/// A write that is to be made.
pub(super) struct Plan {
    pub(super) version: u64,
    /// A record and its expiry, or `None` to delete.
    pub(super) value: Option<(Record, Moment)>,
    pub(super) reply: Reply,
}

impl Plan {
    pub(super) fn record(&self) -> Option<&Record> {
        self.value.as_ref().map(|(record, _)| record)
    }
}

impl Write<'_> {
    pub(super) fn record(&self) -> Option<&Record> {
        match &self.action {
            Action::Delete => None,
            Action::Put { record, .. }
            | Action::TakeFillLease { record, .. }
            | Action::Fill { record, .. }
            | Action::Rmw { record, .. } => Some(record),
        }
    }

    pub(super) fn record_mut(&mut self) -> Option<&mut Record> {
        match &mut self.action {
            Action::Delete => None,
            Action::Put { record, .. }
            | Action::TakeFillLease { record, .. }
            | Action::Fill { record, .. }
            | Action::Rmw { record, .. } => Some(record),
        }
    }

    pub(super) fn depends_on_the_value(&self) -> bool {
        !self.condition.is_empty() || !matches!(self.action, Action::Put { .. } | Action::Delete)
    }

    /// Whether it must be refused when a tier cannot say what the key has. A fill lease is for whoever finds no value,
    /// whatever the reason.
    pub(super) fn needs_the_true_value(&self) -> bool {
        !self.condition.is_empty() || matches!(self.action, Action::Rmw { .. })
    }
}

pub(super) struct Planner {
    env: Arc<Env>,
    store: Arc<LocalStore>,
    lock_expiry: Arc<LockExpiry>,
}

impl Planner {
    pub(super) fn new(base: &Base, lock_expiry: &Arc<LockExpiry>) -> Self {
        Self { env: base.env.clone(), store: base.store.clone(), lock_expiry: lock_expiry.clone() }
    }

    /// Under the key's shard lock. `Break` is the answer to a write that changes nothing: it neither cancels a running load
    /// nor invalidates near copies.
    pub(super) fn plan(
        &self,
        key: &Key<'_>,
        write: &Write<'_>,
        held: Option<Found>,
        now: Moment,
    ) -> ControlFlow<Outcome, Plan> {
        let value = match &write.action {
            Action::Rmw { record, rmw } => return self.plan_rmw(key, rmw, record, held, now),
            Action::Put { record, ttl } | Action::Fill { record, ttl, .. } => Some((record, *ttl)),
            Action::TakeFillLease { record, ttl } => Some((record, Some(*ttl))),
            Action::Delete => None,
        };
        if write.depends_on_the_value() {
            self.check(key, write, held, now)?;
        }
        let version = self.env.next_version_at(now);
        let reply = match write.action {
            Action::TakeFillLease { .. } => Reply::Leased { token: version },
            Action::Delete => Reply::Deleted,
            _ => Reply::Written { version },
        };
        let value = value.map(|(record, ttl)| (record.clone(), self.expiry(key, ttl, now)));
        Continue(Plan { version, value, reply })
    }

    /// A condition sees the value that a `HEAD` would.
    fn check(&self, key: &Key<'_>, write: &Write<'_>, held: Option<Found>, now: Moment) -> ControlFlow<Outcome> {
        if let Action::Fill { record, token, .. } = &write.action
            && let Err(failure) = check_fill(held.as_ref(), *token, record)
        {
            return Break(Err(failure));
        }
        let is_leased = held.as_ref().is_some_and(|held| is_fill_lease(&held.record));
        let current = self.env.judge(key, held, &Read::default(), now).servable().filter(|it| !it.record.is_absence());
        if matches!(write.action, Action::TakeFillLease { .. }) && (is_leased || current.is_some()) {
            return Break(Ok(Reply::Busy));
        }
        if !write.condition.holds_for(current.as_ref()) {
            let cause = "the If-Match or If-None-Match condition failed; read the key's current value, and retry";
            return Break(Err(FailureKind::PreconditionFailed.because(cause)));
        }
        Continue(())
    }

    fn plan_rmw(
        &self,
        key: &Key<'_>,
        rmw: &Rmw,
        given: &Record,
        held: Option<Found>,
        now: Moment,
    ) -> ControlFlow<Outcome, Plan> {
        let held = self.env.judge(key, held, &Read::default(), now).usable().filter(|it| !it.record.is_absence());
        if key.group == GroupId::LOCKS
            && held.is_none()
            && let Err(failure) = self.lock_expiry.check_no_lock_is_lost(self.env.slot_of(key), now)
        {
            return Break(Err(failure));
        }
        let version = self.env.next_version_at(now);
        let most_bytes = self.store.limits(key.group).in_memory;
        match rmw.decide(&RmwInput { held: held.as_ref(), given, version, most_bytes, budget: &self.env.budget }) {
            Decision::Leave(outcome) => Break(outcome.map(Reply::from)),
            Decision::Delete(reply) => Continue(Plan { version, value: None, reply: reply.into() }),
            Decision::Put { record, lifetime, reply } => {
                let expires = match lifetime {
                    Lifetime::Given(ttl) => self.expiry(key, ttl, now),
                    Lifetime::Kept => now.expiry(held.and_then(|held| held.fresh_for())),
                };
                Continue(Plan { version, value: Some((record, expires)), reply: reply.into() })
            }
        }
    }

    fn expiry(&self, key: &Key<'_>, ttl: Option<Duration>, now: Moment) -> Moment {
        now.expiry(ttl.or(self.env.groups().get(key.group).ttl.map(|span| span.0)).filter(|ttl| !ttl.is_zero()))
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::command::{EntityTags, version_etag};
    use crate::fill_lease::new_fill_lease;
    use crate::testing::{Fixture, SECOND, found, record};

    fn plan(
        node: &Fixture,
        key: &Key<'_>,
        action: Action<'_>,
        condition: &Condition,
        held: Option<Found>,
    ) -> ControlFlow<Outcome, Plan> {
        let write = Write { action, condition, apply_by: None };
        Planner::new(&node.base, &node.lock_expiry()).plan(key, &write, held, node.now())
    }

    #[tokio::test(start_paused = true)]
    async fn a_put_lasts_for_its_own_ttl_or_else_the_groups_and_zero_is_for_ever() {
        let node = Fixture::new(&["a"]);
        let key = node.key("expiring", "a");
        let now = node.now();
        for (ttl, expires) in
            [(Some(SECOND), now + SECOND), (None, now + 10 * SECOND), (Some(Duration::ZERO), Moment::NEVER)]
        {
            let action = Action::Put { record: record(&key, "value"), ttl };
            let plan = plan(&node, &key, action, &Condition::default(), None).continue_value().unwrap();
            assert_eq!(plan.value.unwrap().1, expires);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_condition_is_checked_against_the_held_value() {
        let node = Fixture::new(&["a"]);
        let key = node.key("default", "a");
        let condition =
            Condition { if_match: Some(EntityTags::OneOf(vec![version_etag(5).to_vec()])), if_none_match: None };
        let delete = |version| plan(&node, &key, Action::Delete, &condition, Some(found(&key, "value", version)));
        assert!(matches!(delete(5), Continue(Plan { value: None, .. })));
        assert!(matches!(delete(6), Break(Err(failure)) if failure.kind == FailureKind::PreconditionFailed));
    }

    #[tokio::test(start_paused = true)]
    async fn a_fill_lease_is_only_for_a_key_with_neither_a_value_nor_a_lease() {
        let node = Fixture::new(&["a"]);
        let key = node.key("default", "a");
        let lease = new_fill_lease(&key.bytes).unwrap();
        let take = |held| {
            plan(&node, &key, Action::TakeFillLease { record: lease.clone(), ttl: SECOND }, &Condition::default(), held)
        };
        assert!(
            matches!(take(None), Continue(Plan { version, reply: Reply::Leased { token }, .. }) if token == version)
        );
        let value = found(&key, "value", 1);
        assert!(matches!(take(Some(value.clone())), Break(Ok(Reply::Busy))));
        assert!(matches!(take(Some(Found { record: lease.clone(), ..value })), Break(Ok(Reply::Busy))));
    }
}
