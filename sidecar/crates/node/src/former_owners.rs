//! Asking a slot's former owners and replicas for one key, while the slot has yet to arrive.

use std::sync::Arc;

use futures_util::future::join_all;
use peerfill_store::Admission;
use peerfill_store::key::Key;

use crate::base::Base;
use crate::command::{Found, Outcome, Read, Reply};
use crate::env::Env;
use crate::loader::{Refresher, or_stale};
use crate::local_store::LocalStore;
use crate::peer::{CallError, Request, Response};
use crate::replication::{Arrival, LastStreamedValue, Receiver};
use crate::ring::View;
use crate::rpc::Rpc;
use crate::streams::{Streams, with_remote_value};

pub(crate) struct FormerOwners {
    env: Arc<Env>,
    store: Arc<LocalStore>,
    rpc: Arc<Rpc>,
    streams: Arc<Streams>,
    receiver: Arc<Receiver>,
    refresher: Arc<Refresher>,
}

/// What they had to say of a key.
pub(crate) enum FormerAnswer {
    /// Their entry, or the end of a load that was running there.
    Outcome(Outcome),
    Nothing,
    /// One of them could not say.
    Unknown,
    /// Things changed meanwhile: look again.
    Outdated,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AskingFor {
    /// A streamed value is read from where it is, and is left to come with its slot.
    Read { await_load: bool },
    /// The entry must be in the store afterwards.
    Write,
}

impl FormerOwners {
    pub(crate) fn new(
        base: &Base,
        rpc: &Arc<Rpc>,
        streams: &Arc<Streams>,
        receiver: &Arc<Receiver>,
        refresher: &Arc<Refresher>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            store: base.store.clone(),
            rpc: rpc.clone(),
            streams: streams.clone(),
            receiver: receiver.clone(),
            refresher: refresher.clone(),
        }
    }

    /// Asks them all, keeps what they send, and returns the newest.
    pub(crate) async fn ask(&self, view: &View, key: &Key<'static>, purpose: AskingFor) -> FormerAnswer {
        let ticket = self.receiver.ticket(view);
        let await_load = purpose == AskingFor::Read { await_load: true };
        let ask = |source| async move {
            (source, self.rpc.call(view, source, Request::Fetch { key: self.env.name_of(key), await_load }).await)
        };
        let mut newest: Option<Found> = None;
        let mut otherwise = FormerAnswer::Nothing;
        for (source, response) in join_all(view.sources(self.env.slot_of(key)).map(ask)).await {
            match response {
                Ok(Response::Nothing) | Err(CallError::Refused) => {}
                Ok(Response::Moved) => return FormerAnswer::Outdated,
                Ok(Response::Outcome(Ok(Reply::Value(found)))) if !found.record.is_missing() => {
                    let arrival = if purpose == AskingFor::Write {
                        let mut last = LastStreamedValue::default();
                        self.receiver.receive_whole(&ticket, source, key, &found, Admission::Wanted, &mut last).await
                    } else {
                        self.receiver.receive(&ticket, source.name(), key, &found, Admission::Wanted)
                    };
                    let found =
                        Found { record: with_remote_value(&self.streams, &source.member, &found.record), ..found };
                    let is_newest = newest.as_ref().is_none_or(|newest| newest.version < found.version);
                    match arrival {
                        Arrival::NoRoom if purpose == AskingFor::Write => return FormerAnswer::Unknown,
                        Arrival::Outdated => return FormerAnswer::Outdated,
                        Arrival::Current | Arrival::NoRoom if is_newest => newest = Some(found),
                        _ => {}
                    }
                }
                // To a write, an error says only that the holder could not answer.
                Ok(Response::Outcome(Err(_))) if purpose == AskingFor::Write => return FormerAnswer::Unknown,
                // The end of a load that was running there, which is not to be repeated here.
                Ok(Response::Outcome(outcome @ (Ok(Reply::Absent) | Err(_)))) => {
                    otherwise = FormerAnswer::Outcome(outcome)
                }
                _ => otherwise = FormerAnswer::Unknown,
            }
        }
        newest.map_or(otherwise, |found| FormerAnswer::Outcome(Ok(Reply::Value(found))))
    }

    /// What a former owner said, if that answers the read. It reports only the app API's loads, not the proxy's.
    pub(crate) async fn serve(&self, key: &Key<'static>, read: &Read, outcome: Outcome) -> Option<Outcome> {
        match outcome {
            Ok(Reply::Value(found)) if !found.loaded => {
                let verdict = self.env.judge(key, Some(found), read, self.env.now());
                self.refresher.serve(key, read, verdict).map(Ok)
            }
            _ if read.proxied.is_some() => None,
            outcome => Some(or_stale(&self.store, key, read, outcome).await),
        }
    }
}
