//! The task that reads the log and adds to it.
//!
//! A commit is created under the next number only if that is free, so its writer has read all before it. A node checks
//! its standing after that reading, and a new owner commits before it trusts what it read. So whatever a deposed owner
//! sends either comes before its successor's fence, or finds its number taken.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::catalog::{self, Catalog, Commit, Name, RootName};
use super::state::State;
use super::upload::GATHER;
use super::{Bucket, LOG_LINGERS, unavailable};
use crate::Purpose;
use crate::clock::Moment;
use crate::failure::Failure;
use crate::slots::{Slot, SlotSet};

const LOOK_AGAIN: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);
const READS_AT_ONCE: usize = 8;

#[derive(Default)]
struct Committer {
    /// When nothing had come after the head.
    at_head: Option<Moment>,
    has_company: bool,
}

impl Committer {
    /// A free number may also be one whose commit has been collected, though not this soon.
    fn can_trust_a_free_number(&self, now: Moment) -> bool {
        self.at_head.is_some_and(|then| now < then + LOG_LINGERS / 2)
    }
}

impl Bucket {
    pub(super) async fn keep_committing(self: Arc<Self>) {
        let (mut committer, mut retry) = (Committer::default(), FIRST_RETRY);
        loop {
            let is_due = {
                let state = self.state.lock();
                self.has_news(&state)
                    || !state.standing.claimed.is_empty() && (state.must_catch_up || state.failing_since.is_some())
            };
            if !is_due {
                let _ = timeout(LOOK_AGAIN, self.to_commit.notified()).await;
                continue;
            }
            let outcome = self.commit_next(&mut committer).await;
            if outcome.is_ok() && self.state.lock().failing_since.take().is_some() {
                tracing::debug!("the object store answers again");
            }
            self.changed.notify_waiters();
            match outcome {
                Ok(true) => retry = FIRST_RETRY,
                // So that two writers do not meet again.
                Ok(false) => sleep(Duration::from_millis(self.new_id() % 16)).await,
                Err(_) => {
                    committer.at_head = None;
                    sleep(retry).await;
                    retry = LAST_RETRY.min(retry * 2);
                }
            }
        }
    }

    fn to_fence(state: &State) -> SlotSet {
        state.standing.claimed.without(&state.fenced).without(&state.deposed)
    }

    fn has_news(&self, state: &State) -> bool {
        let now = self.clock.now();
        now < state.standing.quorum_lease_until
            && (state.awaited > state.recorded
                || state.owes_reset
                || state.new_root.is_some()
                || !Self::to_fence(state).is_empty()
                || state.drops_since.is_some_and(|since| now > since + 2 * GATHER) && !state.drops.is_empty()
                || self.wants_to_collect(state)
                || !state.sent_packs.is_empty())
    }

    /// False if another writer took the number.
    async fn commit_next(&self, committer: &mut Committer) -> Result<bool, Failure> {
        let must_catch_up = {
            let state = self.state.lock();
            state.must_catch_up || state.failing_since.is_some()
        };
        if must_catch_up || committer.has_company || !committer.can_trust_a_free_number(self.clock.now()) {
            let asked = self.clock.now();
            committer.has_company = self.catch_up().await?;
            committer.at_head = Some(asked);
            self.state.lock().must_catch_up = false;
        }
        let Some((number, commit, ticket)) = self.draft() else { return Ok(true) };
        let (sent, name) = (self.clock.now(), Name::Commit(number).to_string());
        let is_ours = self.promptly(self.request(self.objects.create(&name, catalog::encode(&commit)))).await?;
        if !is_ours || !committer.can_trust_a_free_number(self.clock.now()) {
            committer.at_head = None;
            return Ok(false);
        }
        committer.at_head = Some(sent);
        let (resets, collects) = (commit.root == RootName { id: 0, through: number - 1 }, commit.collects);
        let puts: Vec<_> = commit.puts.iter().map(|listing| (listing.hash, listing.pack, listing.offset)).collect();
        let packs = commit.packs.clone();
        self.read_through(number, Some(commit)).await?;
        let mut state = self.state.lock();
        state.sent_packs.retain(|id, _| !packs.contains_key(id));
        state.owes_reset &= !resets;
        state.fenced = state.fenced.union(&state.fencing);
        state.recorded = ticket;
        state.drops.retain(|_, owed| *owed > ticket);
        state.purges.retain(|_, owed| *owed > ticket);
        state.drops_since = (!state.drops.is_empty()).then_some(sent);
        for (hash, pack, offset) in puts {
            if state
                .uploads
                .get(&hash)
                .is_some_and(|upload| (upload.listing.pack, upload.listing.offset) == (pack, offset))
            {
                state.finish_upload(hash);
            }
        }
        if collects {
            state.to_collect = Some((state.catalog.clone(), state.root, state.head));
        }
        Ok(true)
    }

    /// With its number, and the last ticket that it covers.
    fn draft(&self) -> Option<(u64, Commit, u64)> {
        let state = &mut *self.state.lock();
        state.new_root.take_if(|(_, base)| *base != state.root);
        state.give_up_lost_slots(self.writer, self.slot_count);
        self.has_news(state).then_some(())?;
        let root = match state.new_root {
            _ if state.owes_reset => RootName { id: 0, through: state.head },
            Some((root, _)) => root,
            None => state.root,
        };
        state.fencing =
            if state.owes_reset { state.standing.claimed.without(&state.deposed) } else { Self::to_fence(state) };
        let mut commit = Commit {
            cluster: state.standing.cluster.clone(),
            writer: self.writer,
            root,
            fence: state.fencing.clone(),
            collects: root == state.root && self.wants_to_collect(state),
            purges: state.purges.keys().copied().collect(),
            drops: state.drops.keys().copied().collect(),
            packs: state.sent_packs.clone(),
            ..Commit::default()
        };
        for upload in state.uploads.values().filter(|upload| upload.is_packed) {
            commit.puts.push(upload.listing.clone());
            state.in_doubt.insert(upload.listing.hash);
        }
        Some((state.head + 1, commit, state.ticket))
    }

