//! The `CacheCluster` resource. `make crd` writes its definition into the chart.

#![expect(unreachable_pub, reason = "`KubeSchema` repeats the spec, with its `pub`, inside a function")]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, KubeSchema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::document::Document;
use crate::{
    APP_PORT, ClientCounts, ClientDefaults, ClientSpec, PUBLIC_PORT, SecretKey, ServiceSpec, Settings, StorageSpec,
};

/// Their values may come only from a Secret, since more people can read a spec.
pub(crate) const CREDENTIAL_HEADERS: [&str; 3] = ["authorization", "proxy-authorization", "cookie"];

/// The desired state of the cache.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, CustomResource, KubeSchema)]
#[kube(
    group = "peerfill.dev",
    version = "v1",
    kind = "CacheCluster",
    doc = "A distributed read-through cache: a ring of peerfill members that loads each key once.",
    namespaced,
    status = "CacheClusterStatus",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Up", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Degraded", type_ = "string", json_path = ".status.conditions[?(@.type==\"Degraded\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.reason"),
    printcolumn(name = "Epoch", type_ = "integer", json_path = ".status.epoch"),
    printcolumn(name = "Image", type_ = "string", json_path = ".status.image", priority = 1),
    printcolumn(
        name = "UpgradePending",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"UpgradePending\")].status",
        priority = 1
    ),
    printcolumn(name = "Clients", type_ = "integer", json_path = ".status.clients.running", priority = 1),
    printcolumn(name = "Outdated", type_ = "integer", json_path = ".status.clients.outdated", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    // Removing the definition would delete every cache.
    annotation("helm.sh/resource-policy", "keep"),
    // A pod's revision label is NAME-peerfill-HASH: 63 characters at most, with a hash of up to 10.
    validation = Rule::new("self.metadata.name.size() <= 43 && self.metadata.name.matches('^[a-z][-a-z0-9]*$')")
        .message("the name is used in DNS names and labels; use up to 43 lower-case letters, digits and dashes, \
                  starting with a letter")
)]
#[serde(rename_all = "camelCase")]
pub struct CacheClusterSpec {
    /// The number of members in the ring. Default 3.
    #[serde(default = "default_replicas")]
    #[schemars(range(min = 0, max = 1024))]
    pub replicas: i32,
    /// The cache settings. Running members apply a change to `groups` or `refreshPool` without a restart. Any other
    /// change, or a change to which Secrets the groups use, causes a rolling restart that keeps the cache warm.
    #[serde(default)]
    pub cache: Settings,
    /// A pod template that is merged over the members' default template. It may add containers. The member's own
    /// container is named `peerfill`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub pod_template: Option<serde_json::Value>,
    /// Settings of the client that is injected into each pod whose `peerfill.dev/inject` label names this CacheCluster.
    /// A change applies only to new pods.
    #[serde(default)]
    pub client: ClientSpec,
    /// Whether nodes use mutual TLS on the peer port, with certificates from this CacheCluster's own CA. Default true.
    /// It cannot be changed after creation.
    #[serde(default = "default_mutual_tls")]
    #[x_kube(validation = Rule::new("self == oldSelf")
        .message("mutualTls cannot be changed, because nodes with and without TLS cannot communicate; delete and \
                  recreate the CacheCluster, then restart its client pods"))]
    pub mutual_tls: bool,
    /// If set, the operator creates the Service NAME-peerfill-api, which serves the app API and requires a bearer
    /// token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceSpec>,
    /// Whether to create a NetworkPolicy that opens the peer port only to members, their clients and the operator.
    /// Default false.
    #[serde(default)]
    pub network_policy: bool,
    /// A Secret with credentials for the object store. Its keys, such as AWS_ACCESS_KEY_ID, become environment
    /// variables of the member container only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object_store_secret: Option<SecretName>,
    /// The StorageClass and the retention policy of the volume claims that are created for `cache.disk`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage: Option<StorageSpec>,
}

/// A reference to a whole Secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SecretName {
    /// The name of a Secret in the CacheCluster's namespace.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

impl CacheClusterSpec {
    /// The class that the members' claims name. None without a disk, or for the cluster's default.
    pub fn storage_class(&self) -> Option<&str> {
        self.cache.disk.as_ref().and(self.storage.as_ref())?.storage_class_name.as_deref()
    }

    /// The settings' own rules, and those that hold only on Kubernetes. The error starts with the field's path.
    pub fn check(&self) -> Result<(), String> {
        self.cache.check().map_err(|cause| format!("spec.cache.{cause}"))?;
        for group in &self.cache.groups {
            let refuse = |cause: String| Err(format!("spec.cache.groups: in {:?}, {cause}", group.name));
            let is_ours = |port: &u16| {
                (APP_PORT..=PUBLIC_PORT).contains(port)
                    || [self.client.port, self.client.admin_port].contains(&Some(*port))
            };
            if let Some((field, port)) = group.ports().find(|(_, port)| is_ours(port)) {
                return refuse(format!("{field} is {port}, which peerfill itself uses; choose another port"));
            }
            let mut in_plain_sight = group.origin_headers.iter().filter(|it| it.value.is_some()).map(|it| &it.name);
            if let Some(name) = in_plain_sight.find(|name| CREDENTIAL_HEADERS.contains(&&*name.to_lowercase())) {
                return refuse(format!("the value of {name} would be visible in a ConfigMap; put it in a Secret"));
            }
        }
        let token = self.service.as_ref().map(|service| &service.token_secret);
        token.map_or(Ok(()), SecretKey::check).map_err(|cause| format!("spec.service.tokenSecret: {cause}"))
    }
}

fn default_mutual_tls() -> bool {
    true
}

fn default_replicas() -> i32 {
    3
}

/// The API server checks the merged template, so fields that are newer than this release pass through.
fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

/// The state of the cache, as last observed by the operator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheClusterStatus {
    /// The epoch (version number) of the latest membership.
    #[serde(default)]
    pub epoch: i64,
    /// The number of member pods that exist.
    #[serde(default)]
    pub replicas: i32,
    /// The number of member pods that are ready, in the ring and responding.
    #[serde(default)]
    pub ready_replicas: i32,
    /// The label selector of the member pods.
    #[serde(default)]
    pub selector: String,
    /// The image of the members' pod template.
    #[serde(default)]
    pub image: String,
    /// The pods that are labelled for this cache. Finished pods, and pods that are being deleted, are not counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clients: Option<ClientCounts>,
    /// What a new pod's client gets where neither `spec.client` nor the pod's annotations choose.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_defaults: Option<ClientDefaults>,
    /// The reason of the most important current condition.
    #[serde(default)]
    pub reason: String,
    /// The generation of the spec that this status describes.
    #[serde(default)]
    pub observed_generation: i64,
    /// Ready: every member is in the ring, has the latest membership and settings, and is settled. Progressing: a
    /// change is in progress. Degraded: something needs attention, and the message says what. UpgradePending: the
    /// members keep the pod template of an earlier operator version until you restart them. MemberLost: a member
    /// exited, stopped answering or left because another container in its pod was not ready, and it is not back in the
    /// ring yet. ClientsDegraded: the namespace refuses pods with a client, or some pods have no client or an outdated
    /// one.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}
