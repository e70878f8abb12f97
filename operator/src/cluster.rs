//! A `CacheCluster` as it is watched, and the names that follow from it.

use std::collections::BTreeMap;
use std::fmt;

use kube::api::ObjectMeta;
use kube::runtime::reflector::ObjectRef;
use kube::{Resource, ResourceExt};
use peerfill_crds::document::Document;
use peerfill_crds::{CacheCluster, CacheClusterSpec, CacheClusterStatus, ClientSpec};
use serde::Deserialize;
use serde_json::Value;

use crate::problem::Problem;
use crate::webhook::ClientOptions;

/// On each member pod, with its `CacheCluster`'s name.
pub const MEMBER_OF: &str = "peerfill.dev/member-of";
/// On each pod that wants a client, with its `CacheCluster`'s name.
pub const INJECT: &str = "peerfill.dev/inject";
pub const APP_PORT: u16 = 6380;
pub const PEER_PORT: u16 = 6381;
pub const ADMIN_PORT: u16 = 6382;
/// The name and number of the members' port that takes a bearer token.
pub const PUBLIC_PORT: (&str, u16) = ("peerfill-api", 6383);

/// A `CacheCluster` whose spec is not parsed yet. One object that failed to parse would fail the list of them all.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = CacheCluster)]
pub struct Watched {
    metadata: ObjectMeta,
    #[serde(default)]
    spec: Value,
    #[serde(default)]
    status: Value,
}

impl Watched {
    pub fn id(&self) -> ClusterId {
        ClusterId { namespace: self.namespace().unwrap_or_default(), name: self.name_any() }
    }

    pub fn spec(&self) -> Result<CacheClusterSpec, Problem> {
        let spec: CacheClusterSpec = serde_path_to_error::deserialize(&self.spec)
            .map_err(|error| Problem::InvalidSpec(format!("spec.{error}")))?;
        spec.cache.check().map_err(|cause| Problem::InvalidSpec(format!("spec.cache.{cause}")))?;
        ClientOptions::new(&spec.client, &BTreeMap::new()).map_err(Problem::InvalidSpec)?;
        Ok(spec)
    }

    /// `spec.client`, whatever is wrong with the rest.
    pub fn client(&self) -> Result<ClientSpec, String> {
        let Some(client) = self.spec.get("client") else { return Ok(ClientSpec::default()) };
        serde_path_to_error::deserialize(client).map_err(|error| format!("spec.client.{error}"))
    }

    /// `spec.mutualTls`, whatever is wrong with the rest.
    pub fn mutual_tls(&self) -> bool {
        self.spec["mutualTls"] != false
    }

    pub fn status(&self) -> Option<CacheClusterStatus> {
        CacheClusterStatus::deserialize(&self.status).ok()
    }
}

/// Shown as `NAMESPACE/NAME`, which is the membership's `cluster`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ClusterId {
    pub namespace: String,
    pub name: String,
}

impl ClusterId {
    /// The name of the StatefulSet, and the start of each other child's.
    pub fn child_name(&self) -> String {
        format!("{}-peerfill", self.name)
    }

    pub fn authority_secret(&self) -> String {
        format!("{}-ca", self.child_name())
    }

    pub fn member_secret(&self) -> String {
        format!("{}-member", self.child_name())
    }

    pub fn client_secret(&self) -> String {
        format!("{}-client", self.child_name())
    }

    pub fn api_service(&self) -> String {
        format!("{}-api", self.child_name())
    }

    /// Leaves out the cluster's DNS domain, which a pod's search path supplies.
    pub fn join_address(&self) -> String {
        format!("{}.{}.svc:{PEER_PORT}", self.child_name(), self.namespace)
    }

    pub fn member_address(&self, pod: &str) -> String {
        format!("{pod}.{}", self.join_address())
    }

    pub fn selector(&self) -> String {
        format!("{MEMBER_OF}={}", self.name)
    }

    pub fn object_ref(&self) -> ObjectRef<Watched> {
        ObjectRef::new(&self.name).within(&self.namespace)
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

/// Whether the object with this `uid` controls `child`.
pub fn controls(uid: &str, child: &impl Resource) -> bool {
    child.owner_references().iter().any(|owner| owner.controller == Some(true) && owner.uid == uid)
}

#[cfg(test)]
pub mod tests {
    use serde_json::json;

    use super::*;

    pub fn catalog(spec: Value) -> Watched {
        let metadata = json!({
            "name": "catalog", "namespace": "shop", "uid": "u1", "generation": 4,
            "labels": {"app.kubernetes.io/instance": "tracked-by-gitops"},
        });
        serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
    }

    #[test]
    fn a_bad_spec_is_still_watched_and_names_its_field() {
        for (cache, cause) in [
            (json!({"memory": "64MB"}), "spec.cache.memory: \"64MB\" is not a size"),
            (json!({"memory": "1Mi"}), "spec.cache.memory: 1Mi is less"),
            (json!({"groups": [{"origin": "catalog:8080"}]}), "spec.cache.groups[0].origin"),
        ] {
            let problem = catalog(json!({"cache": cache})).spec().unwrap_err().to_string();
            assert!(problem.contains(cause), "{problem}");
        }
    }
}
