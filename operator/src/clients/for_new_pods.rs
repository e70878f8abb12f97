//! Which settings a new pod's client starts with.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client, Resource};

use crate::api::call_api;
use crate::cluster::Watched;
use crate::names::SETTINGS_FILE;

/// The spec's, since the ConfigMap may be a moment behind a cache that was applied together with its app. But while the
/// spec cannot be applied, those that the ring still runs on.
pub(crate) async fn settings_for_new_pods(client: &Client, cluster: &Watched) -> Option<String> {
    let status = cluster.status().filter(|status| Some(status.observed_generation) == cluster.meta().generation);
    let was_refused = status.is_some_and(|status| ["InvalidSpec", "Refused"].contains(&status.reason.as_str()));
    if !was_refused && cluster.spec().is_ok() {
        return cluster.settings_file();
    }
    let id = cluster.id();
    let api = Api::<ConfigMap>::namespaced(client.clone(), &id.namespace);
    let stored = call_api("read the settings", api.get_opt(&id.child_name())).await.ok().flatten();
    stored.and_then(|map| map.data?.remove(SETTINGS_FILE)).or_else(|| cluster.settings_file())
}
