//! One pass over one `CacheCluster`: make its children match its spec, then say how the ring is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::Patch;
use kube::runtime::controller::Action;
use kube::{Api, Client, Resource, ResourceExt};
use peerfill_crds::document::Document;
use peerfill_crds::{CacheClusterSpec, CacheClusterStatus, Settings};
use serde_json::json;
use tokio::sync::watch;

use crate::api::{call_api, patch_as_operator};
use crate::apply::Applier;
use crate::certificates::RingCertificates;
use crate::children::disk::{self, Claim};
use crate::children::{self, Release, Template};
use crate::clients::{Census, Clients, Surroundings};
use crate::cluster::Watched;
use crate::events::{Diagnoser, EventRecorder};
use crate::membership::{MembershipStore, PeerClient, Publisher, PublisherEnv};
use crate::metrics::Metrics;
use crate::names::SETTINGS_FILE;
use crate::pods::Pods;
use crate::problem::Problem;
use crate::settings_refresh::SettingsRefresher;
use crate::status::{Applied, Findings, status};
use crate::versions::Versions;
use crate::volumes::Volumes;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(30);

/// What the replica's watches tell one `CacheCluster`'s reconciler.
pub(crate) struct Watches {
    pub pods: watch::Receiver<Pods>,
    pub versions: Versions,
    pub surroundings: Arc<Surroundings>,
}

/// What the operator holds for one `CacheCluster` between passes.
pub(crate) struct Reconciler {
    client: Client,
    release: Release,
    metrics: Arc<Metrics>,
    applier: Applier,
    certificates: RingCertificates,
    volumes: Volumes,
    store: MembershipStore,
    publisher: Publisher,
    refresher: SettingsRefresher,
    clients: Clients,
    diagnoser: Diagnoser,
    recorder: EventRecorder,
    applied: Applied,
    retry_after: Duration,
}

impl Reconciler {
    pub(crate) fn new(
        client: &Client,
        release: &Release,
        identity: &str,
        cluster: &Watched,
        Watches { pods, versions, surroundings }: Watches,
        env: PublisherEnv,
    ) -> Self {
        let id = cluster.id();
        let uid = cluster.uid().unwrap_or_default();
        let store = MembershipStore::new(client.clone(), id.clone(), uid.clone());
        let peers = PeerClient::default();
        Self {
            volumes: Volumes::new(client.clone(), id.clone(), versions.clone(), pods.clone()),
            applier: Applier::new(client.clone(), id.clone(), uid, versions),
            certificates: RingCertificates::new(client, &id, peers.clone()),
            refresher: SettingsRefresher::new(client, &id),
            clients: Clients::new(client, &id, surroundings),
            diagnoser: Diagnoser::new(client, &id),
            recorder: EventRecorder::new(client.clone(), identity),
            metrics: env.metrics.clone(),
            publisher: Publisher::start(id, store.clone(), peers, pods, env),
            applied: Applied::default(),
            retry_after: FIRST_RETRY,
            store,
            client: client.clone(),
            release: release.clone(),
        }
    }

    pub(crate) async fn reconcile(&mut self, cluster: &Watched) -> Action {
        if cluster.meta().deletion_timestamp.is_some() {
            self.publisher.update_intent(|intent| intent.stopping = true);
            return Action::await_change();
        }
        let began = Instant::now();
        let outcome = self.pass(cluster).await;
        self.metrics.count_reconcile(outcome.as_ref().map_or_else(Problem::result, |()| "ok"), began.elapsed());
        let wait = self.wait_after(cluster, outcome).unwrap_or(self.certificates.next_due());
        let steps = [self.refresher.next_due(), self.clients.take_next_due(), self.diagnoser.next_due()];
        Action::requeue(steps.into_iter().flatten().fold(wait, Duration::min))
    }

