//! The members' pod template.

use peerfill_crds::{ADMIN_PORT, APP_PORT, CacheClusterSpec, PEER_PORT, PUBLIC_PORT, Size};
use serde_json::{Value, json};

use super::disk::{Claim, PAGE_CACHE};
use super::merge::merge;
use super::node::{self, FILES, URL_VARIABLE, mount};
use super::release::Release;
use crate::cluster::ClusterId;
use crate::cpu::CpuDefaults;
use crate::names::{CONTAINER, INJECT, MEMBER_OF, MEMBERS_FILE, ZONE_LABEL};
use crate::problem::Problem;
use crate::sizing::container_memory;

/// The name of the members' port that takes a bearer token.
pub(super) const PUBLIC_PORT_NAME: &str = "peerfill-api";

const TOKEN_FILES: &str = "/etc/peerfill-token";

/// Between the end of a member's own grace and the kubelet's SIGKILL.
const EXIT_SECONDS: u64 = 5;
/// For which a stopping member still takes the Service's calls, while the nodes' proxies learn that it is leaving.
const UNROUTE_SECONDS: u64 = 3;

pub(crate) fn template(
    id: &ClusterId,
    spec: &CacheClusterSpec,
    annotations: Value,
    release: &Release,
) -> Result<Value, Problem> {
    let spread = |key: &str| {
        json!({
            "topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": {MEMBER_OF: id.name}},
        })
    };
    let (container, volumes) = member(id, spec, release);
    let grace = spec.cache.shutdown_grace().as_secs_f64().ceil() as u64;
    let mut template = json!({
        "metadata": {
            "labels": {"app.kubernetes.io/name": "peerfill", MEMBER_OF: id.name},
            "annotations": annotations,
        },
        "spec": {
            "automountServiceAccountToken": false,
            // A Service named `peerfill` would otherwise set PEERFILL_* variables, which are flags.
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": grace + EXIT_SECONDS + spec.service.as_ref().map_or(0, |_| UNROUTE_SECONDS),
            "securityContext": {"seccompProfile": {"type": "RuntimeDefault"}},
            "topologySpreadConstraints": [spread("kubernetes.io/hostname"), spread(ZONE_LABEL)],
            "containers": [container],
            "volumes": volumes,
        },
    });
    if let Some(group) = release.image.group.filter(|_| spec.cache.disk.is_some()) {
        // Otherwise the kubelet would visit every file at every start.
        let ownership = json!({"fsGroup": group, "fsGroupChangePolicy": "OnRootMismatch"});
        merge(&mut template["spec"]["securityContext"], &ownership);
    }
    if let Some(overlay) = &spec.pod_template {
        merge(&mut template, overlay);
    }
    if template["metadata"]["labels"][MEMBER_OF] != id.name {
        return Err(Problem::InvalidSpec(format!(
            "spec.podTemplate changes the label {MEMBER_OF}, which the operator uses to find members; remove it from \
             the template"
        )));
    }
    if template["spec"]["containers"][0]["name"] != CONTAINER {
        return Err(Problem::InvalidSpec(format!(
            "spec.podTemplate removes the container {CONTAINER}; write spec.containers as a list, or omit it"
        )));
    }
    if !template["metadata"]["labels"][INJECT].is_null() {
        return Err(Problem::InvalidSpec(format!(
            "spec.podTemplate has the label {INJECT}, but a member's pod already has the cache on localhost; remove \
             the label"
        )));
    }
    make_native_sidecar(&mut template["spec"]);
    Ok(template)
}

/// Beside an app, the member is a native sidecar: up before the app, and there for its last request. It still hands its
/// slots over as soon as the pod's deletion begins, since that is when the operator drops it.
fn make_native_sidecar(pod: &mut Value) {
    let Some(containers) = pod["containers"].as_array_mut().filter(|containers| containers.len() > 1) else { return };
    let mut member = containers.remove(0);
    for list in ["initContainers", "containers"] {
        for app in pod.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten().filter(|app| app.is_object()) {
            if !app["env"].as_array().is_some_and(|env| env.iter().any(|variable| variable["name"] == URL_VARIABLE)) {
                prepend(&mut app["env"], node::url_variable(APP_PORT));
            }
        }
    }
    member["restartPolicy"] = json!("Always");
    if member["startupProbe"].is_null() {
        // Not /ready, which waits for the member to be in the ring, which waits for the app.
        member["startupProbe"] = node::startup_probe("/health", ADMIN_PORT);
    }
    prepend(&mut pod["initContainers"], member);
}

