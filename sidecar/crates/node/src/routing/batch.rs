//! Many commands at once: each owner gets its own in one request, and all owners are asked side by side.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, stream};
use peerfill_store::key::Key;
use peerfill_store::{Purpose, Record};
use tokio::sync::oneshot;

use super::forward_write::WriteForwarder;
use super::router::Router;
use crate::base::Base;
use crate::command::{KeyCommand, Outcome, Reply};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::owner::{SHORT_BATCH, run_some};
use crate::peer::{BATCH_BYTES, MAX_RECORDS, Request};
use crate::ring::{Peer, View};
use crate::trace::Trace;

pub(crate) struct Batches {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    router: Arc<Router>,
    forwarder: Arc<WriteForwarder>,
}

struct Job {
    /// In the caller's batch.
    place: usize,
    key: Key<'static>,
    command: KeyCommand,
}

impl Job {
    fn bytes(&self) -> usize {
        self.key.bytes.len() + self.command.record().map_or(0, Record::footprint)
    }
}

impl Batches {
    pub(crate) fn new(base: &Base, router: &Arc<Router>, forwarder: &Arc<WriteForwarder>) -> Self {
        Self { env: base.env.clone(), view: base.view.clone(), router: router.clone(), forwarder: forwarder.clone() }
    }

    /// Yields each command's place and outcome, in no order. Two commands for one key may run in either order.
    pub(crate) fn execute(
        self: &Arc<Self>,
        commands: Vec<(Key<'static>, KeyCommand)>,
    ) -> BoxStream<'static, (usize, Outcome)> {
        let view = self.view.get();
        // `None` has those that go through the router one by one: this node's own, those with a streamed value, and
        // invalidations, which it may queue.
        let mut by_owner = BTreeMap::<_, VecDeque<_>>::new();
        for (place, (key, command)) in commands.into_iter().enumerate() {
            let is_streamed = command.record().is_some_and(|record| record.streamed().is_some());
            let goes_alone = is_streamed || command.is_invalidation();
            let owner = view.ring.owner(self.env.slot_of(&key)).filter(|owner| *owner != self.env.name && !goes_alone);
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
        let batches = self.clone();
        let trace = Trace::current();
        let next_part = move |jobs: VecDeque<Job>| {
            let (done, finished) = oneshot::channel();
            if !jobs.is_empty() {
                let part =
                    batches.clone().next_part(view.clone(), owner.clone(), jobs).map(|part| drop(done.send(part)));
                batches.env.spawn(Trace::during(trace.clone(), part));
            }
            finished.map(Result::ok)
        };
        stream::unfold(jobs, next_part).flatten().boxed()
    }

    /// Returns the part's outcomes, which hold their memory until they have been read, and the jobs that are left.
    async fn next_part(
        self: Arc<Self>,
        view: Arc<View>,
        owner: Option<String>,
        mut jobs: VecDeque<Job>,
    ) -> (BoxStream<'static, (usize, Outcome)>, VecDeque<Job>) {
        let memory = self.env.budget.reserve(Request::bytes_for_many(jobs.len()), Purpose::Value).await;
        let _slice = if jobs.len() > SHORT_BATCH { Some(self.env.time_slices.take().await) } else { None };
        let outcomes = match &memory {
            Ok(_) => self.run_part(&view, owner.and_then(|name| view.peers.get(&name)), &mut jobs).await,
            Err(failure) => jobs.drain(..).map(|job| (job.place, Err(failure.clone()))).collect(),
        };
        (stream::iter(outcomes).inspect(move |_| _ = &memory).boxed(), jobs)
    }

    /// Takes at least one job off the queue.
    async fn run_part(&self, view: &View, owner: Option<&Peer>, jobs: &mut VecDeque<Job>) -> Vec<(usize, Outcome)> {
        let mut done = Vec::new();
        let mut part = Vec::new();
        let mut bytes = 0;
        while done.len() + part.len() < MAX_RECORDS
            && bytes < BATCH_BYTES
            && let Some(job) = jobs.pop_front()
        {
            let read = job.command.as_read().filter(|_| owner.is_some());
            match read.and_then(|read| self.router.hit(&job.key, &read, |_| true)) {
                Some(near_copy) => {
                    bytes += near_copy.record.footprint();
                    done.push((job.place, Ok(Reply::Value(near_copy))));
                }
                None => {
                    bytes += job.bytes();
                    part.push(job);
                }
            }
        }
        let mut outcomes = match owner.filter(|owner| owner.incarnation().is_some() && self.view.is_current(view)) {
            Some(owner) if !part.is_empty() => {
                let commands: Vec<_> = part.iter().map(|job| (&job.key, &job.command)).collect();
                self.forwarder.many(view, owner, &commands, part.iter().map(Job::bytes).sum()).await
            }
            _ => Vec::new(),
        };
        // One at a time, they follow their keys, wait for a slot that is changing owner, and find fallback owners.
        if outcomes.iter().all(Option::is_none) {
            let alone = |place: usize| self.router.execute(&part[place].key, part[place].command.clone()).map(Some);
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
}