    /// A standby's pass, which writes nothing and keeps the probes able to call.
    pub(crate) async fn follow(&mut self, cluster: &Watched) -> Action {
        let stopping = cluster.meta().deletion_timestamp.is_some() || cluster.is_scaled_to_zero();
        self.publisher.update_intent(|intent| intent.stopping = stopping);
        let outcome = self.certificates.follow(cluster, &mut self.applier).await;
        self.wait_after(cluster, outcome).map_or_else(Action::await_change, Action::requeue)
    }

    /// None if there is nothing to try again.
    fn wait_after(&mut self, cluster: &Watched, outcome: Result<(), Problem>) -> Option<Duration> {
        match outcome {
            // Only an edit mends a spec, and an edit brings its own pass.
            Ok(()) | Err(Problem::InvalidSpec(_)) => {
                self.retry_after = FIRST_RETRY;
                None
            }
            Err(Problem::Overtaken { .. }) => Some(FIRST_RETRY),
            Err(problem) => {
                tracing::warn!(cluster = %cluster.id(), "{problem}");
                let wait = self.retry_after;
                self.retry_after = LAST_RETRY.min(2 * wait);
                Some(wait)
            }
        }
    }

    async fn pass(&mut self, cluster: &Watched) -> Result<(), Problem> {
        let (stateful_set, problem) = match self.apply_children(cluster).await {
            Ok(stateful_set) => (Some(stateful_set), None),
            Err(problem @ Problem::Overtaken { .. }) => return Err(problem),
            // The ring that an earlier spec made may well be running.
            Err(problem) => match self.applier.get(&cluster.id().child_name()).await {
                Err(Problem::NameTaken { .. }) => (None, Some(problem)),
                found => (found?, Some(problem)),
            },
        };
        if let Some(report) = self.publisher.report() {
            let stateful_set = stateful_set.as_ref();
            self.refresher.refresh(&report, self.applied.settings.as_deref()).await;
            let clients = self.follow_clients(cluster).await;
            let claims = self.volumes.claims_status();
            let obstacle = self.diagnoser.obstacle(stateful_set, &report, &claims.unbound).await;
            let applied = &self.applied;
            let report = &report;
            let problem = problem.as_ref();
            let findings = Findings {
                stateful_set,
                applied,
                report,
                problem,
                obstacle,
                short_claim: claims.short.as_deref(),
                clients,
                release: &self.release,
            };
            let status = status(cluster, &findings, Time(Timestamp::now()));
            self.write_status(cluster, status).await?;
            self.recorder.record_members(cluster, self.publisher.take_events()).await;
        }
        problem.map_or(Ok(()), Err)
    }

    async fn follow_clients(&mut self, cluster: &Watched) -> Option<Census> {
        let config_map = self.applier.get::<ConfigMap>(&cluster.id().child_name()).await.ok()?;
        let settings = config_map.and_then(|map| map.data?.remove(SETTINGS_FILE));
        self.clients.follow(cluster, settings, &self.release.client_defaults(cluster.status().as_ref())).await
    }

    async fn write_status(&mut self, cluster: &Watched, status: CacheClusterStatus) -> Result<(), Problem> {
        let before = cluster.status().unwrap_or_default();
        if before != status {
            let api = Api::<Watched>::namespaced(self.client.clone(), &cluster.id().namespace);
            // With the version, so that the status of an older spec, or of an older object, does not land.
            let patch = json!({"metadata": {"resourceVersion": cluster.resource_version()}, "status": status});
            let params = patch_as_operator();
            call_api("write the status", api.patch_status(&cluster.name_any(), &params, &Patch::Merge(patch))).await?;
            self.recorder.record(cluster, &before, &status).await;
        }
        Ok(())
    }

