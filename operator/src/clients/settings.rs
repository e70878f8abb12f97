//! Gets the settings to running clients.
//!
//! A client reads its settings from an annotation of its own pod, through the downward API. The kubelet passes a change
//! of that on at once, where a ConfigMap takes a minute. And the annotation outlives the `CacheCluster`, so a client
//! that restarts without one still has its last settings. An `emptyDir` would do that too, but it makes `kubectl drain`
//! and the cluster autoscaler refuse to move the app's pod.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt};
use peerfill_crds::settings_digest;

use super::pod::{ClientPod, SettingsSource};
use crate::api::annotate_pod;
use crate::cluster::{ClusterId, Watched};
use crate::names::{SETTINGS_TEXT, SETTINGS_VERSION};

/// A pod's annotations may have 256 KiB in all. A new pod reads larger settings than this from the ConfigMap.
const LARGEST_FOR_A_NEW_POD: usize = 64 << 10;
/// A running pod cannot change where it reads them, so it is sent more.
const LARGEST_FOR_A_RUNNING_POD: usize = 192 << 10;
/// So that a cache with thousands of clients does not keep its status waiting.
const MOST_IN_A_PASS: usize = 256;
const AT_ONCE: usize = 16;
const RETRY: Duration = Duration::from_secs(10);

pub(crate) struct ClientSettings {
    file: String,
    /// It also changes when the `CacheCluster` is created again. The kubelet then refreshes the pod's other volumes too,
    /// and so brings the new certificate.
    version: String,
}

impl ClientSettings {
    pub(super) fn new(cluster: &Watched, file: String) -> Self {
        Self { version: settings_digest(format!("{}{file}", cluster.uid().unwrap_or_default()).as_bytes()), file }
    }

    pub(super) fn source_for_a_new_pod(&self) -> SettingsSource {
        if self.file.len() > LARGEST_FOR_A_NEW_POD { SettingsSource::ConfigMap } else { SettingsSource::Annotation }
    }

    /// Those of a pod that has these settings.
    pub(crate) fn annotations(&self, source: SettingsSource) -> BTreeMap<&'static str, &str> {
        let mut annotations = BTreeMap::from([(SETTINGS_VERSION, &*self.version)]);
        if source == SettingsSource::Annotation && self.file.len() <= LARGEST_FOR_A_RUNNING_POD {
            annotations.insert(SETTINGS_TEXT, &self.file);
        }
        annotations
    }
}

pub(super) struct SettingsSender {
    api: Api<Pod>,
    version: String,
    /// For each pod that still lacks that version, when it was last sent it.
    behind: HashMap<String, Option<Instant>>,
}

impl SettingsSender {
    pub(super) fn new(client: &Client, id: &ClusterId) -> Self {
        Self { api: Api::namespaced(client.clone(), &id.namespace), version: String::new(), behind: HashMap::new() }
    }

    /// How long until [`Self::send`] should be called again, if it should.
    pub(super) fn next_due(&self) -> Option<Duration> {
        self.behind.values().map(|sent| sent.map_or(Duration::ZERO, |sent| RETRY.saturating_sub(sent.elapsed()))).min()
    }

    /// With no settings, there is nothing left to send.
    pub(super) async fn send(&mut self, pods: &BTreeMap<String, Arc<ClientPod>>, settings: Option<&ClientSettings>) {
        let earlier = std::mem::take(&mut self.behind);
        let Some(settings) = settings else { return };
        let is_same_version = std::mem::replace(&mut self.version, settings.version.clone()) == settings.version;
        let mut due = Vec::new();
        for (name, pod) in pods.iter().filter(|(_, pod)| pod.annotations.get(SETTINGS_VERSION) != Some(&self.version)) {
            let Some(source) = pod.settings_source else { continue };
            let sent = earlier.get(name).copied().flatten().filter(|_| is_same_version);
            self.behind.insert(name.clone(), sent);
            if sent.is_none_or(|sent| sent.elapsed() >= RETRY) {
                due.push((sent, name, source));
            }
        }
        // Pods that keep failing go last, so that they cannot hold up the others.
        due.sort_by_key(|(sent, ..)| *sent);
        let mut patches = Vec::new();
        for (_, name, source) in due.into_iter().take(MOST_IN_A_PASS) {
            self.behind.insert(name.clone(), Some(Instant::now()));
            patches.push(annotate_pod(&self.api, name, settings.annotations(source)));
        }
        stream::iter(patches).buffer_unordered(AT_ONCE).collect::<()>().await;
    }
}
