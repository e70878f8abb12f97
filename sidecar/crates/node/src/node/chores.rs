//! Carrying out, for one peer at a time, what the state machine asks: claims, pulls, releases, copies and votes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::Cursor;
use peerfill_store::slots::{Slot, SlotSet};

use super::Node;
use crate::peer::{CallError, Page, Pass, Progress, Request, Response};
use crate::ring::{HandoffTask, Peer, View, is_quorum};

const FIRST_RETRY: Duration = Duration::from_millis(2);
const LAST_RETRY: Duration = Duration::from_millis(100);
/// Slots that are finished together, so that an epoch which arrives mid-move wastes little.
const WINDOW: usize = 512;

/// The chore is not done. The state machine will ask for it again, if it is still wanted.
pub(super) struct Unfinished;

impl Node {
    pub(super) async fn keep_doing_chores(self: Arc<Self>, name: String, id: u64) {
        let mut retry = FIRST_RETRY;
        loop {
            let changed = self.changed.notified();
            let (view, task) = {
                let ownership = self.ownership.lock();
                (self.view(), ownership.poll_task(&name))
            };
            let Some(peer) = view.peers.get(&name).filter(|peer| peer.id == id) else { return };
            let outcome = match task {
                None => {
                    changed.await;
                    Ok(())
                }
                Some(HandoffTask::Claim) => self.claim(&view, peer).await,
                Some(HandoffTask::VoteOut) => self.pass_over(&view, peer).await,
                // Without a lease this node may be about to drop everything, so it takes nothing from others.
                Some(_) if !self.has_lease() => Err(Unfinished),
                // What wakes is to be copied too.
                Some(HandoffTask::Copy(_)) if self.is_reviving(&view) => Err(Unfinished),
                Some(HandoffTask::Pull(slots)) => self.pull(&view, peer, &slots).await,
                Some(HandoffTask::Release(slots)) => self.release(&view, peer, slots).await,
                Some(HandoffTask::Copy(slots)) => self.copy(&view, peer, &slots).await,
            };
            if outcome.is_ok() {
                retry = FIRST_RETRY;
            } else {
                let _ = tokio::time::timeout(retry, self.until(|now| now.round != view.round)).await;
                retry = LAST_RETRY.min(retry * 2);
            }
        }
    }

    async fn claim(self: &Arc<Self>, view: &View, peer: &Peer) -> Result<(), Unfinished> {
        let sent = self.clock.now();
        match self.call(view, peer, Request::Claim).await {
            Ok(Response::Holdings { slots, leavers, latest_version, unrevoked_gone_in }) => {
                self.saw_version(latest_version);
                let leavers = leavers.into_iter().map(Into::into).collect();
                self.update(|ownership, now| {
                    ownership.handle_holdings(peer.name(), view.round, &slots, leavers, unrevoked_gone_in, now)
                });
                Ok(())
            }
            Err(CallError::Refused) => {
                self.update(|ownership, now| ownership.handle_refusal(peer.name(), view.round, sent, now));
                Err(Unfinished)
            }
            _ => Err(Unfinished),
        }
    }

    async fn pass_over(self: &Arc<Self>, view: &View, silent: &Peer) -> Result<(), Unfinished> {
        let name = silent.name();
        if !self.ownership.lock().would_vote_out(name, self.clock.now()) {
            return Err(Unfinished);
        }
        let ask =
            |voter| async move { (voter, self.call(view, voter, Request::VoteOut { name: name.to_owned() }).await) };
        let (mut agreeing, mut refusing) = (1, 0);
        for (voter, vote) in join_all(view.peers.values().filter(|voter| voter.name() != name).map(ask)).await {
            match vote {
                Ok(Response::Done) => agreeing += usize::from(voter.in_ring),
                Ok(Response::NotNow | Response::Moved) => return Err(Unfinished),
                Err(CallError::Refused) => refusing += usize::from(voter.in_ring),
                _ => {}
            }
        }
        let is_carried = is_quorum(agreeing, view.ring.membership().members.len(), refusing)
            && self.update(|ownership, now| {
                ownership.handle_vote(name, now).then(|| ownership.write_off(name, view.round, now)).is_some()
            });
        if is_carried {
            tracing::warn!(peer = name, "going on without a silent peer, whose lease is over");
        }
        is_carried.then_some(()).ok_or(Unfinished)
    }

    /// First what has been read, from every slot, so that if memory runs out it is the coldest that stays behind.
    async fn pull(self: &Arc<Self>, view: &View, source: &Peer, slots: &SlotSet) -> Result<(), Unfinished> {
        let slots: Vec<_> = slots.iter().collect();
        let mut all_arrived = true;
        if let Some(bucket) = &self.tiers.bucket {
            bucket.await_fence().await;
        }
        for pass in [Pass::Hot, Pass::Cold] {
            for window in slots.chunks(WINDOW) {
                let loading = walk(window, pass, |page| self.pull_page(view, source, page)).await?;
                if pass == Pass::Cold {
                    let arrived = window.iter().copied().collect::<SlotSet>().without(&loading);
                    self.update(|ownership, now| ownership.handle_pulled(source.name(), view.round, &arrived, now));
                    all_arrived &= loading.is_empty();
                    self.sessions.offer(arrived.iter().collect::<Vec<_>>());
                    let to_release = self
                        .view
                        .load()
                        .peers
                        .get(source.name())
                        .map(|source| source.to_release.intersection(&arrived));
                    if let Some(slots) = to_release.filter(|slots| !slots.is_empty()) {
                        self.release(view, source, slots).await?;
                    }
                }
            }
        }
        all_arrived.then_some(()).ok_or(Unfinished)
    }

    async fn release(self: &Arc<Self>, view: &View, holder: &Peer, slots: SlotSet) -> Result<(), Unfinished> {
        let Ok(Response::Done) = self.call(view, holder, Request::Release(slots.clone())).await else {
            return Err(Unfinished);
        };
        self.update(|ownership, now| ownership.handle_released(holder.name(), view.round, &slots, now));
        Ok(())
    }

    async fn copy(self: &Arc<Self>, view: &View, holder: &Peer, slots: &SlotSet) -> Result<(), Unfinished> {
        let incarnation = holder.incarnation().ok_or(Unfinished)?;
        let copy_page = |page| async move {
            match self.call(view, holder, Request::Copy(page)).await {
                Ok(Response::Progress(progress)) => Ok(progress),
                _ => Err(Unfinished),
            }
        };
        for window in slots.iter().collect::<Vec<_>>().chunks(WINDOW) {
            walk(window, Pass::All, copy_page).await?;
            let copied = window.iter().copied().collect();
            self.update(|ownership, now| ownership.handle_copied(holder.name(), view.round, incarnation, &copied, now));
        }
        Ok(())
    }
}

/// Turns the pages of `slots` to their end, and gives those that had a load running.
async fn walk<F>(mut slots: &[Slot], pass: Pass, turn: impl Fn(Page) -> F) -> Result<SlotSet, Unfinished>
where
    F: Future<Output = Result<Progress, Unfinished>>,
{
    let (mut after, mut loading) = (Cursor::default(), SlotSet::default());
    while !slots.is_empty() {
        let progress = turn(Page { slots: slots.to_vec(), after, pass }).await?;
        if progress.finished == 0 && progress.after <= after {
            return Err(Unfinished);
        }
        slots = slots.get(progress.finished..).ok_or(Unfinished)?;
        after = progress.after;
        loading.extend(progress.loading);
    }
    Ok(loading)
}
