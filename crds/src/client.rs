//! `spec.client` of a `CacheCluster`: the sidecar that labelled pods are given.

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Size;

pub const DEFAULT_CLIENT_MEMORY: Size = Size::mebibytes(64);

/// The client that a labelled pod is given.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClientSpec {
    /// Bounds the client's resident memory, and so its near copies. Default 64Mi, at least 32Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<Size>,
    /// The app API's port, on loopback. Default 6380.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1024, max = 65535))]
    pub port: Option<u16>,
    /// The port of /health, /ready and /metrics, on the pod's address. Default 6382.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1024, max = 65535))]
    pub admin_port: Option<u16>,
    /// The container's resources.
    #[serde(default)]
    pub resources: ClientResources,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ClientResources {
    /// By default 10m of CPU, and as much memory as the limit.
    #[serde(default)]
    pub requests: Amounts,
    /// By default no limit on CPU, and `memory` plus an eighth, or plus 32Mi if that is more.
    #[serde(default)]
    pub limits: Amounts,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Amounts {
    /// Such as 100m or 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cpu: Option<IntOrString>,
    /// Such as 96Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<Size>,
}
