//! What the node says of itself and of the ring.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;
use peerfill_crds::{Mode, NodeStatus, OriginTrouble};
use peerfill_store::Usage;
use peerfill_store::key::{GroupId, Key};
use tokio::runtime::Handle;

use super::Node;
use crate::origin::Upstream;
use crate::peer::{Request, Response};
use crate::ring::{Health, View};

pub struct Totals {
    pub usage: Usage,
    /// Members whose share is not counted.
    pub unreachable: usize,
}

impl Node {
    pub fn status(&self) -> NodeStatus {
        let view = self.view();
        let membership = view.ring.membership();
        let (name, cluster, stopping) = (self.name.clone(), membership.cluster.clone(), self.stopping.load(SeqCst));
        let trouble = |(_, upstream): (_, &Upstream)| {
            Some(OriginTrouble { group: upstream.group.name.clone(), cause: upstream.trouble(self.clock.now())? })
        };
        NodeStatus {
            name,
            cluster,
            epoch: membership.epoch,
            settled: self.is_settled(&view),
            stopping,
            settings: self.settings_digest.lock().clone(),
            origin_trouble: self.groups().declared().filter_map(trouble).collect(),
            problems: self.problems.all(),
        }
    }

    pub fn is_settled(&self, view: &View) -> bool {
        match view.in_ring {
            true => {
                let holds_writes = view.unrevoked.hold_any_write(self.clock.now())
                    && self.groups().has_any(|group| group.mode() != Mode::Partitioned);
                self.has_taken_over_in(view) && view.has_its_copies() && !holds_writes
            }
            false => !self.holds_anything(),
        }
    }

    fn has_taken_over_in(&self, view: &View) -> bool {
        let is_warm = !self.is_reviving(view) && !self.tiers.bucket.as_ref().is_some_and(|it| it.is_catching_up());
        self.has_lease() && view.has_taken_over() && is_warm
    }

    /// A member that has taken over once stays ready through later moves, since it serves through them.
    pub(super) fn note_taking_over(&self, view: &View) {
        if !view.in_ring || !self.has_taken_over.load(SeqCst) {
            self.has_taken_over.store(view.in_ring && self.has_taken_over_in(view), SeqCst);
        }
    }

    /// The error says what the node is waiting for.
    pub fn readiness(&self, must_be_in_ring: bool) -> Result<(), &'static str> {
        let view = self.view();
        if self.stopping.load(SeqCst) {
            Err("this node is stopping; send requests to another")
        } else if view.in_ring {
            self.has_taken_over.load(SeqCst).then_some(()).ok_or("this member is still taking over its slots; wait")
        } else if must_be_in_ring {
            Err("this node is not in the membership yet; wait for a list that names it")
        } else if self.tended.lock().is_none() || view.peers.values().any(|peer| peer.health == Health::Unasked) {
            Err("this client has not heard from its members yet; wait")
        } else {
            Ok(())
        }
    }

    pub fn uptime(&self) -> std::time::Duration {
        self.clock.now().since(Default::default())
    }

    pub fn owner_of(&self, key: &Key<'_>) -> Option<String> {
        self.view.load().ring.owner(self.slot_of(key)).map(str::to_owned)
    }

    /// Each member counts the slots that it owns, so each key is counted once.
    pub async fn totals(self: &Arc<Self>, group: GroupId) -> Totals {
        let (view, name) = (self.view(), self.groups().get(group).name.clone());
        let mut totals = Totals { usage: self.usage(group, &view.owned).await, unreachable: 0 };
        let members = view.peers.values().filter(|peer| peer.in_ring);
        for response in
            join_all(members.map(|peer| self.call(&view, peer, Request::Usage { group: name.clone() }))).await
        {
            match response {
                Ok(Response::Usage(usage)) => totals.usage += usage,
                _ => totals.unreachable += 1,
            }
        }
        totals
    }

    pub fn refresh_gauges(&self) {
        let (view, metrics, ledger) = (self.view(), &self.metrics, self.budget.ledger());
        metrics.epoch.set(view.ring.membership().epoch);
        metrics.tasks.set(Handle::try_current().map_or(0, |runtime| runtime.metrics().num_alive_tasks() as u64));
        metrics.members.set(view.ring.membership().members.len() as u64);
        metrics
            .unreachable_members
            .set(view.peers.values().filter(|peer| peer.in_ring && !peer.is_reachable()).count() as u64);
        metrics.settled.set(self.is_settled(&view).into());
        metrics.problems.set(self.problems.all().len() as u64);
        metrics.has_quorum.set(self.has_lease().into());
        metrics.near_holders.set(self.sessions.count() as u64);
        metrics.owned_slots.set(view.owned.count() as u64);
        metrics.arriving_slots.set(view.arriving().count() as u64);
        metrics.stored_bytes.set(ledger.stored() as u64);
        metrics.capacity_bytes.set(ledger.capacity() as u64);
        metrics.resident_bytes.set(ledger.resident().unwrap_or(0) as u64);
        self.tiers.disk.iter().for_each(|disk| disk.refresh_gauges());
        self.tiers.bucket.iter().for_each(|bucket| bucket.refresh_gauges());
    }
}
