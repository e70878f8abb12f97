//! A caller's wait for a flight, and what it does when the reply is not for it, or is a failure.

use std::time::Duration;

use http::header::COOKIE;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;
use peerfill_store::{Field, Record};

use crate::caching::{Keep, Miss, Selector, Sharing, Verdict};
use crate::command::{Awaits, Cause, Fetched, Found, Outcome, Read, Reply};
use crate::flight::{Body, Head, Stage, Waiter};
use crate::local_store::LocalStore;
use crate::streams::Streams;

/// A caller that has waited in vain for this many flights of others starts its own.
const MOST_WAITS: usize = 3;

/// One read, and what it has learnt from the flights that it has waited for.
pub(crate) struct Caller {
    pub(crate) read: Read,
    varies_by: Vec<u8>,
    waits: usize,
}

pub(crate) enum Waited {
    Answered(Outcome),
    /// The reply was not for this caller, which is to look in the store again.
    InVain,
}

impl Caller {
    pub(crate) fn new(read: &Read) -> Self {
        Self { read: read.clone(), varies_by: Vec::new(), waits: 0 }
    }

    /// Adds what it knows of the key's `Vary`, so that it joins only a flight for its own variant.
    pub(crate) fn inform(&self, miss: Miss) -> Miss {
        if self.varies_by.is_empty() { miss } else { Miss { varies_by: self.varies_by.clone(), ..miss } }
    }

    /// Returns the whole value, or a stream of it once the caller can begin to answer.
    pub(crate) async fn wait(&mut self, waiter: Waiter, streams: &Streams) -> Waited {
        let flight = waiter.flight.clone();
        let _expected = streams.expect_caller();
        loop {
            let advanced = flight.advanced();
            match flight.stage() {
                Stage::Asking => {}
                Stage::Failed(failure) => return Waited::Answered(Err(failure)),
                Stage::Answered(head, body) => {
                    if let Some(waited) = self.if_not_shared(&waiter, &head) {
                        return waited;
                    }
                    if let Body::Whole { record, ttl, stored } = body {
                        return Waited::Answered(Ok(Reply::Fetched(fetched(&waiter, &head, record, ttl, stored))));
                    }
                    if self.can_begin(&head, &body) {
                        return Waited::Answered(open_stream(waiter, &head, &body, streams).await);
                    }
                }
            }
            advanced.await;
        }
    }

    /// How the wait ends, if this caller may not have the reply's value.
    fn if_not_shared(&mut self, waiter: &Waiter, head: &Head) -> Option<Waited> {
        let described = &head.described;
        if waiter.came_after_purge_of(&described.record) {
            return Some(self.in_vain());
        }
        match &described.sharing {
            _ if waiter.is_first => return None,
            Sharing::All if head.answers(&self.read) => return None,
            Sharing::All => {
                let selector = described.record.field(Field::Selector).unwrap_or_default();
                self.varies_by = Selector::names(selector).to_vec();
            }
            Sharing::Only(bare) => {
                let fetched = fetched(waiter, head, bare.clone(), Some(Duration::ZERO), false);
                return Some(Waited::Answered(Ok(Reply::Fetched(fetched))));
            }
            Sharing::NothingForACookie => {
                self.read.alone |= self.read.proxied.as_ref().is_some_and(|headers| headers.contains_key(COOKIE));
            }
            _ => self.read.alone = true,
        }
        Some(self.in_vain())
    }

    fn in_vain(&mut self) -> Waited {
        self.waits += 1;
        self.read.alone |= self.waits >= MOST_WAITS;
        Waited::InVain
    }

    fn can_begin(&self, head: &Head, body: &Body) -> bool {
        match (body, self.read.awaits) {
            (Body::Held, _) | (Body::Streaming, Awaits::Whole) => false,
            (Body::Streaming, Awaits::Length) => head.length.is_some() || head.may_never_end(),
            _ => true,
        }
    }
}

fn fetched(waiter: &Waiter, head: &Head, record: Record, ttl: Option<Duration>, stored: bool) -> Fetched {
    Fetched {
        found: Found { record, version: waiter.flight.version, ttl, loaded: true },
        cause: waiter.flight.miss.cause,
        origin_status: Some(head.origin_status.as_u16()),
        collapsed: !waiter.is_first,
        stored,
        stream: None,
    }
}

async fn open_stream(waiter: Waiter, head: &Head, body: &Body, streams: &Streams) -> Outcome {
    let described = &head.described;
    let will_be_stored = described.keep == Keep::Entry && matches!(body, Body::Streaming | Body::Passing);
    let fetched = fetched(&waiter, head, described.record.clone(), described.ttl, will_be_stored);
    let stream = streams.open_load(waiter.reader, head.length).await?;
    Ok(Reply::Fetched(Fetched { stream: Some(stream), ..fetched }))
}

/// Stale-if-error. The store is looked at afresh, as the key may have been deleted while the origin was failing.
pub(crate) async fn or_stale(store: &LocalStore, key: &Key<'_>, read: &Read, outcome: Outcome) -> Outcome {
    let failure = match outcome {
        Err(failure) if failure.kind != FailureKind::BadInput => failure,
        outcome => return outcome,
    };
    let found = match Box::pin(store.judge_held(key, read)).await {
        Verdict::Miss(miss) => miss.fallback(),
        verdict => verdict.servable(),
    };
    let found = found.ok_or(failure)?;
    Ok(Reply::Fetched(Fetched {
        found,
        cause: Cause::Stale,
        origin_status: None,
        collapsed: false,
        stored: false,
        stream: None,
    }))
}
