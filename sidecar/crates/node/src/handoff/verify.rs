//! Verifying a disk's entries, once the members that owned their slots meanwhile have said what they changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::disk::{OwnershipHistory, Recovery};
use peerfill_store::slots::SlotSet;
use tokio::time::timeout;

use super::recovery_plan::{Question, RecoveryPlanner};
use crate::base::Base;
use crate::cluster::Cluster;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::local_store::LocalStore;
use crate::peer::{Request, Response};
use crate::ring::{Peer, View};
use crate::rpc::Rpc;
use crate::shards::Shards;

const AGAIN: Duration = Duration::from_secs(1);
/// How long a membership stands before entries that nobody could verify are dropped.
const GIVE_UP_AFTER: Duration = Duration::from_secs(300);

pub(crate) struct Verifier {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    cluster: Arc<Cluster>,
    rpc: Arc<Rpc>,
}

impl Verifier {
    pub(crate) fn new(base: &Base, cluster: &Arc<Cluster>, rpc: &Arc<Rpc>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            cluster: cluster.clone(),
            rpc: rpc.clone(),
        }
    }

    /// Asks the ring in each round, and again and again while entries are left. It returns only without a disk.
    pub(crate) async fn run(&self) {
        let Some(disk) = self.store.recovery() else { return };
        loop {
            self.view.until(|view| view.round_is_over && self.view.has_quorum_lease()).await;
            let view = self.view.get();
            if view.round_is_over {
                if disk.has_unverified() {
                    self.verify(disk, &view).await;
                }
                self.cluster.finish_verification(&view);
            }
            let next_round = self.view.until_outdated(&view);
            if disk.has_unverified() { drop(timeout(AGAIN, next_round).await) } else { next_round.await }
        }
    }

    async fn verify(&self, disk: &Recovery, view: &View) {
        let unverified = disk.unverified_slots();
        if self.env.now() > view.round_began + GIVE_UP_AFTER {
            disk.start_afresh();
            return disk.drop_unverified(&unverified).await;
        }
        let wanted = unverified.intersection(&view.claimed);
        let Some(own) = disk.ownership_history().filter(|_| !wanted.is_empty()) else { return };
        let others = self.ask_for_histories(view).await;
        let planner = RecoveryPlanner { own: &own, others: &others, geometry: self.env.geometry };
        let mut plan = planner.plan(&wanted, view.ring.membership().epoch);
        for question in std::mem::take(&mut plan.questions) {
            if self.drop_changed(disk, view, &question).await.is_none() {
                plan.sure = plan.sure.without(&question.slots);
            }
        }
        for slot in plan.sure.iter() {
            let Some(shard) = self.shards.lock_under(view, slot) else { return };
            self.store.verify_slot(&shard);
        }
        self.replicate_again(&plan.sure);
        // Until a slot has arrived, its former owner may still verify its entries one by one.
        let view_now = self.view.get();
        if view_now.round == view.round {
            disk.drop_unverified(&plan.hopeless.without(&view_now.arriving())).await;
        }
    }

    /// Of the peers that answer. `None` is one without a disk.
    async fn ask_for_histories(&self, view: &View) -> BTreeMap<String, Option<OwnershipHistory>> {
        let ask = async |peer: &Peer| match self.rpc.call(view, peer, Request::OwnershipHistory).await {
            Ok(Response::OwnershipHistory(history)) => Some((peer.name().to_owned(), Some(*history))),
            Ok(Response::Nothing) => Some((peer.name().to_owned(), None)),
            _ => None,
        };
        join_all(view.peers.values().map(ask)).await.into_iter().flatten().collect()
    }

    /// Drops what a member's journal names. `None` if the member could not send it all.
    async fn drop_changed(&self, disk: &Recovery, view: &View, question: &Question) -> Option<()> {
        let peer = view.peers.get(&question.member)?;
        let mut after = None;
        loop {
            let request = Request::Journal { epoch: question.epoch, slots: question.slots.clone(), after };
            let Response::Journal(changes) = self.rpc.call(view, peer, request).await.ok()? else { return None };
            let Some(last) = changes.last().copied() else { return Some(()) };
            (after.replace(last) < Some(last)).then_some(())?;
            disk.drop_changed(&question.slots, &changes).await;
        }
    }

    fn replicate_again(&self, slots: &SlotSet) {
        if self.env.settings.copies() > 1 {
            self.cluster.update(|ownership, now| {
                let names: Vec<_> = ownership.view().peers.keys().cloned().collect();
                names.iter().for_each(|name| ownership.handle_missed_copy(name, slots, now));
            });
        }
    }
}
