//! What all calls to the API server have in common.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{Patch, PatchParams};
use kube::runtime::watcher;
use kube::{Api, Resource};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::names::OPERATOR;
use crate::problem::Problem;

const API_TIMEOUT: Duration = Duration::from_secs(10);
/// A listing is held in memory one page at a time.
pub(crate) const PAGE_SIZE: u32 = 50;

/// Awaits one request to the API server, for a bounded time. `action` completes "could not ...".
pub(crate) async fn call_api<T>(action: &str, request: impl Future<Output = kube::Result<T>>) -> Result<T, Problem> {
    let action = action.to_owned();
    match tokio::time::timeout(API_TIMEOUT, request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(kube::Error::Api(status))) if status.code == 409 => Err(Problem::Overtaken { action }),
        Ok(Err(kube::Error::Api(status))) => Err(Problem::Refused { action, cause: status.message }),
        Ok(Err(error)) => Err(Problem::Unavailable { action, cause: error.to_string() }),
        Err(_) => Err(Problem::Unavailable { action, cause: format!("no response within {API_TIMEOUT:?}") }),
    }
}

/// For a patch that is no server-side apply.
pub(crate) fn patch_as_operator() -> PatchParams {
    PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() }
}

/// A failure is only logged, as the pod may just have been deleted. The caller sees whether the pod is still behind.
pub(crate) async fn annotate_pod(api: &Api<Pod>, pod: &str, annotations: BTreeMap<&str, impl Serialize>) {
    let params = patch_as_operator();
    let patch = Patch::Merge(json!({"metadata": {"annotations": annotations}}));
    if let Err(problem) = call_api(&format!("annotate the pod {pod}"), api.patch_metadata(pod, &params, &patch)).await {
        tracing::info!(namespace = api.namespace(), "{problem}");
    }
}

pub(crate) fn in_pages() -> watcher::Config {
    watcher::Config::default().page_size(PAGE_SIZE)
}

pub(crate) fn is_url_safe(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
}

/// A kind of object in a namespace, such as those that a `CacheCluster` owns.
pub(crate) trait Child:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Send + Sync + 'static
{
}

impl<K> Child for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
        + Send
        + Sync
        + 'static
{
}
