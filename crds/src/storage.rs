//! `spec.storage` of a `CacheCluster`: the volume claims that `cache.disk` makes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The StorageClass and the retention policy of the members' volume claims.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StorageSpec {
    /// The StorageClass of the claims. Default: the Kubernetes cluster's default class. A change moves each member to a
    /// new claim.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(
        length(max = 253),
        regex(pattern = r"^(?P<the_name_of_a_StorageClass>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$")
    )]
    pub storage_class_name: Option<String>,
    /// What happens to the claims when the CacheCluster is deleted, `cache.disk` is removed or the StorageClass
    /// changes: Delete (the default) or Retain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub when_deleted: Option<Retention>,
    /// What happens to the claim of a member that is removed by scaling down: Retain (the default) or Delete.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub when_scaled: Option<Retention>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Retention {
    Retain,
    Delete,
}

impl StorageSpec {
    /// A CacheCluster that is made again cannot use the data anyway.
    pub fn when_deleted(&self) -> Retention {
        self.when_deleted.unwrap_or(Retention::Delete)
    }

    /// A ring that is scaled to zero starts again from its disks.
    pub fn when_scaled(&self) -> Retention {
        self.when_scaled.unwrap_or(Retention::Retain)
    }
}
