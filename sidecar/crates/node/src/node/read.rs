//! A read at the key's owner: the tiers, then a running load, then the slot's former holders, then the origin.

use std::sync::Arc;

use peerfill_store::clock::Moment;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;
use peerfill_store::{Entry, LowerReads};

use super::Node;
use super::load::{Ride, Rider};
use super::route::Moved;
use super::seek::{Seeking, Sought};
use super::tenure::{LONGEST_HOLD, Need, Tenure};
use crate::caching::{Verdict, judge};
use crate::command::{Cause, Fetched, Found, Outcome, Read, Reply};

impl Node {
    pub(super) fn judge(&self, key: &Key<'_>, entry: Option<Entry>, read: &Read, now: Moment) -> Verdict {
        self.judge_found(key, entry.map(|entry| Found::stored(entry, now)), read, now)
    }

    pub(super) fn judge_found(&self, key: &Key<'_>, found: Option<Found>, read: &Read, now: Moment) -> Verdict {
        let source = self.groups().upstream(key.group).source;
        judge(found, read.proxied.as_deref(), Some(source), self.unix_at(now))
    }

    /// No write returns while this node holds an older value, so what it holds under its lease is a true copy.
    pub(super) async fn judge_held(&self, key: &Key<'_>, read: &Read) -> Verdict {
        let entry = self.held(key).await;
        let now = self.clock.now();
        self.judge(key, entry.filter(|_| self.has_lease_at(now)), read, now)
    }

    pub(super) async fn read(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Result<Outcome, Moved> {
        let outcome = self.find(key, read).await?;
        self.metrics.count_answered(&outcome);
        Ok(outcome.and_then(|reply| self.streamed(reply)))
    }

    async fn find(self: &Arc<Self>, key: &Key<'static>, read: &Read) -> Result<Outcome, Moved> {
        let (slot, mut deadline) = (self.slot_of(key), self.clock.now() + LONGEST_HOLD);
        let (mut sought_in, mut rider, mut below) = (None, Rider::new(read), LowerReads::default());
        'look: loop {
            let view = match self.tenure(slot, Need::Read, deadline).await {
                Tenure::Held(view) => view,
                Tenure::Moved => return Err(Moved),
                Tenure::Blocked(_) => return Ok(Box::pin(self.stand_in(key, read)).await),
            };
            self.await_revival(&view, key, deadline).await;
            let next = 'next: {
                let (mut gate, now, read) = (self.gates.lock(slot), self.clock.now(), &rider.read);
                if self.view.load().round != view.round || !self.has_lease_at(now) {
                    continue 'look;
                }
                let entry = match self
                    .tiers
                    .memory
                    .get(key, now)
                    .map_or_else(|| self.find_below(key, &below, now), |it| Ok(Some(it)))
                {
                    Ok(entry) => entry,
                    Err(unread) => break 'next Err(unread),
                };
                let miss = match self.judge(key, entry, read, now) {
                    Verdict::Miss(miss) => rider.inform(miss),
                    verdict => {
                        drop(gate);
                        return Ok(Ok(self.give(key, read, verdict).unwrap_or(Reply::Absent)));
                    }
                };
                let mut running = gate.flights.of(key).iter().filter(|_| read.load);
                Ok(match running.find_map(|flight| self.board(flight, key, read, &miss)) {
                    Some(seat) => Some(seat),
                    None if sought_in != Some(view.round) && view.sources(slot).next().is_some() => None,
                    None if read.load && self.groups().get(key.group).origin.is_some() => {
                        let flight = self.new_flight(key, read, miss);
                        gate.flights.add(key, &flight);
                        let seat = flight.seat(true);
                        self.take_off(key, &flight);
                        seat
                    }
                    None => return Ok(Ok(Reply::Absent)),
                })
            };
            let seat = match next {
                Ok(seat) => seat,
                Err(unread) => {
                    Box::pin(self.read_below(key, unread, &mut below)).await;
                    deadline = self.clock.now() + LONGEST_HOLD;
                    continue;
                }
            };
            if let Some(seat) = seat {
                match self.ride(seat, &mut rider).await {
                    Ride::Over(outcome) => return Ok(self.or_stale(key, read, outcome).await),
                    Ride::Again => deadline = self.clock.now() + LONGEST_HOLD,
                }
                continue;
            }
            match Box::pin(self.seek(&view, key, Seeking::ToRead { await_load: read.load })).await {
                Sought::Outdated if self.clock.now() < deadline => continue,
                Sought::Answered(outcome) => {
                    if let Some(outcome) = self.take_sought(key, read, outcome).await {
                        return Ok(outcome);
                    }
                }
                _ => {}
            }
            sought_in = Some(view.round);
        }
    }

    fn give(self: &Arc<Self>, key: &Key<'static>, read: &Read, verdict: Verdict) -> Option<Reply> {
        if let Verdict::Stale(stale) = &verdict
            && read.load
        {
            self.refresh_soon(key, read, stale);
        }
        verdict.given().map(Reply::Value)
    }

    /// What a former holder said, if that answers the read. The loads whose ends it tells are the app API's.
    pub(super) async fn take_sought(
        self: &Arc<Self>,
        key: &Key<'static>,
        read: &Read,
        outcome: Outcome,
    ) -> Option<Outcome> {
        match outcome {
            Ok(Reply::Value(found)) if !found.loaded => {
                self.give(key, read, self.judge_found(key, Some(found), read, self.clock.now())).map(Ok)
            }
            _ if read.proxied.is_some() => None,
            outcome => Some(self.or_stale(key, read, outcome).await),
        }
    }

    /// Stale-if-error. The store is looked at afresh, as the key may have been deleted while the origin was failing.
    pub(super) async fn or_stale(&self, key: &Key<'_>, read: &Read, outcome: Outcome) -> Outcome {
        let failure = match outcome {
            Err(failure) if failure.kind != FailureKind::BadInput => failure,
            outcome => return outcome,
        };
        let found = match Box::pin(self.judge_held(key, read)).await {
            Verdict::Miss(miss) => miss.fallback(),
            verdict => verdict.given(),
        };
        let (cause, origin_status, stream) = (Cause::Stale, None, None);
        let fetched = |found| Fetched { found, cause, origin_status, collapsed: false, stored: false, stream };
        found.map(fetched).map(Reply::Fetched).ok_or(failure)
    }
}
