//! Starts the parts of one replica, and runs them until one fails or the process is told to stop.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context as _, bail};
use futures_util::future::try_join_all;
use kube::Client;
use kube::client::{Body, ClientBuilder};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tower::util::MapRequestLayer;

use crate::controller::{self, Replica};
use crate::leader::Election;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::zones::Zones;
use crate::{admin, webhook};

/// Runs until SIGTERM or SIGINT. Every step is safe to cut short, so there is nothing to finish but to resign.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate()).context("cannot listen for SIGTERM")?;
    let metrics = Arc::new(Metrics::new());
    let client = connect(metrics.clone()).await?;
    let mut election =
        Election::new(client.clone(), options.lease.clone(), options.identity.clone(), options.lease_seconds);
    let (zones, watching_nodes) = Zones::watch(client.clone());
    let replica = Arc::new(Replica {
        client: client.clone(),
        release: options.release(client.default_namespace()),
        identity: options.identity.clone(),
        leadership: election.leadership(),
        reconcile_permits: Semaphore::new(options.concurrent_reconciles.into()),
        store_permits: Arc::new(Semaphore::new(options.concurrent_reconciles.into())),
        metrics: metrics.clone(),
        zones,
    });
    let named = options.namespaces.iter().filter(|name| !name.is_empty());
    let mut namespaces: BTreeSet<_> = named.cloned().map(Some).collect();
    if namespaces.is_empty() {
        namespaces.insert(None);
    }
    // Each on its own, so that a namespace which cannot be read holds up no other.
    let controllers = try_join_all(namespaces.into_iter().map(|namespace| controller::run(replica.clone(), namespace)));
    let outcome = tokio::select! {
        outcome = controllers => outcome.map(drop),
        outcome = webhook::run(client, replica.release.clone(), metrics.clone(), &options.webhook, options.webhook_listen) => outcome,
        outcome = admin::serve(metrics, replica.leadership.clone(), options.metrics_listen) => outcome,
        never = election.campaign() => match never {},
        () = watching_nodes => bail!("the watch of nodes ended"),
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    election.resign().await;
    outcome
}

async fn connect(metrics: Arc<Metrics>) -> anyhow::Result<Client> {
    let advice = "cannot find a Kubernetes API server; run in a pod with a service account, or set KUBECONFIG";
    let config = kube::Config::infer().await.context(advice)?;
    let counting = MapRequestLayer::new(move |request: http::Request<Body>| {
        metrics.count_api_request(request.method(), request.uri().path());
        request
    });
    Ok(ClientBuilder::try_from(config).context(advice)?.with_layer(&counting).build())
}
