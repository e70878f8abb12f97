//! The members' pod template.

use peerfill_crds::{CacheClusterSpec, Settings, Size};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::merge::merge;
use super::{Image, MEMBERS_FILE, SETTINGS_FILE};
use crate::cluster::{ADMIN_PORT, ClusterId, MEMBER_OF, PEER_PORT};
use crate::problem::Problem;

/// The name of the member's own container.
pub const CONTAINER: &str = "peerfill";

const FILES: &str = "/etc/peerfill";

/// A member reads its settings once, so a change to them has to change the template.
const SETTINGS_HASH: &str = "peerfill.dev/settings-hash";

/// Between the end of a member's own grace and the kubelet's SIGKILL.
const EXIT_SECONDS: u64 = 5;

pub fn template(id: &ClusterId, spec: &CacheClusterSpec, settings_file: &str, image: &Image) -> Result<Value, Problem> {
    let spread = |key: &str| {
        json!({
            "topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": {MEMBER_OF: id.name}},
        })
    };
    let mut template = json!({
        "metadata": {
            "labels": {"app.kubernetes.io/name": "peerfill", MEMBER_OF: id.name},
            "annotations": {SETTINGS_HASH: format!("{:016x}", xxh3_64(settings_file.as_bytes()))},
        },
        "spec": {
            "automountServiceAccountToken": false,
            // A Service named `peerfill` would otherwise set PEERFILL_* variables, which are flags.
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": spec.cache.shutdown_grace().as_secs_f64().ceil() as u64 + EXIT_SECONDS,
            "securityContext": {"seccompProfile": {"type": "RuntimeDefault"}},
            "topologySpreadConstraints": [spread("kubernetes.io/hostname"), spread("topology.kubernetes.io/zone")],
            "containers": [container(id, &spec.cache, image)],
            "volumes": [{"name": "peerfill", "configMap": {"name": id.child_name()}}],
        },
    });
    if let Some(overlay) = &spec.pod_template {
        merge(&mut template, overlay);
    }
    if template["metadata"]["labels"][MEMBER_OF] != id.name {
        return Err(Problem::InvalidSpec(format!(
            "spec.podTemplate changes the label {MEMBER_OF}, by which members are found; leave it out"
        )));
    }
    if template["spec"]["containers"][0]["name"] != CONTAINER {
        return Err(Problem::InvalidSpec(format!(
            "spec.podTemplate removes the container {CONTAINER}; write spec.containers as a list, or leave it out"
        )));
    }
    Ok(template)
}

fn container(id: &ClusterId, settings: &Settings, image: &Image) -> Value {
    let from_pod = |name: &str, field: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": field}}});
    let memory = container_memory(settings.memory());
    json!({
        "name": CONTAINER,
        "image": image.name,
        "imagePullPolicy": image.pull_policy,
        "command": ["peerfill"],
        "args": [
            "serve",
            "--name=$(POD_NAME)",
            format!("--config={FILES}/{SETTINGS_FILE}"),
            format!("--members={FILES}/{MEMBERS_FILE}"),
            format!("--join={}", id.join_address()),
            // The pod's own address, which a restarted member tells its peers. Brackets suit both families.
            format!("--peer-listen=[$(POD_IP)]:{PEER_PORT}"),
            format!("--admin-listen=[$(POD_IP)]:{ADMIN_PORT}"),
            "--await-listing",
        ],
        "env": [from_pod("POD_NAME", "metadata.name"), from_pod("POD_IP", "status.podIP")],
        "ports": [{"name": "peer", "containerPort": PEER_PORT}, {"name": "admin", "containerPort": ADMIN_PORT}],
        "readinessProbe": {"httpGet": {"path": "/ready", "port": ADMIN_PORT}, "periodSeconds": 1, "timeoutSeconds": 3},
        // Patient, since a restart loses the member's data, and the ring goes round a silent member anyway.
        "livenessProbe": {
            "httpGet": {"path": "/health", "port": ADMIN_PORT},
            "periodSeconds": 10, "timeoutSeconds": 5, "failureThreshold": 6,
        },
        "resources": {"requests": {"cpu": "100m", "memory": memory}, "limits": {"memory": memory}},
        // The user comes from the image, so that a platform which assigns its own may do so.
        "securityContext": {
            "runAsNonRoot": true,
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [{"name": "peerfill", "mountPath": FILES, "readOnly": true}],
    })
}

/// `memory` bounds the process. Its container is also charged for socket buffers and page tables.
fn container_memory(memory: Size) -> Size {
    Size::mebibytes(memory.0.div_ceil(1 << 20) + (memory.0 >> 23).max(32))
}
