//! The JSON patch that gives one pod its client. It only adds, and adds nothing that is there already.
//!
//! Every volume of the client can be mounted without the `CacheCluster`, so that the pod can always start.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Container, ContainerPort, Pod, PodSpec};
use kube::ResourceExt;
use peerfill_crds::Group;
use serde_json::{Value, json};

use crate::children::Image;
use crate::children::node::{self, FILES, URL_VARIABLE, mount};
use crate::children::probes::Check;
use crate::client_options::ClientOptions;
use crate::clients::{ClientTemplate, SettingsSource, is_client_of, join_argument};
use crate::lists::with_item;
use crate::mesh;
use crate::names::{CLIENT_REVISION, CONTAINER, INJECT, SETTINGS_FILE, SETTINGS_TEXT, SETTINGS_VOLUME};

/// After a webhook's patch, Kubernetes mounts the pod's token in each container that has nothing at this path.
const TOKEN_PATH: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// The annotations that name the containers which get no token for the app's cloud identity, and their separators.
const WITHOUT_CLOUD_TOKEN: [(&str, char); 2] =
    [("eks.amazonaws.com/skip-containers", ','), ("azure.workload.identity/skip-containers", ';')];
/// The image's own.
const USER: u32 = 65532;

/// `image` is the operator's, for its pull policy. An error is the reason to refuse the pod.
pub(super) fn patch(pod: &Pod, template: &ClientTemplate, image: &Image) -> Result<Vec<Value>, String> {
    let spec = pod.spec.as_ref().ok_or("the pod has no spec")?;
    let options = template.options(pod.annotations())?;
    let is_client = |container: &Container| is_client_of(&template.id, container);
    let init_containers = spec.init_containers.as_deref().unwrap_or_default();
    let present = init_containers.iter().find(|container| is_client(container));
    // A copy of a pod keeps its client, whatever `spec.client` has become since.
    let port = present.and_then(port_of).unwrap_or(options.port);

    let mut patch = Vec::new();
    for (list, containers) in [("initContainers", init_containers), ("containers", &spec.containers)] {
        for (index, app) in containers.iter().enumerate().filter(|(_, container)| !is_client(container)) {
            if !app.env.iter().flatten().any(|variable| variable.name == URL_VARIABLE) {
                // First, so that the app's own variables may refer to it.
                patch.push(insert(
                    &format!("/spec/{list}/{index}/env"),
                    app.env.is_some(),
                    0,
                    node::url_variable(port),
                ));
            }
        }
    }
    if present.is_none() {
        let (container, volumes) = client(spec, template, &options, image);
        check_for_clashes(spec, &options, &volumes)?;
        check_group_ports(spec, &options, template.groups())?;
        patch.extend(annotate(pod, template, &options));
        let place = mesh::place_among(init_containers.iter().map(|container| &*container.name));
        patch.push(insert("/spec/initContainers", spec.init_containers.is_some(), place, container));
        for (index, volume) in volumes.into_iter().enumerate() {
            patch.push(insert("/spec/volumes", spec.volumes.is_some() || index > 0, 0, volume));
        }
    }
    Ok(patch)
}

fn annotate(pod: &Pod, template: &ClientTemplate, options: &ClientOptions) -> Vec<Value> {
    let revision = template.revision(options);
    let skips = WITHOUT_CLOUD_TOKEN.map(|(key, separator)| {
        (key, with_item(pod.annotations().get(key).map_or("", String::as_str), separator, CONTAINER))
    });
    let mut annotations = BTreeMap::from([(CLIENT_REVISION, &*revision)]);
    annotations.extend(skips.iter().map(|(key, containers)| (*key, &**containers)));
    annotations.extend(template.settings.iter().flat_map(|it| it.annotations(template.settings_source())));
    if pod.annotations().is_empty() {
        return vec![json!({"op": "add", "path": "/metadata/annotations", "value": annotations})];
    }
    let path = |key: &str| format!("/metadata/annotations/{}", key.replace('/', "~1"));
    annotations.into_iter().map(|(key, value)| json!({"op": "add", "path": path(key), "value": value})).collect()
}

fn insert(list: &str, exists: bool, index: usize, item: Value) -> Value {
    if exists {
        json!({"op": "add", "path": format!("{list}/{index}"), "value": item})
    } else {
        json!({"op": "add", "path": list, "value": [item]})
    }
}

fn port_of(client: &Container) -> Option<u16> {
    client.args.iter().flatten().find_map(|arg| arg.strip_prefix("--listen=127.0.0.1:")?.parse().ok())
}

