//! The image and the defaults that this operator gives members and clients.

use peerfill_crds::{CacheClusterStatus, ClientDefaults};

use crate::cpu::CpuDefaults;

/// What members and clients run.
#[derive(Clone, Debug)]
pub(crate) struct Image {
    pub name: String,
    pub pull_policy: String,
    /// The group of its user, which is given a member's volume. None where the platform assigns one.
    pub group: Option<u32>,
}

/// What this operator would have members and clients run.
#[derive(Clone, Debug)]
pub(crate) struct Release {
    pub image: Image,
    pub upgrades_unasked: bool,
    pub member_cpu: CpuDefaults,
    pub client_cpu: CpuDefaults,
}

impl Release {
    /// For a cache with this status. Its clients keep to an image that its members have run. So they are never ahead of
    /// the members, and a wrong image in `spec.podTemplate` keeps no app from starting.
    pub(crate) fn client_defaults(&self, status: Option<&CacheClusterStatus>) -> ClientDefaults {
        // The first release's status has only the members' image.
        let known = status.map(|status| status.client_defaults.as_ref().map_or(&status.image, |it| &it.image));
        ClientDefaults {
            image: known.filter(|image| !image.is_empty()).unwrap_or(&self.image.name).clone(),
            cpu_request: self.client_cpu.request.clone(),
            cpu_limit: self.client_cpu.limit.clone(),
        }
    }

    #[cfg(test)]
    pub(crate) fn of(image: &str) -> Self {
        Self {
            image: Image { name: image.into(), pull_policy: "Never".into(), group: Some(65532) },
            upgrades_unasked: false,
            member_cpu: CpuDefaults { request: "100m".into(), limit: None },
            client_cpu: CpuDefaults { request: "10m".into(), limit: None },
        }
    }
}
