//! Gathering the [`Overview`] from every member.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::clock::Moment;
use peerfill_store::slots::Slot;
use tokio::time::timeout;

use super::Node;
use crate::overview::{Fill, Overview, Report, Row};
use crate::peer::{Request, Response};
use crate::ring::{Health, View};

/// The admin port is open to all, so its callers share one round of questions for this long.
const SHARED_FOR: Duration = Duration::from_secs(1);

pub type LastOverview = tokio::sync::Mutex<Option<(Moment, Arc<Overview>)>>;

impl Node {
    pub async fn shared_overview(self: &Arc<Self>) -> Arc<Overview> {
        let mut last = self.last_overview.lock().await;
        if let Some((_, overview)) = last.as_ref().filter(|(made, _)| self.clock.now() < *made + SHARED_FOR) {
            return overview.clone();
        }
        let overview = Arc::new(self.overview().await);
        last.insert((self.clock.now(), overview)).1.clone()
    }

    pub async fn overview(self: &Arc<Self>) -> Overview {
        let (view, mut slots) = (self.view(), BTreeMap::<String, usize>::new());
        for owner in Slot::all(self.geometry.slots).filter_map(|slot| view.ring.owner(slot)) {
            *slots.entry(owner.to_owned()).or_default() += 1;
        }
        let membership = view.ring.membership();
        let members = membership.members.iter().map(|member| (&*member.name, "member"));
        let leavers = view.peers.values().filter(|peer| !peer.in_ring).map(|peer| (peer.name(), "leaving"));
        let me = (!view.in_ring).then(|| (&*self.name, if self.holds_anything() { "leaving" } else { "client" }));
        let names: Vec<_> = members.chain(leavers).chain(me).collect();
        let reports = join_all(names.iter().map(|(name, _)| self.report_of(&view, name)).collect::<Vec<_>>()).await;
        let row = |((name, role), report): ((&str, &str), _)| Row {
            name: name.to_owned(),
            role: role.to_owned(),
            status: view.health(name).unwrap_or(Health::Up).as_word().to_owned(),
            zone: membership.member(name).and_then(|member| member.zone.clone()),
            share: slots.get(name).map_or(0.0, |slots| *slots as f64 / self.geometry.slots as f64),
            report,
        };
        let nodes = names.into_iter().zip(reports).map(row).collect();
        Overview { own_name: self.name.clone(), cluster: membership.cluster.clone(), epoch: membership.epoch, nodes }
    }

    async fn report_of(self: &Arc<Self>, view: &View, name: &str) -> Option<Report> {
        let Some(peer) = view.peers.get(name) else { return Some(self.report()) };
        match timeout(self.settings.peer_timeout(), self.call(view, peer, Request::Report)).await {
            Ok(Ok(Response::Report(json))) => serde_json::from_str(&json).ok(),
            _ => None,
        }
    }

    pub(super) fn report(&self) -> Report {
        self.refresh_gauges();
        let (metrics, disk) = (&self.metrics, self.tiers.disk.as_ref().and(self.settings.disk.as_ref()));
        let [hits, shared, misses] = metrics.answered_reads.each_ref().map(|counter| counter.get());
        Report {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: self.uptime().as_secs(),
            settled: metrics.settled.get() == 1,
            has_quorum: metrics.has_quorum.get() == 1,
            hits,
            shared,
            misses,
            origin_loads: metrics.total_loads(),
            memory: Fill { used: metrics.resident_bytes.get(), limit: self.settings.memory().0 },
            disk: disk.map(|disk| Fill { used: metrics.disk.bytes.get(), limit: disk.size().0 }),
            bucket_pending: self
                .tiers
                .bucket
                .as_ref()
                .filter(|_| self.view().in_ring)
                .map(|_| metrics.bucket.pending.get()),
            arriving_slots: metrics.arriving_slots.get(),
            received_bytes: metrics.received_bytes.get(),
            problems: self.problems.all(),
            groups: Some(self.groups().declared().map(|(_, upstream)| upstream.group.name.clone()).collect()),
        }
    }
}
