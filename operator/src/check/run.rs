//! The listings that `check` makes, and what it asks of each object.

use std::collections::HashMap;
use std::fmt::Debug;

use anyhow::Context;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::report::Report;
use super::{caches, labels};
use crate::api::{PAGE_SIZE, call_api, is_url_safe};
use crate::clients::{ClientPod, ClientState, ClientTemplate, Summary};
use crate::cluster::{ClusterId, Watched};
use crate::names::{INJECT, OPTIONAL};

const IN_TEMPLATE: &str = "spec.template.metadata";
/// Each with its API group, and the path of its pods' metadata.
const WORKLOADS: [(&str, &str, &str); 7] = [
    ("Deployment", "apps", IN_TEMPLATE),
    ("StatefulSet", "apps", IN_TEMPLATE),
    ("DaemonSet", "apps", IN_TEMPLATE),
    ("ReplicaSet", "apps", IN_TEMPLATE),
    ("CronJob", "batch", "spec.jobTemplate.spec.template.metadata"),
    ("Job", "batch", IN_TEMPLATE),
    ("Pod", "", "metadata"),
];

/// Each cache that exists, with what a new pod's client would be made from, if that is known.
type Caches = HashMap<ClusterId, Option<ClientTemplate>>;

/// With no namespaces it checks all, or only the kubeconfig's own if it may not list caches in all. Returns whether there
/// was no problem.
pub async fn check(namespaces: Vec<String>) -> anyhow::Result<bool> {
    let client = Client::try_default().await.context("cannot find a Kubernetes API server; set KUBECONFIG")?;
    let mut report = Report::default();
    let mut scopes: Vec<_> = namespaces.into_iter().map(Some).collect();
    if scopes.is_empty() {
        let listed = Api::<Watched>::all(client.clone()).list(&ListParams::default().limit(1)).await;
        let is_forbidden = matches!(listed, Err(kube::Error::Api(status)) if status.code == 403);
        scopes.push(is_forbidden.then(|| client.default_namespace().to_owned()));
        if is_forbidden {
            report.note(client.default_namespace(), "you may not list all namespaces, so only this one is checked")?;
        }
    }
    for namespace in scopes {
        anyhow::ensure!(namespace.as_deref().is_none_or(is_url_safe), "{namespace:?} is not the name of a namespace");
        Scope { client: client.clone(), namespace }.check(&mut report).await?;
    }
    Ok(report.finish()?)
}

struct Scope {
    client: Client,
    /// None is every namespace.
    namespace: Option<String>,
}

impl Scope {
    async fn check(&self, report: &mut Report) -> anyhow::Result<()> {
        let mut clusters = Vec::new();
        let note_cache = |cluster: Watched| {
            clusters.push(cluster);
            Ok(())
        };
        let listed = self.each(&(), ListParams::default(), note_cache).await;
        listed.context("cannot check the caches; is the CRD installed, and may you list CacheClusters?")?;
        let mut known = Caches::new();
        for cluster in clusters {
            known.insert(cluster.id(), caches::check(&self.client, &cluster, report).await?);
        }
        for (kind, group, path) in WORKLOADS {
            let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, "v1", kind));
            self.each(&resource, ListParams::default(), |it| check_workload(kind, path, it, &known, report)).await?;
        }
        self.each(&(), ListParams::default().labels(INJECT), |pod| check_pod(&pod, &known, report)).await
    }

    /// Holds one page of the listing at a time.
    async fn each<K: Resource + Clone + Debug + DeserializeOwned>(
        &self,
        kind: &K::DynamicType,
        params: ListParams,
        mut visit: impl FnMut(K) -> std::io::Result<()>,
    ) -> anyhow::Result<()> {
        let request = kube::core::Request::new(K::url_path(kind, self.namespace.as_deref()));
        let mut params = params.limit(PAGE_SIZE);
        loop {
            let listing = self.client.request::<kube::core::ObjectList<K>>(request.list(&params)?);
            let page = call_api(&format!("list {}", K::plural(kind)), listing).await?;
            page.items.into_iter().try_for_each(&mut visit)?;
            match page.metadata.continue_.filter(|token| !token.is_empty()) {
                Some(token) => params = params.continue_token(&token),
                None => return Ok(()),
            }
        }
    }
}

fn check_workload(
    kind: &str,
    path: &str,
    workload: DynamicObject,
    known: &Caches,
    report: &mut Report,
) -> std::io::Result<()> {
    let is_checked = |kind: &str| WORKLOADS.iter().any(|(checked, ..)| *checked == kind);
    let has_checked_owner = workload.owner_references().iter().any(|owner| is_checked(&owner.kind));
    let is_old_revision = kind == "ReplicaSet" && workload.data["spec"]["replicas"] == 0;
    if has_checked_owner || is_old_revision {
        return Ok(());
    }
    let namespace = workload.namespace().unwrap_or_default();
    let subject = format!("the {kind} {}", workload.name_any());
    let object = json!(workload);
    let pods = path.split('.').fold(&object, |object: &Value, field| &object[field]);
    if let Some(mistake) = labels::mistake(&object["metadata"], pods, path) {
        return report.problem(&namespace, &format!("{subject} {mistake}"));
    }
    let Some(name) = pods["labels"][INJECT].as_str() else { return Ok(()) };
    if known.contains_key(&ClusterId { namespace: namespace.clone(), name: name.to_owned() }) {
        return Ok(());
    }
    let fault = format!("{subject} asks for the CacheCluster {name:?}, which does not exist in this namespace");
    if pods["annotations"][OPTIONAL] == "true" {
        report.note(&namespace, &format!("{fault}; it runs without a cache"))
    } else {
        report.problem(&namespace, &format!("{fault}, so new pods are refused; create it, or correct the label"))
    }
}

fn check_pod(pod: &Pod, known: &Caches, report: &mut Report) -> std::io::Result<()> {
    let Some(client) = ClientPod::of(pod) else { return Ok(()) };
    let id = ClusterId { namespace: pod.namespace().unwrap_or_default(), name: client.cache.clone() };
    let fault = match known.get(&id).and_then(Option::as_ref).map(|template| ClientState::of(&client, template)) {
        _ if client.settings_source.is_none() => "has the label, but no client of",
        Some(ClientState::Outdated) => "has an outdated client of",
        _ => return Ok(()),
    };
    report.problem(&id.namespace, &format!("the pod {} {fault} the cache {}; replace the pod", pod.name_any(), id.name))
}
