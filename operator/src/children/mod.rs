//! The objects that a `CacheCluster` becomes. Nothing here talks to Kubernetes.
//!
//! They are JSON, not typed, so that a pod template may hold fields that are newer than this release.

mod merge;
mod pod;

use kube::Resource;
use peerfill_crds::CacheClusterSpec;
use peerfill_crds::document::Document;
use serde_json::{Value, json};

use crate::OPERATOR;
use crate::cluster::{ADMIN_PORT, MEMBER_OF, PEER_PORT, Watched};
use crate::problem::Problem;

pub use pod::CONTAINER;

/// On every child, with the value [`OPERATOR`]. The operator watches no others.
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";

const SETTINGS_FILE: &str = "settings.json";
pub const MEMBERS_FILE: &str = "members.json";

/// What members run.
#[derive(Clone, Debug)]
pub struct Image {
    pub name: String,
    pub pull_policy: String,
}

pub struct Children {
    /// Without [`MEMBERS_FILE`], which the membership's publisher owns.
    pub config_map: Value,
    pub service: Value,
    pub disruption_budget: Value,
    pub stateful_set: Value,
}

pub fn build(cluster: &Watched, spec: &CacheClusterSpec, image: &Image) -> Result<Children, Problem> {
    let id = cluster.id();
    let settings =
        spec.cache.to_generated_file(OPERATOR).map_err(|error| Problem::InvalidSpec(format!("spec.cache: {error}")))?;
    let selector = json!({MEMBER_OF: id.name});
    // None of the CacheCluster's own labels: a GitOps tool would take a child that bore them for its own, and prune it.
    let metadata = json!({
        "name": id.child_name(),
        "namespace": id.namespace,
        "labels": {"app.kubernetes.io/name": "peerfill", MANAGED_BY: OPERATOR, "peerfill.dev/cluster": id.name},
        "ownerReferences": [cluster.controller_owner_ref(&())],
    });
    Ok(Children {
        config_map: json!({
            "apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata,
            "data": {SETTINGS_FILE: settings},
        }),
        service: json!({
            "apiVersion": "v1", "kind": "Service", "metadata": metadata,
            "spec": {
                "clusterIP": "None",
                // A member is ready only once it is in the ring, and it needs its name to get there.
                "publishNotReadyAddresses": true,
                "selector": selector,
                "ports": [{"name": "peer", "port": PEER_PORT}, {"name": "admin", "port": ADMIN_PORT}],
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
        stateful_set: json!({
            "apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": metadata,
            "spec": {
                "replicas": spec.replicas,
                "serviceName": id.child_name(),
                // The default sticks on a bad revision, and the field cannot be changed later.
                "podManagementPolicy": "Parallel",
                "selector": {"matchLabels": selector},
                "template": pod::template(&id, spec, &settings, image)?,
            },
        }),
    })
}

#[cfg(test)]
mod tests;
