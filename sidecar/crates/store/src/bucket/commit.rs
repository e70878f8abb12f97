//! The task that adds to the log.
//!
//! A commit is created under the next number only if that is free, so its writer has read all before it. A node checks
//! its standing after that reading, and a new owner commits before it trusts what it read. So whatever a deposed owner
//! sends either comes before its successor's fence, or finds its number taken.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use tokio::time::{sleep, timeout};

use super::catalog::{Commit, RootName};
use super::context::{Context, LOG_LINGERS};
use super::name::Name;
use super::queue::GATHER;
use super::state::State;
use super::{catch_up, collect, probe, sealed};
use crate::clock::Moment;
use crate::failure::Failure;

const LOOK_AGAIN: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// A refused bucket may be mended, but each probe of it writes.
const PROBE_AGAIN: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Committer {
    /// When nothing had come after the head.
    at_head: Option<Moment>,
    has_other_writers: bool,
    has_probed: bool,
}

impl Committer {
    /// A free number may also be one whose commit has been collected, though not this soon.
    fn can_trust_a_free_number(&self, now: Moment) -> bool {
        self.at_head.is_some_and(|then| now < then + LOG_LINGERS / 2)
    }
}

pub(super) async fn keep_committing(bucket: Arc<Context>) {
    let mut committer = Committer::default();
    let mut retry = FIRST_RETRY;
    loop {
        let is_due = {
            let state = bucket.state.lock();
            has_news(&bucket, &state)
                || !state.standing.claimed.is_empty() && (state.must_catch_up || state.failing_since.is_some())
        };
        if !is_due {
            let _ = timeout(LOOK_AGAIN, bucket.signals.to_commit.notified()).await;
            continue;
        }
        let outcome = commit_next(&bucket, &mut committer).await;
        let is_refused = {
            let mut state = bucket.state.lock();
            if outcome.is_ok() && state.failing_since.take().is_some() {
                state.unfit = None;
                tracing::debug!("the object store is available again");
            }
            state.unfit.is_some()
        };
        bucket.signals.changed.notify_waiters();
        match outcome {
            Ok(true) => retry = FIRST_RETRY,
            // So that two writers do not meet again.
            Ok(false) => sleep(Duration::from_millis(bucket.new_id() % 16)).await,
            Err(_) => {
                committer.at_head = None;
                committer.has_probed &= !is_refused;
                sleep(if is_refused { PROBE_AGAIN } else { retry }).await;
                retry = LAST_RETRY.min(retry * 2);
            }
        }
    }
}

fn has_news(bucket: &Context, state: &State) -> bool {
    let now = bucket.clock.now();
    now < state.standing.quorum_lease_until
        && (state.removals.awaited > state.removals.recorded
            || state.owes_reset
            || state.log.new_root.is_some()
            || !state.to_fence().is_empty()
            || state.removals.drops_since.is_some_and(|since| now > since + 2 * GATHER)
                && !state.removals.drops.is_empty()
            || collect::wants_to_collect(bucket, state)
            || !state.queue.sent_packs.is_empty())
}

/// False if another writer took the number.
async fn commit_next(bucket: &Context, committer: &mut Committer) -> Result<bool, Failure> {
    let must_catch_up = {
        let state = bucket.state.lock();
        state.must_catch_up || state.failing_since.is_some()
    };
    if must_catch_up || committer.has_other_writers || !committer.can_trust_a_free_number(bucket.clock.now()) {
        let asked = bucket.clock.now();
        // No slot is read before its fence is committed, so the bucket is not trusted before it has passed the probe.
        let probe = async { if committer.has_probed { Ok(()) } else { probe::probe(bucket).await } };
        let (probed, caught_up) = join(probe, catch_up::catch_up(bucket)).await;
        committer.has_probed = probed.is_ok();
        committer.has_other_writers = probed.and(caught_up)?;
        committer.at_head = Some(asked);
        bucket.state.lock().must_catch_up = false;
    }
    let Some((number, commit, ticket)) = draft(bucket) else { return Ok(true) };
    let sent = bucket.clock.now();
    let is_ours = bucket.promptly(bucket.create(Name::Commit(number), sealed::encode(&commit))).await?;
    if !is_ours || !committer.can_trust_a_free_number(bucket.clock.now()) {
        committer.at_head = None;
        return Ok(false);
    }
    committer.at_head = Some(sent);
    let resets = commit.root == RootName { id: 0, through: number - 1 };
    let collects = commit.collects;
    let puts: Vec<_> = commit.puts.iter().map(|listing| (listing.hash, listing.pack, listing.offset)).collect();
    let packs = commit.packs.clone();
    catch_up::read_through(bucket, number, Some(commit)).await?;
    let mut state = bucket.state.lock();
    state.queue.sent_packs.retain(|id, _| !packs.contains_key(id));
    state.owes_reset &= !resets;
    state.fences.fenced = state.fences.fenced.union(&state.fences.fencing);
    state.removals.recorded = ticket;
    state.removals.drops.retain(|_, owed| *owed > ticket);
    state.removals.purges.retain(|_, owed| *owed > ticket);
    state.removals.drops_since = (!state.removals.drops.is_empty()).then_some(sent);
    for (hash, pack, offset) in puts {
        if state
            .queue
            .uploads
            .get(&hash)
            .is_some_and(|upload| (upload.listing.pack, upload.listing.offset) == (pack, offset))
        {
            state.queue.finish_upload(hash);
        }
    }
    if collects {
        state.log.to_collect = Some((state.log.catalog.clone(), state.log.root, state.log.head));
    }
    Ok(true)
}

/// With its number, and the last ticket that it covers.
fn draft(bucket: &Context) -> Option<(u64, Commit, u64)> {
    let state = &mut *bucket.state.lock();
    state.log.new_root.take_if(|(_, base)| *base != state.log.root);
    state.give_up_lost_slots(bucket.writer, bucket.slot_count);
    has_news(bucket, state).then_some(())?;
    let root = match state.log.new_root {
        _ if state.owes_reset => RootName { id: 0, through: state.log.head },
        Some((root, _)) => root,
        None => state.log.root,
    };
    state.fences.fencing =
        if state.owes_reset { state.standing.claimed.without(&state.fences.deposed) } else { state.to_fence() };
    let mut commit = Commit {
        cluster: state.standing.cluster.clone(),
        writer: bucket.writer,
        root,
        fence: state.fences.fencing.clone(),
        collects: root == state.log.root && collect::wants_to_collect(bucket, state),
        purges: state.removals.purges.keys().copied().collect(),
        drops: state.removals.drops.keys().copied().collect(),
        packs: state.queue.sent_packs.clone(),
        ..Commit::default()
    };
    for upload in state.queue.uploads.values().filter(|upload| upload.is_packed) {
        commit.puts.push(upload.listing.clone());
        state.queue.in_doubt.insert(upload.listing.hash);
    }
    Some((state.log.head + 1, commit, state.ticket))
}