fn check_for_clashes(pod: &PodSpec, options: &ClientOptions, volumes: &[Value]) -> Result<(), String> {
    if pod.host_network == Some(true) {
        return Err(format!(
            "with hostNetwork, the client would listen on the node's localhost, where every process on the node could \
             reach it; remove the label {INJECT}, and use the CacheCluster's spec.service instead"
        ));
    }
    if containers(pod).any(|container| container.name == CONTAINER) {
        return Err(format!(
            "the pod already has a container named {CONTAINER}, which is the name of the injected client; rename or \
             remove it"
        ));
    }
    for (port, annotation) in [(options.port, "port"), (options.admin_port, "admin-port")] {
        if let Some(name) = user_of(pod, port) {
            return Err(format!(
                "the container {name} uses the port {port}, which the peerfill client needs; set the pod annotation \
                 peerfill.dev/{annotation} to a free port"
            ));
        }
    }
    match pod.volumes.iter().flatten().find(|theirs| volumes.iter().any(|ours| ours["name"] == theirs.name)) {
        Some(volume) => Err(format!(
            "the pod already has a volume named {}, which is a name that the injected client needs; rename it",
            volume.name
        )),
        None => Ok(()),
    }
}

fn check_group_ports(pod: &PodSpec, options: &ClientOptions, groups: &[Group]) -> Result<(), String> {
    for (group, (field, port)) in groups.iter().flat_map(|group| group.ports().map(|port| (&group.name, port))) {
        if let Some(name) =
            user_of(pod, port).or([options.port, options.admin_port].contains(&port).then_some(CONTAINER))
        {
            return Err(format!(
                "the container {name} uses the port {port}, which is the {field} of the group {group}; change one of them"
            ));
        }
    }
    Ok(())
}

fn containers(pod: &PodSpec) -> impl Iterator<Item = &Container> {
    pod.init_containers.iter().flatten().chain(&pod.containers)
}

/// The name of a container that declares this TCP port.
fn user_of(pod: &PodSpec, port: u16) -> Option<&str> {
    let is_it =
        |it: &ContainerPort| it.container_port == i32::from(port) && it.protocol.as_deref().unwrap_or("TCP") == "TCP";
    containers(pod).find(|container| container.ports.iter().flatten().any(is_it)).map(|container| &*container.name)
}

/// The client's container, and the volumes that it mounts.
fn client(pod: &PodSpec, template: &ClientTemplate, options: &ClientOptions, image: &Image) -> (Value, Vec<Value>) {
    let id = &template.id;
    let mut args = node::serve_args();
    args.extend([
        join_argument(id),
        format!("--memory={}", options.memory),
        format!("--listen=127.0.0.1:{}", options.port),
    ]);
    let mut volumes = vec![settings_volume(template)];
    let mut mounts = vec![mount(SETTINGS_VOLUME, FILES), mount(SETTINGS_VOLUME, TOKEN_PATH)];
    if template.mutual_tls {
        let mut certificate = node::mount_tls(&id.client_secret(), &mut args, &mut mounts);
        certificate["secret"]["optional"] = json!(true);
        volumes.push(certificate);
    }

    let image = Image { name: template.image.clone(), ..image.clone() };
    let probes = template.probes(options.admin_port);
    let mut container = node::container(CONTAINER, &image, options.admin_port, probes);
    container["args"] = json!(args);
    // The URL is for `kubectl exec`. The other is no argument, since an older image would refuse that.
    let variables = [node::url_variable(options.port), json!({"name": "PEERFILL_OPTIONAL_FILES", "value": "true"})];
    container["env"].as_array_mut().into_iter().for_each(|env| env.extend(variables.clone()));
    container["volumeMounts"] = json!(mounts);
    container["resources"] = options.resources.clone();
    container["ports"] = json!([{"name": "peerfill-admin", "containerPort": options.admin_port}]);
    container["restartPolicy"] = json!("Always");
    // No readiness probe: trouble in a cache must not take its apps out of their Services.
    container["startupProbe"] = probes.startup(Check::Ready);
    container["securityContext"]["seccompProfile"] = json!({"type": "RuntimeDefault"});
    if pod.security_context.as_ref().is_some_and(|context| context.run_as_user == Some(0)) {
        container["securityContext"]["runAsUser"] = json!(USER);
    }
    // A client loads from the origin itself while it reaches no member.
    volumes.extend(node::mount_origin_secrets(&mut container, template.groups()));
    (container, volumes)
}

fn settings_volume(template: &ClientTemplate) -> Value {
    match template.settings_source() {
        SettingsSource::Annotation => {
            let field = json!({"fieldPath": format!("metadata.annotations['{SETTINGS_TEXT}']")});
            json!({"name": SETTINGS_VOLUME, "downwardAPI": {"items": [{"path": SETTINGS_FILE, "fieldRef": field}]}})
        }
        SettingsSource::ConfigMap => {
            let items = json!([{"key": SETTINGS_FILE, "path": SETTINGS_FILE}]);
            json!({"name": SETTINGS_VOLUME, "configMap": {"name": template.id.child_name(), "optional": true, "items": items}})
        }
    }
}

#[cfg(test)]
mod tests;
