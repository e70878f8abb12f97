//! A read at the key's owner: the store, then a running load, then the slot's former holders, then the origin.

use std::sync::Arc;

use futures_util::future::join_all;

use super::Node;
use super::route::Moved;
use super::tenure::{LONGEST_HOLD, Need, Tenure};
use super::transfer::Arrival;
use crate::command::{Found, Outcome, Reply};
use crate::key::Key;
use crate::peer::{Request, Response};
use crate::ring::View;
use crate::store::Admission;

/// What a slot's former holders had to say of a key.
pub(super) enum Sought {
    Answered(Outcome),
    Nothing,
    /// One of them could not say.
    Unknown,
    /// Things changed meanwhile: look again.
    Outdated,
}

impl Node {
    pub(super) async fn read(self: &Arc<Self>, key: &Key<'static>, load: bool) -> Result<Outcome, Moved> {
        let (slot, deadline) = (self.slot_of(key), self.clock.now() + LONGEST_HOLD);
        let mut sought_in = None;
        loop {
            let view = match self.tenure(slot, Need::Read, deadline).await {
                Tenure::Held(view) => view,
                Tenure::Moved => return Err(Moved),
                Tenure::Blocked(_) => return Ok(self.stand_in(key, load).await),
            };
            // A load stores its value and ends under the gate, so a reader finds one or the other, never neither.
            let flight = {
                let (mut gate, now) = (self.gates.lock(slot), self.clock.now());
                if self.view.load().round != view.round {
                    continue;
                }
                if let Some(entry) = self.tier.get(key, now) {
                    return Ok(Ok(Reply::Value(Found::stored(entry, now))));
                }
                match gate.flights.get(key).filter(|_| load) {
                    Some(flight) => Some(flight.clone()),
                    None if sought_in != Some(view.round) && view.sources(slot).next().is_some() => None,
                    None if load && self.groups().get(key.group).origin.is_some() => {
                        Some(self.start_load(&mut gate, key))
                    }
                    None => return Ok(Ok(Reply::Absent)),
                }
            };
            if let Some(flight) = flight {
                return Ok(flight.outcome().await);
            }
            match self.seek(&view, key, load).await {
                Sought::Answered(outcome) => return Ok(outcome),
                Sought::Outdated if self.clock.now() < deadline => {}
                _ => sought_in = Some(view.round),
            }
        }
    }

    /// Asks those who held the key's slot before, and keeps what they give.
    pub(super) async fn seek(self: &Arc<Self>, view: &View, key: &Key<'static>, await_load: bool) -> Sought {
        let ticket = self.ticket(view);
        let ask = |source| async move {
            (source, self.call(view, source, Request::Fetch { key: self.name_of(key), await_load }).await)
        };
        let (mut newest, mut otherwise): (Option<Found>, _) = (None, Sought::Nothing);
        for (source, response) in join_all(view.sources(self.slot_of(key)).map(ask)).await {
            match response {
                Ok(Response::Nothing) | Err(crate::peer::CallError::Refused) => {}
                Ok(Response::Moved) => return Sought::Outdated,
                Ok(Response::Outcome(Ok(Reply::Value(found)))) if !found.record.is_missing() => {
                    match self.receive(&ticket, source.name(), key, &found, Admission::Wanted) {
                        Arrival::Outdated => return Sought::Outdated,
                        Arrival::Current if newest.as_ref().is_none_or(|newest| newest.version < found.version) => {
                            newest = Some(found)
                        }
                        _ => {}
                    }
                }
                // The end of a load that was running there, which is not to be repeated here.
                Ok(Response::Outcome(outcome @ (Err(_) | Ok(Reply::Absent | Reply::Oversized)))) => {
                    otherwise = Sought::Answered(outcome)
                }
                _ => otherwise = Sought::Unknown,
            }
        }
        newest.map_or(otherwise, |found| Sought::Answered(Ok(Reply::Value(found))))
    }
}
