//! All the children of one `CacheCluster`, as its spec asks for them.

use kube::api::ObjectMeta;
use peerfill_crds::document::Document;
use peerfill_crds::{ADMIN_PORT, CacheClusterSpec, PEER_PORT, settings_digest};
use serde_json::{Value, json};

use super::access::{self, OperatorSource};
use super::disk::Claim;
use super::metadata::metadata;
use super::template::Template;
use crate::cluster::Watched;
use crate::mesh::OPAQUE_PORTS;
use crate::names::{MEMBER_OF, OPERATOR, SETTINGS_FILE};
use crate::problem::Problem;

/// No `CacheCluster` can have a child of this name, so a trial under it meets no object that exists.
pub(crate) const TRIAL: &str = "0-peerfill";

pub(crate) struct Children {
    /// Without the membership file, which the publisher owns.
    pub config_map: Value,
    /// Of the settings file in `config_map`.
    pub settings_digest: String,
    pub service: Value,
    pub disruption_budget: Value,
    pub stateful_set: Value,
    pub api_service: Option<Value>,
    pub network_policy: Option<Value>,
}

/// `claim` may be ahead of `spec`, whose disk grows only once the claims have.
pub(crate) fn build(
    cluster: &Watched,
    spec: &CacheClusterSpec,
    claim: Option<&Claim>,
    template: &Template,
    operator: &OperatorSource,
) -> Result<Children, Problem> {
    let id = cluster.id();
    let settings = spec.cache.to_generated_file(OPERATOR);
    let settings = settings.map_err(|error| Problem::InvalidSpec(format!("spec.cache: {error}")))?;
    let selector = json!({MEMBER_OF: id.name});
    let metadata = metadata(cluster, &id.child_name());
    let opaque = [(OPAQUE_PORTS.to_owned(), PEER_PORT.to_string())].into();
    let network_policy = spec.network_policy.then(|| access::network_policy(cluster, &template.pod, operator));
    Ok(Children {
        settings_digest: settings_digest(settings.as_bytes()),
        api_service: spec.service.as_ref().map(|_| access::api_service(cluster)),
        network_policy: network_policy.transpose()?,
        config_map: json!({
            "apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata,
            "data": {SETTINGS_FILE: settings},
        }),
        service: json!({
            "apiVersion": "v1", "kind": "Service", "metadata": ObjectMeta { annotations: Some(opaque), ..metadata.clone() },
            "spec": {
                "clusterIP": "None",
                // A member is ready only once it is in the ring, and it needs its name to get there.
                "publishNotReadyAddresses": true,
                "selector": selector,
                "ports": [
                    // Otherwise a mesh takes it for HTTP, and refuses the change to the peer protocol.
                    {"name": "peer", "port": PEER_PORT, "appProtocol": "tcp"},
                    {"name": "admin", "port": ADMIN_PORT, "appProtocol": "http"},
                ],
            },
        }),
        disruption_budget: json!({
            "apiVersion": "policy/v1", "kind": "PodDisruptionBudget", "metadata": metadata,
            "spec": {
                "maxUnavailable": 1,
                // A member that cannot start must not hold up a drain.
                "unhealthyPodEvictionPolicy": "AlwaysAllow",
                "selector": {"matchLabels": selector},
            },
        }),
        stateful_set: stateful_set(cluster, spec.replicas, claim, template),
    })
}

pub(crate) fn stateful_set(cluster: &Watched, replicas: i32, claim: Option<&Claim>, template: &Template) -> Value {
    let id = cluster.id();
    let metadata = ObjectMeta { annotations: Some(template.record()), ..metadata(cluster, &id.child_name()) };
    let mut set = json!({
        "apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": metadata,
        "spec": {
            "replicas": replicas,
            "serviceName": id.child_name(),
            // The default sticks on a bad revision, and the field cannot be changed later.
            "podManagementPolicy": "Parallel",
            "selector": {"matchLabels": {MEMBER_OF: id.name}},
            "template": template.pod,
        },
    });
    if let Some(claim) = claim {
        set["spec"]["volumeClaimTemplates"] = json!([claim.template(&id)]);
    }
    set
}

/// `set` under the name [`TRIAL`], for a dry run.
pub(crate) fn trial(mut set: Value) -> Value {
    let old = set["metadata"].take();
    set["metadata"] = json!({"name": TRIAL, "annotations": old["annotations"], "labels": old["labels"]});
    set
}
