//! Reading the commits that this member has not seen into its catalog.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;

use super::catalog::{Catalog, Commit, RootName};
use super::context::Context;
use super::failures::unavailable;
use super::name::Name;
use super::sealed;
use super::state::State;
use crate::budget::Purpose;
use crate::failure::Failure;
use crate::slots::{Slot, SlotSet};

const READS_AT_ONCE: usize = 8;

/// Says whether there was anything new.
pub(super) async fn catch_up(bucket: &Context) -> Result<bool, Failure> {
    let head = bucket.state.lock().log.head;
    let Some(last) = bucket.promptly(last_commit(bucket, head)).await? else { return Ok(false) };
    read_through(bucket, last, document(bucket, Name::Commit(last)).await?).await.map(|()| true)
}

async fn last_commit(bucket: &Context, after: u64) -> Result<Option<u64>, Failure> {
    let highest =
        bucket.objects.list(Name::LOG, &Name::Commit(after).to_string()).try_fold(None, async |highest, (name, _)| {
            Ok(if let Some(Name::Commit(number)) = Name::parse(&name) { highest.max(Some(number)) } else { highest })
        });
    Ok(bucket.request(highest).await?.filter(|highest| *highest > after))
}

/// `None` if it is missing or damaged.
async fn document<T: DeserializeOwned>(bucket: &Context, name: Name) -> Result<Option<T>, Failure> {
    let Some(bytes) = bucket.promptly(bucket.fetch(name, None)).await? else { return Ok(None) };
    sealed::decode(&bytes).map_err(|cause| bucket.fail(&cause))
}

/// Brings the catalog up to this commit.
pub(super) async fn read_through(bucket: &Context, number: u64, last: Option<Commit>) -> Result<(), Failure> {
    let Some(last) = last.filter(|last| last.root.through < number) else { return start_again(bucket, number).await };
    let (root, head, cluster) = {
        let state = bucket.state.lock();
        (state.log.root, state.log.head, state.standing.cluster.clone())
    };
    if let Some((theirs, ours)) = last.cluster.as_ref().zip(cluster).filter(|(theirs, ours)| *theirs != ours) {
        return Err(bucket.fail(&format!(
            "it has data from the cluster {theirs:?}, but this node is in {ours:?}; use another prefix"
        )));
    }
    // A new root is read aside, as the catalog must never be seen to go back.
    let mut aside = None;
    let mut _memory = None;
    if last.root != root {
        _memory = bucket.budget.try_reserve(bucket.limits.recent * 128, Purpose::Value);
        aside = if last.root.id == 0 {
            Some(Catalog::default())
        } else {
            document(bucket, Name::Root(last.root.id)).await?
        };
        if aside.is_none() {
            return start_again(bucket, number).await;
        }
    }
    let first = if aside.is_some() { last.root.through } else { head } + 1;
    let root = last.root;
    let earlier = stream::iter(first..number)
        .map(|number| document::<Commit>(bucket, Name::Commit(number)))
        .buffered(READS_AT_ONCE);
    let mut commits = std::pin::pin!(earlier.chain(stream::iter([Ok(Some(last))])));
    while let Some(commit) = commits.try_next().await? {
        let Some(commit) = commit else { return start_again(bucket, number).await };
        match &mut aside {
            Some(catalog) => catalog.apply(commit),
            None => {
                let mut state = bucket.state.lock();
                state.log.collector_seen = commit.collects.then(|| bucket.clock.now()).or(state.log.collector_seen);
                state.log.catalog.apply(commit);
                state.log.head += 1;
                note_owners(bucket, &mut state);
            }
        }
    }
    let mut state = bucket.state.lock();
    if let Some(catalog) = aside {
        state.log.catalog = catalog;
        state.log.head = number;
        state.log.root = root;
        state.log.root_seen = bucket.clock.now();
        state.log.collector_seen = None;
        state.log.catalog.has_dropped |= root.id == 0;
        note_owners(bucket, &mut state);
        state.touch_all();
    }
    // Their number is taken now, by them or by another.
    state.queue.in_doubt.clear();
    Ok(())
}

fn note_owners(bucket: &Context, state: &mut State) {
    let others = state.log.catalog.owners.iter().filter(|(writer, _)| **writer != bucket.writer);
    let lost =
        others.fold(SlotSet::default(), |slots, (_, theirs)| slots.union(theirs)).intersection(&state.fences.fenced);
    state.fences.fenced =
        state.fences.fenced.intersection(&state.log.catalog.owners.get(&bucket.writer).cloned().unwrap_or_default());
    if !lost.is_empty() {
        tracing::warn!(
            "another node has taken over this node's slots in the object store; if this continues, check whether two \
             rings share a prefix"
        );
        state.fences.deposed = state.fences.deposed.union(&lost);
        state.disown(|hash| lost.contains(Slot::of(hash, bucket.slot_count)));
    }
}

/// What a lost commit removed is not known, so nothing before it can stay.
async fn start_again(bucket: &Context, number: u64) -> Result<(), Failure> {
    // It may only have been collected while it was being read.
    if bucket.promptly(last_commit(bucket, number)).await?.is_some() {
        return Err(unavailable());
    }
    bucket.metrics.errors.inc();
    tracing::error!("the object store's log is corrupt, so its entries are dropped");
    let mut state = bucket.state.lock();
    state.log.catalog = Catalog::default();
    state.log.head = number;
    state.owes_reset = true;
    state.log.root = RootName { id: 0, through: number };
    state.fences.fenced = SlotSet::default();
    state.fences.fencing = SlotSet::default();
    state.touch_all();
    Ok(())
}
