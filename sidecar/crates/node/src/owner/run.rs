//! Running commands as their keys' owner, for this node's callers and for peers.

use std::sync::Arc;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use peerfill_store::Record;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use tokio::time::timeout;

use super::plan::{Action, Write};
use super::read::KeyReader;
use super::write::KeyWriter;
use crate::base::Base;
use crate::command::{Condition, Fetched, KeyCommand, Outcome, Read, Reply};
use crate::current_view::{CurrentView, Moved};
use crate::env::Env;
use crate::fill_lease::{FILL_LEASE_WAIT, is_fill_lease, new_fill_lease};
use crate::local_store::LocalStore;
use crate::near_grants::NearGrants;
use crate::peer::{BATCH_BYTES, KeyName, MAX_RECORDS, Response};
use crate::shards::Shards;
use crate::streams::{Streams, accept_upload, as_stream_if_large, take_upload};

/// Commands of one batch that run at once on a node.
const AT_ONCE: usize = 64;

const UNCONDITIONAL: &Condition = &Condition { if_match: None, if_none_match: None };

/// A batch of up to this many commands needs no time slice.
pub(crate) const SHORT_BATCH: usize = 128;

pub(crate) struct Owner {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    grants: Arc<NearGrants>,
    streams: Arc<Streams>,
    reader: Arc<KeyReader>,
    writer: KeyWriter,
}

impl Owner {
    pub(crate) fn new(
        base: &Base,
        grants: &Arc<NearGrants>,
        streams: &Arc<Streams>,
        reader: &Arc<KeyReader>,
        writer: KeyWriter,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            grants: grants.clone(),
            streams: streams.clone(),
            reader: reader.clone(),
            writer,
        }
    }

    /// A write is not made after `apply_by`, in Unix microseconds on this node's clock.
    pub(crate) async fn run(
        &self,
        key: &Key<'static>,
        command: &KeyCommand,
        apply_by: Option<u64>,
    ) -> Result<Outcome, Moved> {
        if let Err(failure) = self.check(key, command) {
            return Ok(Err(failure));
        }
        let (action, condition) = match command {
            KeyCommand::Get { load } => return Box::pin(self.reader.read(key, &Read::plain(*load))).await,
            KeyCommand::Read(read) => return Box::pin(self.reader.read(key, read)).await,
            KeyCommand::Put { record, ttl, condition } => {
                (Action::Put { record: record.clone(), ttl: *ttl }, condition)
            }
            KeyCommand::Delete { condition } => (Action::Delete, condition),
            KeyCommand::FillLease { ttl } => match new_fill_lease(&key.bytes) {
                Ok(record) => (Action::TakeFillLease { record, ttl: *ttl }, UNCONDITIONAL),
                Err(failure) => return Ok(Err(failure)),
            },
            KeyCommand::Fill { record, ttl, condition, token } => {
                (Action::Fill { record: record.clone(), ttl: *ttl, token: *token }, condition)
            }
            KeyCommand::Rmw { record, rmw } => (Action::Rmw { record: record.clone(), rmw }, UNCONDITIONAL),
        };
        let outcome = self.writer.write(key, Write { action, condition, apply_by }).await?;
        if matches!((command, &outcome), (KeyCommand::FillLease { .. }, Ok(Reply::Busy))) {
            Box::pin(self.await_fill(key)).await;
        }
        Ok(outcome)
    }

    fn check(&self, key: &Key<'_>, command: &KeyCommand) -> Result<(), Failure> {
        let needed_group = if let KeyCommand::Rmw { rmw, .. } = command { rmw.non_evictable_group() } else { None };
        if needed_group != key.group.is_non_evictable().then_some(key.group) {
            return Err(FailureKind::BadInput.because("this command is not for a key of that group"));
        }
        match command.record() {
            // This node had no memory to receive the value. It must not be stored as an empty one.
            Some(record) if record.is_missing() => Err(self.env.budget.no_room()),
            Some(record) if record.key() != &*key.bytes => {
                Err(Failure::bug("a write came with the value of another key"))
            }
            _ => Ok(()),
        }
    }

    /// Returns when the key has no fill lease any more or may have moved, or after a while.
    async fn await_fill(&self, key: &Key<'static>) {
        let slot = self.env.slot_of(key);
        let round = self.view.peek().round;
        let deadline = self.env.now() + FILL_LEASE_WAIT;
        loop {
            let changed = self.shards.changed(slot).notified();
            let now = self.env.now();
            let lease = self.store.peek(key, now).filter(|entry| is_fill_lease(&entry.record));
            let Some(lease) = lease.filter(|_| now < deadline) else { return };
            tokio::select! {
                biased;
                () = self.view.until(|view| view.round != round) => return,
                _ = timeout(deadline.min(lease.expires).since(now), changed) => {}
            }
        }
    }

    /// With a `session`, the peer asks for a near copy too.
    pub(crate) async fn answer_read(&self, key: &Key<'static>, read: &Read, session: Option<u64>) -> Response {
        if let Some(granted) = session.and_then(|session| self.grants.try_grant(key, read, session)) {
            self.env.metrics.outcomes.count_answered_hit();
            return granted;
        }
        match self.reader.read(key, read).await {
            Ok(outcome) => Response::Outcome(as_stream_if_large(&self.streams, outcome)),
            Err(Moved) => Response::Moved,
        }
    }

    pub(crate) async fn answer_run(
        &self,
        from: &str,
        key: KeyName,
        mut command: KeyCommand,
        apply_by: Option<u64>,
    ) -> Result<Response, Failure> {
        if let Some(record) = command.record_mut() {
            take_upload(&self.streams, record, from)?;
        }
        Ok(self.run(&self.env.key_named(key)?, &command, apply_by).await.map_or(Response::Moved, Response::Outcome))
    }

    pub(crate) async fn answer_upload(
        &self,
        from: &str,
        key: &Key<'_>,
        stream: Option<u64>,
        bytes: &Record,
        is_last: bool,
    ) -> Response {
        match accept_upload(&self.streams, || self.store.room_for(key), from, stream, bytes, is_last).await {
            Ok(stream) => Response::Uploaded { stream },
            Err(failure) => Response::Outcome(Err(failure)),
        }
    }

    pub(crate) async fn answer_many(
        &self,
        from: &str,
        commands: Vec<(KeyName, KeyCommand)>,
        apply_by: Option<u64>,
    ) -> Response {
        let run = |(name, command): (KeyName, KeyCommand)| async move {
            match self.env.key_named(name) {
                Ok(key) => {
                    let outcome = self.run(&key, &command, apply_by).await.ok()?;
                    Some(if command.as_read().is_some() { as_stream_if_large(&self.streams, outcome) } else { outcome })
                }
                Err(failure) => Some(Err(failure.at_peer(&self.env.name))),
            }
        };
        let _slice = if commands.len() > SHORT_BATCH { Some(self.env.time_slices.take().await) } else { None };
        let mut outcomes = run_some(commands.into_iter().take(MAX_RECORDS).map(run)).await;
        let mut bytes = 0;
        for outcome in &mut outcomes {
            let (stream, is_stored) = match outcome {
                Some(Ok(Reply::Value(found))) => (None, !found.loaded),
                Some(Ok(Reply::Fetched(Fetched { stream, stored, .. }))) => (stream.as_ref().map(|it| it.id), *stored),
                _ => (None, false),
            };
            // The caller must find room for the whole answer at once, so what can be read again is left for the next.
            if bytes >= BATCH_BYTES && is_stored {
                stream.inspect(|id| self.streams.end(*id, None));
                *outcome = None;
            } else {
                stream.inspect(|id| self.streams.assign(*id, from));
                bytes += bytes_of(outcome);
            }
        }
        Response::Outcomes(outcomes)
    }
}

