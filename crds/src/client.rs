//! What a `CacheCluster` says of its clients, the sidecars that labelled pods are given.

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Size;

pub const DEFAULT_CLIENT_MEMORY: Size = Size::mebibytes(64);

/// Settings of the client container that is injected into labelled pods.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClientSpec {
    /// The client's container image. Default: the image that the members run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024), regex(pattern = r"^\S+$"))]
    pub image: Option<String>,
    /// The limit on the client's resident memory, including its near copies. Default 64Mi, minimum 32Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<Size>,
    /// The loopback port on which the client serves the app API. Default 6380.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1024, max = 65535))]
    pub port: Option<u16>,
    /// The port on the pod's IP address that serves /health, /ready and /metrics. Default 6382.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1024, max = 65535))]
    pub admin_port: Option<u16>,
    /// The CPU and memory requests and limits of the client container.
    #[serde(default)]
    pub resources: ClientResources,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ClientResources {
    /// The container's resource requests. Default: 10m of CPU unless the chart sets another amount, and as much memory as
    /// the memory limit.
    #[serde(default)]
    pub requests: Amounts,
    /// The container's resource limits. Default: no CPU limit unless the chart sets one, and a memory limit of `memory`
    /// plus 1/8 of it or plus 32Mi, whichever is more.
    #[serde(default)]
    pub limits: Amounts,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Amounts {
    /// An amount of CPU, such as 100m or 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cpu: Option<IntOrString>,
    /// An amount of memory, such as 96Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<Size>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ClientCounts {
    /// The number of pods that have a client of this cache.
    #[serde(default)]
    pub running: i32,
    /// How many of those have a client that differs from the one that a new pod would get.
    #[serde(default)]
    pub outdated: i32,
    /// The number of pods that have the label, but no client.
    #[serde(default)]
    pub missing: i32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClientDefaults {
    /// The last image that all members ran while the ring was ready, or the operator's image until then.
    #[serde(default)]
    pub image: String,
    /// Whether that image is of the first release, whose clients can be probed only over HTTP.
    #[serde(default)]
    pub first_release: bool,
    /// The CPU request from the chart's values.
    #[serde(default)]
    pub cpu_request: String,
    /// The CPU limit from the chart's values, if there is one.
    #[serde(default)]
    pub cpu_limit: Option<String>,
}
