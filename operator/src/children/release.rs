//! The image and the defaults that this operator gives members and clients.

use k8s_openapi::api::apps::v1::StatefulSet;
use peerfill_crds::{CacheClusterStatus, ClientDefaults};

use super::access::OperatorSource;
use crate::cpu::CpuDefaults;
use crate::names::CONTAINER;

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
    pub source: OperatorSource,
}

impl Release {
    /// For a cache with this status. Its clients keep to an image that its members have run. So they are never ahead of
    /// the members, and a wrong image in `spec.podTemplate` keeps no app from starting.
    pub(crate) fn client_defaults(&self, status: Option<&CacheClusterStatus>) -> ClientDefaults {
        let known = status.and_then(|status| match &status.client_defaults {
            Some(defaults) => Some((&defaults.image, defaults.first_release)),
            // The first release's status has only the members' image.
            None => Some((&status.image, true)).filter(|(image, _)| {
                let is_ready = status.conditions.iter().any(|it| it.type_ == "Ready" && it.status == "True");
                is_ready && self.shares_repository_with(image)
            }),
        });
        let (image, first_release) = known.filter(|(image, _)| !image.is_empty()).unwrap_or((&self.image.name, false));
        ClientDefaults {
            image: image.clone(),
            first_release,
            cpu_request: self.client_cpu.request.clone(),
            cpu_limit: self.client_cpu.limit.clone(),
        }
    }

    /// The image for clients once all members of `set` run theirs. It is the same, unless the members may pull it with
    /// credentials that an app's pod lacks.
    pub(crate) fn client_image_for(&self, set: &StatefulSet) -> Option<String> {
        let pod = set.spec.as_ref()?.template.spec.as_ref()?;
        let has_credentials =
            pod.image_pull_secrets.iter().flatten().next().is_some() || pod.service_account_name.is_some();
        let image = image_of(set)?;
        Some(if has_credentials && !self.shares_repository_with(&image) { self.image.name.clone() } else { image })
    }

    fn shares_repository_with(&self, image: &str) -> bool {
        repository(image) == repository(&self.image.name)
    }

    #[cfg(test)]
    pub(crate) fn of(image: &str) -> Self {
        Self {
            image: Image { name: image.into(), pull_policy: "Never".into(), group: Some(65532) },
            upgrades_unasked: false,
            member_cpu: CpuDefaults { request: "100m".into(), limit: None },
            client_cpu: CpuDefaults { request: "10m".into(), limit: None },
            source: OperatorSource::Pods { namespace: "ops".into() },
        }
    }
}

/// The image of the member's own container.
pub(crate) fn image_of(set: &StatefulSet) -> Option<String> {
    let pod = set.spec.as_ref()?.template.spec.as_ref()?;
    pod.init_containers.iter().flatten().chain(&pod.containers).find(|it| it.name == CONTAINER)?.image.clone()
}

/// Without the tag and the digest. A registry's port also follows a colon, but has a slash after it.
fn repository(image: &str) -> &str {
    let name = image.split_once('@').map_or(image, |(name, _)| name);
    name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).map_or(name, |(repository, _)| repository)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const OURS: &str = "registry:5000/peerfill:2";

    #[test]
    fn clients_inherit_the_members_image_unless_it_may_need_the_members_credentials() {
        let secrets = json!([{"name": "key"}]);
        for (image, pull_secrets, is_inherited) in [
            ("registry:5000/peerfill:1", &secrets, true),
            ("registry:5000/peerfill@sha256:00", &secrets, true),
            ("public/peerfill:1", &Value::Null, true),
            ("private/peerfill:1", &secrets, false),
        ] {
            let pod = json!({"containers": [{"name": "peerfill", "image": image}], "imagePullSecrets": pull_secrets});
            let set = serde_json::from_value(json!({"spec": {"template": {"spec": pod}}})).unwrap();
            assert_eq!(Release::of(OURS).client_image_for(&set).unwrap(), if is_inherited { image } else { OURS });
        }
    }

    #[test]
    fn the_first_releases_status_gives_clients_an_image_only_if_the_ring_was_ready_on_it() {
        for (image, ready, expected) in [
            ("registry:5000/peerfill:1", "True", "registry:5000/peerfill:1"),
            ("registry:5000/peerfill:typo", "False", OURS),
            ("private/peerfill:1", "True", OURS),
        ] {
            let time = "2026-01-01T00:00:00Z";
            let ready =
                json!({"type": "Ready", "status": ready, "reason": "", "message": "", "lastTransitionTime": time});
            let status = serde_json::from_value(json!({"image": image, "conditions": [ready]})).unwrap();
            let defaults = Release::of(OURS).client_defaults(Some(&status));
            assert_eq!((&*defaults.image, defaults.first_release), (expected, expected != OURS));
        }
    }
}