    async fn last_commit(&self, after: u64) -> Result<Option<u64>, Failure> {
        let highest = self.objects.list(Name::LOG, &Name::Commit(after).to_string()).try_fold(
            None,
            async |highest, (name, _)| {
                Ok(if let Some(Name::Commit(number)) = Name::parse(&name) {
                    highest.max(Some(number))
                } else {
                    highest
                })
            },
        );
        Ok(self.request(highest).await?.filter(|highest| *highest > after))
    }

    /// Says whether there was anything new.
    async fn catch_up(&self) -> Result<bool, Failure> {
        let head = self.state.lock().head;
        let Some(last) = self.promptly(self.last_commit(head)).await? else { return Ok(false) };
        self.read_through(last, self.document(Name::Commit(last)).await?).await.map(|()| true)
    }

    /// `None` if it is missing or damaged.
    async fn document<T: DeserializeOwned>(&self, name: Name) -> Result<Option<T>, Failure> {
        let Some(bytes) = self.promptly(self.fetch(name, None)).await? else { return Ok(None) };
        catalog::decode(&bytes).map_err(|cause| self.fail(&cause))
    }

    /// Brings the catalog up to this commit.
    async fn read_through(&self, number: u64, last: Option<Commit>) -> Result<(), Failure> {
        let Some(last) = last.filter(|last| last.root.through < number) else { return self.start_again(number).await };
        let (root, head, cluster) = {
            let state = self.state.lock();
            (state.root, state.head, state.standing.cluster.clone())
        };
        if let Some((theirs, ours)) = last.cluster.as_ref().zip(cluster).filter(|(theirs, ours)| *theirs != ours) {
            return Err(self.fail(&format!(
                "it has data of the cluster {theirs:?}, and this node is in {ours:?}; give another prefix"
            )));
        }
        // A new root is read aside, as the catalog must never be seen to go back.
        let (mut aside, mut _memory) = (None, None);
        if last.root != root {
            _memory = self.budget.try_reserve(self.limits.recent * 128, Purpose::Value);
            aside = if last.root.id == 0 {
                Some(Catalog::default())
            } else {
                self.document(Name::Root(last.root.id)).await?
            };
            if aside.is_none() {
                return self.start_again(number).await;
            }
        }
        let (first, root) = (if aside.is_some() { last.root.through } else { head } + 1, last.root);
        let earlier = stream::iter(first..number)
            .map(|number| self.document::<Commit>(Name::Commit(number)))
            .buffered(READS_AT_ONCE);
        let mut commits = std::pin::pin!(earlier.chain(stream::iter([Ok(Some(last))])));
        while let Some(commit) = commits.try_next().await? {
            let Some(commit) = commit else { return self.start_again(number).await };
            match &mut aside {
                Some(catalog) => catalog.apply(commit),
                None => {
                    let mut state = self.state.lock();
                    state.collector_seen = commit.collects.then(|| self.clock.now()).or(state.collector_seen);
                    state.catalog.apply(commit);
                    state.head += 1;
                    self.note_owners(&mut state);
                }
            }
        }
        let mut state = self.state.lock();
        if let Some(catalog) = aside {
            (state.catalog, state.head, state.root) = (catalog, number, root);
            (state.root_seen, state.collector_seen) = (self.clock.now(), None);
            state.catalog.has_dropped |= root.id == 0;
            self.note_owners(&mut state);
            state.touch_all();
        }
        // Their number is taken now, by them or by another.
        state.in_doubt.clear();
        Ok(())
    }

    fn note_owners(&self, state: &mut State) {
        let others = state.catalog.owners.iter().filter(|(writer, _)| **writer != self.writer);
        let lost =
            others.fold(SlotSet::default(), |slots, (_, theirs)| slots.union(theirs)).intersection(&state.fenced);
        state.fenced = state.fenced.intersection(&state.catalog.owners.get(&self.writer).cloned().unwrap_or_default());
        if !lost.is_empty() {
            tracing::warn!(
                "another node has taken this one's slots in the object store; if that lasts, two rings share a prefix"
            );
            state.deposed = state.deposed.union(&lost);
            state.disown(|hash| lost.contains(Slot::of(hash, self.slot_count)));
        }
    }

    /// What a lost commit removed is not known, so nothing before it can stay.
    async fn start_again(&self, number: u64) -> Result<(), Failure> {
        // It may only have been collected while it was being read.
        if self.promptly(self.last_commit(number)).await?.is_some() {
            return Err(unavailable());
        }
        self.metrics.errors.inc();
        tracing::error!("the object store's log is damaged, so its entries are dropped");
        let mut state = self.state.lock();
        (state.catalog, state.head, state.owes_reset) = (Catalog::default(), number, true);
        (state.root, state.fenced, state.fencing) =
            (RootName { id: 0, through: number }, SlotSet::default(), SlotSet::default());
        state.touch_all();
        Ok(())
    }
}
