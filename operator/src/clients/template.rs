//! What a new pod's client is made from, before the pod's own annotations are applied.

use std::collections::BTreeMap;

use peerfill_crds::document::Document;
use peerfill_crds::{ClientDefaults, ClientSpec, Eviction, Group, Settings, settings_digest};
use serde_json::json;

use super::pod::SettingsSource;
use super::settings::ClientSettings;
use crate::children::node;
use crate::children::probes::Probes;
use crate::client_options::ClientOptions;
use crate::cluster::{ClusterId, Watched};
use crate::cpu::CpuDefaults;

/// Raise it when the injected container changes in a way that running pods should be replaced for.
const LAYOUT: u8 = 2;

pub(crate) struct ClientTemplate {
    pub id: ClusterId,
    pub image: String,
    is_first_release: bool,
    pub mutual_tls: bool,
    /// `settings`, parsed. They are the defaults if there are none.
    parsed: Settings,
    pub settings: Option<ClientSettings>,
    spec: ClientSpec,
    cpu: CpuDefaults,
}

impl ClientTemplate {
    /// Only `spec.client` has to be valid. A mistake in the rest of the spec must not keep an app from starting.
    pub(crate) fn new(cluster: &Watched, settings: Option<String>, defaults: &ClientDefaults) -> Result<Self, String> {
        let spec = cluster.client()?;
        let parsed = settings.as_ref().and_then(|file| Settings::parse(file.as_bytes()).ok());
        let image = spec.image.clone().unwrap_or_else(|| defaults.image.clone());
        Ok(Self {
            is_first_release: defaults.first_release && image == defaults.image,
            image,
            mutual_tls: cluster.mutual_tls(),
            parsed: parsed.unwrap_or_default(),
            settings: settings.map(|file| ClientSettings::new(cluster, file)),
            spec,
            ..Self::without_cluster(cluster.id(), defaults)
        })
    }

    /// For a `CacheCluster` that does not exist. The client expects TLS, so that it never joins a ring without it.
    pub(crate) fn without_cluster(id: ClusterId, defaults: &ClientDefaults) -> Self {
        Self {
            id,
            image: defaults.image.clone(),
            is_first_release: defaults.first_release,
            mutual_tls: true,
            parsed: Settings::default(),
            settings: None,
            spec: ClientSpec::default(),
            cpu: CpuDefaults { request: defaults.cpu_request.clone(), limit: defaults.cpu_limit.clone() },
        }
    }

    pub(crate) fn groups(&self) -> &[Group] {
        &self.parsed.groups
    }

    pub(crate) fn options(&self, annotations: &BTreeMap<String, String>) -> Result<ClientOptions, String> {
        ClientOptions::new(&self.spec, annotations, &self.cpu)
    }

    pub(crate) fn probes(&self, admin_port: u16) -> Probes {
        if self.is_first_release { Probes::Http { admin_port } } else { Probes::Command }
    }

    pub(crate) fn settings_source(&self) -> SettingsSource {
        self.settings.as_ref().map_or(SettingsSource::Annotation, ClientSettings::source_for_a_new_pod)
    }

    /// A digest of all that a pod keeps until it is replaced. It is recorded in the pod, because the container itself
    /// cannot be compared: a LimitRange or another webhook may have changed it.
    pub(crate) fn revision(&self, options: &ClientOptions) -> String {
        let fixed = json!([
            LAYOUT,
            self.image,
            self.mutual_tls,
            self.settings_source() == SettingsSource::Annotation,
            node::origin_secrets(self.groups()),
            // Of the settings that are read only at the start, those that matter to a client.
            (self.parsed.copies(), self.parsed.max_value_size(), self.parsed.peer_timeout()),
            self.parsed.eviction == Some(Eviction::None),
            options.memory,
            options.port,
            options.admin_port,
            options.resources,
        ]);
        settings_digest(fixed.to_string().as_bytes())
    }
}
