//! From an `AdmissionReview` to its answer.

use std::sync::Arc;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{inject, validate};
use crate::api::{call_api, is_url_safe};
use crate::children::Image;
use crate::client_options;
use crate::cluster::Watched;
use crate::metrics::Metrics;
use crate::names::INJECT;

#[derive(Deserialize)]
pub(super) struct Review<K> {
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

pub(super) struct Reviewer {
    pub client: Client,
    /// What an injected client runs.
    pub image: Image,
    pub metrics: Arc<Metrics>,
}

impl Reviewer {
    pub(super) async fn pod(&self, Review { request }: Review<Pod>) -> Value {
        let patch = self.patch(&request).await;
        self.metrics.count_review("inject", patch.is_ok());
        let mut review = answer(&request.uid, patch);
        review["response"]["warnings"] = json!(client_options::warnings(request.object.annotations()));
        review
    }

    pub(super) async fn cluster(&self, Review { request }: Review<Watched>) -> Value {
        let verdict = match &request.old_object {
            // One that is stored already can be labelled, scaled and deleted, whatever is wrong with it.
            Some(old) if old.is_rescaled(&request.object) => Ok(()),
            _ => validate::check(&self.client, &self.image, &request.object).await,
        };
        self.metrics.count_review("validate", verdict.is_ok());
        answer(&request.uid, verdict.map(|()| Vec::new()))
    }

    async fn patch(&self, Request { namespace, object: pod, .. }: &Request<Pod>) -> Result<Vec<Value>, String> {
        let Some(name) = pod.labels().get(INJECT) else { return Ok(Vec::new()) };
        let cluster = self.find(namespace, name).await?.ok_or_else(|| {
            format!(
                "the label {INJECT} names the CacheCluster {name:?}, which does not exist in the namespace \
                 {namespace}; create it, or set the label to a name from `kubectl get cacheclusters -n {namespace}`"
            )
        })?;
        inject::patch(pod, &cluster, &self.image)
    }

    /// Asks the API server and not a cache, which may lack a cluster that was applied in the same breath as its app.
    async fn find(&self, namespace: &str, name: &str) -> Result<Option<Watched>, String> {
        if !is_url_safe(namespace) || !is_url_safe(name) {
            return Ok(None);
        }
        let api = Api::<Watched>::namespaced(self.client.clone(), namespace);
        call_api(&format!("read the CacheCluster {name}"), api.get_opt(name))
            .await
            .map_err(|problem| problem.to_string())
    }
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
