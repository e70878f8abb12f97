//! The operator's care of a `CacheCluster`, from its first apply to its deletion.

use std::time::Duration;

use peerfill_e2e::sum_of_metric;
use serde_json::json;

use crate::cache::{CHILDREN, Cache, MEMBERS, named};
use crate::operator::{self, start_operator, stop_operator};
use crate::tools::{OPERATOR_NAMESPACE, run, wait_for};

fn children(cache: &Cache) -> usize {
    cache.kubectl(&format!("get {CHILDREN} -l peerfill.dev/cluster=catalog -o name")).lines().count()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_examples_become_ready() {
    let cache = Cache::prepare().await;
    assert!(cache.kubectl("apply -f examples").contains("cachecluster.peerfill.dev/catalog"));
    cache.kubectl("wait --for condition=Ready --timeout 3m cacheclusters --all");
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_the_cluster_removes_its_children_and_one_made_again_is_ahead_of_it() {
    let cache = Cache::start(json!({})).await;
    let epoch = cache.epoch();
    assert_eq!(children(&cache), 4);
    cache.kubectl("delete cachecluster/catalog --timeout 1m");
    let gone = || children(&cache) == 0 && cache.of_members("metadata.name").is_empty();
    wait_for("the children and the pods have gone", || gone().then_some(())).await;

    cache.apply(&cache.manifest(json!({}))).unwrap();
    cache.ready_after(epoch).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_cluster_and_a_namespace_are_deleted_with_the_operator_up_and_down() {
    let small = json!({"replicas": 1, "cache": {"shutdownGrace": "1s"}});
    let caches = [Cache::prepare().await, Cache::prepare().await];
    for cache in &caches {
        cache.apply(&named("catalog", small.clone())).unwrap();
        cache.apply(&named("other", small.clone())).unwrap();
    }
    let delete = |cache: &Cache| {
        // In the foreground it goes only after its children, which an operator could keep making again.
        cache.kubectl("delete cachecluster/catalog --cascade=foreground --timeout 2m");
        cache.kubectl(&format!("wait --for delete --timeout 2m {CHILDREN},secrets -l peerfill.dev/cluster=catalog"));
        cache.kubectl(&format!("delete namespace {} --timeout 2m", cache.namespace));
    };
    for cache in &caches {
        cache.kubectl("wait --for condition=Ready --timeout 2m cacheclusters --all");
    }
    delete(&caches[0]);
    stop_operator().await;
    delete(&caches[1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn children_bear_no_tracking_label_and_the_operator_writes_only_the_status() {
    let cache = Cache::prepare().await;
    cache.kubectl("create secret generic callers --from-literal token=the-first-token-0123456789");
    let spec = json!({"replicas": 1, "networkPolicy": true, "service": {"tokenSecret": {"name": "callers"}}});
    let mut manifest = named("catalog", spec);
    manifest["metadata"]["labels"] =
        json!({"app.kubernetes.io/instance": "tracked", "kustomize.toolkit.fluxcd.io/name": "tracked"});
    manifest["metadata"]["annotations"] = json!({"argocd.argoproj.io/tracking-id": "tracked"});
    cache.apply(&manifest).unwrap();
    cache.ready().await;

    let made = cache.get(&format!("{CHILDREN},secrets,networkpolicies -l peerfill.dev/cluster=catalog"));
    assert_eq!(made["items"].as_array().unwrap().len(), 9);
    assert!(!format!("{made}{}", cache.get("pods")).contains("tracked"));
    let metadata = cache.get("cachecluster/catalog --show-managed-fields")["metadata"].take();
    let writers = metadata["managedFields"].as_array().unwrap().iter();
    let parts: Vec<_> =
        writers.filter(|it| it["manager"] == "peerfill-operator").map(|it| &it["subresource"]).collect();
    assert_eq!(
        (parts, &metadata["generation"], &metadata["finalizers"]),
        (vec![&json!("status")], &json!(1), &json!(null))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_autoscaler_scales_it() {
    let cache = Cache::prepare().await;
    cache.apply(&named("catalog", json!({"replicas": 1}))).unwrap();
    cache.ready().await;
    // With no metrics here, it acts on its minimum alone.
    let target = json!({"apiVersion": "peerfill.dev/v1", "kind": "CacheCluster", "name": "catalog"});
    let spec = json!({"scaleTargetRef": target, "minReplicas": 2, "maxReplicas": 4});
    let metadata = json!({"name": "catalog"});
    let autoscaler =
        json!({"apiVersion": "autoscaling/v2", "kind": "HorizontalPodAutoscaler", "metadata": metadata, "spec": spec});
    cache.apply(&autoscaler).unwrap();
    cache.kubectl("wait --for jsonpath={.status.readyReplicas}=2 --timeout 2m cachecluster/catalog");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_longest_name_works_and_a_longer_one_is_refused() {
    let cache = Cache::prepare().await;
    for name in ["n".repeat(44), "with.dot".to_owned(), "1st".to_owned()] {
        let refusal = cache.apply(&named(&name, json!({}))).unwrap_err();
        assert!(refusal.contains("up to 43"), "{refusal}");
    }
    cache.apply(&named(&"n".repeat(43), json!({"replicas": 2}))).unwrap();
    cache.kubectl("wait --for condition=Ready --timeout 2m cacheclusters --all");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_that_has_a_childs_name_is_left_alone_and_reported() {
    let cache = Cache::prepare().await;
    cache.kubectl("create configmap catalog-peerfill --from-literal mine=yes");
    let theirs = cache.get("configmap/catalog-peerfill");
    cache.apply(&cache.manifest(json!({}))).unwrap();
    assert!(cache.degraded("catalog", "NameTaken").await.contains("ConfigMap catalog-peerfill"));
    assert_eq!((cache.get("configmap/catalog-peerfill"), children(&cache)), (theirs, 0));

    cache.kubectl("delete configmap/catalog-peerfill");
    cache.ready().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_deleted_and_edited_children_are_restored_and_the_membership_with_them() {
    let cache = Cache::start(json!({})).await;
    let membership = cache.stored_membership().unwrap();
    let restored = || (children(&cache) == 4 && cache.stored_membership()? == membership).then_some(());

    cache.kubectl("delete service,configmap,poddisruptionbudget catalog-peerfill");
    wait_for("the children are back", restored).await;

    cache.patch("configmap/catalog-peerfill", json!({"data": {"members.json": "not a membership"}}));
    cache.patch("poddisruptionbudget/catalog-peerfill", json!({"spec": {"maxUnavailable": 3}}));
    let budget = || cache.get("poddisruptionbudget/catalog-peerfill")["spec"]["maxUnavailable"] == 1;
    wait_for("the edits are undone", || restored().filter(|()| budget())).await;

    let pods = cache.of_members("metadata.uid");
    let certificate = cache.get("secret/catalog-peerfill-member")["data"].take();
    cache.kubectl("delete secret/catalog-peerfill-member");
    cache.kubectl("wait --for create --timeout 1m secret/catalog-peerfill-member");
    assert_eq!(cache.get("secret/catalog-peerfill-member")["data"], certificate);
    cache.kubectl("label service/catalog-peerfill app.kubernetes.io/managed-by-");
    cache.patch("statefulset/catalog-peerfill", json!({"spec": {"replicas": 4}}));
    cache.kubectl("wait --for jsonpath={.spec.replicas}=3 --timeout 1m statefulset/catalog-peerfill");
    let label =
        || cache.get("service/catalog-peerfill")["metadata"]["labels"]["app.kubernetes.io/managed-by"].is_string();
    wait_for("the label is back", || label().then_some(())).await;
    cache.kubectl("delete statefulset/catalog-peerfill --cascade=orphan");
    cache.kubectl("wait --for create --timeout 1m statefulset/catalog-peerfill");
    wait_for("the first three pods run, and no other", || (cache.of_members("metadata.uid") == pods).then_some(()))
        .await;
    cache.ready().await;
    let membership = cache.stored_membership().unwrap();
    let restored = || (children(&cache) == 4 && cache.stored_membership()? == membership).then_some(());

    // Now only the members know the membership.
    stop_operator().await;
    cache.kubectl("delete configmap/catalog-peerfill");
    start_operator().await;
    wait_for("the membership is back", restored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_that_is_stopped_whole_keeps_its_membership_and_starts_again() {
    let cache = Cache::start(json!({"shutdownGrace": "4s"})).await;
    let membership = cache.stored_membership().unwrap();
    cache.kubectl("scale cachecluster/catalog --replicas 0");
    wait_for("the pods have gone", || (cache.status()["replicas"] == 0).then_some(())).await;
    assert_eq!(cache.stored_membership().unwrap(), membership);
    cache.kubectl("scale cachecluster/catalog --replicas 3");
    cache.ready_after(membership["epoch"].as_u64().unwrap()).await;

    let epoch = cache.epoch();
    cache.kubectl(&format!("delete pods -l {MEMBERS}"));
    cache.ready_after(epoch).await;
    let members = cache.members();
    assert_eq!(members[0].put("/cache/key", "value").await.status, 204);
    assert_eq!(members[2].get("/cache/key").await.text(), "value");
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_ring_at_rest_causes_no_write_and_a_new_operator_changes_nothing() {
    // By the API server's own count, which includes writes that change nothing. The operator changes objects only by these verbs.
    let writes = || -> f64 {
        let metrics = run("kubectl get --raw /metrics");
        let others = ["cacheclusters", "secrets", "networkpolicies", "mutatingwebhookconfigurations"];
        let kinds = || CHILDREN.split(',').chain(others).map(|kind| format!("resource=\"{kind}\""));
        (metrics.lines().filter(|line| line.starts_with("apiserver_request_total{")))
            .filter(|line| line.contains("verb=\"APPLY\"") || line.contains("verb=\"PATCH\""))
            .filter(|line| kinds().any(|kind| line.contains(&kind)))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    };
    start_operator().await;
    let earlier_rings = || run("kubectl get namespaces -o name").contains(&format!("{OPERATOR_NAMESPACE}-"));
    wait_for("the rings of earlier tests have gone", || (!earlier_rings()).then_some(())).await;
    let at_first = writes();
    let cache = Cache::start(json!({"disk": {"size": "64Mi"}})).await;
    // The StatefulSet's and the budget's own statuses come to rest a moment after Ready.
    cache.kubectl("wait --for jsonpath={.status.availableReplicas}=3 --timeout 1m statefulset/catalog-peerfill");
    cache.kubectl("wait --for jsonpath={.status.currentHealthy}=3 --timeout 1m poddisruptionbudget/catalog-peerfill");
    tokio::time::sleep(Duration::from_secs(2)).await;
    // The operator's own count covers every verb and every kind.
    let own_writes = async |of_the_lease: bool| {
        let counts = |labels: &str| !labels.contains("GET") && labels.contains("leases") == of_the_lease;
        sum_of_metric(&operator::metrics().await, "peerfill_operator_api_requests_total", counts).unwrap()
    };
    let at_rest = writes();
    let own = own_writes(false).await;
    let renewals = own_writes(true).await;
    assert!(at_rest > at_first, "the count sees the operator's writes");
    tokio::time::sleep(Duration::from_secs(15)).await;
    assert_eq!((writes(), own_writes(false).await), (at_rest, own));
    assert!(own_writes(true).await > renewals);

    let versions = || {
        cache.kubectl(&format!(
            "get cacheclusters,secrets,persistentvolumeclaims,{CHILDREN} -o jsonpath={{.items[*].metadata.resourceVersion}}"
        ))
    };
    let before = versions();
    stop_operator().await;
    start_operator().await;
    wait_for("the new operator has applied the children", || (writes() > at_rest).then_some(())).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    assert_eq!(versions(), before);
}
