//! The two objects that a spec may opt into: a Service for the app API, and a NetworkPolicy.

use peerfill_crds::{APP_PORT, PEER_PORT};
use serde_json::{Value, json};

use super::metadata::metadata;
use crate::cluster::Watched;
use crate::names::{INJECT, MEMBER_OF, OPERATOR, PUBLIC_PORT_NAME};
use crate::problem::Problem;

/// Where the operator's calls come from, as a NetworkPolicy sees them.
#[derive(Clone, Debug)]
pub(crate) enum OperatorSource {
    Pods {
        namespace: String,
    },
    /// The operator has `hostNetwork`, and no selector matches such a pod.
    Nodes {
        ranges: Vec<String>,
    },
}

impl OperatorSource {
    fn peers(&self) -> Result<Vec<Value>, Problem> {
        match self {
            Self::Pods { namespace } => Ok(vec![json!({
                "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace}},
                "podSelector": {"matchLabels": {"app.kubernetes.io/name": OPERATOR}},
            })]),
            Self::Nodes { ranges } if ranges.is_empty() => Err(Problem::InvalidSpec(
                "spec.networkPolicy would keep out the operator, which has hostNetwork; set the chart value nodeRanges \
                 to the nodes' address ranges, or remove spec.networkPolicy"
                    .to_owned(),
            )),
            Self::Nodes { ranges } => Ok(ranges.iter().map(|range| json!({"ipBlock": {"cidr": range}})).collect()),
        }
    }
}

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
pub(super) fn network_policy(cluster: &Watched, template: &Value, operator: &OperatorSource) -> Result<Value, Problem> {
    let id = cluster.id();
    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let containers = ["initContainers", "containers"].into_iter().flat_map(|list| items(&template["spec"][list]));
    let open: Vec<_> = (containers.flat_map(|container| items(&container["ports"])))
        .filter(|port| port["containerPort"] != PEER_PORT)
        .map(|port| json!({"port": port["containerPort"], "protocol": port["protocol"].as_str().unwrap_or("TCP")}))
        .collect();
    let mut peers = [MEMBER_OF, INJECT].map(|label| json!({"podSelector": {"matchLabels": {label: id.name}}})).to_vec();
    peers.extend(operator.peers()?);
    let mut ingress = vec![json!({"ports": [{"port": PEER_PORT, "protocol": "TCP"}], "from": peers})];
    // A rule with no ports would open them all.
    if !open.is_empty() {
        ingress.push(json!({"ports": open}));
    }
    Ok(json!({
        "apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": metadata(cluster, &id.child_name()),
        "spec": {"podSelector": {"matchLabels": {MEMBER_OF: id.name}}, "policyTypes": ["Ingress"], "ingress": ingress},
    }))
}
