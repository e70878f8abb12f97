//! What a member's container and a client's have in common.

use std::collections::BTreeSet;

use peerfill_crds::{Group, SecretKey};
use serde_json::{Value, json};

use super::probes::Probes;
use super::release::Image;
use crate::names::SETTINGS_FILE;

/// Where the ConfigMap is mounted.
pub(crate) const FILES: &str = "/etc/peerfill";
const TLS_FILES: &str = "/etc/peerfill-tls";
const TLS_VOLUME: &str = "peerfill-tls";
const SECRET_FILES: &str = "/etc/peerfill-secrets";
const SECRETS_VOLUME: &str = "peerfill-secrets";

/// Tells an app where its cache is.
pub(crate) const URL_VARIABLE: &str = "PEERFILL_URL";

/// Not `localhost`, which some runtimes resolve to `::1` alone.
pub(crate) fn url_variable(port: u16) -> Value {
    json!({"name": URL_VARIABLE, "value": format!("http://127.0.0.1:{port}")})
}

/// Its arguments may use `$(POD_NAME)` and `$(POD_IP)`.
pub(crate) fn container(name: &str, image: &Image, admin_port: u16, probes: Probes) -> Value {
    let from_pod = |name: &str, field: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": field}}});
    json!({
        "name": name,
        "image": image.name,
        "imagePullPolicy": image.pull_policy,
        "command": ["peerfill"],
        "env": [
            from_pod("POD_NAME", "metadata.name"),
            from_pod("POD_IP", "status.podIP"),
            // Not an argument, because `peerfill probe` reads it too.
            {"name": "PEERFILL_ADMIN_LISTEN", "value": format!("[$(POD_IP)]:{admin_port}")},
        ],
        "livenessProbe": probes.liveness(),
        // The user comes from the image, so that a platform which assigns its own may do so.
        "securityContext": {
            "runAsNonRoot": true,
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
        "terminationMessagePolicy": "FallbackToLogsOnError",
    })
}

/// The first arguments of every node.
pub(crate) fn serve_args() -> Vec<String> {
    vec!["serve".to_owned(), "--name=$(POD_NAME)".to_owned(), format!("--config={FILES}/{SETTINGS_FILE}")]
}

/// Has the node use the certificates in `secret`. Returns their volume.
pub(crate) fn mount_tls(secret: &str, args: &mut Vec<String>, mounts: &mut Vec<Value>) -> Value {
    args.push(format!("--tls-dir={TLS_FILES}"));
    mounts.push(mount(TLS_VOLUME, TLS_FILES));
    json!({"name": TLS_VOLUME, "secret": {"secretName": secret}})
}

pub(crate) fn mount(volume: &str, path: &str) -> Value {
    json!({"name": volume, "mountPath": path, "readOnly": true})
}

pub(crate) fn origin_secrets(groups: &[Group]) -> BTreeSet<&SecretKey> {
    groups.iter().flat_map(Group::secrets).collect()
}

/// Shows `container` the keys that the groups name, and no others. Returns the volume, if they name any.
pub(crate) fn mount_origin_secrets(container: &mut Value, groups: &[Group]) -> Option<Value> {
    let source = |secret: &SecretKey| {
        // Optional, so that a missing one fails its own group's loads, and does not keep the pod from starting.
        json!({"secret": {"name": secret.name, "optional": true, "items": [{"key": secret.key, "path": secret.path()}]}})
    };
    let sources: Vec<_> = origin_secrets(groups).into_iter().map(source).collect();
    if sources.is_empty() {
        return None;
    }
    container["env"].as_array_mut()?.push(json!({"name": "PEERFILL_SECRETS_DIR", "value": SECRET_FILES}));
    container["volumeMounts"].as_array_mut()?.push(mount(SECRETS_VOLUME, SECRET_FILES));
    Some(json!({"name": SECRETS_VOLUME, "projected": {"sources": sources}}))
}
