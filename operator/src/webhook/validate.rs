//! Whether a `CacheCluster` could run: the nodes' own checks of its settings, and the API server's of its pod template.

use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::api::{Patch, PatchParams};
use kube::core::Status;
use kube::{Api, Client};
use tokio::time::timeout;

use crate::api::is_url_safe;
use crate::children::disk::Claim;
use crate::children::{self, Release, TRIAL, Template};
use crate::cluster::Watched;
use crate::names::OPERATOR;
use crate::problem::Problem;

/// Less than the API server waits for the webhook.
const DRY_RUN_TIMEOUT: Duration = Duration::from_secs(4);

/// An error is the reason to refuse it.
pub(super) async fn check(client: &Client, release: &Release, cluster: &Watched) -> Result<(), String> {
    let cause = |problem| match problem {
        Problem::InvalidSpec(cause) => cause,
        other => other.to_string(),
    };
    let id = cluster.id();
    let spec = cluster.spec().map_err(cause)?;
    let template = Template::fresh(cluster, &spec, release).map_err(cause)?;
    if spec.pod_template.is_none() || !is_url_safe(&id.namespace) {
        return Ok(());
    }
    let set = children::trial(children::stateful_set(cluster, spec.replicas, Claim::of(&spec).as_ref(), &template));
    let api = Api::<StatefulSet>::namespaced(client.clone(), &id.namespace);
    match timeout(DRY_RUN_TIMEOUT, api.patch(TRIAL, &PatchParams::apply(OPERATOR).dry_run(), &Patch::Apply(set))).await
    {
        Ok(Err(kube::Error::Api(status))) if blames_the_object(&status) => Err(format!(
            "spec.podTemplate does not produce a valid pod: {}",
            status.message.replace(TRIAL, &id.child_name())
        )),
        // Anything else, such as a quota, may pass. If it does not, the status will say so.
        _ => Ok(()),
    }
}

/// An unknown field and a value that does not parse get a 500, like the server's own faults.
fn blames_the_object(status: &Status) -> bool {
    [400, 422].contains(&status.code)
        || ["typed patch", "failed to convert new object"].iter().any(|words| status.message.contains(words))
}
