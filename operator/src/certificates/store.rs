//! Stores a keyring in a Secret that no pod mounts. Each write is a compare-and-swap, so that no CA is ever
//! overwritten.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, Patch, PatchParams, PostParams};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::issue::Holder;
use super::keyring::Keyring;
use crate::api::call_api;
use crate::names::OPERATOR;
use crate::problem::Problem;

const FILE: &str = "keyring.json";

/// The keyring in `found`, renewed and stored again if that is due. With no Secret, a new one under `metadata`.
pub(crate) async fn renewed(
    api: &Api<Secret>,
    found: Option<Secret>,
    metadata: ObjectMeta,
    holders: &[Holder],
    now: u64,
) -> Result<Keyring, Problem> {
    let name = metadata.name.clone().unwrap_or_default();
    let unusable = |cause: String| Problem::BadKeyring { secret: name.clone(), cause };
    let stored = found.as_ref().map(|secret| read(secret).ok_or_else(|| unusable(format!("{FILE} is corrupt"))));
    let stored = stored.transpose()?;
    let keyring = stored.clone().map_or_else(|| Keyring::new(holders, now), |stored| stored.at(holders, now));
    let keyring = keyring.map_err(|error| unusable(error.to_string()))?;
    if stored.as_ref() == Some(&keyring) {
        return Ok(keyring);
    }

    let file = ByteString(serde_json::to_vec(&keyring).map_err(|error| unusable(error.to_string()))?);
    let action = format!("store certificates in the Secret {name}");
    let field_manager = Some(OPERATOR.to_owned());
    if let Some(found) = found {
        let patch = json!({"metadata": {"resourceVersion": found.resource_version()}, "data": {FILE: file}});
        let params = PatchParams { field_manager, ..PatchParams::default() };
        call_api(&action, api.patch(&name, &params, &Patch::Merge(patch))).await?;
    } else {
        let secret = Secret { metadata, data: Some([(FILE.to_owned(), file)].into()), ..Secret::default() };
        call_api(&action, api.create(&PostParams { field_manager, ..PostParams::default() }, &secret)).await?;
    }
    tracing::info!(namespace = api.namespace(), secret = name, "stored new certificates");
    Ok(keyring)
}

/// Returns no cause, which could quote a key.
pub(super) fn read(secret: &Secret) -> Option<Keyring> {
    serde_json::from_slice(&secret.data.as_ref()?.get(FILE)?.0).ok()
}
