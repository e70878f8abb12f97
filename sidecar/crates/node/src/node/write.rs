//! A write at the key's owner. It returns once no other node holds the older value.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Mode;
use peerfill_store::bucket::UploadRoom;
use peerfill_store::clock::Moment;
use peerfill_store::disk::Change;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{Admission, Entry, Heat, Kind, LowerReads, PendingRead, PutReason, Record, Written};

use super::Node;
use super::gate::Author;
use super::get_or_set::check_fill;
use super::near::Recalling;
use super::route::Moved;
use super::seek::{Seeking, Sought};
use super::spread::unconfirmed;
use super::tenure::{LONGEST_HOLD, Need, Tenure};
use crate::command::{Condition, Found, Outcome, Read, Reply};
use crate::events::EventKind;
use crate::ring::{Health, Peer, View};
use crate::rmw::{LockReply, Rmw};

pub(super) struct Write<'a> {
    /// A record and its TTL, or `None` to delete.
    pub value: Option<(Record, Option<Duration>)>,
    pub condition: &'a Condition,
    pub leasing: Leasing,
    /// It decides what is written, and the value is only what it was given.
    pub rmw: Option<&'a Rmw>,
    /// In Unix microseconds on this node's clock.
    pub apply_by: Option<u64>,
}

impl Write<'_> {
    fn record(&self) -> Option<&Record> {
        self.value.as_ref().map(|(record, _)| record)
    }

    fn depends_on_the_value(&self) -> bool {
        !self.condition.is_empty() || self.leasing != Leasing::No || self.rmw.is_some()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leasing {
    No,
    /// The value is a lease, which is written only if the key has neither a value nor another lease.
    Take,
    Fill(u64),
}

/// What a write comes to.
pub(super) struct Plan {
    pub version: u64,
    /// A record and its expiry, or `None` to delete.
    pub value: Option<(Record, Moment)>,
    pub reply: Reply,
}

enum Step<'a> {
    Made {
        plan: Plan,
        is_shared: bool,
    },
    Refused(Outcome),
    LookAgain,
    /// The condition is on a value that a former holder may have.
    Seek,
    /// Or a lower tier.
    Read(PendingRead),
    /// The other holders may have no room for a value of this length.
    CheckRoom(u64),
    Invalidation(Recalling<'a>),
}

impl Node {
    pub(super) async fn write(self: &Arc<Self>, key: &Key<'static>, mut write: Write<'_>) -> Result<Outcome, Moved> {
        if write.value.as_ref().is_some_and(|(record, _)| record.key() != &*key.bytes) {
            return Ok(Err(self.budget.no_room()));
        }
        let has_lower = self.tiers.has_lower() && !key.group.is_non_evictable();
        let mut room = None;
        if has_lower || write.record().is_some_and(|record| record.streamed().is_some()) {
            match Box::pin(self.prepare(key, &mut write.value)).await {
                Ok(reserved) => room = reserved,
                Err(failure) => return Ok(Err(failure)),
            }
        }
        let (write, value, began) = (&write, write.value.as_ref(), self.clock.now());
        let (slot, mut deadline) = (self.slot_of(key), began + LONGEST_HOLD);
        let (mut sought_in, mut below, mut has_checked_room) = (None, LowerReads::default(), false);
        // Kept until the write is made, so that the key is not lent again meanwhile.
        let mut invalidations = Vec::new();
        let (view, plan, is_shared) = loop {
            let view = match self.tenure(slot, Need::Write, deadline).await {
                Tenure::Held(view) => view,
                Tenure::Moved => return Err(Moved),
                Tenure::Blocked(failure) => return Ok(Err(failure)),
            };
            let is_in_the_way = |(peer, keeps): &(&Peer, bool)| {
                peer.health == Health::Silent || peer.health == Health::Down && *keeps && value.is_some()
            };
            if let Some((holder, _)) = view.holders(slot).find(is_in_the_way) {
                return Ok(Err(unreachable_holder(holder.name())));
            }
            let orphans_gone = view.unrevoked.hold_writes_until(slot);
            if self.clock.now() < orphans_gone && self.groups().get(key.group).mode() != Mode::Partitioned {
                let is_sooner =
                    self.until(|now| now.round != view.round || now.unrevoked.hold_writes_until(slot) < orphans_gone);
                let _ = tokio::time::timeout(orphans_gone.since(self.clock.now()), is_sooner).await;
                continue;
            }
            let may_be_elsewhere = sought_in != Some(view.round) && view.sources(slot).next().is_some();
            if write.depends_on_the_value() {
                self.await_revival(&view, key, deadline).await;
            }
            match self.try_write(&view, key, write, may_be_elsewhere, has_checked_room, &below)? {
                Step::Made { plan, is_shared } => break (view, plan, is_shared),
                Step::Refused(outcome) => return Ok(outcome),
                Step::LookAgain => {}
                Step::Invalidation(recalling) => {
                    recalling.finish().await;
                    invalidations.push(recalling);
                }
                Step::Read(unread) => {
                    Box::pin(self.tiers.read_below(key, unread, &mut below)).await;
                    deadline = self.clock.now() + LONGEST_HOLD;
                }
                Step::CheckRoom(length) => match Box::pin(self.check_room_at_holders(&view, key, length)).await {
                    Ok(()) => has_checked_room = true,
                    Err(failure) => return Ok(Err(failure)),
                },
                Step::Seek => match Box::pin(self.seek(&view, key, Seeking::ToKeep)).await {
                    Sought::Outdated if self.clock.now() < deadline => {}
                    Sought::Outdated | Sought::Unknown => return Ok(Err(unreachable_holder("its former owner"))),
                    Sought::Answered(_) | Sought::Nothing => sought_in = Some(view.round),
                },
            }
        };
        drop((invalidations, room));
        self.offer_to_mirrors(key);
        self.gates.changed(slot).notify_waiters();
        let record = plan.value.as_ref().map(|(record, _)| record);
        let owed = has_lower.then(|| self.tiers.owed(record, self.groups().policy(key.group), began));
        let mut confirmed = match is_shared {
            true => self.spread(view.clone(), key, plan.version, record.is_some(), owed).await,
            false => self.confirm_below(key, owed).await,
        };
        if confirmed.is_ok() && matches!(plan.reply, Reply::Lock(LockReply::Granted { .. })) {
            confirmed = Box::pin(self.announce_horizon(slot, &view)).await;
        }
        // The write is made here, so no error from now on may say that nothing was changed.
        Ok(confirmed.map(|()| plan.reply).map_err(|failure| match failure.kind {
            FailureKind::OutcomeUnknown | FailureKind::Internal => failure,
            _ => unconfirmed(&failure.message),
        }))
    }

    pub(super) async fn confirm_below(&self, key: &Key<'_>, owed: Option<[Written; 2]>) -> Result<(), Failure> {
        match owed {
            Some(owed) => self.tiers.confirm(key, owed).await,
            None => Ok(()),
        }
    }

    /// Puts a large value where it is to stay, and waits for the tiers to have room.
    async fn prepare(
        &self,
        key: &Key<'_>,
        value: &mut Option<(Record, Option<Duration>)>,
    ) -> Result<Option<UploadRoom>, Failure> {
        if let Some((record, _)) = value {
            *record = self.fit(key, record).await?;
        }
        let groups = self.groups.load_full();
        self.tiers.admit_write(key, value.as_ref().map(|(record, _)| record), groups.policy(key.group)).await
    }

    /// The part of a write that is done under the key's gate.
    fn try_write(
        &self,
        view: &View,
        key: &Key<'static>,
        write: &Write<'_>,
        may_be_elsewhere: bool,
        has_checked_room: bool,
        below: &LowerReads,
    ) -> Result<Step<'_>, Moved> {
        let slot = self.slot_of(key);
        let (mut gate, now) = (self.gates.lock(slot), self.clock.now());
        if self.view.load().round != view.round {
            return Ok(Step::LookAgain);
        }
        if write.apply_by.is_some_and(|deadline| self.clock.unix_micros(now) > deadline) {
            return Err(Moved);
        }
        let mut held = None;
        if write.depends_on_the_value() {
            // An edit is a use, or a counter that is never read would be the first to be evicted or left behind.
            let memory = &self.tiers.memory;
            let in_memory = if write.rmw.is_some() { memory.get(key, now) } else { memory.peek(key, now) };
            held = match in_memory.map_or_else(|| self.find_below(key, below, now), |it| Ok(Some(it))) {
                Ok(held) => held.map(|entry| Found::stored(entry, now)),
                Err(unread) => return Ok(Step::Read(unread)),
            };
            match (&held, &below.failure) {
                (None, _) if may_be_elsewhere => return Ok(Step::Seek),
                // A lease is for whoever finds no value, whatever the reason.
                (None, Some(failure)) if !write.condition.is_empty() || write.rmw.is_some() => {
                    return Ok(Step::Refused(Err(failure.clone())));
                }
                _ => {}
            }
        }
        let plan = match write.rmw.zip(write.record()) {
            Some((rmw, given)) => self.plan_edit(key, rmw, given, held, now),
            None => self.plan(key, write, held, now),
        };
        let plan = match plan {
            ControlFlow::Continue(plan) => plan,
            ControlFlow::Break(outcome) => return Ok(Step::Refused(outcome)),
        };
        if let Some((record, _)) = &plan.value
            && !has_checked_room
            && self.may_lack_room_elsewhere(view, key)
        {
            return Ok(Step::CheckRoom(record.length()));
        }
        // Near copies go before the value changes, so that no reader sees the new one and then the old.
        if let Some(recalling) = self.invalidate_key(&mut gate, key, now) {
            return Ok(Step::Invalidation(recalling));
        }
        let (version, is_non_evictable) = (plan.version, key.group.is_non_evictable());
        if let Some(disk) = self.tiers.disk.as_ref().filter(|_| !is_non_evictable) {
            disk.note_change(view.ring.membership().epoch, Change::Key(key.hash));
        }
        if let Err(failure) = self.apply(key, &plan, write.leasing) {
            return Ok(Step::Refused(Err(failure)));
        }
        if let Some(Rmw::Lock(lock)) = write.rmw {
            lock.action.ttl().inspect(|ttl| self.note_lock(slot, now + *ttl));
        } else if !is_non_evictable && write.leasing != Leasing::Take {
            self.note_event(key, if plan.value.is_some() { EventKind::Set } else { EventKind::Delete });
        }
        gate.flights.remove(key, |_| true);
        // The bucket is as a holder: the slot does not move until that has heard.
        let is_shared = view.holders(slot).next().is_some() || self.tiers.bucket.is_some() && !is_non_evictable;
        if is_shared {
            self.gates.begin_change(&mut gate, slot, key, version, Author::ThisNode);
        }
        Ok(Step::Made { plan, is_shared })
    }

    fn plan(&self, key: &Key<'_>, write: &Write<'_>, held: Option<Found>, now: Moment) -> ControlFlow<Outcome, Plan> {
        if let Some(outcome) = write.depends_on_the_value().then(|| self.refusal(key, write, held, now)).flatten() {
            return ControlFlow::Break(outcome);
        }
        let version = self.next_version();
        let reply = match write.value {
            Some(_) if write.leasing == Leasing::Take => Reply::Leased { token: version },
            Some(_) => Reply::Written { version },
            None => Reply::Deleted,
        };
        let value = write.value.as_ref().map(|(record, ttl)| (record.clone(), self.expiry(key, *ttl, now)));
        ControlFlow::Continue(Plan { version, value, reply })
    }

    /// `None` is the group's TTL, and zero is for ever.
    pub(super) fn expiry(&self, key: &Key<'_>, ttl: Option<Duration>, now: Moment) -> Moment {
        now.expiry(ttl.or(self.groups().get(key.group).ttl.map(|span| span.0)).filter(|ttl| !ttl.is_zero()))
    }

    /// A condition sees the value that a `HEAD` would.
    fn refusal(&self, key: &Key<'_>, write: &Write<'_>, held: Option<Found>, now: Moment) -> Option<Outcome> {
        if let (Leasing::Fill(token), Some((record, _))) = (write.leasing, &write.value)
            && let Err(failure) = check_fill(held.as_ref(), token, record)
        {
            return Some(Err(failure));
        }
        let is_leased = held.as_ref().is_some_and(|held| held.record.kind() == Some(Kind::FillLease));
        let current = self.judge_found(key, held, &Read::default(), now).given().filter(|it| !it.record.is_absence());
        if write.leasing == Leasing::Take && (is_leased || current.is_some()) {
            return Some(Ok(Reply::Busy));
        }
        let cause = "the key's current value fails If-Match or If-None-Match; read it and try again";
        (!write.condition.holds_for(current.as_ref())).then(|| Err(FailureKind::PreconditionFailed.because(cause)))
    }

    fn apply(&self, key: &Key<'static>, plan: &Plan, leasing: Leasing) -> Result<(), Failure> {
        let Some((record, expires)) = plan.value.clone() else {
            self.tiers.remove(key);
            return Ok(());
        };
        // A lease is hot so that it is not evicted, which its value is not to inherit.
        let memory = &self.tiers.memory;
        let lease = matches!(leasing, Leasing::Fill(_)).then(|| memory.peek(key, self.clock.now())).flatten();
        if lease.is_some() {
            memory.remove(key);
        }
        let as_lease = Admission::Moved(Heat::HOTTEST);
        let admission = if leasing == Leasing::Take { as_lease } else { Admission::Wanted };
        let outcome = self.put(key, &Entry { record, version: plan.version, expires }, admission, PutReason::Write);
        // A refused write changes nothing, so its caller still has the lease.
        if let Some(lease) = lease.filter(|_| outcome.is_err()) {
            let _ = memory.put(key, lease, as_lease);
        }
        outcome
    }
}

fn unreachable_holder(who: &str) -> Failure {
    FailureKind::Unavailable.because(format!(
        "another holder of the key ({who}) cannot be reached, so nothing was written; try again once it is back or off the list"
    ))
}
