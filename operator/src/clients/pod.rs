//! What Kubernetes says of a pod that asks for a client.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Container, Pod};
use kube::ResourceExt;

use super::index::Summary;
use crate::client_options::is_known_annotation;
use crate::cluster::ClusterId;
use crate::names::{CONTAINER, INJECT, SETTINGS_TEXT, SETTINGS_VOLUME};

/// Longer than any valid value of an annotation that is kept here.
const LONGEST_ANNOTATION: usize = 64;

/// Where a client's settings file comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SettingsSource {
    Annotation,
    /// For settings that are too large for an annotation, and for pods of the first release.
    ConfigMap,
}

#[derive(Debug, PartialEq)]
pub(crate) struct ClientPod {
    /// The name of the `CacheCluster` in its label.
    pub cache: String,
    /// None if the pod has no client of that cache.
    pub settings_source: Option<SettingsSource>,
    /// peerfill's own, without the settings.
    pub annotations: BTreeMap<String, String>,
}

pub(crate) fn join_argument(id: &ClusterId) -> String {
    format!("--join={}", id.join_address())
}

pub(crate) fn is_client_of(id: &ClusterId, container: &Container) -> bool {
    container.name == CONTAINER && container.args.as_ref().is_some_and(|args| args.contains(&join_argument(id)))
}

impl Summary for ClientPod {
    type Object = Pod;

    /// None for a pod that has no label, has finished, or is being deleted.
    fn of(pod: &Pod) -> Option<Self> {
        let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
        if pod.metadata.deletion_timestamp.is_some() || matches!(phase, Some("Succeeded" | "Failed")) {
            return None;
        }
        let id = ClusterId { namespace: pod.namespace()?, name: pod.labels().get(INJECT)?.clone() };
        let spec = pod.spec.as_ref()?;
        let has_client = spec.init_containers.iter().flatten().any(|container| is_client_of(&id, container));
        let volume = spec.volumes.iter().flatten().find(|volume| volume.name == SETTINGS_VOLUME);
        let source = match volume.and_then(|volume| volume.downward_api.as_ref()) {
            Some(_) => SettingsSource::Annotation,
            None => SettingsSource::ConfigMap,
        };
        let annotations = (pod.annotations().iter())
            .filter(|(key, value)| {
                is_known_annotation(key) && *key != SETTINGS_TEXT && value.len() <= LONGEST_ANNOTATION
            })
            .map(|(key, value)| (key.clone(), value.clone()));
        Some(Self { cache: id.name, settings_source: has_client.then_some(source), annotations: annotations.collect() })
    }

    fn cache(&self) -> Option<&str> {
        Some(&self.cache)
    }
}
