//! One pass over one `CacheCluster`: make its children match its spec, then say how the ring is.

use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::runtime::controller::Action;
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::json;
use tokio::sync::watch;

use crate::OPERATOR;
use crate::apply::Applier;
use crate::certificates::RingCertificates;
use crate::children::{self, Image};
use crate::cluster::Watched;
use crate::membership::{ListStore, PeerClient, Publisher, Surroundings};
use crate::pods::Pods;
use crate::problem::{Problem, ask};
use crate::status::status;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(30);

/// What the operator holds for one `CacheCluster` between passes.
pub struct Ring {
    api: Api<Watched>,
    applier: Applier,
    certificates: RingCertificates,
    operator_namespace: String,
    store: ListStore,
    publisher: Publisher,
    retry_after: Duration,
}

impl Ring {
    pub fn new(client: &Client, cluster: &Watched, pods: watch::Receiver<Pods>, surroundings: Surroundings) -> Self {
        let (id, uid) = (cluster.id(), cluster.uid().unwrap_or_default());
        let store = ListStore::new(client.clone(), id.clone(), uid.clone());
        let peers = PeerClient::default();
        Self {
            api: Api::namespaced(client.clone(), &id.namespace),
            applier: Applier::new(client.clone(), id.clone(), uid),
            certificates: RingCertificates::new(client, &id, peers.clone()),
            operator_namespace: client.default_namespace().to_owned(),
            publisher: Publisher::start(id, store.clone(), peers, pods, surroundings),
            store,
            retry_after: FIRST_RETRY,
        }
    }

    pub async fn reconcile(&mut self, cluster: &Watched, image: &Image) -> Action {
        if cluster.meta().deletion_timestamp.is_some() {
            self.publisher.intend(|intent| intent.stopping = true);
            return Action::await_change();
        }
        match self.pass(cluster, image).await {
            // Only an edit mends a spec, and an edit brings its own pass.
            Ok(()) | Err(Problem::InvalidSpec(_)) => {
                self.retry_after = FIRST_RETRY;
                Action::requeue(self.certificates.rest())
            }
            Err(Problem::Overtaken { .. }) => Action::requeue(FIRST_RETRY),
            Err(problem) => {
                tracing::warn!(cluster = %cluster.id(), "{problem}");
                let wait = self.retry_after;
                self.retry_after = LAST_RETRY.min(2 * wait);
                Action::requeue(wait)
            }
        }
    }

    async fn pass(&mut self, cluster: &Watched, image: &Image) -> Result<(), Problem> {
        let (stateful_set, problem) = match self.apply_children(cluster, image).await {
            Ok(stateful_set) => (Some(stateful_set), None),
            Err(problem @ Problem::Overtaken { .. }) => return Err(problem),
            // The ring that an earlier spec made may well be running.
            Err(problem) => match self.applier.get(&cluster.id().child_name()).await {
                Err(Problem::NameTaken { .. }) => (None, Some(problem)),
                found => (found?, Some(problem)),
            },
        };
        if let Some(report) = self.publisher.report() {
            let status = status(cluster, stateful_set.as_ref(), &report, problem.as_ref(), Time(Timestamp::now()));
            if cluster.status().as_ref() != Some(&status) {
                // With the version, so that the status of an older spec, or of an older object, does not land.
                let patch = json!({"metadata": {"resourceVersion": cluster.resource_version()}, "status": status});
                let params = PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() };
                ask("write the status", self.api.patch_status(&cluster.name_any(), &params, &Patch::Merge(patch)))
                    .await?;
            }
        }
        problem.map_or(Ok(()), Err)
    }

    async fn apply_children(&mut self, cluster: &Watched, image: &Image) -> Result<StatefulSet, Problem> {
        self.certificates.tend(cluster, &mut self.applier).await?;
        let spec = cluster.spec()?;
        let wanted = children::build(cluster, &spec, image, &self.operator_namespace)?;
        let (applier, name) = (&mut self.applier, cluster.id().child_name());
        let config_map = applier.get::<ConfigMap>(&name).await?;
        let service = applier.get::<Service>(&name).await?;
        let disruption_budget = applier.get::<PodDisruptionBudget>(&name).await?;
        let stateful_set = applier.get::<StatefulSet>(&name).await?;
        // New settings must not reach the old pods' ConfigMap unless the template that goes with them is taken too.
        applier.rehearse::<StatefulSet>(&wanted.stateful_set).await?;

        let config_map = applier.apply(config_map, &wanted.config_map).await?;
        self.store.seed(&config_map).await?;
        self.publisher.intend(|intent| {
            intent.stopping = spec.replicas == 0;
            intent.config_map_version = config_map.resource_version();
        });
        applier.apply(service, &wanted.service).await?;
        applier.apply(disruption_budget, &wanted.disruption_budget).await?;
        applier.apply_or_remove::<NetworkPolicy>(&name, wanted.network_policy.as_ref()).await?;
        applier.apply_or_remove::<Service>(&cluster.id().api_service(), wanted.api_service.as_ref()).await?;
        applier.apply(stateful_set, &wanted.stateful_set).await
    }
}
