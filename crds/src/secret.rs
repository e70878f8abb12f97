//! A reference to one value of a Secret.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct SecretKey {
    /// The name of a Secret in the CacheCluster's namespace. Outside Kubernetes, the name of a directory in
    /// `--secrets-dir`.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// The key within the Secret. Outside Kubernetes, the name of a file in that directory.
    #[serde(default = "default_key")]
    #[schemars(length(min = 1, max = 253))]
    pub key: String,
}

fn default_key() -> String {
    "token".to_owned()
}

impl SecretKey {
    /// Where the value is, below `--secrets-dir`.
    pub fn path(&self) -> PathBuf {
        [&self.name, &self.key].iter().collect()
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let is_plain = |part: &&String| {
            let has_plain_bytes = part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
            has_plain_bytes && (1..=253).contains(&part.len()) && *part != "." && !part.starts_with("..")
        };
        match [&self.name, &self.key].iter().find(|part| !is_plain(part)) {
            Some(part) => Err(format!(
                "{part:?} is not a valid Secret name or key; use letters, digits, dots, dashes and underscores"
            )),
            None => Ok(()),
        }
    }
}