/// Leaves what is no list for the API server to refuse.
fn prepend(list: &mut Value, item: Value) {
    match list {
        Value::Null => *list = json!([item]),
        Value::Array(items) => items.insert(0, item),
        _ => {}
    }
}

fn resources(spec: &CacheClusterSpec, memory: Size, cpu: &CpuDefaults) -> Value {
    let containers = spec.pod_template.iter().filter_map(|overlay| overlay["spec"]["containers"].as_array());
    let own = containers.flatten().find(|container| container["name"] == CONTAINER).unwrap_or(&Value::Null);
    let [request, limit] = ["requests", "limits"].map(|kind| match &own["resources"][kind]["cpu"] {
        Value::Number(cores) => Some(cores.to_string()),
        other => other.as_str().map(str::to_owned),
    });
    cpu.resources(request.as_deref(), limit.as_deref(), memory, memory)
}

/// The member's container, and the volumes that it mounts.
fn member(id: &ClusterId, spec: &CacheClusterSpec, release: &Release) -> (Value, Vec<Value>) {
    let mut container = node::container(CONTAINER, &release.image, ADMIN_PORT);
    let mut args = node::serve_args();
    args.extend([
        format!("--members={FILES}/{MEMBERS_FILE}"),
        format!("--join={}", id.join_address()),
        // The pod's own address, which a restarted member tells its peers. Brackets suit both families.
        format!("--peer-listen=[$(POD_IP)]:{PEER_PORT}"),
        format!("--admin-listen=[$(POD_IP)]:{ADMIN_PORT}"),
        "--await-listing".to_owned(),
    ]);
    let mut ports = vec![("peer", PEER_PORT), ("admin", ADMIN_PORT)];
    let mut volumes = vec![json!({"name": "peerfill", "configMap": {"name": id.child_name()}})];
    let mut mounts = vec![mount("peerfill", FILES)];
    if spec.mutual_tls {
        volumes.push(node::mount_tls(&id.member_secret(), &mut args, &mut mounts));
    } else {
        args.push("--insecure-peers".to_owned());
    }
    if let Some(service) = &spec.service {
        args.push(format!("--public-listen=[$(POD_IP)]:{PUBLIC_PORT}"));
        args.push(format!("--token-file={TOKEN_FILES}/token"));
        // The kubelet expands `$(NAME)` in an argument, and reads `$$` as a dollar sign.
        args.extend(service.cors_origins.iter().map(|origin| format!("--cors-origin={}", origin.replace('$', "$$"))));
        ports.push((PUBLIC_PORT_NAME, PUBLIC_PORT));
        let name = &service.token_secret.name;
        let key = &service.token_secret.key;
        let secret = json!({"secretName": name, "items": [{"key": key, "path": "token"}]});
        volumes.push(json!({"name": "peerfill-token", "secret": secret}));
        mounts.push(mount("peerfill-token", TOKEN_FILES));
        container["lifecycle"] = json!({"preStop": {"sleep": {"seconds": UNROUTE_SECONDS}}});
    }
    if let Some(secret) = &spec.object_store_secret {
        container["envFrom"] = json!([{"secretRef": {"name": secret.name}}]);
    }
    let claim = Claim::of(spec);
    let memory = Size(container_memory(spec.cache.memory()).0 + claim.as_ref().map_or(0, |_| PAGE_CACHE.0));
    container["args"] = json!(args);
    container["ports"] = ports.iter().map(|(name, port)| json!({"name": name, "containerPort": port})).collect();
    container["volumeMounts"] = json!(mounts);
    container["resources"] = resources(spec, memory, &release.member_cpu);
    container["readinessProbe"] =
        json!({"httpGet": {"path": "/ready", "port": ADMIN_PORT}, "periodSeconds": 1, "timeoutSeconds": 3});
    volumes.extend(node::mount_origin_secrets(&mut container, &spec.cache.groups));
    if let Some(claim) = claim {
        claim.mount(&mut container);
    }
    (container, volumes)
}
