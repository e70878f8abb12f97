//! From an `AdmissionReview` to its answer.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, ResourceExt};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{inject, options, validate};
use crate::cluster::{INJECT, Watched};
use crate::problem::ask;
use crate::process::Shared;

#[derive(Deserialize)]
pub struct Review<K> {
    request: Request<K>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Request<K> {
    uid: String,
    /// A pod's own may be unset yet.
    namespace: String,
    object: K,
    old_object: Option<K>,
}

pub async fn of_pod(shared: &Shared, Review { request }: Review<Pod>) -> Value {
    let patch = patch(shared, &request).await;
    shared.metrics.count_review("inject", patch.is_ok());
    let mut review = answer(&request.uid, patch);
    review["response"]["warnings"] = json!(options::warnings(request.object.annotations()));
    review
}

pub async fn of_cluster(shared: &Shared, Review { request }: Review<Watched>) -> Value {
    let verdict = match &request.old_object {
        // One that is stored already can be labelled, scaled and deleted, whatever is wrong with it.
        Some(old) if old.is_rescaled(&request.object) => Ok(()),
        _ => validate::check(shared, &request.object).await,
    };
    shared.metrics.count_review("validate", verdict.is_ok());
    answer(&request.uid, verdict.map(|()| Vec::new()))
}

fn answer(uid: &str, patch: Result<Vec<Value>, String>) -> Value {
    let mut response = match patch {
        Ok(patch) if patch.is_empty() => json!({"allowed": true}),
        Ok(patch) => {
            let patch = ByteString(Value::from(patch).to_string().into());
            json!({"allowed": true, "patchType": "JSONPatch", "patch": patch})
        }
        Err(cause) => json!({"allowed": false, "status": {"code": 400, "message": cause}}),
    };
    response["uid"] = json!(uid);
    json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})
}

async fn patch(shared: &Shared, Request { namespace, object: pod, .. }: &Request<Pod>) -> Result<Vec<Value>, String> {
    let Some(name) = pod.labels().get(INJECT) else { return Ok(Vec::new()) };
    let cluster = find(shared, namespace, name).await?.ok_or_else(|| {
        format!(
            "the label {INJECT} names the CacheCluster {name:?}, and the namespace {namespace} has none of that name; \
             create it, or set the label to a name from `kubectl get cacheclusters -n {namespace}`"
        )
    })?;
    inject::patch(pod, &cluster, &shared.release.image)
}

/// Asks the API server and not a cache, which may lack a cluster that was applied in the same breath as its app.
async fn find(shared: &Shared, namespace: &str, name: &str) -> Result<Option<Watched>, String> {
    if !is_plain(namespace) || !is_plain(name) {
        return Ok(None);
    }
    let api = Api::<Watched>::namespaced(shared.client.clone(), namespace);
    ask(&format!("read the CacheCluster {name}"), api.get_opt(name)).await.map_err(|problem| problem.to_string())
}

/// Fit to go into a URL.
pub fn is_plain(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
}
