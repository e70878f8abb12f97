//! Which pod template a ring runs, and so when its members restart.
//!
//! The StatefulSet records its template, and what of the `CacheCluster` it was made from. While that is unchanged the
//! template is kept, whatever image and whatever template a newer operator would build.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::ResourceExt;
use peerfill_crds::{CacheClusterSpec, ClientSpec, StorageSpec, settings_digest};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::release::Release;
use super::{node, pod};
use crate::cluster::Watched;
use crate::names::RESTART;
use crate::problem::Problem;

/// On the StatefulSet.
const RECORD: &str = "peerfill.dev/template";

/// The record's version. It names the rule by which `made_from` was computed, and a record with another is not kept.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum ReadOnce {
    /// Of the settings, only those that a member reads at its start count.
    SomeSettings,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Template {
    read_once: ReadOnce,
    made_from: String,
    pub pod: Value,
}

impl Template {
    pub(crate) fn fresh(cluster: &Watched, spec: &CacheClusterSpec, release: &Release) -> Result<Self, Problem> {
        let mut annotations = json!({"peerfill.dev/read-at-start": digest(&json!(spec.cache.read_at_start()))});
        if let Some(request) = cluster.annotations().get(RESTART) {
            annotations[RESTART] = json!(request);
        }
        let pod = pod::template(&cluster.id(), spec, annotations, release)?;
        Ok(Self { read_once: ReadOnce::SomeSettings, made_from: made_from(cluster, spec), pod })
    }

    /// The template that `set` records, unless the `CacheCluster` has since changed in a way that needs a restart.
    pub(crate) fn kept(cluster: &Watched, spec: &CacheClusterSpec, set: &StatefulSet) -> Option<Self> {
        let recorded: Self = serde_json::from_str(set.annotations().get(RECORD)?).ok()?;
        (recorded.made_from == made_from(cluster, spec)).then_some(recorded)
    }

    pub(crate) fn record(&self) -> BTreeMap<String, String> {
        [(RECORD.to_owned(), json!(self).to_string())].into()
    }
}

/// All of the `CacheCluster` that a template depends on. A new field of the spec counts by itself, and must serialize to
/// nothing while it is unset, or its release would restart every ring.
fn made_from(cluster: &Watched, spec: &CacheClusterSpec) -> String {
    let cache = spec.cache.read_at_start();
    let replicas = 0;
    let client = ClientSpec::default();
    let network_policy = false;
    let of_class = |class: &str| StorageSpec { storage_class_name: Some(class.to_owned()), ..StorageSpec::default() };
    let storage = spec.storage_class().map(of_class);
    let rest = CacheClusterSpec { replicas, client, network_policy, cache, storage, ..spec.clone() };
    digest(&json!([rest, node::origin_secrets(&spec.cache.groups), cluster.annotations().get(RESTART)]))
}

fn digest(value: &Value) -> String {
    settings_digest(value.to_string().as_bytes())
}
