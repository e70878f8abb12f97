//! From an `AdmissionReview` to its answer.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{inject, options};
use crate::children::Image;
use crate::cluster::{INJECT, Watched};
use crate::problem::ask;

#[derive(Deserialize)]
pub struct Review {
    request: Request,
}

#[derive(Deserialize)]
struct Request {
    uid: String,
    /// The pod's own may be unset yet.
    namespace: String,
    object: Pod,
}

pub struct Reviewer {
    pub client: Client,
    pub image: Image,
}

impl Reviewer {
    pub async fn answer(&self, Review { request }: Review) -> Value {
        let mut response = match self.patch(&request).await {
            Ok(patch) if patch.is_empty() => json!({"allowed": true}),
            Ok(patch) => {
                let patch = ByteString(Value::from(patch).to_string().into());
                json!({"allowed": true, "patchType": "JSONPatch", "patch": patch})
            }
            Err(cause) => json!({"allowed": false, "status": {"code": 400, "message": cause}}),
        };
        response["uid"] = json!(request.uid);
        response["warnings"] = json!(options::warnings(request.object.annotations()));
        json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})
    }

    async fn patch(&self, Request { namespace, object: pod, .. }: &Request) -> Result<Vec<Value>, String> {
        let Some(name) = pod.labels().get(INJECT) else { return Ok(Vec::new()) };
        let cluster = self.find(namespace, name).await?.ok_or_else(|| {
            format!(
                "the label {INJECT} names the CacheCluster {name:?}, and the namespace {namespace} has none of that name; \
                 create it, or set the label to a name from `kubectl get cacheclusters -n {namespace}`"
            )
        })?;
        inject::patch(pod, &cluster, &self.image)
    }

    /// Asks the API server and not a cache, which may lack a cluster that was applied in the same breath as its app.
    async fn find(&self, namespace: &str, name: &str) -> Result<Option<Watched>, String> {
        // Both go into a URL.
        let plain = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
        if !plain(namespace) || !plain(name) {
            return Ok(None);
        }
        let api = Api::<Watched>::namespaced(self.client.clone(), namespace);
        ask(&format!("read the CacheCluster {name}"), api.get_opt(name)).await.map_err(|problem| problem.to_string())
    }
}
