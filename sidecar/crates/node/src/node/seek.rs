//! Asking a slot's former holders for one key, while the slot has yet to arrive.

use std::sync::Arc;

use futures_util::future::join_all;
use peerfill_store::Admission;
use peerfill_store::key::Key;

use super::Node;
use super::streamed::LastFarValue;
use super::transfer::Arrival;
use crate::command::{Found, Outcome, Reply};
use crate::peer::{Request, Response};
use crate::ring::View;

/// What a slot's former holders had to say of a key.
pub(super) enum Sought {
    /// Their entry, or the end of a load that was running there.
    Answered(Outcome),
    Nothing,
    /// One of them could not say.
    Unknown,
    /// Things changed meanwhile: look again.
    Outdated,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Seeking {
    /// A far value is read from where it is, and is left to come with its slot.
    ToRead {
        await_load: bool,
    },
    ToKeep,
}

impl Node {
    /// Asks those who held the key's slot before, and keeps what they give.
    pub(super) async fn seek(self: &Arc<Self>, view: &View, key: &Key<'static>, seeking: Seeking) -> Sought {
        let (ticket, await_load) = (self.ticket(view), seeking == Seeking::ToRead { await_load: true });
        let ask = |source| async move {
            (source, self.call(view, source, Request::Fetch { key: self.name_of(key), await_load }).await)
        };
        let (mut newest, mut otherwise): (Option<Found>, _) = (None, Sought::Nothing);
        for (source, response) in join_all(view.sources(self.slot_of(key)).map(ask)).await {
            match response {
                Ok(Response::Nothing) | Err(crate::peer::CallError::Refused) => {}
                Ok(Response::Moved) => return Sought::Outdated,
                Ok(Response::Outcome(Ok(Reply::Value(found)))) if !found.record.is_missing() => {
                    let arrival = match seeking {
                        Seeking::ToRead { .. } => self.receive(&ticket, source.name(), key, &found, Admission::Wanted),
                        Seeking::ToKeep => {
                            self.take(&ticket, source, key, &found, Admission::Wanted, &mut LastFarValue::default())
                                .await
                        }
                    };
                    let found = Found { record: self.far_at(&source.member, &found.record), ..found };
                    match arrival {
                        Arrival::NoRoom if seeking == Seeking::ToKeep => return Sought::Unknown,
                        Arrival::Outdated => return Sought::Outdated,
                        Arrival::Current | Arrival::NoRoom
                            if newest.as_ref().is_none_or(|newest| newest.version < found.version) =>
                        {
                            newest = Some(found)
                        }
                        _ => {}
                    }
                }
                // The end of a load that was running there, which is not to be repeated here.
                Ok(Response::Outcome(outcome @ Ok(Reply::Absent))) => otherwise = Sought::Answered(outcome),
                // To a write, an error says only that the holder could not answer.
                Ok(Response::Outcome(Err(_))) if seeking == Seeking::ToKeep => return Sought::Unknown,
                Ok(Response::Outcome(outcome @ Err(_))) => otherwise = Sought::Answered(outcome),
                _ => otherwise = Sought::Unknown,
            }
        }
        newest.map_or(otherwise, |found| Sought::Answered(Ok(Reply::Value(found))))
    }
}
