use serde_json::{Value, json};

use super::*;
use crate::children::disk::MADE_WITH;
use crate::cluster::tests::catalog;
use crate::pods::MemberPod;

const FIRST: &str = "peerfill-disk-catalog-peerfill-0";

/// The first member's, as a disk of 64Mi makes it.
fn claim() -> Value {
    let owner = json!({"apiVersion": "peerfill.dev/v1", "kind": "CacheCluster", "name": "catalog", "uid": "u1"});
    json!({
        "metadata": {"name": FIRST, "uid": "c0", "annotations": {MADE_WITH: "128Mi"}, "ownerReferences": [owner]},
        "spec": {"volumeName": "v", "resources": {"requests": {"storage": "128Mi"}}},
        "status": {"phase": "Bound", "capacity": {"storage": "128Mi"}},
    })
}

fn with_disk(size: &str) -> Value {
    json!({"cache": {"disk": {"size": size}}})
}

fn plan_for(spec: &Value, claim: &Value, is_mounted: bool) -> (Option<Step>, ClaimsStatus) {
    let cluster = catalog(spec.clone());
    let claims = [serde_json::from_value(claim.clone()).unwrap()];
    let pod = MemberPod { claim: is_mounted.then(|| FIRST.to_owned()), ..MemberPod::default() };
    let (mut steps, claims_status) = plan(&cluster, &cluster.spec().unwrap(), &claims, &[(String::new(), pod)].into());
    (steps.pop().map(|(_, step)| step), claims_status)
}

#[test]
fn a_claim_that_is_large_enough_is_left_alone() {
    let mut roomy = claim();
    roomy["status"]["capacity"]["storage"] = json!("1288490188800m");
    for (size, claim) in [("64Mi", claim()), ("8Mi", claim()), ("1Gi", roomy)] {
        assert_eq!(plan_for(&with_disk(size), &claim, true), (None, ClaimsStatus::default()), "{size}");
    }
}

#[test]
fn a_claim_is_short_until_only_its_file_system_is_left_to_grow() {
    let spec = with_disk("1Gi");
    let mut claim = claim();
    let stands = |claim: &Value| {
        let (step, claims_status) = plan_for(&spec, claim, true);
        (
            step,
            claims_status.short.is_some(),
            claims_status.problem.is_some_and(|it| it.to_string().contains("no room")),
        )
    };
    for request in ["128Mi", "1Pi"] {
        claim["spec"]["resources"]["requests"]["storage"] = json!(request);
        assert_eq!(stands(&claim), (Some(Step::Expand(Size::mebibytes(1152))), true, false));
    }
    claim["spec"]["resources"]["requests"]["storage"] = json!("1152Mi");
    for (conditions, is_short, has_failed) in [
        (&["Resizing"][..], true, false),
        (&["Resizing", "ControllerResizeError"], true, true),
        (&["FileSystemResizePending"], false, false),
        (&["FileSystemResizePending", "NodeResizeError"], true, true),
    ] {
        let holding = conditions.iter().map(|type_| json!({"type": type_, "status": "True", "message": "no room"}));
        claim["status"]["conditions"] = holding.collect();
        assert_eq!(stands(&claim), (None, is_short, has_failed), "{conditions:?}");
    }
}

#[test]
fn a_claim_with_no_volume_is_reported_and_is_replaced_for_another_size() {
    let mut claim = claim();
    claim["spec"]["volumeName"].take();
    claim["status"] = json!({"phase": "Pending"});
    let (step, claims_status) = plan_for(&with_disk("64Mi"), &claim, true);
    assert_eq!((step, claims_status.unbound), (None, vec![Unbound { name: FIRST.into(), uid: "c0".into() }]));
    assert_eq!(plan_for(&with_disk("32Mi"), &claim, true).0, Some(Step::Delete));
}

#[test]
fn a_claim_is_deleted_only_by_its_policy_and_only_once_no_pod_has_it() {
    let scaled_away = |policy: Value| json!({"replicas": 0, "cache": {"disk": {}}, "storage": {"whenScaled": policy}});
    let moved = json!({"cache": {"disk": {}}, "storage": {"storageClassName": "fast"}});
    let mut retained = claim();
    let mut anothers = claim();
    retained["metadata"]["ownerReferences"].take();
    anothers["metadata"]["ownerReferences"][0]["uid"] = json!("u0");
    for (spec, claim, is_deleted) in [
        (scaled_away(json!("Delete")), claim(), true),
        (scaled_away(json!("Delete")), anothers, false),
        (scaled_away(json!(null)), claim(), false),
        (json!({"cache": {"disk": {"size": "64Mi"}}, "storage": {"whenScaled": "Delete"}}), claim(), false),
        (json!({}), claim(), true),
        (json!({}), retained.clone(), false),
        (moved.clone(), claim(), true),
        (moved, retained, false),
    ] {
        assert_eq!(plan_for(&spec, &claim, true), (None, ClaimsStatus::default()), "{spec}");
        assert_eq!(plan_for(&spec, &claim, false).0, is_deleted.then_some(Step::Delete), "{spec}");
    }
}

#[test]
fn the_cluster_owns_a_claim_unless_it_is_to_be_retained_and_other_owners_stay() {
    let mut spec = with_disk("64Mi");
    let mut claim = claim();
    let ours = claim["metadata"]["ownerReferences"][0].take();
    let theirs = json!({"apiVersion": "v1", "kind": "ConfigMap", "name": "backup", "uid": "b"});
    let owners = |owners: Value| Some(Step::SetOwners(serde_json::from_value(owners).unwrap()));
    claim["metadata"]["ownerReferences"] = json!([theirs]);
    assert_eq!(plan_for(&spec, &claim, true).0, owners(json!([theirs, ours])));

    spec["storage"] = json!({"whenDeleted": "Retain"});
    assert_eq!(plan_for(&spec, &claim, true).0, None);
    claim["metadata"]["ownerReferences"] = json!([theirs, ours]);
    assert_eq!(plan_for(&spec, &claim, true).0, owners(json!([theirs])));
    spec["cache"]["disk"].take();
    assert_eq!(plan_for(&spec, &claim, false).0, owners(json!([theirs])));
}
