//! A read at the key's owner: the tiers, then a running load, then the slot's former owners, then the origin.

use std::sync::Arc;

use peerfill_store::clock::Moment;
use peerfill_store::key::Key;
use peerfill_store::{LowerReads, PendingRead};

use crate::base::Base;
use crate::caching::Verdict;
use crate::command::{Outcome, Read, Reply};
use crate::current_view::{CurrentView, LONGEST_HOLD, Moved, Need, OwnershipCheck};
use crate::env::Env;
use crate::fallback::Fallback;
use crate::flight::{Flight, Waiter};
use crate::former_owners::{AskingFor, FormerAnswer, FormerOwners};
use crate::loader::{Caller, Loader, Refresher, Waited, or_stale};
use crate::local_store::{Access, LocalStore};
use crate::ring::View;
use crate::shards::Shards;
use crate::streams::{Streams, as_stream_if_streamed};

pub(crate) struct KeyReader {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    streams: Arc<Streams>,
    loader: Arc<Loader>,
    refresher: Arc<Refresher>,
    former_owners: Arc<FormerOwners>,
    fallback: Arc<Fallback>,
}

/// What one read has done so far.
struct Attempt {
    caller: Caller,
    lower: LowerReads,
    /// The round in which it asked the slot's former owners.
    asked_in: Option<u64>,
}

/// What a read does next, as decided under the shard lock.
enum Step {
    Serve(Verdict),
    Absent,
    /// The view has changed.
    CheckAgain,
    ReadLowerTier(PendingRead),
    AskFormerOwners,
    /// For a load that was running, or has just been started.
    Wait(Waiter),
}

