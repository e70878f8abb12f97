//! The members' pod template.

use peerfill_crds::{ADMIN_PORT, APP_PORT, CacheClusterSpec, PEER_PORT, PUBLIC_PORT, Size};
use serde_json::{Value, json};

use super::disk::{Claim, PAGE_CACHE};
use super::merge::merge;
use super::node::{self, FILES, URL_VARIABLE, mount};
use super::probes::{Check, MEMBER_PROBES, Probes};
use super::release::Release;
use crate::cluster::ClusterId;
use crate::cpu::CpuDefaults;
use crate::lists::with_item;
use crate::mesh::{self, OPAQUE_PORTS};
use crate::names::{CONTAINER, INJECT, MEMBER_OF, MEMBERS_FILE, PUBLIC_PORT_NAME, ZONE_LABEL};
use crate::problem::Problem;
use crate::sizing::container_memory;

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
    merge(&mut template["metadata"]["annotations"], &mesh::member_annotations());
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
    if let Some(Value::String(ports)) =
        template["metadata"].get_mut("annotations").and_then(|it| it.get_mut(OPAQUE_PORTS))
    {
        *ports = with_item(ports, ',', &PEER_PORT.to_string());
    }
    make_native_sidecar(&mut template["spec"], &release.image.name);
    Ok(template)
}

/// Beside an app, the member is a native sidecar: up before the app, and there for its last request. It still hands its
/// slots over as soon as the pod's deletion begins, since that is when the operator drops it.
fn make_native_sidecar(pod: &mut Value, own_image: &str) {
    // An entry for a mesh's proxy only adjusts the container that the mesh injects.
    let has_app = |containers: &&mut Vec<Value>| containers.iter().skip(1).any(|it| !mesh::is_proxy(name_of(it)));
    let Some(containers) = pod["containers"].as_array_mut().filter(has_app) else { return };
    let mut member = containers.remove(0);
    for list in ["initContainers", "containers"] {
        for app in pod.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten().filter(|app| app.is_object()) {
            if !app["env"].as_array().is_some_and(|env| env.iter().any(|variable| variable["name"] == URL_VARIABLE)) {
                insert(&mut app["env"], 0, node::url_variable(APP_PORT));
            }
        }
    }
    member["restartPolicy"] = json!("Always");
    // Not /ready, which waits for the member to be in the ring, which waits for the app.
    let over_http = MEMBER_PROBES.startup(Check::Alive);
    if member["startupProbe"].is_null() {
        member["startupProbe"] = over_http.clone();
    }
    // A mesh's proxy may start only after this probe has passed. Another image may be the first release's.
    if member["startupProbe"]["httpGet"] == over_http["httpGet"] && member["image"] == own_image {
        let by_command = Probes::Command.startup(Check::Alive);
        let change =
            json!({"httpGet": null, "exec": by_command["exec"], "timeoutSeconds": by_command["timeoutSeconds"]});
        merge(&mut member["startupProbe"], &change);
    }
    let place = mesh::place_among(pod["initContainers"].as_array().into_iter().flatten().map(name_of));
    insert(&mut pod["initContainers"], place, member);
}

fn name_of(container: &Value) -> &str {
    container["name"].as_str().unwrap_or_default()
}

/// Leaves what is no list for the API server to refuse.
fn insert(list: &mut Value, index: usize, item: Value) {
    match list {
        Value::Null => *list = json!([item]),
        Value::Array(items) => items.insert(index, item),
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
    let mut container = node::container(CONTAINER, &release.image, ADMIN_PORT, MEMBER_PROBES);
    let mut args = node::serve_args();
    args.extend([
        format!("--members={FILES}/{MEMBERS_FILE}"),
        format!("--join={}", id.join_address()),
        // The pod's own address, which a restarted member tells its peers. Brackets suit both families.
        format!("--peer-listen=[$(POD_IP)]:{PEER_PORT}"),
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
    container["readinessProbe"] = MEMBER_PROBES.readiness();
    volumes.extend(node::mount_origin_secrets(&mut container, &spec.cache.groups));
    if let Some(claim) = claim {
        claim.mount(&mut container);
    }
    (container, volumes)
}
