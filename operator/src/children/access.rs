//! The two objects that a spec may opt into: a Service for the app API, and a NetworkPolicy.

use peerfill_crds::{APP_PORT, PEER_PORT};
use serde_json::{Value, json};

use super::metadata::metadata;
use super::pod::PUBLIC_PORT_NAME;
use crate::cluster::Watched;
use crate::names::{INJECT, MEMBER_OF, OPERATOR};

pub(super) fn api_service(cluster: &Watched) -> Value {
    let id = cluster.id();
    json!({
        "apiVersion": "v1", "kind": "Service", "metadata": metadata(cluster, &id.api_service()),
        "spec": {
            "selector": {MEMBER_OF: id.name},
            // By name, so that a member which does not listen there yet is no endpoint.
            "ports": [{"name": "http", "port": APP_PORT, "targetPort": PUBLIC_PORT_NAME}],
        },
    })
}

/// Closes the peer port to strangers. The pod's other declared ports stay open: metrics, the token's port, an app's own.
pub(super) fn network_policy(cluster: &Watched, template: &Value, operator_namespace: &str) -> Value {
    let id = cluster.id();
    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let containers = ["initContainers", "containers"].into_iter().flat_map(|list| items(&template["spec"][list]));
    let open: Vec<_> = (containers.flat_map(|container| items(&container["ports"])))
        .filter(|port| port["containerPort"] != PEER_PORT)
        .map(|port| json!({"port": port["containerPort"], "protocol": port["protocol"].as_str().unwrap_or("TCP")}))
        .collect();
    let mut ingress = vec![json!({
        "ports": [{"port": PEER_PORT, "protocol": "TCP"}],
        "from": [
            {"podSelector": {"matchLabels": {MEMBER_OF: id.name}}},
            {"podSelector": {"matchLabels": {INJECT: id.name}}},
            {
                "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}},
                "podSelector": {"matchLabels": {"app.kubernetes.io/name": OPERATOR}},
            },
        ],
    })];
    // A rule with no ports would open them all.
    if !open.is_empty() {
        ingress.push(json!({"ports": open}));
    }
    json!({
        "apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": metadata(cluster, &id.child_name()),
        "spec": {"podSelector": {"matchLabels": {MEMBER_OF: id.name}}, "policyTypes": ["Ingress"], "ingress": ingress},
    })
}
