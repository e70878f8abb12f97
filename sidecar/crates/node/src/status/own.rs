//! What a node says of itself: to probes, to the operator, to its peers and in `/metrics`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use peerfill_crds::{NodeStatus, OriginTrouble};
use peerfill_store::Usage;
use peerfill_store::key::GroupId;
use tokio::runtime::Handle;

use super::member_log::MemberLog;
use super::problems::Problems;
use crate::base::Base;
use crate::cluster::Cluster;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::invalidation_queue::InvalidationQueue;
use crate::local_store::LocalStore;
use crate::near_grants::NearGrants;
use crate::origin::Upstream;
use crate::overview::{Fill, Report};
use crate::ring::{Health, View};

pub(crate) struct Status {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
    grants: Arc<NearGrants>,
    cluster: Arc<Cluster>,
    invalidations: Arc<InvalidationQueue>,
    member_log: MemberLog,
    problems: Problems,
    /// Of the settings file that was last taken.
    settings_digest: Mutex<Option<String>>,
    has_started: AtomicBool,
}

/// What a node must be, to count as ready.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Readiness {
    Member,
    MemberOrClient,
}

impl Status {
    pub(crate) fn new(
        base: &Base,
        grants: &Arc<NearGrants>,
        cluster: &Arc<Cluster>,
        invalidations: &Arc<InvalidationQueue>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            grants: grants.clone(),
            cluster: cluster.clone(),
            invalidations: invalidations.clone(),
            member_log: MemberLog::new(&base.env),
            problems: Problems::new(base.store.bucket().cloned()),
            settings_digest: Mutex::default(),
            has_started: AtomicBool::new(false),
        }
    }

    pub(crate) fn problems(&self) -> &Problems {
        &self.problems
    }

    pub(crate) fn note_settings_file(&self, digest: String) {
        *self.settings_digest.lock() = Some(digest);
    }

    pub(crate) fn note_started(&self) {
        self.has_started.store(true, SeqCst);
    }

    pub(crate) fn is_settled(&self, view: &View) -> bool {
        self.cluster.is_settled(view) && self.invalidations.pending() == 0
    }

    /// Logs and counts the members that were lost, or have returned, since the last view.
    pub(crate) fn observe_members(&self, view: &View) {
        self.member_log.observe(view);
    }

    /// For the operator.
    pub(crate) fn node_status(&self) -> NodeStatus {
        let view = self.view.get();
        let membership = view.ring.membership();
        let stopping = self.env.is_stopping();
        let trouble = |(_, upstream): (_, &Upstream)| {
            Some(OriginTrouble { group: upstream.group.name.clone(), cause: upstream.trouble(self.env.now())? })
        };
        NodeStatus {
            revision: Some(crate::peer::REVISION),
            name: self.env.name.clone(),
            cluster: membership.cluster.clone(),
            epoch: membership.epoch,
            settled: self.is_settled(&view),
            stopping,
            pending_invalidations: self.invalidations.pending(),
            settings: self.settings_digest.lock().clone(),
            origin_trouble: self.env.groups().declared().filter_map(trouble).collect(),
            problems: self.problems.all(),
        }
    }

    /// The error says what the node is waiting for.
    pub(crate) fn readiness(&self, wanted: Readiness) -> Result<(), &'static str> {
        let view = self.view.get();
        if self.env.is_stopping() {
            Err("this node is stopping; send requests to another node")
        } else if view.in_ring {
            self.cluster
                .has_taken_over()
                .then_some(())
                .ok_or("this member is still taking over its slots; wait for it to finish")
        } else if wanted == Readiness::Member {
            Err("this node is not in the membership yet; wait for a membership that includes it")
        } else if !self.has_started.load(SeqCst) || view.peers.values().any(|peer| peer.health() == Health::Unasked) {
            Err("this client has not reached the members yet; wait for it to connect")
        } else {
            Ok(())
        }
    }

    /// What the group has in the slots that this node owns.
    pub(crate) async fn usage(&self, view: &View, group: GroupId) -> Usage {
        self.store.usage(group, &view.owned).await
    }

    /// This node's row of the status page.
    pub(crate) fn report(&self) -> Report {
        self.refresh_gauges();
        let Env { metrics, settings, .. } = &*self.env;
        let disk = self.store.recovery().and(settings.disk.as_ref());
        let uses_bucket = self.store.bucket().is_some() && self.view.peek().in_ring;
        let [hits, shared, misses] = metrics.outcomes.answered_reads();
        Report {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: self.env.uptime().as_secs(),
            settled: metrics.ring.settled.get() == 1,
            has_quorum: metrics.ring.has_quorum.get() == 1,
            hits,
            shared,
            misses,
            origin_loads: metrics.outcomes.total_loads(),
            memory: Fill { used: metrics.store.resident_bytes.get(), limit: settings.memory().0 },
            disk: disk.map(|disk| Fill { used: metrics.store.disk.bytes.get(), limit: disk.size().0 }),
            bucket_pending: uses_bucket.then(|| metrics.store.bucket.pending.get()),
            arriving_slots: metrics.ring.arriving_slots.get(),
            received_bytes: metrics.ring.received_bytes.get(),
            pending_invalidations: metrics.failover.pending_invalidations.get(),
            member_events: self.member_log.recent(),
            problems: self.problems.all(),
            groups: Some(self.env.groups().declared().map(|(_, upstream)| upstream.group.name.clone()).collect()),
        }
    }

    /// Gauges are set when they are asked for, so that no request pays for them.
    pub(crate) fn refresh_gauges(&self) {
        let view = self.view.get();
        let metrics = &self.env.metrics;
        let ledger = self.env.budget.ledger();
        metrics.ring.epoch.set(view.ring.membership().epoch);
        metrics
            .process
            .tasks
            .set(Handle::try_current().map_or(0, |runtime| runtime.metrics().num_alive_tasks() as u64));
        metrics.ring.members.set(view.ring.membership().members.len() as u64);
        metrics.ring.unreachable_members.set(view.other_members().filter(|peer| !peer.is_reachable()).count() as u64);
        metrics.ring.settled.set(self.is_settled(&view).into());
        metrics.process.problems.set(self.problems.all().len() as u64);
        metrics.ring.has_quorum.set(self.view.has_quorum_lease().into());
        metrics.failover.pending_invalidations.set(self.invalidations.pending() as u64);
        metrics.near.holders.set(self.grants.holder_count() as u64);
        metrics.ring.owned_slots.set(view.owned.count() as u64);
        metrics.ring.arriving_slots.set(view.arriving().count() as u64);
        metrics.store.stored_bytes.set(ledger.stored() as u64);
        metrics.store.capacity_bytes.set(ledger.capacity() as u64);
        metrics.store.resident_bytes.set(ledger.resident().unwrap_or(0) as u64);
        self.store.refresh_gauges();
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::{Fixture, membership};

    fn status(node: &Fixture) -> Status {
        Status::new(&node.base, &node.grants(), &node.cluster(), &node.invalidations())
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_is_ready_from_when_it_has_taken_over_until_it_stops() {
        let node = Fixture::new(&["a"]);
        let status = status(&node);
        assert!(status.readiness(Readiness::Member).is_err());
        node.cluster().update(|_, _| {});
        assert_eq!(status.readiness(Readiness::Member), Ok(()));
        node.cluster().offer(membership(2, &["a", "b"])).unwrap();
        assert!(!status.node_status().settled);
        assert_eq!(status.readiness(Readiness::Member), Ok(()));
        node.base.env.begin_stopping();
        assert!(status.readiness(Readiness::Member).is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_is_ready_once_it_has_started_and_asked_its_members() {
        let node = Fixture::new(&["b"]);
        let status = status(&node);
        assert!(status.readiness(Readiness::MemberOrClient).is_err());
        status.note_started();
        assert_eq!(status.readiness(Readiness::MemberOrClient), Ok(()));
        assert!(status.readiness(Readiness::Member).is_err());
        node.set_health("b", Health::Unasked);
        assert!(status.readiness(Readiness::MemberOrClient).is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_that_has_left_the_ring_is_settled_only_when_it_holds_nothing() {
        let node = Fixture::new(&["b"]);
        assert!(status(&node).node_status().settled);
        node.store(&node.key("default", "b"), "value", 1);
        assert!(!status(&node).node_status().settled);
    }
}
