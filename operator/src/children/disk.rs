//! A member's volume: its claim, and what its pod needs to use it.

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::api::ObjectMeta;
use peerfill_crds::{CacheClusterSpec, Size, settings_digest};
use serde_json::{Value, json};

use super::metadata::labels;
use super::probes::{Check, MEMBER_PROBES};
use crate::cluster::ClusterId;
use crate::names::DISK_VOLUME;

/// On a claim: the size that it was made with. An admission webhook may have changed its request.
pub(crate) const MADE_WITH: &str = "peerfill.dev/made-with";

const DATA_DIR: &str = "/var/lib/peerfill";
/// The container is also charged for its files' pages, and cannot give back those that are yet to be written.
pub(super) const PAGE_CACHE: Size = Size::mebibytes(64);
/// For a member to open its disk, and on a slow one that is far longer than its liveness probe waits.
const OPENING_SECONDS: u32 = 600;

/// The claim that each member should have.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Claim {
    pub volume: String,
    pub size: Size,
    class: Option<String>,
}

impl Claim {
    pub(crate) fn of(spec: &CacheClusterSpec) -> Option<Self> {
        let files = spec.cache.disk.as_ref()?.size().0;
        let class = spec.storage_class().map(str::to_owned);
        // A claim's class is fixed, so another class needs claims of another name.
        let suffix = class.as_ref().map(|class| format!("-{:.8}", settings_digest(class.as_bytes())));
        // A file system keeps a journal, inodes and a reserve, and rounds each file up to a block.
        let size = Size::mebibytes(files.div_ceil(1 << 20) + (files >> 23).max(64));
        Some(Self { volume: format!("{DISK_VOLUME}{}", suffix.unwrap_or_default()), size, class })
    }

    /// As the StatefulSet's controller names it.
    pub(crate) fn name(&self, id: &ClusterId, ordinal: u32) -> String {
        format!("{}-{}-{ordinal}", self.volume, id.child_name())
    }

    /// A StatefulSet's cannot be changed, so whatever varies here must show in [`fits`].
    pub(crate) fn template(&self, id: &ClusterId) -> Value {
        let mut spec = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": self.size}}});
        if let Some(class) = &self.class {
            spec["storageClassName"] = json!(class);
        }
        json!({
            "apiVersion": "v1", "kind": "PersistentVolumeClaim",
            "metadata": {"name": self.volume, "labels": labels(id), "annotations": {MADE_WITH: self.size}},
            "spec": spec,
        })
    }

    /// Whether a claim or a template was made with this size.
    pub(crate) fn made(&self, metadata: &ObjectMeta) -> bool {
        metadata.annotations.as_ref().and_then(|annotations| annotations.get(MADE_WITH)) == Some(&self.size.to_string())
    }

    pub(super) fn mount(&self, container: &mut Value) {
        for (list, item) in [
            ("args", json!(format!("--data-dir={DATA_DIR}"))),
            ("volumeMounts", json!({"name": self.volume, "mountPath": DATA_DIR})),
        ] {
            container[list].as_array_mut().into_iter().for_each(|items| items.push(item.clone()));
        }
        container["startupProbe"] = MEMBER_PROBES.startup(Check::Alive);
        container["startupProbe"]["failureThreshold"] = json!(OPENING_SECONDS);
    }
}

/// Whether `set` makes the claims that are wanted. If not, only a new StatefulSet can.
pub(crate) fn fits(set: &StatefulSet, wanted: Option<&Claim>) -> bool {
    let templates = set.spec.as_ref().and_then(|spec| spec.volume_claim_templates.as_deref());
    match (templates.unwrap_or_default(), wanted) {
        ([], None) => true,
        ([only], Some(wanted)) => only.metadata.name.as_ref() == Some(&wanted.volume) && wanted.made(&only.metadata),
        _ => false,
    }
}