impl KeyReader {
    pub(crate) fn new(
        base: &Base,
        streams: &Arc<Streams>,
        loader: &Arc<Loader>,
        refresher: &Arc<Refresher>,
        former_owners: &Arc<FormerOwners>,
        fallback: &Arc<Fallback>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            streams: streams.clone(),
            loader: loader.clone(),
            refresher: refresher.clone(),
            former_owners: former_owners.clone(),
            fallback: fallback.clone(),
        }
    }

    pub(crate) async fn read(&self, key: &Key<'static>, read: &Read) -> Result<Outcome, Moved> {
        let outcome = self.env.shorten_loaded(key, self.find(key, read).await?);
        self.env.metrics.outcomes.count_answered(&outcome);
        Ok(as_stream_if_streamed(&self.streams, outcome))
    }

    /// Nothing waits under the shard lock. So each wait is made here, and the key is then looked up afresh: a write, a
    /// load or a new epoch may have come meanwhile.
    async fn find(&self, key: &Key<'static>, read: &Read) -> Result<Outcome, Moved> {
        let mut attempt = Attempt { caller: Caller::new(read), lower: LowerReads::default(), asked_in: None };
        let mut deadline = self.env.now() + LONGEST_HOLD;
        loop {
            let view = match self.view.check_ownership(self.env.slot_of(key), Need::Read, deadline).await {
                OwnershipCheck::Passed(view) => view,
                OwnershipCheck::Moved => return Err(Moved),
                OwnershipCheck::Blocked(_) => return Box::pin(self.read_while_blocked(key, read)).await,
            };
            self.store.await_verification(&view, key, deadline).await;
            match self.next_step(&view, key, &attempt) {
                Step::Serve(verdict) => {
                    return Ok(Ok(self.refresher.serve(key, read, verdict).unwrap_or(Reply::Absent)));
                }
                Step::Absent => return Ok(Ok(Reply::Absent)),
                Step::CheckAgain => {}
                Step::ReadLowerTier(pending) => {
                    Box::pin(self.store.read_lower_and_fill(key, pending, &mut attempt.lower)).await;
                    deadline = self.env.now() + LONGEST_HOLD;
                }
                Step::AskFormerOwners => match Box::pin(self.ask_former_owners(&view, key, read, deadline)).await {
                    FormerAnswer::Outcome(outcome) => return Ok(outcome),
                    FormerAnswer::Outdated => {}
                    FormerAnswer::Nothing | FormerAnswer::Unknown => attempt.asked_in = Some(view.round),
                },
                Step::Wait(waiter) => match attempt.caller.wait(waiter, &self.streams).await {
                    Waited::Answered(outcome) => return Ok(or_stale(&self.store, key, read, outcome).await),
                    Waited::InVain => deadline = self.env.now() + LONGEST_HOLD,
                },
            }
        }
    }

    /// A new member that a firewall keeps from its peers has none of its keys. The next member still has them, so the
    /// read is turned back to go there.
    async fn read_while_blocked(&self, key: &Key<'static>, read: &Read) -> Result<Outcome, Moved> {
        if self.view.peek().other_members().any(|peer| peer.reach().has_only_refused()) {
            self.fallback.read_copy(key, read).await.ok_or(Moved)
        } else {
            Ok(self.fallback.read(key, read).await)
        }
    }

    /// The lookup, the search for a running load and the start of a new one are all under one lock. A load stores its
    /// value and leaves the table under that lock too. So of many callers that miss together, only the first loads.
    fn next_step(&self, view: &View, key: &Key<'static>, attempt: &Attempt) -> Step {
        let read = &attempt.caller.read;
        let Some(mut shard) = self.shards.lock_under(view, self.env.slot_of(key)) else { return Step::CheckAgain };
        let now = self.env.now();
        if !self.view.has_quorum_lease_at(now) {
            return Step::CheckAgain;
        }
        // A lower tier that fails counts as a miss.
        let entry = match self.store.look_up(&shard, key, Access::Use, &attempt.lower, now) {
            Ok(entry) => entry,
            Err(pending) => return Step::ReadLowerTier(pending),
        };
        let miss = match self.env.judge_entry(key, entry, read, now) {
            Verdict::Miss(miss) => attempt.caller.inform(miss),
            verdict => return Step::Serve(verdict),
        };
        let mut running = shard.flights.of(key).iter().filter(|_| read.load);
        if let Some(waiter) = running.find_map(|flight| flight.join(&self.env, view, key, read, &miss)) {
            return Step::Wait(waiter);
        }
        if attempt.asked_in != Some(view.round) && view.sources(shard.slot()).next().is_some() {
            return Step::AskFormerOwners;
        }
        if !self.loader.loads(key, read) {
            return Step::Absent;
        }
        let flight = Flight::new(&self.env, view, key, read, miss);
        shard.flights.add(key, &flight);
        let waiter = flight.first_waiter();
        self.loader.start(key, &flight);
        waiter.map_or(Step::CheckAgain, Step::Wait)
    }

    /// An outcome is one that answers the read. Past the deadline, nothing is asked again.
    async fn ask_former_owners(&self, view: &View, key: &Key<'static>, read: &Read, deadline: Moment) -> FormerAnswer {
        match self.former_owners.ask(view, key, AskingFor::Read { await_load: read.load }).await {
            FormerAnswer::Outdated if self.env.now() >= deadline => FormerAnswer::Unknown,
            FormerAnswer::Outcome(outcome) => {
                self.former_owners.serve(key, read, outcome).await.map_or(FormerAnswer::Nothing, FormerAnswer::Outcome)
            }
            answer => answer,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use peerfill_store::failure::FailureKind;
    use tokio::time::sleep;

    use super::*;
    use crate::testing::{Fixture, SECOND, text_of, value_response};

    async fn read(node: &Fixture, key: &Key<'static>) -> Outcome {
        let Ok(outcome) = node.reader().read(key, &Read::plain(true)).await else { panic!("the key has moved") };
        outcome
    }

    #[tokio::test(start_paused = true)]
    async fn callers_that_miss_together_share_one_load() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        for outcome in join_all((0..5).map(|_| read(&node, &key))).await {
            assert_eq!(text_of(outcome).unwrap(), "load 1");
        }
        assert_eq!(node.origin.loads(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_miss_asks_the_former_owner_before_the_origin() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("loaded", "a");
        node.add_former_owner("b", &key);
        let response = value_response(&key, "moved", 1);
        node.network.answer(move |_, _| Ok(response.clone()));
        assert_eq!(text_of(read(&node, &key).await).unwrap(), "moved");
        assert_eq!(node.origin.loads(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_stale_value_is_served_while_the_origin_fails_but_only_for_so_long() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        read(&node, &key).await.unwrap();
        node.origin.fail();
        sleep(30 * SECOND).await;
        assert_eq!(text_of(read(&node, &key).await).unwrap(), "load 1");
        assert_eq!(node.origin.loads(), 2);
        sleep(60 * SECOND).await;
        assert_eq!(read(&node, &key).await.unwrap_err().kind, FailureKind::OriginFailed);
    }
}
