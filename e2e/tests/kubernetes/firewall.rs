//! Enforces a namespace's NetworkPolicies on the local cluster, whose own network does not.
//!
//! It writes nftables rules into each pod's network namespace, for the pods that exist at that moment. It knows
//! selectors by `matchLabels` and ports by number, and fails on anything else.

use std::fs;

use serde_json::Value;

use crate::cache::Cache;
use crate::tools::{run, try_run};

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn selects(selector: &Value, object: &Value) -> bool {
    assert!(selector["matchExpressions"].is_null(), "{selector} is not supported");
    let wanted = selector["matchLabels"].as_object().into_iter().flatten();
    wanted.into_iter().all(|(label, value)| object["metadata"]["labels"][label] == *value)
}

/// The ids of the processes in the pod, as this machine numbers them.
pub(crate) fn processes_in(pod: &Value) -> Vec<String> {
    let uid = pod["metadata"]["uid"].as_str().unwrap();
    let ids = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let is_in_pod = |id: &String| fs::read_to_string(format!("/proc/{id}/cgroup")).is_ok_and(|it| it.contains(uid));
    ids.filter(is_in_pod).collect()
}

struct Cluster {
    policies: Value,
    pods: Value,
    namespaces: Value,
}

pub(crate) fn enforce_policies(cache: &Cache) {
    let all = |kind: &str| serde_json::from_str(&run(&format!("kubectl get {kind} -A -o json"))).unwrap();
    let cluster = Cluster { policies: cache.get("networkpolicies"), pods: all("pods"), namespaces: all("namespaces") };
    for pod in items(&cluster.pods["items"]).filter(|pod| pod["metadata"]["namespace"] == cache.namespace) {
        let [incoming, outgoing] = [INGRESS, EGRESS].map(|direction| cluster.rules(pod, &direction));
        // Kubernetes always lets a pod's own node in, which is where probes come from. That is the pod's gateway.
        let address = pod["status"]["podIP"].as_str().unwrap();
        let node = format!("{}.1", address.rsplit_once('.').unwrap().0);
        let script = format!(
            "flush ruleset
            table ip policies {{
                chain input {{ type filter hook input priority 0
                    iif lo accept; ct state established,related accept; ip saddr {node} accept
                    {incoming}
                }}
                chain output {{ type filter hook output priority 0
                    oif lo accept; ct state established,related accept
                    {outgoing}
                }}
            }}\n"
        );
        let process = processes_in(pod).into_iter().min_by_key(|id| id.parse::<u32>().unwrap()).unwrap();
        try_run(&format!("nsenter --net --target {process} nft -f -"), &[], &script).unwrap();
    }
}

struct Direction {
    policy_type: &'static str,
    rules: &'static str,
    peers: &'static str,
    address: &'static str,
}

const INGRESS: Direction = Direction { policy_type: "Ingress", rules: "ingress", peers: "from", address: "saddr" };
const EGRESS: Direction = Direction { policy_type: "Egress", rules: "egress", peers: "to", address: "daddr" };

impl Cluster {
    /// A pod that no policy of this type selects is open. Any other has only what those policies allow.
    fn rules(&self, pod: &Value, direction: &Direction) -> String {
        let specs = items(&self.policies["items"]).map(|policy| &policy["spec"]);
        let has_type = |spec: &&Value| items(&spec["policyTypes"]).any(|it| it == direction.policy_type);
        let specs: Vec<_> = specs.filter(has_type).filter(|spec| selects(&spec["podSelector"], pod)).collect();
        let mut lines = Vec::new();
        for rule in specs.iter().flat_map(|spec| items(&spec[direction.rules])) {
            let peers = match &rule[direction.peers] {
                Value::Null => vec![String::new()],
                peers => (items(peers).flat_map(|peer| self.addresses(peer, pod)))
                    .map(|address| format!("ip {} {address}", direction.address))
                    .collect(),
            };
            for port in rule["ports"].as_array().expect("the rule has ports") {
                let protocol = port["protocol"].as_str().unwrap().to_lowercase();
                let number = port["port"].as_u64().expect("the port is a number");
                lines.extend(peers.iter().map(|peer| format!("{peer} {protocol} dport {number} accept")));
            }
        }
        lines.extend((!specs.is_empty()).then(|| "drop".to_owned()));
        lines.join("\n")
    }

    /// Of the pods that `peer` selects, in a policy that applies to `subject`.
    fn addresses(&self, peer: &Value, subject: &Value) -> Vec<&str> {
        assert!(peer["ipBlock"].is_null(), "{peer} is not supported");
        let is_in_namespace = |pod: &&Value| {
            let name = &pod["metadata"]["namespace"];
            match &peer["namespaceSelector"] {
                Value::Null => *name == subject["metadata"]["namespace"],
                selector => {
                    items(&self.namespaces["items"]).any(|it| it["metadata"]["name"] == *name && selects(selector, it))
                }
            }
        };
        let pods = items(&self.pods["items"]).filter(is_in_namespace).filter(|pod| selects(&peer["podSelector"], pod));
        pods.filter_map(|pod| pod["status"]["podIP"].as_str()).collect()
    }
}
