//! The watches of one namespace or of all, and the loop that hands each changed `CacheCluster` to its [`Reconciler`].

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use futures_util::{StreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::Store;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::timeout;

use crate::api::{Child, in_pages};
use crate::children::Release;
use crate::clients::{Index, Summary, Surroundings};
use crate::cluster::{ClusterId, Watched};
use crate::leader::Leadership;
use crate::membership::PublisherEnv;
use crate::metrics::Metrics;
use crate::names::{INJECT, MANAGED_BY, MEMBER_OF, OPERATOR};
use crate::pods::PodIndex;
use crate::reconcile::{Reconciler, Watches};
use crate::versions::Versions;
use crate::zones::Zones;

/// How long the tasks of a deleted `CacheCluster` may outlive it, and how long changes to apps' pods are collected for one
/// pass.
const SWEEP: Duration = Duration::from_secs(1);

/// What the controllers of all namespaces share.
pub(crate) struct Replica {
    pub client: Client,
    pub release: Release,
    pub identity: String,
    pub leadership: Leadership,
    pub zones: Zones,
    pub metrics: Arc<Metrics>,
    /// One for each reconcile that may run at once.
    pub reconcile_permits: Semaphore,
    /// See [`PublisherEnv::store_permits`].
    pub store_permits: Arc<Semaphore>,
}

struct Scope {
    replica: Arc<Replica>,
    /// None is every namespace.
    namespace: Option<String>,
    pods: Mutex<PodIndex>,
    versions: Versions,
    surroundings: Arc<Surroundings>,
    /// Takes the name of a `CacheCluster` that needs a pass.
    due: mpsc::Sender<ClusterId>,
    /// Those whose pass came while another replica led.
    deferred: Mutex<HashSet<ClusterId>>,
    /// With the uid, since a `CacheCluster` that is made again is another ring.
    rings: Mutex<HashMap<(ClusterId, Option<String>), SharedReconciler>>,
}

type SharedReconciler = Arc<tokio::sync::Mutex<Reconciler>>;

/// Returns only when it cannot go on.
pub(crate) async fn run(replica: Arc<Replica>, namespace: Option<String>) -> anyhow::Result<()> {
    let (due, triggers) = mpsc::channel(1024);
    let scope = Arc::new(Scope {
        pods: Mutex::default(),
        versions: Versions::default(),
        surroundings: Arc::default(),
        deferred: Mutex::default(),
        rings: Mutex::default(),
        replica,
        namespace,
        due,
    });
    let pods_listed = Notify::new();
    let reconciling = async {
        // Before the first listing, every member would look gone.
        pods_listed.notified().await;
        scope.replica.zones.wait_until_ready().await?;
        tracing::info!(namespace = scope.namespace, image = scope.replica.release.image.name, "watching CacheClusters");
        scope.clone().reconcile_all(triggers).await;
        bail!("the watch of CacheClusters or of their children ended")
    };
    tokio::select! {
        outcome = reconciling => outcome,
        () = scope.watch_pods(&pods_listed) => bail!("the watch of pods ended"),
    }
}

impl Scope {
    async fn watch_pods(&self, listed: &Notify) {
        let events = watcher(self.api::<Pod>(), in_pages().labels(MEMBER_OF)).default_backoff();
        let handled = events.for_each(async |event| match event {
            Ok(event) => {
                if matches!(event, watcher::Event::InitDone) {
                    listed.notify_one();
                }
                self.pods.lock().apply(event);
            }
            Err(error) => tracing::warn!(namespace = self.namespace, %error, "cannot watch pods"),
        });
        handled.await;
    }

    async fn watch_children<K: Child>(&self) {
        let ours = in_pages().labels(&format!("{MANAGED_BY}={OPERATOR}"));
        let mut events = pin!(watcher(self.api::<PartialObjectMeta<K>>(), ours).default_backoff());
        while let Some(event) = events.next().await {
            match event {
                Ok(event) => self.make_due(self.versions.apply(event)).await,
                Err(error) => tracing::warn!(namespace = self.namespace, %error, "cannot watch {}", K::plural(&())),
            }
        }
    }

    /// A rollout of an app changes many pods at once, so the caches that they concern get a pass only now and then.
    async fn watch_into<S: Summary>(&self, index: &Index<S>, config: watcher::Config, clusters: &Store<Watched>) {
        let events = watcher(self.api::<S::Object>(), config).default_backoff();
        let handled = events.for_each(async |event| match event {
            Ok(event) => index.apply(event),
            Err(error) => tracing::warn!(namespace = self.namespace, %error, "cannot watch {}", S::Object::plural(&())),
        });
        let report_changes = async {
            loop {
                tokio::time::sleep(SWEEP).await;
                let changes = index.take_changes();
                if !changes.is_empty() {
                    self.make_due(clusters.state().iter().map(|it| it.id()).filter(|id| changes.concern(id))).await;
                }
            }
        };
        tokio::select! { () = handled => {}, () = report_changes => {} }
    }

    async fn make_due(&self, ids: impl IntoIterator<Item = ClusterId>) {
        for id in ids {
            // This fails only when the operator is stopping.
            let _ = self.due.send(id).await;
        }
    }

    async fn reconcile_all(self: Arc<Self>, mut triggers: mpsc::Receiver<ClusterId>) {
        let controller = Controller::new(self.api::<Watched>(), in_pages())
            .reconcile_on(stream::poll_fn(move |context| triggers.poll_recv(context)).map(|id| id.object_ref()));
        let clusters = controller.store();
        self.replica.metrics.show_clusters(clusters.clone());
        let reconcile = |cluster: Arc<Watched>, scope: Arc<Self>| {
            let clusters = clusters.clone();
            async move { Ok::<_, Infallible>(scope.reconcile(&cluster.id(), &clusters).await) }
        };
        let passes = controller.run(reconcile, |_, _, _| Action::await_change(), self.clone());
        let passes = passes.for_each(async |outcome| {
            if let Err(controller::Error::QueueError(error)) = outcome {
                tracing::warn!(namespace = self.namespace, %error, "cannot watch CacheClusters");
            }
        });
        tokio::select! {
            () = passes => {}
            () = self.sweep(&clusters) => {}
            () = self.catch_up() => {}
            () = self.watch_children::<StatefulSet>() => {}
            () = self.watch_children::<Service>() => {}
            () = self.watch_children::<ConfigMap>() => {}
            () = self.watch_children::<PodDisruptionBudget>() => {}
            () = self.watch_children::<Secret>() => {}
            () = self.watch_children::<NetworkPolicy>() => {}
            () = self.watch_children::<PersistentVolumeClaim>() => {}
            () = self.watch_into(&self.surroundings.pods, in_pages().labels(INJECT), &clusters) => {}
            () = self.watch_into(&self.surroundings.limit_ranges, in_pages(), &clusters) => {}
            () = self.watch_into(&self.surroundings.quotas, in_pages(), &clusters) => {}
        }
    }

    async fn reconcile(&self, id: &ClusterId, clusters: &Store<Watched>) -> Action {
        let _permit = self.replica.reconcile_permits.acquire().await;
        // Only now, since the wait for a permit may have been long.
        let Some(cluster) = clusters.get(&id.object_ref()) else { return Action::await_change() };
        let ring = self.ring(&cluster);
        let mut ring = ring.lock().await;
        if self.replica.leadership.is_ours() {
            // A pass is large, and would otherwise take that room in each one that waits for its turn.
            Box::pin(ring.reconcile(&cluster)).await
        } else {
            self.deferred.lock().insert(id.clone());
            Box::pin(ring.follow(&cluster)).await
        }
    }

    fn ring(&self, cluster: &Watched) -> SharedReconciler {
        let start = || {
            let pods = self.pods.lock().subscribe(&cluster.id());
            let Replica { client, release, identity, .. } = &*self.replica;
            let watches = Watches { pods, versions: self.versions.clone(), surroundings: self.surroundings.clone() };
            Arc::new(Reconciler::new(client, release, identity, cluster, watches, self.publisher_env()).into())
        };
        self.rings.lock().entry((cluster.id(), cluster.uid())).or_insert_with(start).clone()
    }

    fn publisher_env(&self) -> PublisherEnv {
        PublisherEnv {
            leadership: self.replica.leadership.clone(),
            zones: self.replica.zones.clone(),
            metrics: self.replica.metrics.clone(),
            store_permits: self.replica.store_permits.clone(),
            reported: self.due.clone(),
        }
    }

    /// Once this replica leads, runs the passes that it left to the other.
    async fn catch_up(&self) {
        let mut leadership = self.replica.leadership.clone();
        loop {
            let _ = timeout(SWEEP, leadership.changed()).await;
            if leadership.is_ours() {
                let deferred = std::mem::take(&mut *self.deferred.lock());
                self.make_due(deferred).await;
            }
        }
    }

    /// A deletion brings no reconcile. A finalizer would, but then none could finish while the operator is down.
    async fn sweep(&self, clusters: &Store<Watched>) {
        loop {
            tokio::time::sleep(SWEEP).await;
            self.rings.lock().retain(|(id, uid), _| clusters.get(&id.object_ref()).is_some_and(|it| it.uid() == *uid));
            self.deferred.lock().retain(|id| clusters.get(&id.object_ref()).is_some());
            self.pods.lock().sweep();
        }
    }

    fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        let client = self.replica.client.clone();
        match &self.namespace {
            Some(namespace) => Api::namespaced(client, namespace),
            None => Api::all(client),
        }
    }
}
