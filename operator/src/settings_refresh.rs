//! Gets new settings to running members sooner. A kubelet refreshes a pod's volumes every minute or so, and also as
//! soon as the pod changes. So a member that is behind gets a new annotation.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client};

use crate::api::annotate_pod;
use crate::cluster::ClusterId;
use crate::membership::Report;
use crate::names::SETTINGS_VERSION;

/// The kubelet may hear of the pod before it hears of the ConfigMap. After these tries its own round has to do.
const TRIES: u8 = 4;
const PAUSE: Duration = Duration::from_secs(3);
const AT_ONCE: usize = 8;

pub(crate) struct SettingsRefresher {
    api: Api<Pod>,
    settings: String,
    /// By the name of each pod that is behind.
    tries: HashMap<String, u8>,
    last: Option<Instant>,
}

impl SettingsRefresher {
    pub(crate) fn new(client: &Client, id: &ClusterId) -> Self {
        Self {
            api: Api::namespaced(client.clone(), &id.namespace),
            settings: String::new(),
            tries: HashMap::new(),
            last: None,
        }
    }

    /// How long until [`Self::refresh`] should be called again, if it should.
    pub(crate) fn next_due(&self) -> Option<Duration> {
        self.tries.values().any(|tries| *tries < TRIES).then_some(PAUSE)
    }

    /// `settings` is the digest of the ConfigMap's.
    pub(crate) async fn refresh(&mut self, report: &Report, settings: Option<&str>) {
        let Some(settings) = settings else { return };
        if self.settings != settings {
            self.settings = settings.to_owned();
            self.tries = HashMap::new();
            self.last = None;
        }
        let behind = report.pods.iter().filter(|seen| seen.serving() && seen.lacks_settings(settings));
        let so_far = |name: &String| self.tries.get(name).copied().unwrap_or(0);
        self.tries = behind.map(|seen| (seen.pod.name.clone(), so_far(&seen.pod.name))).collect();
        if self.next_due().is_none() || self.last.is_some_and(|last| last.elapsed() < PAUSE) {
            return;
        }
        self.last = Some(Instant::now());
        let mut patches = Vec::new();
        for (name, tries) in self.tries.iter_mut().filter(|(_, tries)| **tries < TRIES) {
            *tries += 1;
            patches.push(annotate_pod(&self.api, name, [(SETTINGS_VERSION, format!("{settings}-{tries}"))].into()));
        }
        stream::iter(patches).buffer_unordered(AT_ONCE).collect::<()>().await;
    }
}
