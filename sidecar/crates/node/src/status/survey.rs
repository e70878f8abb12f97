//! Gathering the [`Overview`] from every member.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::clock::Moment;
use peerfill_store::slots::Slot;
use tokio::time::timeout;

use super::own::Status;
use crate::base::Base;
use crate::cluster::Cluster;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::overview::{Overview, Report, Row};
use crate::peer::{Request, Response};
use crate::ring::{Health, View};
use crate::rpc::Rpc;

/// The admin port is open to all, so its callers share one round of questions for this long.
const SHARED_FOR: Duration = Duration::from_secs(1);

pub(crate) struct Survey {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    cluster: Arc<Cluster>,
    rpc: Arc<Rpc>,
    status: Arc<Status>,
    last: tokio::sync::Mutex<Option<(Moment, Arc<Overview>)>>,
}

impl Survey {
    pub(crate) fn new(base: &Base, cluster: &Arc<Cluster>, rpc: &Arc<Rpc>, status: &Arc<Status>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            cluster: cluster.clone(),
            rpc: rpc.clone(),
            status: status.clone(),
            last: Default::default(),
        }
    }

    pub(crate) async fn recent(&self) -> Arc<Overview> {
        let mut last = self.last.lock().await;
        if let Some((_, overview)) = last.as_ref().filter(|(made, _)| self.env.now() < *made + SHARED_FOR) {
            return overview.clone();
        }
        let overview = Arc::new(self.fresh().await);
        *last = Some((self.env.now(), overview.clone()));
        overview
    }

    pub(crate) async fn fresh(&self) -> Overview {
        let view = self.view.get();
        let membership = view.ring.membership();
        let members = membership.members.iter().map(|member| (&*member.name, "member"));
        let leavers = view.peers.values().filter(|peer| !peer.in_ring).map(|peer| (peer.name(), "leaving"));
        let own_role = || if self.cluster.holds_anything() { "leaving" } else { "client" };
        let me = (!view.in_ring).then(|| (&*self.env.name, own_role()));
        let names: Vec<_> = members.chain(leavers).chain(me).collect();
        let reports = join_all(names.iter().map(|(name, _)| self.report_of(&view, name)).collect::<Vec<_>>()).await;
        // One pass for all the members, since a large ring would pay for a pass each.
        let mut slots = BTreeMap::<&str, usize>::new();
        for owner in Slot::all(self.env.geometry.slots).filter_map(|slot| view.ring.owner(slot)) {
            *slots.entry(owner).or_default() += 1;
        }
        let row = |((name, role), report): ((&str, &str), _)| Row {
            name: name.to_owned(),
            role: role.to_owned(),
            status: view.health(name).unwrap_or(Health::Up).as_word().to_owned(),
            zone: membership.member(name).and_then(|member| member.zone.clone()),
            share: slots.get(name).copied().unwrap_or(0) as f64 / self.env.geometry.slots as f64,
            report,
        };
        let nodes = names.into_iter().zip(reports).map(row).collect();
        Overview {
            own_name: self.env.name.clone(),
            cluster: membership.cluster.clone(),
            epoch: membership.epoch,
            nodes,
        }
    }

    async fn report_of(&self, view: &View, name: &str) -> Option<Report> {
        let Some(peer) = view.peers.get(name) else { return Some(self.status.report()) };
        match timeout(self.env.settings.peer_timeout(), self.rpc.call(view, peer, Request::Report)).await {
            Ok(Ok(Response::Report(json))) => serde_json::from_str(&json).ok(),
            _ => None,
        }
    }
}
