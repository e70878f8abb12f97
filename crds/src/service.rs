//! `spec.service` of a `CacheCluster`: the app API for callers that have no client beside them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::SecretKey;

/// A Service in front of the members' app API.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ServiceSpec {
    /// Where the token is that callers send as `Authorization: Bearer TOKEN`.
    pub token_secret: SecretKey,
    /// The origins from which browsers may call, each such as `https://shop.example`, with no path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(
        length(max = 64),
        inner(length(max = 300), regex(pattern = r"^https?://([-a-z0-9.]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?$"))
    )]
    pub cors_origins: Vec<String>,
}
