//! The admission webhooks: one gives a labelled pod its client, and one refuses a `CacheCluster` that could not run, and
//! warns when one that is in use is deleted.
//!
//! `server` takes a review and `review` answers it. For a pod, `inject` makes the patch. For a
//! `CacheCluster`, `validate` looks for what CEL cannot see, and `deletion` counts the pods that use it.

mod certificate;
mod deletion;
mod inject;
mod review;
mod server;
mod validate;

use std::sync::Arc;

use kube::Client;
use tokio::sync::watch;

use crate::children::Release;
use crate::metrics::Metrics;
use review::Reviewer;

/// `name` is that of both configurations and of their Service. Returns only when it cannot go on.
pub(crate) async fn run(
    client: Client,
    release: Release,
    metrics: Arc<Metrics>,
    name: &str,
    port: u16,
) -> anyhow::Result<()> {
    let (renewals, tls) = watch::channel(None);
    let reviewer = Arc::new(Reviewer { client: client.clone(), release, metrics });
    tokio::select! {
        () = certificate::keep_renewed(client, name, renewals) => anyhow::bail!("the watch of {name} ended"),
        outcome = server::serve(reviewer, tls, port) => outcome,
    }
}