fn bytes_of(outcome: &Option<Outcome>) -> usize {
    match outcome {
        // A stream must be read soon, so nothing is to come after it.
        Some(Ok(Reply::Fetched(Fetched { stream: Some(_), .. }))) => BATCH_BYTES,
        Some(Ok(reply)) => reply.found().map_or(0, |found| found.record.footprint()),
        _ => 0,
    }
}

/// The outcomes of the first few: it starts no more once their values make a batch.
pub(crate) async fn run_some<F: Future<Output = Option<Outcome>>>(
    mut runs: impl Iterator<Item = F>,
) -> Vec<Option<Outcome>> {
    let mut running = FuturesUnordered::new();
    let mut outcomes = Vec::new();
    let mut bytes = 0;
    loop {
        while running.len() < AT_ONCE
            && bytes < BATCH_BYTES
            && let Some(run) = runs.next()
        {
            let place = outcomes.len();
            outcomes.push(None);
            running.push(run.map(move |outcome| (place, outcome)));
        }
        let Some((place, outcome)) = running.next().await else { return outcomes };
        bytes += bytes_of(&outcome);
        outcomes[place] = outcome;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;
    use crate::testing::{Fixture, SECOND, put};

    #[tokio::test(start_paused = true)]
    async fn a_value_that_could_not_be_received_is_not_stored_as_an_empty_one() {
        let node = Fixture::new(&["a"]);
        let key = node.key("default", "a");
        node.store(&key, "old", 1);
        let command = KeyCommand::Put { record: Record::default(), ttl: None, condition: Condition::default() };
        assert!(
            matches!(node.owner().run(&key, &command, None).await, Ok(Err(failure)) if failure == node.base.env.budget.no_room())
        );
        assert_eq!(node.stored(&key).unwrap(), "old");
    }

    #[tokio::test(start_paused = true)]
    async fn a_caller_that_finds_a_fill_lease_taken_waits_until_the_key_is_written() {
        let node = Fixture::new(&["a"]);
        let key = node.key("default", "a");
        let owner = node.owner();
        let take = KeyCommand::FillLease { ttl: 60 * SECOND };
        assert!(matches!(owner.run(&key, &take, None).await, Ok(Ok(Reply::Leased { .. }))));
        let wait = async {
            assert!(matches!(owner.run(&key, &take, None).await, Ok(Ok(Reply::Busy))));
            node.base.env.uptime()
        };
        let fill = async {
            sleep(FILL_LEASE_WAIT / 2).await;
            assert!(owner.run(&key, &put(&key, "value"), None).await.is_ok());
        };
        assert_eq!(tokio::join!(wait, fill).0, FILL_LEASE_WAIT / 2);
    }
}
