//! The admission webhooks: one gives a labelled pod its client, and one refuses a `CacheCluster` that could not run.
//!
//! `server` takes a review and `review` answers it. For a pod, `inject` makes the patch from `options`. For a
//! `CacheCluster`, `validate` looks for what CEL cannot see.

mod certificate;
mod inject;
mod options;
mod review;
mod server;
mod validate;

use std::sync::Arc;

use tokio::sync::watch;

use crate::process::Shared;

pub use options::ClientOptions;

/// `name` is that of both configurations and of their Service. Returns only when it cannot go on.
pub async fn run(shared: Arc<Shared>, name: &str) -> anyhow::Result<()> {
    let (renewals, tls) = watch::channel(None);
    tokio::select! {
        () = certificate::keep_renewed(shared.client.clone(), name, renewals) => anyhow::bail!("the watch of {name} ended"),
        outcome = server::serve(shared, tls) => outcome,
    }
}
