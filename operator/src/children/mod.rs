//! The objects that a `CacheCluster` becomes. Nothing here talks to Kubernetes.
//!
//! They are JSON, not typed, so that a pod template may hold fields that are newer than this release.

mod access;
pub mod disk;
mod merge;
pub mod node;
mod pod;
pub mod template;

use std::collections::BTreeMap;

use kube::Resource;
use kube::api::ObjectMeta;
use peerfill_crds::document::Document;
use peerfill_crds::{ADMIN_PORT, CacheClusterSpec, PEER_PORT};
use serde_json::{Value, json};

use crate::OPERATOR;
use crate::cluster::{ClusterId, MEMBER_OF, Watched};
use crate::problem::Problem;
use disk::Claim;

pub use pod::CONTAINER;
pub use template::Template;

/// On every child, with the value [`OPERATOR`]. The operator watches no others.
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// On every child, with its `CacheCluster`'s name.
pub const CHILD_OF: &str = "peerfill.dev/cluster";

/// No `CacheCluster` can have a child of this name, so a trial under it meets no object that exists.
pub const TRIAL: &str = "0-peerfill";

pub const SETTINGS_FILE: &str = "settings.json";
pub const MEMBERS_FILE: &str = "members.json";

/// What members and clients run.
#[derive(Clone, Debug)]
pub struct Image {
    pub name: String,
    pub pull_policy: String,
    /// The group of its user, which is given a member's volume. None where the platform assigns one.
    pub group: Option<u32>,
}

/// What this operator would have members run.
#[derive(Clone, Debug)]
pub struct Release {
    pub image: Image,
    pub upgrades_unasked: bool,
}

pub struct Children {
    /// Without [`MEMBERS_FILE`], which the membership's publisher owns.
    pub config_map: Value,
    pub service: Value,
    pub disruption_budget: Value,
    pub stateful_set: Value,
    pub api_service: Option<Value>,
    pub network_policy: Option<Value>,
}

/// None of the CacheCluster's own labels: a GitOps tool would take a child that bore them for its own, and prune it.
fn labels(id: &ClusterId) -> BTreeMap<String, String> {
    let labels = [("app.kubernetes.io/name", "peerfill"), (MANAGED_BY, OPERATOR), (CHILD_OF, &id.name)];
    labels.map(|(label, value)| (label.to_owned(), value.to_owned())).into()
}

pub fn metadata(cluster: &Watched, name: &str) -> ObjectMeta {
    let id = cluster.id();
    ObjectMeta {
        name: Some(name.to_owned()),
        labels: Some(labels(&id)),
        namespace: Some(id.namespace),
        owner_references: Some(cluster.controller_owner_ref(&()).into_iter().collect()),
        ..ObjectMeta::default()
    }
}

pub fn settings_file(spec: &CacheClusterSpec) -> Result<String, Problem> {
    spec.cache.to_generated_file(OPERATOR).map_err(|error| Problem::InvalidSpec(format!("spec.cache: {error}")))
}

/// `claim` may be ahead of `spec`, whose disk grows only once the claims have.
pub fn build(
    cluster: &Watched,
    spec: &CacheClusterSpec,
    claim: Option<&Claim>,
    template: &Template,
    operator_namespace: &str,
) -> Result<Children, Problem> {
    let (id, settings) = (cluster.id(), settings_file(spec)?);
    let selector = json!({MEMBER_OF: id.name});
    let metadata = metadata(cluster, &id.child_name());
    Ok(Children {
        api_service: spec.service.as_ref().map(|_| access::api_service(cluster)),
        network_policy: spec.network_policy.then(|| access::network_policy(cluster, &template.pod, operator_namespace)),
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
        stateful_set: stateful_set(cluster, spec.replicas, claim, template),
    })
}

pub fn stateful_set(cluster: &Watched, replicas: i32, claim: Option<&Claim>, template: &Template) -> Value {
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
pub fn trial(mut set: Value) -> Value {
    let old = set["metadata"].take();
    set["metadata"] = json!({"name": TRIAL, "annotations": old["annotations"], "labels": old["labels"]});
    set
}

#[cfg(test)]
mod tests;
