//! Carrying out, for one peer at a time, what the state machine asks: claims, votes, pulls, releases and copies.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::Cursor;
use peerfill_store::slots::{Slot, SlotSet};
use tokio::time::timeout;

use crate::base::Base;
use crate::cluster::Cluster;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::local_store::LocalStore;
use crate::lock_expiry::LockExpiry;
use crate::near_grants::NearGrants;
use crate::peer::{CallError, Page, Pass, Progress, Request, Response};
use crate::replication::{Receiver, Unfinished};
use crate::ring::{HandoffTask, Peer, View, is_quorum};
use crate::rpc::Rpc;

const FIRST_RETRY: Duration = Duration::from_millis(2);
const LAST_RETRY: Duration = Duration::from_millis(100);
/// Slots that are finished together, so that an epoch which arrives mid-move wastes little.
const WINDOW: usize = 512;

pub(crate) struct HandoffTasks {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
    events: Arc<EventBus>,
    grants: Arc<NearGrants>,
    cluster: Arc<Cluster>,
    rpc: Arc<Rpc>,
    lock_expiry: Arc<LockExpiry>,
    receiver: Arc<Receiver>,
}

impl HandoffTasks {
    pub(crate) fn new(
        base: &Base,
        events: &Arc<EventBus>,
        grants: &Arc<NearGrants>,
        cluster: &Arc<Cluster>,
        rpc: &Arc<Rpc>,
        lock_expiry: &Arc<LockExpiry>,
        receiver: &Arc<Receiver>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            events: events.clone(),
            grants: grants.clone(),
            cluster: cluster.clone(),
            rpc: rpc.clone(),
            lock_expiry: lock_expiry.clone(),
            receiver: receiver.clone(),
        }
    }

    /// Runs for as long as the view has this peer under this id.
    pub(crate) async fn run_for(self: Arc<Self>, name: String, id: u64) {
        let mut retry = FIRST_RETRY;
        loop {
            let changed = self.view.changed();
            let (mut view, task) = self.cluster.inspect(|ownership| (self.view.get(), ownership.poll_task(&name)));
            if matches!(task, Some(HandoffTask::Claim)) {
                view = Arc::new(view.with_only(&name));
            }
            let Some(peer) = view.peers.get(&name).filter(|peer| peer.id == id) else { return };
            let outcome = match task {
                None => {
                    changed.await;
                    Ok(())
                }
                Some(HandoffTask::Claim) => self.claim(&view, peer).await,
                Some(HandoffTask::VoteOut) => self.vote_out(&view, peer).await,
                // Without a quorum lease this node may be about to drop everything, so it takes nothing from others.
                Some(_) if !self.view.has_quorum_lease() => Err(Unfinished),
                // What is about to be verified is to be copied too.
                Some(HandoffTask::Copy(_)) if self.store.is_verifying(&view) => Err(Unfinished),
                Some(HandoffTask::Pull(slots)) => self.pull(&view, peer, &slots).await,
                Some(HandoffTask::Release(slots)) => self.release(&view, peer, slots).await,
                Some(HandoffTask::Copy(slots)) => self.copy(&view, peer, &slots).await,
            };
            if outcome.is_ok() {
                retry = FIRST_RETRY;
            } else {
                let round = view.round;
                drop(view);
                let _ = timeout(retry, self.view.until(|now| now.round != round)).await;
                retry = LAST_RETRY.min(retry * 2);
            }
        }
    }

    /// Has the peer stop serving this node's slots, and say which of them it holds.
    async fn claim(&self, view: &View, peer: &Peer) -> Result<(), Unfinished> {
        let answer = self.rpc.call_for_answer(view, &peer.member, Request::Claim).await.map_err(|_| Unfinished)?;
        let Response::Holdings { slots, leavers, latest_version, unrevoked_gone_in } = answer.response else {
            return Err(Unfinished);
        };
        // All of this must be known here before the state machine lets the slots be served.
        self.cluster.note_stores(view, peer.name(), answer.stores);
        if let Some(extras) = answer.claim_extras {
            self.lock_expiry.take_bounds(&extras.locks);
            // Subscribers have yet to hear of this member, and must not miss what it does meanwhile.
            if extras.has_subscribers {
                self.events.keep_log_open();
            }
        }
        self.env.saw_version(latest_version);
        let leavers = leavers.into_iter().map(Into::into).collect();
        self.cluster.update(|ownership, now| {
            ownership.handle_holdings(peer.name(), view.round, &slots, leavers, unrevoked_gone_in, now)
        });
        Ok(())
    }

    /// Asks the others to agree that the silent peer's quorum lease is over, so that the round can end without it.
    async fn vote_out(&self, view: &View, silent: &Peer) -> Result<(), Unfinished> {
        let name = silent.name();
        if !view.quorum_is_in_reach()
            || !self.cluster.inspect(|ownership| ownership.would_vote_out(name, self.env.now()))
        {
            return Err(Unfinished);
        }
        let ask = |voter| async move {
            (voter, self.rpc.call(view, voter, Request::VoteOut { name: name.to_owned() }).await)
        };
        let mut agreeing = 1;
        let mut down = 0;
        for (voter, vote) in join_all(view.peers.values().filter(|voter| voter.name() != name).map(ask)).await {
            match vote {
                Ok(Response::Done) => agreeing += usize::from(voter.in_ring),
                Ok(Response::NotNow | Response::Moved) => return Err(Unfinished),
                Err(CallError::Refused) => down += usize::from(voter.in_ring),
                _ => {}
            }
        }
        let is_carried = is_quorum(agreeing, view.ring.membership().members.len(), down)
            && self.cluster.update(|ownership, now| {
                ownership.handle_vote(name, now).then(|| ownership.write_off(name, view.round, now)).is_some()
            });
        if is_carried {
            tracing::warn!(peer = name, "continuing without a silent peer, because its quorum lease has expired");
        }
        is_carried.then_some(()).ok_or(Unfinished)
    }

    /// First what has been read, from every slot, so that if memory runs out it is the coldest that stays behind.
    async fn pull(&self, view: &View, source: &Peer, slots: &SlotSet) -> Result<(), Unfinished> {
        if let Some(bucket) = self.store.bucket() {
            bucket.await_fence().await;
        }
        let slots: Vec<_> = slots.iter().collect();
        let pull_page = |page| self.receiver.pull_page(view, source, page);
        for window in slots.chunks(WINDOW) {
            each_page(window, Pass::Hot, pull_page).await?;
        }
        let mut have_all_arrived = true;
        for window in slots.chunks(WINDOW) {
            let loading = each_page(window, Pass::Cold, pull_page).await?;
            have_all_arrived &= loading.is_empty();
            let arrived = window.iter().copied().collect::<SlotSet>().without(&loading);
            self.cluster.update(|ownership, now| ownership.handle_pulled(source.name(), view.round, &arrived, now));
            self.grants.offer_slots(&arrived);
            let now = self.view.get();
            let droppable = now.peers.get(source.name()).map(|source| now.may_drop(source).intersection(&arrived));
            if let Some(slots) = droppable.filter(|slots| !slots.is_empty()) {
                self.release(view, source, slots).await?;
            }
        }
        have_all_arrived.then_some(()).ok_or(Unfinished)
    }

    /// Lets a former holder drop these slots.
    async fn release(&self, view: &View, holder: &Peer, slots: SlotSet) -> Result<(), Unfinished> {
        let Ok(Response::Done) = self.rpc.call(view, holder, Request::Release(slots.clone())).await else {
            return Err(Unfinished);
        };
        self.cluster.update(|ownership, now| ownership.handle_released(holder.name(), view.round, &slots, now));
        Ok(())
    }

    /// Has a replica pull these slots from this node.
    async fn copy(&self, view: &View, replica: &Peer, slots: &SlotSet) -> Result<(), Unfinished> {
        let incarnation = replica.incarnation().ok_or(Unfinished)?;
        let copy_page = |page| async move {
            match self.rpc.call(view, replica, Request::Copy(page)).await {
                Ok(Response::Progress(progress)) => Ok(progress),
                _ => Err(Unfinished),
            }
        };
        for window in slots.iter().collect::<Vec<_>>().chunks(WINDOW) {
            each_page(window, Pass::All, copy_page).await?;
            let copied = window.iter().copied().collect();
            self.cluster.update(|ownership, now| {
                ownership.handle_copied(replica.name(), view.round, incarnation, &copied, now)
            });
        }
        Ok(())
    }
}

/// Transfers the pages of `slots` to their end, and returns the slots that had a load running.
async fn each_page<F>(mut slots: &[Slot], pass: Pass, transfer: impl Fn(Page) -> F) -> Result<SlotSet, Unfinished>
where
    F: Future<Output = Result<Progress, Unfinished>>,
{
    let mut after = Cursor::default();
    let mut loading = SlotSet::default();
    while !slots.is_empty() {
        let progress = transfer(Page { slots: slots.to_vec(), after, pass }).await?;
        if progress.finished == 0 && progress.after <= after {
            return Err(Unfinished);
        }
        slots = slots.get(progress.finished..).ok_or(Unfinished)?;
        after = progress.after;
        loading.extend(progress.loading);
    }
    Ok(loading)
}
