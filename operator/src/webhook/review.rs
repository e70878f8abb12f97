//! From an `AdmissionReview` to its answer.

use std::sync::Arc;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{deletion, inject, validate};
use crate::api::{call_api, is_url_safe};
use crate::children::Release;
use crate::client_options;
use crate::clients::{ClientTemplate, settings_for_new_pods};
use crate::cluster::{ClusterId, Watched};
use crate::metrics::Metrics;
use crate::names::{INJECT, OPTIONAL};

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
    /// None for a deletion.
    object: Option<K>,
    old_object: Option<K>,
}

pub(super) struct Reviewer {
    pub client: Client,
    pub release: Release,
    pub metrics: Arc<Metrics>,
}

impl Reviewer {
    pub(super) async fn pod(&self, Review { request }: Review<Pod>) -> Value {
        let pod = request.object.unwrap_or_default();
        let mut warnings = client_options::warnings(pod.annotations());
        let patch = self.patch(request.namespace, &pod, &mut warnings).await;
        self.metrics.count_review("inject", patch.is_ok());
        answer(&request.uid, patch, warnings)
    }

    pub(super) async fn cluster(&self, Review { request }: Review<Watched>) -> Value {
        let mut warnings = Vec::new();
        let verdict = match (&request.old_object, &request.object) {
            // One that is stored already can be labelled, scaled and deleted, whatever is wrong with it.
            (Some(old), Some(new)) if old.is_rescaled(new) => Ok(()),
            (_, Some(new)) => validate::check(&self.client, &self.release, new).await,
            (Some(old), None) => {
                warnings.extend(deletion::warning(&self.client, old).await);
                Ok(())
            }
            (None, None) => Ok(()),
        };
        self.metrics.count_review("validate", verdict.is_ok());
        answer(&request.uid, verdict.map(|()| Vec::new()), warnings)
    }

    async fn patch(&self, namespace: String, pod: &Pod, warnings: &mut Vec<String>) -> Result<Vec<Value>, String> {
        let Some(name) = pod.labels().get(INJECT) else { return Ok(Vec::new()) };
        let is_optional = client_options::is_optional(pod.annotations())?;
        let template = match self.find(&namespace, name).await? {
            Some(cluster) => {
                let defaults = self.release.client_defaults(cluster.status().as_ref());
                ClientTemplate::new(&cluster, settings_for_new_pods(&self.client, &cluster).await, &defaults)?
            }
            None if is_optional && is_name_of_a_cache(name) => {
                warnings
                    .push(format!("there is no CacheCluster {name}; the pod's client returns 503 until there is one"));
                let id = ClusterId { namespace, name: name.clone() };
                ClientTemplate::without_cluster(id, &self.release.client_defaults(None))
            }
            None => {
                let or_optional = format!(". To start pods without their cache, annotate them {OPTIONAL}=true");
                return Err(format!(
                    "the label {INJECT} names the CacheCluster {name:?}, which does not exist in the namespace \
                     {namespace}; create it, or set the label to a name from `kubectl get cacheclusters -n {namespace}`{}",
                    if is_optional { "" } else { &or_optional }
                ));
            }
        };
        inject::patch(pod, &template, &self.release.image)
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

/// The label's value goes into the names of the client's volumes and into its arguments.
fn is_name_of_a_cache(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'-')
}

fn answer(uid: &str, patch: Result<Vec<Value>, String>, warnings: Vec<String>) -> Value {
    let mut response = match patch {
        Ok(patch) if patch.is_empty() => json!({"allowed": true}),
        Ok(patch) => {
            let patch = ByteString(Value::from(patch).to_string().into());
            json!({"allowed": true, "patchType": "JSONPatch", "patch": patch})
        }
        Err(cause) => json!({"allowed": false, "status": {"code": 400, "message": cause}}),
    };
    response["uid"] = json!(uid);
    response["warnings"] = json!(warnings);
    json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})
}
