//! What each volume claim needs. A pure function of the spec, the claims and the pods.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::{Resource, ResourceExt};
use peerfill_crds::{CacheClusterSpec, Retention, Size};

use crate::children::disk::Claim;
use crate::cluster::Watched;
use crate::pods::Pods;
use crate::problem::Problem;

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    SetOwners(Vec<OwnerReference>),
    Expand(Size),
    Delete,
}

/// How the members' claims stand.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct ClaimsStatus {
    /// One that is too small yet for `disk.size`.
    pub short: Option<String>,
    /// Those that have no volume yet.
    pub unbound: Vec<Unbound>,
    pub problem: Option<Problem>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Unbound {
    pub name: String,
    pub uid: String,
}

/// At most one step a claim. Taking it brings another pass.
pub(crate) fn plan<'a>(
    cluster: &Watched,
    spec: &CacheClusterSpec,
    claims: &'a [PersistentVolumeClaim],
    pods: &Pods,
) -> (Vec<(&'a PersistentVolumeClaim, Step)>, ClaimsStatus) {
    let id = cluster.id();
    let wanted = Claim::of(spec);
    let storage = spec.storage.clone().unwrap_or_default();
    let Some(owner) = cluster.owner_ref(&()) else { return Default::default() };
    let mut steps = Vec::new();
    let mut claims_status = ClaimsStatus::default();
    for claim in claims.iter().filter(|claim| claim.metadata.deletion_timestamp.is_none()) {
        let name = claim.name_any();
        let owners = claim.owner_references();
        // It is about to follow an earlier CacheCluster of this name.
        if owners.iter().any(|other| other.kind == owner.kind && other.uid != owner.uid) {
            continue;
        }
        let Some(ordinal) = name.rsplit('-').next().and_then(|ordinal| ordinal.parse::<u32>().ok()) else { continue };
        let is_owned = owners.iter().any(|it| it.uid == owner.uid);
        let is_mounted = pods.values().any(|pod| pod.claim.as_ref() == Some(&name));
        let is_retained = storage.when_deleted() == Retention::Retain;
        let ownership = (is_owned == is_retained).then(|| {
            let others = owners.iter().filter(|it| it.uid != owner.uid);
            Step::SetOwners(others.chain((!is_owned).then_some(&owner)).cloned().collect())
        });
        let Some(wanted) = wanted.as_ref().filter(|wanted| wanted.name(&id, ordinal) == name) else {
            // One that was retained stays so, since the edit that ended its use may have removed the policy too.
            let step = ownership.or((!is_mounted).then_some(Step::Delete)).filter(|_| is_owned);
            steps.extend(step.map(|step| (claim, step)));
            continue;
        };
        let is_needed = i64::from(ordinal) < spec.replicas.into();
        let is_bound = claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some());
        let is_spare = !is_needed && !is_mounted && storage.when_scaled() == Retention::Delete;
        // With no volume it holds nothing, and cannot be resized. The StatefulSet makes another.
        if is_spare || (!is_bound && !wanted.made(&claim.metadata)) {
            steps.push((claim, Step::Delete));
            continue;
        }
        let growth = if is_needed { grow(claim, wanted.size, &mut claims_status) } else { None };
        steps.extend(ownership.or(growth).map(|step| (claim, step)));
    }
    (steps, claims_status)
}

fn grow(claim: &PersistentVolumeClaim, size: Size, claims_status: &mut ClaimsStatus) -> Option<Step> {
    let name = claim.name_any();
    let Some(status) = claim.status.as_ref().filter(|status| status.phase.as_deref() == Some("Bound")) else {
        claims_status.unbound.push(Unbound { name, uid: claim.uid()? });
        return None;
    };
    if storage_in(status.capacity.as_ref()?)? >= size {
        return None;
    }
    // A larger request is lowered too, which is how Kubernetes gives up an expansion that cannot succeed.
    if storage_in(claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?)? != size {
        claims_status.short.get_or_insert(name);
        return Some(Step::Expand(size));
    }
    let condition =
        |type_: &str| status.conditions.iter().flatten().find(|it| it.type_ == type_ && it.status == "True");
    let failure = condition("ControllerResizeError").or(condition("NodeResizeError"));
    if let Some(failure) = failure {
        let cause = failure.message.clone().unwrap_or_else(|| failure.type_.clone());
        claims_status.problem.get_or_insert(Problem::CannotExpand { claim: name.clone(), size, cause });
    }
    // Some drivers grow the file system only as a pod mounts it, so that step must not hold the restart back.
    if failure.is_some() || condition("FileSystemResizePending").is_none() {
        claims_status.short.get_or_insert(name);
    }
    None
}

fn storage_in(amounts: &BTreeMap<String, Quantity>) -> Option<Size> {
    let text = &amounts.get("storage")?.0;
    // The API server writes 1.2Gi in thousandths of a byte.
    match text.strip_suffix('m') {
        Some(thousandths) => thousandths.parse().ok().map(|count: u64| Size(count / 1000)),
        None => text.parse().ok(),
    }
}

#[cfg(test)]
mod tests;
