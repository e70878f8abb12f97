//! Waking a disk's dormant entries, once the members that owned their slots meanwhile have said what they changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::clock::Moment;
use peerfill_store::disk::Disk;
use peerfill_store::key::Key;
use peerfill_store::slots::SlotSet;
use tokio::time::timeout;

use super::Node;
use super::recovery_plan::{Question, RecoveryPlanner};
use crate::peer::{Request, Response};
use crate::ring::{Peer, View};

const AGAIN: Duration = Duration::from_secs(1);
/// How long a list stands before entries that nobody has vouched for are dropped.
const GIVE_UP_AFTER: Duration = Duration::from_secs(300);

impl Node {
    /// Whether the ring has yet to be asked, in this round, about entries that are dormant.
    pub(super) fn is_reviving(&self, view: &View) -> bool {
        self.tiers.disk.as_ref().is_some_and(|disk| self.revived_in.load(SeqCst) != view.round && disk.has_unverified())
    }

    /// So that a key whose entry is about to wake is not taken to be absent.
    pub(super) async fn await_revival(&self, view: &View, key: &Key<'_>, deadline: Moment) {
        if self.is_reviving(view) && self.tiers.disk.as_ref().is_some_and(|disk| disk.is_unverified(key.hash)) {
            let is_over = self.until(|now| now.round != view.round || !self.is_reviving(view));
            let _ = Box::pin(timeout(deadline.since(self.clock.now()), is_over)).await;
        }
    }

    /// With the ownership lock held, so that no reset comes between the view and its mark.
    pub(super) fn mark_disk(&self, view: &View) {
        if let Some(disk) = self.tiers.disk.as_ref().filter(|_| view.round_is_over && self.has_lease()) {
            disk.mark(view.ring.membership().epoch, &view.claimed);
        }
    }

    pub(super) async fn keep_reviving(self: Arc<Self>) {
        let Some(disk) = self.tiers.disk.clone() else { return };
        self.drop_other_groups_from_disk().await;
        loop {
            self.until(|view| view.round_is_over && self.has_lease()).await;
            let view = self.view();
            if view.round_is_over {
                if disk.has_unverified() {
                    self.revive(&disk, &view).await;
                }
                self.revived_in.store(view.round, SeqCst);
                self.update(|ownership, _| self.mark_disk(ownership.view()));
                self.changed.notify_waiters();
            }
            let is_new = self.until(|now| now.round != view.round);
            if disk.has_unverified() { drop(timeout(AGAIN, is_new).await) } else { is_new.await }
        }
    }

    async fn revive(self: &Arc<Self>, disk: &Disk, view: &View) {
        let unverified = disk.unverified_slots();
        if self.clock.now() > view.round_began + GIVE_UP_AFTER {
            disk.start_afresh();
            return disk.drop_unverified(&unverified).await;
        }
        let wanted = unverified.intersection(&view.claimed);
        let Some(own) = disk.ownership_history().filter(|_| !wanted.is_empty()) else { return };
        let ask = async |peer: &Peer| match self.call(view, peer, Request::OwnershipHistory).await {
            Ok(Response::OwnershipHistory(ownership_history)) => {
                Some((peer.name().to_owned(), Some(*ownership_history)))
            }
            Ok(Response::Nothing) => Some((peer.name().to_owned(), None)),
            _ => None,
        };
        let others: BTreeMap<_, _> = join_all(view.peers.values().map(ask)).await.into_iter().flatten().collect();
        let mut plan = RecoveryPlanner { own: &own, others: &others, geometry: self.geometry }
            .plan(&wanted, view.ring.membership().epoch);
        for question in std::mem::take(&mut plan.questions) {
            if self.drop_changed(disk, view, &question).await.is_none() {
                plan.sure = plan.sure.without(&question.slots);
            }
        }
        for slot in plan.sure.iter() {
            let _gate = self.gates.lock(slot);
            if self.view.load().round != view.round {
                return;
            }
            disk.verify_slot(slot);
        }
        self.copy_again(&plan.sure);
        // Until a slot has arrived, its source may still vouch for its entries one by one.
        let view_now = self.view();
        if view_now.round == view.round {
            disk.drop_unverified(&plan.hopeless.without(&view_now.arriving())).await;
        }
    }

    /// `None` if the member could not say it all.
    async fn drop_changed(self: &Arc<Self>, disk: &Disk, view: &View, question: &Question) -> Option<()> {
        let (peer, mut after) = (view.peers.get(&question.member)?, None);
        loop {
            let request = Request::Journal { epoch: question.epoch, slots: question.slots.clone(), after };
            let Response::Journal(changes) = self.call(view, peer, request).await.ok()? else { return None };
            let Some(last) = changes.last().copied() else { return Some(()) };
            (after.replace(last) < Some(last)).then_some(())?;
            disk.drop_changed(&question.slots, &changes).await;
        }
    }

    fn copy_again(self: &Arc<Self>, slots: &SlotSet) {
        if self.settings.copies() > 1 {
            self.update(|ownership, now| {
                let names: Vec<_> = ownership.view().peers.keys().cloned().collect();
                names.iter().for_each(|name| ownership.handle_missed_copy(name, slots, now));
            });
        }
    }
}
