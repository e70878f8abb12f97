//! Many commands at once: each owner gets its own in one request, and all owners are asked side by side.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;
use peerfill_store::{Purpose, Record};
use tokio::sync::oneshot;

use super::Node;
use super::forward::received;
use super::give::BATCH_BYTES;
use crate::command::{Fetched, KeyCommand, Outcome, Reply};
use crate::peer::{CallError, KeyName, MAX_RECORDS, Request, Response};
use crate::ring::{Peer, View};
use crate::trace::Trace;

/// Commands of one batch that run at once on a node.
const AT_ONCE: usize = 64;

struct Job {
    place: usize,
    key: Key<'static>,
    command: KeyCommand,
}

impl Job {
    fn bytes(&self) -> usize {
        self.key.bytes.len() + self.command.record().map_or(0, Record::footprint)
    }
}

impl Node {
    /// Gives each command's place and outcome, in no order. Two commands for one key may run in either order.
    pub fn execute_many(
        self: &Arc<Self>,
        commands: Vec<(Key<'static>, KeyCommand)>,
    ) -> BoxStream<'static, (usize, Outcome)> {
        let (view, mut by_owner) = (self.view(), BTreeMap::<_, VecDeque<_>>::new());
        for (place, (key, command)) in commands.into_iter().enumerate() {
            let is_streamed = command.record().is_some_and(|record| record.streamed().is_some());
            let owner = view.ring.owner(self.slot_of(&key)).filter(|owner| *owner != self.name && !is_streamed);
            by_owner.entry(owner).or_default().push_back(Job { place, key, command });
        }
        let outcomes = |(owner, jobs): (Option<&str>, _)| self.outcomes(view.clone(), owner.map(str::to_owned), jobs);
        stream::select_all(by_owner.into_iter().map(outcomes)).boxed()
    }

    /// Each part has a task, so that a caller who reads slowly holds up nothing that is half done.
    fn outcomes(
        self: &Arc<Self>,
        view: Arc<View>,
        owner: Option<String>,
        jobs: VecDeque<Job>,
    ) -> BoxStream<'static, (usize, Outcome)> {
        let (node, trace) = (self.clone(), Trace::current());
        let next_part = move |mut jobs: VecDeque<Job>| {
            let (view, owner, (done, finished)) = (view.clone(), owner.clone(), oneshot::channel());
            if !jobs.is_empty() {
                let run = |node: Arc<Self>| async move {
                    let memory = node.budget.reserve(Request::bytes_for_many(jobs.len()), Purpose::Value).await;
                    let outcomes = match &memory {
                        Ok(_) => node.run_part(&view, owner.and_then(|name| view.peers.get(&name)), &mut jobs).await,
                        Err(failure) => jobs.drain(..).map(|job| (job.place, Err(failure.clone()))).collect(),
                    };
                    let _ = done.send((stream::iter(outcomes).inspect(move |_| _ = &memory), jobs));
                };
                node.spawn(|node| Trace::during(trace.clone(), run(node)));
            }
            finished.map(Result::ok)
        };
        stream::unfold(jobs, next_part).flatten().boxed()
    }

    /// Takes at least one job off the queue.
    async fn run_part(
        self: &Arc<Self>,
        view: &View,
        owner: Option<&Peer>,
        jobs: &mut VecDeque<Job>,
    ) -> Vec<(usize, Outcome)> {
        let (mut done, mut part, mut bytes) = (Vec::new(), Vec::new(), 0);
        while done.len() + part.len() < MAX_RECORDS
            && bytes < BATCH_BYTES
            && let Some(job) = jobs.pop_front()
        {
            match job.command.as_read().filter(|_| owner.is_some()).and_then(|read| self.hit(&job.key, &read)) {
                Some(found) => {
                    bytes += found.record.footprint();
                    done.push((job.place, Ok(Reply::Value(found))));
                }
                None => {
                    bytes += job.bytes();
                    part.push(job);
                }
            }
        }
        let mut outcomes =
            match owner.filter(|owner| owner.incarnation().is_some() && self.view.load().round == view.round) {
                Some(owner) if !part.is_empty() => self.forward_many(view, owner, &part).await,
                _ => Vec::new(),
            };
        // One at a time, they follow their keys, wait for a slot that is changing hands, and find stand-ins.
        if outcomes.iter().all(Option::is_none) {
            let alone = |place: usize| self.execute(&part[place].key, part[place].command.clone()).map(Some);
            outcomes = run_some((0..part.len()).map(alone)).await;
        }
        outcomes.resize_with(part.len(), || None);
        for (job, outcome) in part.into_iter().zip(outcomes).rev() {
            match outcome {
                Some(outcome) => done.push((job.place, outcome)),
                None => jobs.push_front(job),
            }
        }
        done
    }

    async fn forward_many(self: &Arc<Self>, view: &View, owner: &Peer, jobs: &[Job]) -> Vec<Option<Outcome>> {
        let deadline = self.clock.now() + self.time_to_travel(jobs.iter().map(Job::bytes).sum());
        let commands = jobs.iter().map(|job| (self.name_of(&job.key), job.command.clone())).collect();
        let request = Request::Many { commands, apply_by: Some(self.on_the_clock_of(owner, deadline)) };
        self.metrics.forwarded.inc();
        let mut outcomes = match self.call(view, owner, request).await {
            Ok(Response::Outcomes(outcomes)) => outcomes,
            Err(CallError::Lost) if jobs.iter().any(|job| job.command.as_read().is_none()) => {
                let failure = self.await_lost_write(owner, deadline).await;
                jobs.iter().map(|job| job.command.as_read().is_none().then(|| Err(failure.clone()))).collect()
            }
            Ok(Response::Outcome(Err(failure))) => vec![Some(Err(failure)); jobs.len()],
            _ => Vec::new(),
        };
        outcomes.truncate(jobs.len());
        for (job, outcome) in jobs.iter().zip(&mut outcomes) {
            if job.command.as_read().is_some() {
                *outcome = outcome.take().map(|answered| received(owner, answered));
            }
            outcome.iter().for_each(|outcome| self.metrics.count_request(job.key.group, outcome));
        }
        outcomes
    }

    pub(super) async fn answer_many(
        self: &Arc<Self>,
        from: &str,
        commands: Vec<(KeyName, KeyCommand)>,
        apply_by: Option<u64>,
    ) -> Response {
        let run = |(name, command): (KeyName, KeyCommand)| async move {
            match self.key_named(name) {
                Ok(key) => {
                    let outcome = self.run_here(&key, &command, apply_by).await.ok()?;
                    Some(if command.as_read().is_some() { self.streamed_if_large(outcome) } else { outcome })
                }
                Err(failure) => Some(Err(FailureKind::Unavailable.because(format!("at {:?}, {failure}", self.name)))),
            }
        };
        let (mut outcomes, mut bytes) = (run_some(commands.into_iter().take(MAX_RECORDS).map(run)).await, 0);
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
                stream.inspect(|id| self.streams.give_to(*id, from));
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
async fn run_some<F: Future<Output = Option<Outcome>>>(mut runs: impl Iterator<Item = F>) -> Vec<Option<Outcome>> {
    let (mut running, mut outcomes, mut bytes) = (FuturesUnordered::new(), Vec::new(), 0);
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
