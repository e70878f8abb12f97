//! The admission webhook that gives a labelled pod its client.
//!
//! `server` takes a review, `review` finds the pod's `CacheCluster`, and `inject` makes the patch from `options`.

mod certificate;
mod inject;
mod options;
mod review;
mod server;

use kube::Client;
use tokio::sync::watch;

use crate::children::Image;

pub use options::ClientOptions;

/// `name` is that of the MutatingWebhookConfiguration and of its Service. Returns only when it cannot go on.
pub async fn run(client: Client, image: Image, name: String) -> anyhow::Result<()> {
    let (renewals, tls) = watch::channel(None);
    tokio::select! {
        () = certificate::keep_renewed(client.clone(), &name, renewals) => anyhow::bail!("the watch of {name} ended"),
        outcome = server::serve(review::Reviewer { client, image }, tls) => outcome,
    }
}
