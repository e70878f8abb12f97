//! A write at the key's owner. It returns once no other node holds the older value.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use peerfill_crds::Mode;
use tokio::sync::oneshot;

use super::Node;
use super::gate::Author;
use super::lease::check_fill;
use super::near::Recalling;
use super::read::{Seeking, Sought};
use super::route::Moved;
use super::tenure::{LONGEST_HOLD, Need, Tenure};
use crate::command::{Condition, Found, Outcome, Read, Reply};
use crate::failure::{Failure, FailureKind};
use crate::host::Moment;
use crate::key::Key;
use crate::peer::{CallError, Request, Response};
use crate::ring::{Health, Peer, View};
use crate::store::disk::Change;
use crate::store::{Admission, Below, Entry, Heat, Kind, Occasion, Record, Unread, Written};

pub(super) struct Write<'a> {
    /// A record and its TTL, or `None` to delete.
    pub value: Option<(Record, Option<Duration>)>,
    pub condition: &'a Condition,
    pub leasing: Leasing,
    /// In Unix microseconds on this node's clock.
    pub apply_by: Option<u64>,
}

impl Write<'_> {
    fn record(&self) -> Option<&Record> {
        self.value.as_ref().map(|(record, _)| record)
    }

    fn depends_on_the_value(&self) -> bool {
        !self.condition.is_empty() || self.leasing != Leasing::No
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leasing {
    No,
    /// The value is a lease, which is written only if the key has neither a value nor another lease.
    Take,
    Fill(u64),
}

enum Step<'a> {
    Made {
        version: u64,
        is_shared: bool,
    },
    Refused(Outcome),
    LookAgain,
    /// The condition is on a value that a former holder may have.
    Seek,
    /// Or a lower tier.
    Read(Unread),
    Recall(Recalling<'a>),
}

impl Node {
    pub(super) async fn write(self: &Arc<Self>, key: &Key<'static>, mut write: Write<'_>) -> Result<Outcome, Moved> {
        if write.value.as_ref().is_some_and(|(record, _)| record.key() != &*key.bytes) {
            return Ok(Err(self.budget.no_room()));
        }
        if (self.tiers.has_lower() || write.record().is_some_and(|record| record.far().is_some()))
            && let Err(failure) = Box::pin(self.prepare(key, &mut write.value)).await
        {
            return Ok(Err(failure));
        }
        let (write, value, began) = (&write, write.value.as_ref(), self.clock.now());
        let (slot, mut deadline) = (self.slot_of(key), began + LONGEST_HOLD);
        let (mut sought_in, mut below) = (None, Below::default());
        // Kept until the write is made, so that the key is not lent again meanwhile.
        let mut recalls = Vec::new();
        let (view, version, is_shared) = loop {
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
            let orphans_gone = view.orphans.hold_writes_until(slot);
            if self.clock.now() < orphans_gone && self.groups().get(key.group).mode() != Mode::Partitioned {
                let is_sooner =
                    self.until(|now| now.round != view.round || now.orphans.hold_writes_until(slot) < orphans_gone);
                let _ = tokio::time::timeout(orphans_gone.since(self.clock.now()), is_sooner).await;
                continue;
            }
            let may_be_elsewhere = sought_in != Some(view.round) && view.sources(slot).next().is_some();
            if write.depends_on_the_value() {
                self.await_revival(&view, key, deadline).await;
            }
            match self.try_write(&view, key, write, may_be_elsewhere, &below)? {
                Step::Made { version, is_shared } => break (view, version, is_shared),
                Step::Refused(outcome) => return Ok(outcome),
                Step::LookAgain => {}
                Step::Recall(recalling) => {
                    recalling.finish().await;
                    recalls.push(recalling);
                }
                Step::Read(unread) => {
                    Box::pin(self.tiers.read_below(key, unread, &mut below)).await;
                    deadline = self.clock.now() + LONGEST_HOLD;
                }
                Step::Seek => match Box::pin(self.seek(&view, key, Seeking::ToKeep)).await {
                    Sought::Outdated if self.clock.now() < deadline => {}
                    Sought::Outdated | Sought::Unknown => return Ok(Err(unreachable_holder("its former owner"))),
                    Sought::Answered(_) | Sought::Nothing => sought_in = Some(view.round),
                },
            }
        };
        drop(recalls);
        self.offer_to_mirrors(key);
        self.gates.changed(slot).notify_waiters();
        let reply = match value {
            Some(_) if write.leasing == Leasing::Take => Reply::Leased { token: version },
            Some(_) => Reply::Written { version },
            None => Reply::Deleted,
        };
        let owed = self.tiers.owed(write.record(), self.groups().policy(key.group), began);
        let confirmed = match is_shared {
            true => self.spread(view, key, version, value.is_some(), owed).await,
            false => self.tiers.confirm(key, owed).await,
        };
        Ok(confirmed.map(|()| reply))
    }

    /// Puts a large value where it is to stay, and waits for the tiers to have room.
    async fn prepare(&self, key: &Key<'_>, value: &mut Option<(Record, Option<Duration>)>) -> Result<(), Failure> {
        if let Some((record, _)) = value {
            *record = self.fit(key, record).await?;
        }
        self.tiers.admit(key, value.as_ref().map(|(record, _)| record)).await
    }

    /// The part of a write that is done under the key's gate.
    fn try_write(
        &self,
        view: &View,
        key: &Key<'static>,
        write: &Write<'_>,
        may_be_elsewhere: bool,
        below: &Below,
    ) -> Result<Step<'_>, Moved> {
        let slot = self.slot_of(key);
        let (mut gate, now) = (self.gates.lock(slot), self.clock.now());
        if self.view.load().round != view.round {
            return Ok(Step::LookAgain);
        }
        if write.apply_by.is_some_and(|deadline| self.clock.unix_micros(now) > deadline) {
            return Err(Moved);
        }
        if write.depends_on_the_value() {
            let held = match self
                .tiers
                .memory
                .peek(key, now)
                .map_or_else(|| self.find_below(key, below, now), |it| Ok(Some(it)))
            {
                Ok(held) => held.map(|entry| Found::stored(entry, now)),
                Err(unread) => return Ok(Step::Read(unread)),
            };
            match (&held, &below.failure) {
                (None, _) if may_be_elsewhere => return Ok(Step::Seek),
                // A lease is for whoever finds no value, whatever the reason.
                (None, Some(failure)) if !write.condition.is_empty() => return Ok(Step::Refused(Err(failure.clone()))),
                _ => {}
            }
            if let Some(outcome) = self.refusal(key, write, held, now) {
                return Ok(Step::Refused(outcome));
            }
        }
        // Near copies go before the value changes, so that no reader sees the new one and then the old.
        if let Some(recalling) = self.recall_key(&mut gate, key, now) {
            return Ok(Step::Recall(recalling));
        }
        let version = self.next_version();
        self.tiers.disk.iter().for_each(|disk| disk.note_change(view.ring.list().epoch, Change::Key(key.hash)));
        if let Err(failure) = self.apply(key, write, version) {
            return Ok(Step::Refused(Err(failure)));
        }
        gate.flights.remove(key, |_| true);
        // The bucket is as a holder: the slot does not move until that has heard.
        let is_shared = view.holders(slot).next().is_some() || self.tiers.bucket.is_some();
        if is_shared {
            self.gates.begin_change(&mut gate, slot, key, version, Author::ThisNode);
        }
        Ok(Step::Made { version, is_shared })
    }

    /// A condition sees the value that a `HEAD` would.
    fn refusal(&self, key: &Key<'_>, write: &Write<'_>, held: Option<Found>, now: Moment) -> Option<Outcome> {
        if let (Leasing::Fill(token), Some((record, _))) = (write.leasing, &write.value)
            && let Err(failure) = check_fill(held.as_ref(), token, record)
        {
            return Some(Err(failure));
        }
        let is_leased = held.as_ref().is_some_and(|held| held.record.kind() == Some(Kind::Lease));
        let current = self.judge_found(key, held, &Read::default(), now).given().filter(|it| !it.record.is_absence());
        if write.leasing == Leasing::Take && (is_leased || current.is_some()) {
            return Some(Ok(Reply::Busy));
        }
        let cause = "the key's current value fails If-Match or If-None-Match; read it and try again";
        (!write.condition.holds_for(current.as_ref())).then(|| Err(FailureKind::PreconditionFailed.because(cause)))
    }

    fn apply(&self, key: &Key<'static>, write: &Write<'_>, version: u64) -> Result<(), Failure> {
        let Some((record, ttl)) = &write.value else {
            self.tiers.remove(key);
            return Ok(());
        };
        // A lease is hot so that it is not evicted, which its value is not to inherit.
        if matches!(write.leasing, Leasing::Fill(_)) {
            self.tiers.memory.remove(key);
        }
        let ttl = ttl.or(self.groups().get(key.group).ttl.map(|span| span.0)).filter(|ttl| !ttl.is_zero());
        let entry = Entry { record: record.clone(), version, expires: self.clock.now().expiry(ttl) };
        let admission =
            if write.leasing == Leasing::Take { Admission::Moved(Heat::HOTTEST) } else { Admission::Wanted };
        self.put(key, &entry, admission, Occasion::Write)
    }

    /// Tells the holders in a task of its own, so that a caller who leaves does not stop it halfway.
    async fn spread(
        self: &Arc<Self>,
        view: Arc<View>,
        key: &Key<'static>,
        version: u64,
        is_put: bool,
        owed: [Written; 2],
    ) -> Result<(), Failure> {
        let ((done, outcome), key) = (oneshot::channel(), key.clone());
        self.spawn(|node| async move {
            let slot = node.slot_of(&key);
            let told = join_all(
                view.holders(slot).map(|(peer, keeps)| node.tell(&view, peer, &key, version, keeps && is_put)),
            );
            let (told, recorded) = join(told, node.tiers.confirm(&key, owed)).await;
            // Had this node been passed over meanwhile, a new owner could have copied the older value from a holder.
            let is_still_trusted = node.has_lease() && node.view.load().life == view.life;
            node.gates.lock(slot).end_change(&key, Author::ThisNode);
            let trusted = if is_still_trusted { Ok(()) } else { Err(unconfirmed("the key's owner lost its majority")) };
            let _ = done.send(told.into_iter().collect::<Result<(), _>>().and(recorded).and(trusted));
        });
        outcome.await.unwrap_or_else(|_| Err(Failure::panicked()))
    }

    /// A load is no write: a copy that misses it is only incomplete, and is made up later.
    pub(super) async fn copy_loaded(self: &Arc<Self>, key: &Key<'static>, version: u64) {
        let (view, slot) = (self.view(), self.slot_of(key));
        if view.claimed.contains(slot) {
            join_all(
                view.holders(slot)
                    .filter(|(_, keeps)| *keeps)
                    .map(|(peer, _)| self.tell(&view, peer, key, version, true)),
            )
            .await;
        }
    }

    async fn tell(
        self: &Arc<Self>,
        view: &View,
        holder: &Peer,
        key: &Key<'static>,
        version: u64,
        keep: bool,
    ) -> Result<(), Failure> {
        let response = match holder.health {
            Health::Down if keep => Err(CallError::Refused),
            _ => self.call(view, holder, Request::Changed { key: self.name_of(key), version, keep }).await,
        };
        if keep && !matches!(response, Ok(Response::Done | Response::Outcome(_))) {
            let slots = [self.slot_of(key)].into_iter().collect();
            self.update(|ownership, now| ownership.handle_missed_copy(holder.name(), &slots, now));
        }
        match response {
            // After `Moved` it has dropped the older value, and the new epoch's owner sees to the copy.
            Ok(Response::Done | Response::Moved) => Ok(()),
            Err(CallError::Refused) if !keep => Ok(()),
            // A leaver is forgotten once it holds nothing, and may then be gone before it answers.
            Err(_) if self.has_left_empty(view, holder) => Ok(()),
            Ok(Response::Outcome(Err(failure))) if failure.kind == FailureKind::Full => Err(failure),
            _ => Err(unconfirmed(&format!("{:?}, which also holds the key, did not confirm it", holder.name()))),
        }
    }

    fn has_left_empty(&self, view: &View, holder: &Peer) -> bool {
        let now = self.view.load();
        now.round == view.round && !now.peers.contains_key(holder.name())
    }
}

fn unreachable_holder(who: &str) -> Failure {
    FailureKind::Unavailable.because(format!(
        "another holder of the key ({who}) cannot be reached, so nothing was written; try again once it is back or off the list"
    ))
}

fn unconfirmed(cause: &str) -> Failure {
    FailureKind::OutcomeUnknown.because(format!("the write may or may not last, as {cause}; send it again"))
}
