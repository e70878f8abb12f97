//! The watches, and the loop that hands each changed `CacheCluster` to its [`Ring`].

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use futures_util::{StreamExt, stream};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Node, Pod, Secret, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::ObjectMeta;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::store::Writer;
use kube::runtime::reflector::{self, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc};

use crate::OPERATOR;
use crate::children::{Image, MANAGED_BY};
use crate::cluster::{ClusterId, MEMBER_OF, Watched};
use crate::membership::{Surroundings, ZONE_LABEL};
use crate::pods::PodIndex;
use crate::reconcile::Ring;
use crate::webhook;

const CONCURRENT_RECONCILES: u16 = 16;
/// How long the tasks of a deleted `CacheCluster` may outlive it.
const SWEEP: Duration = Duration::from_secs(1);

struct Operator {
    client: Client,
    image: Image,
    surroundings: Surroundings,
    pods: Mutex<PodIndex>,
    /// With the uid, since a `CacheCluster` that is made again is another ring.
    rings: Mutex<HashMap<(ClusterId, Option<String>), SharedRing>>,
}

type SharedRing = Arc<tokio::sync::Mutex<Ring>>;

/// Runs until SIGTERM or SIGINT. There is nothing to finish first: every step is safe to cut short.
pub async fn run(client: Client, image: Image, webhook: String) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate()).context("cannot listen for SIGTERM")?;
    let (nodes, node_writer) = reflector::store();
    let (reported, reports) = mpsc::channel(1024);
    let surroundings = Surroundings { nodes, reported };
    let operator = Arc::new(Operator { client, image, surroundings, pods: Mutex::default(), rings: Mutex::default() });
    let pods_listed = Notify::new();
    let reconciling = async {
        // Before the first listing, every member would look gone.
        pods_listed.notified().await;
        operator.surroundings.nodes.wait_until_ready().await?;
        tracing::info!(image = operator.image.name, "watching CacheClusters");
        operator.clone().reconcile_all(reports).await;
        anyhow::bail!("the watch of CacheClusters ended")
    };
    tokio::select! {
        outcome = reconciling => outcome,
        outcome = webhook::run(operator.client.clone(), operator.image.clone(), webhook) => outcome,
        () = operator.watch_pods(&pods_listed) => anyhow::bail!("the watch of pods ended"),
        () = operator.watch_nodes(node_writer) => anyhow::bail!("the watch of nodes ended"),
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    }
}

impl Operator {
    async fn watch_pods(&self, listed: &Notify) {
        let events = watcher(self.all::<Pod>(), watcher::Config::default().labels(MEMBER_OF)).default_backoff();
        let handled = events.for_each(async |event| match event {
            Ok(event) => {
                if matches!(event, watcher::Event::InitDone) {
                    listed.notify_one();
                }
                self.pods.lock().apply(event);
            }
            Err(error) => tracing::warn!(%error, "cannot watch pods"),
        });
        handled.await;
    }

    async fn watch_nodes(&self, writer: Writer<PartialObjectMeta<Node>>) {
        let keep_only_the_zone = |node: &mut PartialObjectMeta<Node>| {
            node.labels_mut().retain(|label, _| label == ZONE_LABEL);
            let ObjectMeta { name, labels, .. } = std::mem::take(&mut node.metadata);
            node.metadata = ObjectMeta { name, labels, ..ObjectMeta::default() };
        };
        let events = watcher(self.all(), watcher::Config::default()).default_backoff().modify(keep_only_the_zone);
        let handled = events.reflect(writer).for_each(async |event| {
            if let Err(error) = event {
                tracing::warn!(%error, "cannot watch nodes");
            }
        });
        handled.await;
    }

    async fn reconcile_all(self: Arc<Self>, mut reports: mpsc::Receiver<ClusterId>) {
        let ours = || watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
        let controller = Controller::new(self.all::<Watched>(), watcher::Config::default())
            .with_config(controller::Config::default().concurrency(CONCURRENT_RECONCILES))
            .owns(self.all::<PartialObjectMeta<StatefulSet>>(), ours())
            .owns(self.all::<PartialObjectMeta<Service>>(), ours())
            .owns(self.all::<PartialObjectMeta<ConfigMap>>(), ours())
            .owns(self.all::<PartialObjectMeta<PodDisruptionBudget>>(), ours())
            .owns(self.all::<PartialObjectMeta<Secret>>(), ours())
            .owns(self.all::<PartialObjectMeta<NetworkPolicy>>(), ours())
            .reconcile_on(stream::poll_fn(move |context| reports.poll_recv(context)).map(|id| id.object_ref()));
        let clusters = controller.store();
        let reconcile = |cluster: Arc<Watched>, operator: Arc<Self>| async move {
            Ok::<_, Infallible>(operator.ring(&cluster).lock().await.reconcile(&cluster, &operator.image).await)
        };
        let passes = controller.run(reconcile, |_, _, _| Action::await_change(), self.clone());
        let passes = passes.for_each(async |outcome| {
            if let Err(controller::Error::QueueError(error)) = outcome {
                tracing::warn!(%error, "cannot watch CacheClusters or their children");
            }
        });
        tokio::select! {
            () = passes => {}
            () = self.sweep(&clusters) => {}
        }
    }

    fn ring(&self, cluster: &Watched) -> SharedRing {
        let start = || {
            let pods = self.pods.lock().subscribe(&cluster.id());
            Arc::new(Ring::new(&self.client, cluster, pods, self.surroundings.clone()).into())
        };
        self.rings.lock().entry((cluster.id(), cluster.uid())).or_insert_with(start).clone()
    }

    /// A deletion brings no reconcile. A finalizer would, but then none could finish while the operator is down.
    async fn sweep(&self, clusters: &Store<Watched>) {
        loop {
            tokio::time::sleep(SWEEP).await;
            self.rings.lock().retain(|(id, uid), _| clusters.get(&id.object_ref()).is_some_and(|it| it.uid() == *uid));
            self.pods.lock().sweep();
        }
    }

    fn all<K: kube::Resource<DynamicType = ()>>(&self) -> Api<K> {
        Api::all(self.client.clone())
    }
}
