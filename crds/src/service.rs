//! `spec.service` of a `CacheCluster`: the app API for callers that have no client beside them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::SecretKey;

/// A Service that exposes the members' app API.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ServiceSpec {
    /// The Secret key that holds the token. Applications send it as `Authorization: Bearer TOKEN`.
    pub token_secret: SecretKey,
    /// The web origins that browsers may call the app API from (CORS), such as `https://shop.example`, with no path.
    /// Default: none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(
        length(max = 64),
        inner(length(max = 300), regex(pattern = r"^https?://([-a-z0-9.]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?$"))
    )]
    pub cors_origins: Vec<String>,
}
