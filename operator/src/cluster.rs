//! A `CacheCluster` as it is watched, and the names that follow from it.

use std::collections::BTreeMap;
use std::fmt;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::ObjectMeta;
use kube::runtime::reflector::ObjectRef;
use kube::{Resource, ResourceExt};
use peerfill_crds::document::Document;
use peerfill_crds::{CacheCluster, CacheClusterSpec, CacheClusterStatus, ClientSpec, PEER_PORT, Settings};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::client_options::ClientOptions;
use crate::names::{MEMBER_OF, OPERATOR, RESTART};
use crate::problem::Problem;

/// A `CacheCluster` whose spec is still text. One object that failed to parse, or was nested deeper than the parser
/// goes, would fail the list of them all.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = CacheCluster)]
pub(crate) struct Watched {
    #[serde(deserialize_with = "the_metadata_in_use")]
    metadata: ObjectMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

/// `managedFields` is as deep as the spec, and larger.
fn the_metadata_in_use<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct InUse {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        generation: Option<i64>,
        deletion_timestamp: Option<Time>,
        annotations: Option<BTreeMap<String, String>>,
    }
    let InUse { name, namespace, uid, resource_version, generation, deletion_timestamp, mut annotations } =
        InUse::deserialize(deserializer)?;
    annotations.iter_mut().for_each(|annotations| annotations.retain(|key, _| key == RESTART));
    let rest = ObjectMeta::default();
    Ok(ObjectMeta { name, namespace, uid, resource_version, generation, deletion_timestamp, annotations, ..rest })
}

impl Watched {
    pub(crate) fn id(&self) -> ClusterId {
        ClusterId { namespace: self.namespace().unwrap_or_default(), name: self.name_any() }
    }

    pub(crate) fn spec(&self) -> Result<CacheClusterSpec, Problem> {
        let spec: CacheClusterSpec = parse("spec", self.spec_text()).map_err(Problem::InvalidSpec)?;
        spec.check().map_err(Problem::InvalidSpec)?;
        ClientOptions::check(&spec.client).map_err(Problem::InvalidSpec)?;
        Ok(spec)
    }

    /// `spec.client`, whatever is wrong with the rest.
    pub(crate) fn client(&self) -> Result<ClientSpec, String> {
        self.fields().get("client").map_or_else(|| Ok(ClientSpec::default()), |text| parse("spec.client", text))
    }

    /// The file that `spec.cache` becomes, if that is valid, whatever is wrong with the rest.
    pub(crate) fn settings_file(&self) -> Option<String> {
        let settings: Settings = parse("spec.cache", self.fields().get("cache").unwrap_or(&"{}")).ok()?;
        settings.check().ok()?;
        settings.to_generated_file(OPERATOR).ok()
    }

    /// `spec.mutualTls`, whatever is wrong with the rest.
    pub(crate) fn mutual_tls(&self) -> bool {
        self.fields().get("mutualTls") != Some(&"false")
    }

    pub(crate) fn is_scaled_to_zero(&self) -> bool {
        self.fields().get("replicas") == Some(&"0")
    }

    /// Whether the two specs differ in `replicas` at most.
    pub(crate) fn is_rescaled(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| it.fields().into_iter().filter(|(name, _)| name != "replicas"));
        ours.eq(theirs)
    }

    pub(crate) fn status(&self) -> Option<CacheClusterStatus> {
        serde_json::from_str(self.status.as_ref()?.get()).ok()
    }

    fn spec_text(&self) -> &str {
        self.spec.as_ref().map_or("{}", |spec| spec.get())
    }

    /// The text of each field of the spec.
    fn fields(&self) -> BTreeMap<String, &str> {
        let fields: BTreeMap<String, &RawValue> = serde_json::from_str(self.spec_text()).unwrap_or_default();
        fields.into_iter().map(|(name, value)| (name, value.get())).collect()
    }
}

/// The error starts with the field's path, and has no line and column, which are those of no file of the user's.
fn parse<T: DeserializeOwned>(path: &str, text: &str) -> Result<T, String> {
    let value: Value = serde_json::from_str(text).map_err(|_| format!("{path} is nested too deeply; flatten it"))?;
    serde_path_to_error::deserialize(value).map_err(|error| format!("{path}.{error}"))
}

/// Shown as `NAMESPACE/NAME`, which is the membership's `cluster`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ClusterId {
    pub namespace: String,
    pub name: String,
}

impl ClusterId {
    /// The name of the StatefulSet, and the start of each other child's.
    pub(crate) fn child_name(&self) -> String {
        format!("{}-peerfill", self.name)
    }

    pub(crate) fn authority_secret(&self) -> String {
        format!("{}-ca", self.child_name())
    }

    pub(crate) fn member_secret(&self) -> String {
        format!("{}-member", self.child_name())
    }

    pub(crate) fn client_secret(&self) -> String {
        format!("{}-client", self.child_name())
    }

    pub(crate) fn api_service(&self) -> String {
        format!("{}-api", self.child_name())
    }

    /// Leaves out the cluster's DNS domain, which a pod's search path supplies.
    pub(crate) fn join_address(&self) -> String {
        format!("{}.{}.svc:{PEER_PORT}", self.child_name(), self.namespace)
    }

    pub(crate) fn member_address(&self, pod: &str) -> String {
        format!("{pod}.{}", self.join_address())
    }

    pub(crate) fn selector(&self) -> String {
        format!("{MEMBER_OF}={}", self.name)
    }

    pub(crate) fn object_ref(&self) -> ObjectRef<Watched> {
        ObjectRef::new(&self.name).within(&self.namespace)
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

/// Whether the object with this `uid` controls `child`.
pub(crate) fn controls(uid: &str, child: &impl Resource) -> bool {
    child.owner_references().iter().any(|owner| owner.controller == Some(true) && owner.uid == uid)
}

#[cfg(test)]
pub(crate) mod tests {
    use serde_json::json;

    use super::*;

    pub(crate) fn catalog(spec: Value) -> Watched {
        let metadata = json!({
            "name": "catalog", "namespace": "shop", "uid": "u1", "generation": 4,
            "labels": {"app.kubernetes.io/instance": "tracked-by-gitops"},
        });
        serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
    }

    #[test]
    fn a_spec_that_is_nested_too_deeply_fails_alone() {
        let deep = format!("{}1{}", r#"{"a":"#.repeat(500), "}".repeat(500));
        let metadata = format!(r#"{{"name":"deep","managedFields":[{{"fieldsV1":{deep}}}]}}"#);
        let list = format!(r#"[{{"metadata":{metadata},"spec":{{"mutualTls":false,"podTemplate":{deep}}}}}]"#);
        let [cluster]: [Watched; 1] = serde_json::from_str(&list).unwrap();
        assert!(cluster.spec().unwrap_err().to_string().contains("nested too deeply"));
        assert!(!cluster.mutual_tls());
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
