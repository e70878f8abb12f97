//! The parts of one replica, and what they share.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context as _, bail};
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use k8s_openapi::api::core::v1::Node;
use kube::api::ObjectMeta;
use kube::client::{Body, ClientBuilder};
use kube::core::PartialObjectMeta;
use kube::runtime::reflector::store::Writer;
use kube::runtime::reflector::{self, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tower::util::MapRequestLayer;

use crate::children::Release;
use crate::leader::{Election, Leadership};
use crate::membership::ZONE_LABEL;
use crate::metrics::Metrics;
use crate::{Options, admin, controller, webhook};

pub struct Shared {
    pub client: Client,
    pub release: Release,
    pub identity: String,
    pub leadership: Leadership,
    pub nodes: Store<PartialObjectMeta<Node>>,
    pub metrics: Arc<Metrics>,
    /// One permit for each reconcile that may run at once.
    pub passes: Semaphore,
    /// The same for reads and writes of a stored list, which never wait for a reconcile. A new leader reads every ring's.
    pub list_stores: Semaphore,
}

/// Runs until SIGTERM or SIGINT. Every step is safe to cut short, so there is nothing to finish but to resign.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate()).context("cannot listen for SIGTERM")?;
    let metrics = Arc::new(Metrics::new());
    let client = connect(metrics.clone()).await?;
    let mut election = Election::new(client.clone(), &options);
    let (nodes, node_writer) = reflector::store();
    let shared = Arc::new(Shared {
        client: client.clone(),
        release: options.release(),
        identity: options.identity.clone(),
        leadership: election.leadership(),
        passes: Semaphore::new(options.concurrent_reconciles.into()),
        list_stores: Semaphore::new(options.concurrent_reconciles.into()),
        nodes,
        metrics,
    });
    let listed = options.namespaces.iter().filter(|name| !name.is_empty());
    let mut namespaces: BTreeSet<_> = listed.cloned().map(Some).collect();
    if namespaces.is_empty() {
        namespaces.insert(None);
    }
    // Each on its own, so that a namespace which cannot be read holds up no other.
    let controllers = try_join_all(namespaces.into_iter().map(|namespace| controller::run(shared.clone(), namespace)));
    let outcome = tokio::select! {
        outcome = controllers => outcome.map(drop),
        outcome = webhook::run(shared.clone(), &options.webhook) => outcome,
        outcome = admin::serve(shared.clone()) => outcome,
        never = election.campaign() => match never {},
        () = watch_nodes(client, node_writer) => bail!("the watch of nodes ended"),
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    election.resign().await;
    outcome
}

async fn connect(metrics: Arc<Metrics>) -> anyhow::Result<Client> {
    let advice = "cannot find a Kubernetes to talk to; run in a pod with a service account, or set KUBECONFIG";
    let config = kube::Config::infer().await.context(advice)?;
    let counting = MapRequestLayer::new(move |request: http::Request<Body>| {
        metrics.count_api_request(request.method(), request.uri().path());
        request
    });
    Ok(ClientBuilder::try_from(config).context(advice)?.with_layer(&counting).build())
}

async fn watch_nodes(client: Client, writer: Writer<PartialObjectMeta<Node>>) {
    let keep_only_the_zone = |node: &mut PartialObjectMeta<Node>| {
        node.labels_mut().retain(|label, _| label == ZONE_LABEL);
        let ObjectMeta { name, labels, .. } = std::mem::take(&mut node.metadata);
        node.metadata = ObjectMeta { name, labels, ..ObjectMeta::default() };
    };
    let events = watcher(Api::all(client), controller::in_pages()).default_backoff().modify(keep_only_the_zone);
    let handled = events.reflect(writer).for_each(async |event| {
        if let Err(error) = event {
            tracing::warn!(%error, "cannot watch nodes");
        }
    });
    handled.await;
}