    async fn apply_children(&mut self, cluster: &Watched) -> Result<StatefulSet, Problem> {
        self.certificates.reconcile(cluster, &mut self.applier).await?;
        let mut spec = cluster.spec()?;
        let name = cluster.id().child_name();
        let config_map = self.applier.get::<ConfigMap>(&name).await?;
        let service = self.applier.get::<Service>(&name).await?;
        let disruption_budget = self.applier.get::<PodDisruptionBudget>(&name).await?;
        let stateful_set = self.applier.get::<StatefulSet>(&name).await?;
        let claim = Claim::of(&spec);
        self.volumes.reconcile(cluster, &spec).await?;
        if self.volumes.claims_status().short.is_some() {
            hold_disk_size(&mut spec, config_map.as_ref());
        }
        let fresh = Template::fresh(cluster, &spec, &self.release)?;
        // A ring that cannot create any pod has nothing to restart, and the chart's new defaults may be its remedy.
        let is_refused = cluster.status().is_some_and(|status| status.replicas == 0 && status.reason == "PodStuck");
        let running = stateful_set.as_ref().filter(|_| !self.release.upgrades_unasked && !is_refused);
        let kept = running.and_then(|set| Template::kept(cluster, &spec, set));
        let upgrade = kept.as_ref().filter(|kept| kept.pod != fresh.pod).map(|_| self.release.image.name.clone());
        let wanted = children::build(cluster, &spec, claim.as_ref(), &kept.unwrap_or(fresh), &self.release.source)?;
        let applier = &mut self.applier;
        // New settings must not reach the old pods' ConfigMap unless the template that goes with them is taken too.
        let obsolete = stateful_set
            .as_ref()
            .filter(|set| set.meta().deletion_timestamp.is_some() || !disk::fits(set, claim.as_ref()));
        if obsolete.is_some() {
            applier.dry_run::<StatefulSet>(&children::trial(wanted.stateful_set.clone())).await?;
        } else if stateful_set.is_some() && applier.is_new::<StatefulSet>(&wanted.stateful_set) {
            applier.dry_run::<StatefulSet>(&wanted.stateful_set).await?;
        }

        let config_map = applier.apply(config_map, &wanted.config_map).await?;
        self.applied = Applied { settings: Some(wanted.settings_digest), upgrade };
        self.store.seed(&config_map).await?;
        self.publisher.update_intent(|intent| {
            intent.stopping = spec.replicas == 0;
            intent.config_map_version = config_map.resource_version();
        });
        applier.apply(service, &wanted.service).await?;
        applier.apply(disruption_budget, &wanted.disruption_budget).await?;
        applier.apply_or_remove::<NetworkPolicy>(&name, wanted.network_policy.as_ref()).await?;
        applier.apply_or_remove::<Service>(&cluster.id().api_service(), wanted.api_service.as_ref()).await?;
        let set = match obsolete {
            Some(set) => self.delete_for_replacement(set.clone()).await?,
            None => applier.apply(stateful_set, &wanted.stateful_set).await?,
        };
        if let Some(report) = self.publisher.report() {
            self.volumes.remount(&set, &report).await?;
        }
        self.volumes.claims_status().problem.clone().map_or(Ok(set), Err)
    }

    /// Makes way for a StatefulSet with other claims. The pods run on, and the pass that its end brings makes the next.
    async fn delete_for_replacement(&mut self, mut set: StatefulSet) -> Result<StatefulSet, Problem> {
        if set.metadata.deletion_timestamp.is_none() {
            self.applier.delete_and_orphan(&set).await?;
            set.metadata.deletion_timestamp = Some(Time(Timestamp::now()));
        }
        Ok(set)
    }
}

/// Keeps the members at the disk size that they have, for as long as a larger one would overfill a volume.
fn hold_disk_size(spec: &mut CacheClusterSpec, config_map: Option<&ConfigMap>) {
    let file = config_map.and_then(|map| map.data.as_ref()?.get(SETTINGS_FILE));
    let running = file.and_then(|file| Settings::parse(file.as_bytes()).ok()?.disk);
    if let Some((wanted, running)) = spec.cache.disk.as_mut().zip(running).filter(|(new, old)| old.size() < new.size())
    {
        wanted.size = running.size;
    }
}
