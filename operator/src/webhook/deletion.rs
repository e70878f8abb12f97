//! The warning for someone who deletes a `CacheCluster` that is in use.

use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::{Api, Client};

use crate::api::{PAGE_SIZE, call_api, is_url_safe};
use crate::cluster::Watched;
use crate::names::{INJECT, OPTIONAL};

pub(super) async fn warning(client: &Client, cluster: &Watched) -> Option<String> {
    let in_status = || cluster.status()?.clients.map(|counts| counts.running as usize);
    let users = match labelled_pods(client, cluster).await.or_else(in_status)? {
        0 => return None,
        1 => "1 pod uses".to_owned(),
        count => format!("{count} pods use"),
    };
    Some(format!(
        "{users} the cache {}. Without it, reads go to the origin and writes fail. New pods are refused, unless you \
         remove their label {INJECT} or annotate them {OPTIONAL}=true",
        cluster.id().name
    ))
}

/// The status may be a moment behind, so this asks. None if it cannot, or if there is more than a page of them.
async fn labelled_pods(client: &Client, cluster: &Watched) -> Option<usize> {
    let id = cluster.id();
    if !is_url_safe(&id.namespace) || !is_url_safe(&id.name) {
        return None;
    }
    let unfinished = "status.phase!=Succeeded,status.phase!=Failed";
    let params = ListParams::default().labels(&format!("{INJECT}={}", id.name)).fields(unfinished).limit(PAGE_SIZE);
    let api = Api::<Pod>::namespaced(client.clone(), &id.namespace);
    let page = call_api("list the cache's pods", api.list_metadata(&params)).await.ok()?;
    let count = page.iter().filter(|pod| pod.metadata.deletion_timestamp.is_none()).count();
    page.metadata.continue_.as_ref().is_none_or(String::is_empty).then_some(count)
}
