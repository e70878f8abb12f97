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

#[cfg(test)]
mod tests {

    use super::*;
    use crate::ring::Health;
    use crate::testing::{Fixture, text_of, value_response};

    /// Asks the former owners `b` and `c` for a write. Returns their answer, and what the key then has here.
    async fn ask(script: fn(&str, &Key<'_>) -> Result<Response, CallError>) -> (FormerAnswer, Option<String>) {
        ask_while(Health::Up, script).await
    }

    async fn ask_while(
        health: Health,
        script: fn(&str, &Key<'_>) -> Result<Response, CallError>,
    ) -> (FormerAnswer, Option<String>) {
        let node = Fixture::new(&["a", "b", "c"]);
        ["b", "c"].iter().for_each(|peer| node.set_health(peer, health));
        let key = node.key("default", "a");
        node.add_former_owner("b", &key);
        node.add_former_owner("c", &key);
        let asked = key.clone();
        node.network.answer(move |peer, _| script(peer, &asked));
        let answer = node.former_owners().ask(&node.view(), &key, AskingFor::Write).await;
        (answer, node.stored(&key))
    }

    #[tokio::test(start_paused = true)]
    async fn the_newest_of_their_entries_is_returned_and_kept() {
        let (answer, stored) = ask(|peer, key| Ok(value_response(key, peer, if peer == "c" { 7 } else { 5 }))).await;
        let FormerAnswer::Outcome(outcome) = answer else { panic!("no value") };
        assert_eq!(text_of(outcome).unwrap(), "c");
        assert_eq!(stored.unwrap(), "c");
    }

    #[tokio::test(start_paused = true)]
    async fn one_that_is_gone_has_nothing_but_one_that_does_not_answer_may_have_the_key() {
        assert!(matches!(ask_while(Health::Down, |_, _| Err(CallError::Refused)).await.0, FormerAnswer::Nothing));
        assert!(matches!(ask(|_, _| Err(CallError::Refused)).await.0, FormerAnswer::Unknown));
        let one_is_lost = ask(|peer, _| if peer == "b" { Err(CallError::Lost) } else { Ok(Response::Nothing) });
        assert!(matches!(one_is_lost.await.0, FormerAnswer::Unknown));
    }

    #[tokio::test(start_paused = true)]
    async fn one_with_another_membership_makes_the_answer_outdated() {
        assert!(matches!(ask(|_, _| Ok(Response::Moved)).await.0, FormerAnswer::Outdated));
    }
}
