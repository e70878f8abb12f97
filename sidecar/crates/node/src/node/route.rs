//! Taking a command to its key's owner: here, or one hop away.

use std::sync::Arc;

use peerfill_store::Record;
use peerfill_store::clock::Moment;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;

use super::Node;
use super::get_or_set::lease_record;
use super::write::{Leasing, Write};
use crate::caching::judge;
use crate::command::{Condition, Found, KeyCommand, Outcome, Read, Reply};
use crate::rmw::Rmw;

/// A command follows its key through this many epochs before it is refused.
const MAX_EPOCHS_FOLLOWED: usize = 32;

/// Nothing was done, and the command is to be routed again.
pub(super) struct Moved;

impl Node {
    /// A fresh value, if this node has one as its owner or as a near copy. It does not wait.
    pub fn hit(&self, key: &Key<'_>, read: &Read) -> Option<Found> {
        self.hit_if(key, read, |_| true)
    }

    /// An entry that is not wanted is not counted.
    pub fn hit_if(&self, key: &Key<'_>, read: &Read, is_wanted: impl Fn(&Record) -> bool) -> Option<Found> {
        self.stored_if(key, read, is_wanted).inspect(|found| self.metrics.count_hit(key.group, found))
    }

    pub(super) fn stored(&self, key: &Key<'_>, read: &Read) -> Option<Found> {
        self.stored_if(key, read, |_| true)
    }

    fn stored_if(&self, key: &Key<'_>, read: &Read, is_wanted: impl Fn(&Record) -> bool) -> Option<Found> {
        let (slot, now) = (self.slot_of(key), self.clock.now());
        if self.view.load().claimed.contains(slot) {
            let entry = self.has_lease_at(now).then(|| self.tiers.memory.get(key, now))?;
            return self.judge(key, entry.filter(|entry| is_wanted(&entry.record)), read, now).usable();
        }
        let copy = Found::stored(self.near_copies.get(slot, key, now).filter(|copy| is_wanted(&copy.record))?, now);
        self.judge_lent(copy, read, now).inspect(|_| _ = self.metrics.near_hits.inc())
    }

    pub(super) fn judge_lent(&self, copy: Found, read: &Read, now: Moment) -> Option<Found> {
        judge(Some(copy), read.proxied.as_deref(), None, self.unix_at(now)).usable()
    }

    pub async fn execute(self: &Arc<Self>, key: &Key<'static>, command: KeyCommand) -> Outcome {
        if let Some(found) = command.as_read().and_then(|read| self.hit(key, &read)) {
            return Ok(Reply::Value(found));
        }
        let outcome = self.follow(key, &command).await;
        self.metrics.count_request(key.group, &outcome);
        outcome
    }

    pub(super) async fn follow(self: &Arc<Self>, key: &Key<'static>, command: &KeyCommand) -> Outcome {
        let read = command.as_read();
        for _ in 0..MAX_EPOCHS_FOLLOWED {
            let view = self.view();
            let attempt = match view.ring.owner(self.slot_of(key)).map(|owner| view.peers.get(owner)) {
                Some(Some(owner)) => {
                    self.metrics.forwarded.inc();
                    match &read {
                        Some(read) => self.forward_read(&view, owner, key, read).await,
                        None => self.forward_write(&view, owner, key, command).await,
                    }
                }
                Some(None) => self.run_here(key, command, None).await,
                None => Ok(match &read {
                    Some(read) => Box::pin(self.stand_in(key, read)).await,
                    None => Err(FailureKind::Unavailable
                        .because("this node knows of no member yet; try again, or check --members and --join")),
                }),
            };
            if let Ok(outcome) = attempt {
                return outcome;
            }
        }
        Err(FailureKind::Unavailable.because("the membership is changing too fast to find this key's owner; try again"))
    }

    /// A write is not made after `apply_by`, in Unix microseconds on this node's clock.
    pub(super) async fn run_here(
        self: &Arc<Self>,
        key: &Key<'static>,
        command: &KeyCommand,
        apply_by: Option<u64>,
    ) -> Result<Outcome, Moved> {
        let rmw = if let KeyCommand::Rmw { rmw, .. } = command { Some(rmw) } else { None };
        if rmw.and_then(Rmw::non_evictable_group) != key.group.is_non_evictable().then_some(key.group) {
            return Ok(Err(FailureKind::BadInput.because("this command is not for a key of that group")));
        }
        let (unconditional, lease) = (Condition::default(), |ttl| lease_record(&key.bytes, &[]).map(|it| (it, ttl)));
        let (value, condition, leasing) = match command {
            KeyCommand::Get { load } => return self.read(key, &Read::plain(*load)).await,
            KeyCommand::Read(read) => return self.read(key, read).await,
            KeyCommand::Put { record, ttl, condition } => (Some((record.clone(), *ttl)), condition, Leasing::No),
            KeyCommand::Delete { condition } => (None, condition, Leasing::No),
            KeyCommand::FillLease { ttl } => match lease(Some(*ttl)) {
                Ok(lease) => (Some(lease), &unconditional, Leasing::Take),
                Err(failure) => return Ok(Err(failure)),
            },
            KeyCommand::Fill { record, ttl, condition, token } => {
                (Some((record.clone(), *ttl)), condition, Leasing::Fill(*token))
            }
            KeyCommand::Rmw { record, .. } => (Some((record.clone(), None)), &unconditional, Leasing::No),
        };
        let outcome = self.write(key, Write { value, condition, leasing, rmw, apply_by }).await?;
        if leasing == Leasing::Take && matches!(outcome, Ok(Reply::Busy)) {
            self.await_lease(key).await;
        }
        Ok(outcome)
    }
}
