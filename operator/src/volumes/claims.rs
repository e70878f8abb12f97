//! Reads one ring's claims, and takes the steps that `plan` and `remount` decide on.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, ListParams, Patch, Preconditions};
use kube::{Api, Client, ResourceExt};
use peerfill_crds::{CacheClusterSpec, MAX_MEMBERS};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::plan::{self, ClaimsStatus, Step};
use super::remount;
use crate::api::{call_api, patch_as_operator};
use crate::cluster::{ClusterId, Watched};
use crate::membership::Report;
use crate::names::{CHILD_OF, MANAGED_BY, OPERATOR};
use crate::pods::Pods;
use crate::problem::Problem;
use crate::versions::Versions;

/// Room for those of a few earlier classes.
const MAX_CLAIMS: u32 = 4 * MAX_MEMBERS as u32;

pub(crate) struct Volumes {
    client: Client,
    id: ClusterId,
    versions: Versions,
    pods: watch::Receiver<Pods>,
    /// None until they are first listed.
    claims: Option<Vec<PersistentVolumeClaim>>,
    /// The uid of the last pod that was deleted to give it a claim. The watch may not show that yet.
    replaced: Option<String>,
    claims_status: ClaimsStatus,
}

impl Volumes {
    pub(crate) fn new(client: Client, id: ClusterId, versions: Versions, pods: watch::Receiver<Pods>) -> Self {
        Self { client, id, versions, pods, claims: None, replaced: None, claims_status: ClaimsStatus::default() }
    }

    /// What [`Self::reconcile`] last found.
    pub(crate) fn claims_status(&self) -> &ClaimsStatus {
        &self.claims_status
    }

    /// Expands, keeps and deletes claims. One that fails holds up no other.
    pub(crate) async fn reconcile(&mut self, cluster: &Watched, spec: &CacheClusterSpec) -> Result<(), Problem> {
        self.refresh(spec).await?;
        let (steps, claims_status) =
            plan::plan(cluster, spec, self.claims.as_deref().unwrap_or_default(), &self.pods.borrow());
        let mut outcome = Ok(());
        for (claim, step) in steps {
            outcome = outcome.and(self.take(claim, step).await);
        }
        self.claims_status = claims_status;
        self.claims_status.problem = outcome.err().or(self.claims_status.problem.take());
        Ok(())
    }

    /// Takes the next step of the rolling update that gives running members a claim, if one is due.
    pub(crate) async fn remount(&mut self, set: &StatefulSet, report: &Report) -> Result<(), Problem> {
        let next = remount::next(set, report).filter(|pod| self.replaced.as_ref() != Some(&pod.uid));
        let Some(pod) = next else { return Ok(()) };
        tracing::info!(cluster = %self.id, pod = pod.name, "restarting a member to mount its volume");
        let api = Api::<Pod>::namespaced(self.client.clone(), &self.id.namespace);
        let that_one = Preconditions { uid: Some(pod.uid.clone()), resource_version: None };
        let params = DeleteParams::default().preconditions(that_one);
        call_api(&format!("delete the pod {}", pod.name), unless_gone(api.delete(&pod.name, &params))).await?;
        self.replaced = Some(pod.uid.clone());
        Ok(())
    }

    /// Lists the claims, unless the watch shows that none has changed.
    async fn refresh(&mut self, spec: &CacheClusterSpec) -> Result<(), Problem> {
        let known = self.claims.iter().flatten().map(|claim| (claim.name_any(), claim.resource_version()));
        // A watch that is still starting shows none.
        let unasked = spec.cache.disk.is_some() && self.claims.is_none();
        if unasked || known.collect::<BTreeMap<_, _>>() != self.versions.of::<PersistentVolumeClaim>(&self.id) {
            let ours = ListParams::default().labels(&format!("{MANAGED_BY}={OPERATOR},{CHILD_OF}={}", self.id.name));
            let mut claims = call_api("list the volume claims", self.api().list(&ours.limit(MAX_CLAIMS))).await?.items;
            claims.iter_mut().for_each(|claim| claim.metadata.managed_fields = None);
            self.claims = Some(claims);
        }
        Ok(())
    }

    /// Each step holds only for the version of the claim that it was planned for.
    async fn take(&self, claim: &PersistentVolumeClaim, step: Step) -> Result<(), Problem> {
        let api = self.api();
        let name = claim.name_any();
        let version = claim.resource_version();
        let patch = async |action: String, mut patch: Value| {
            patch["metadata"]["resourceVersion"] = json!(version);
            let params = patch_as_operator();
            call_api(&action, unless_gone(api.patch(&name, &params, &Patch::Merge(patch)))).await
        };
        match step {
            Step::SetOwners(owners) => {
                patch(format!("set the owner of the claim {name}"), json!({"metadata": {"ownerReferences": owners}}))
                    .await
            }
            Step::Expand(size) => {
                let request = json!({"spec": {"resources": {"requests": {"storage": size}}}});
                patch(format!("expand the claim {name}"), request).await.map_err(|problem| match problem {
                    Problem::Refused { cause, .. } => Problem::CannotExpand { claim: name.clone(), size, cause },
                    other => other,
                })
            }
            Step::Delete => {
                tracing::info!(cluster = %self.id, claim = name, "deleting a volume claim");
                let that_one = Preconditions { uid: claim.uid(), resource_version: version.clone() };
                let params = DeleteParams::default().preconditions(that_one);
                call_api(&format!("delete the claim {name}"), unless_gone(api.delete(&name, &params))).await
            }
        }
    }

    fn api(&self) -> Api<PersistentVolumeClaim> {
        Api::namespaced(self.client.clone(), &self.id.namespace)
    }
}

async fn unless_gone<T>(request: impl Future<Output = kube::Result<T>>) -> kube::Result<()> {
    match request.await {
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
        outcome => outcome.map(drop),
    }
}
