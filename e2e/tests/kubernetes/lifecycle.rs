//! The operator's care of a `CacheCluster`, from its first apply to its deletion.

use std::time::Duration;

use serde_json::{Value, json};

use crate::cache::{CHILDREN, Cache, MEMBERS, condition};
use crate::tools::{OPERATOR_NAMESPACE, run, start_operator, stop_operator, wait_for};

fn named(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "peerfill.dev/v1", "kind": "CacheCluster", "metadata": {"name": name}, "spec": spec})
}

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
async fn a_bad_spec_is_reported_and_harms_neither_its_ring_nor_another_cluster() {
    let cache = Cache::start(json!({})).await;
    let (pods, files) = (cache.of_members("metadata.uid"), cache.get("configmap/catalog-peerfill")["data"].take());

    cache.patch("cachecluster/catalog", json!({"spec": {"cache": {"memory": "64MB"}}}));
    let message = cache.degraded("catalog", "InvalidSpec").await;
    assert!(message.contains("spec.cache.memory") && message.contains("64Mi"), "{message}");
    // A new operator has to list the clusters, with the bad one among them.
    stop_operator().await;
    start_operator();
    cache.apply(&named("other", json!({"replicas": 1}))).unwrap();
    cache.kubectl("wait --for condition=Ready --timeout 2m cachecluster/other");

    let misspelt = json!({"cache": {"memory": "64Mi"}, "podTemplate": {"spec": {"nodeSelecter": {"a": "b"}}}});
    cache.patch("cachecluster/catalog", json!({"spec": misspelt}));
    let message = cache.degraded("catalog", "Refused").await;
    assert!(message.contains("nodeSelecter"), "{message}");
    cache.ready().await;

    cache.patch(
        "cachecluster/catalog",
        json!({"spec": {"cache": {"memory": null}, "podTemplate": {"spec": {"nodeSelecter": null}}}}),
    );
    let mended = || (condition(&cache.get("cachecluster/catalog"), "Degraded")?["status"] == "False").then_some(());
    wait_for("the cluster is no longer Degraded", mended).await;
    assert_eq!(cache.of_members("metadata.uid"), pods);
    assert_eq!(cache.get("configmap/catalog-peerfill")["data"], files);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_template_that_cannot_run_is_reported_and_the_next_one_recovers() {
    let cache = Cache::start(json!({})).await;
    let select = |nodes: Value| json!({"spec": {"podTemplate": {"spec": {"nodeSelector": nodes}}}});
    cache.patch("cachecluster/catalog", select(json!({"no-such-label": "anywhere"})));
    assert!(cache.degraded("catalog", "PodStuck").await.contains("fits on no node"));
    assert_eq!(cache.status()["readyReplicas"], 2);
    assert_eq!(cache.members()[0].put("/cache/key", "value").await.status, 204);

    cache.patch("cachecluster/catalog", select(Value::Null));
    cache.ready().await;
    assert_eq!(cache.members()[2].get("/cache/key").await.text(), "value");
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
async fn deleted_and_edited_children_are_restored_and_the_list_with_them() {
    let cache = Cache::start(json!({})).await;
    let list = cache.stored_list().unwrap();
    let restored = || (children(&cache) == 4 && cache.stored_list()? == list).then_some(());

    cache.kubectl("delete service,configmap,poddisruptionbudget catalog-peerfill");
    wait_for("the children are back", restored).await;

    cache.patch("configmap/catalog-peerfill", json!({"data": {"members.json": "not a list"}}));
    cache.patch("poddisruptionbudget/catalog-peerfill", json!({"spec": {"maxUnavailable": 3}}));
    let budget = || cache.get("poddisruptionbudget/catalog-peerfill")["spec"]["maxUnavailable"] == 1;
    wait_for("the edits are undone", || restored().filter(|()| budget())).await;

    // Now only the members know the list.
    stop_operator().await;
    cache.kubectl("delete configmap/catalog-peerfill");
    start_operator();
    wait_for("the list is back", restored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_that_is_stopped_whole_keeps_its_list_and_starts_again() {
    let cache = Cache::start(json!({"shutdownGrace": "4s"})).await;
    let list = cache.stored_list().unwrap();
    cache.kubectl("scale cachecluster/catalog --replicas 0");
    wait_for("the pods have gone", || (cache.status()["replicas"] == 0).then_some(())).await;
    assert_eq!(cache.stored_list().unwrap(), list);
    cache.kubectl("scale cachecluster/catalog --replicas 3");
    cache.ready_after(list["epoch"].as_u64().unwrap()).await;

    let epoch = cache.epoch();
    cache.kubectl(&format!("delete pods -l {MEMBERS}"));
    cache.ready_after(epoch).await;
    let members = cache.members();
    assert_eq!(members[0].put("/cache/key", "value").await.status, 204);
    assert_eq!(members[2].get("/cache/key").await.text(), "value");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_at_rest_causes_no_write_and_a_new_operator_changes_nothing() {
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
    let earlier_rings = || run("kubectl get namespaces -o name").contains(&format!("{OPERATOR_NAMESPACE}-"));
    wait_for("the rings of earlier tests have gone", || (!earlier_rings()).then_some(())).await;
    let at_first = writes();
    let cache = Cache::start(json!({})).await;
    // The StatefulSet's and the budget's own statuses come to rest a moment after Ready.
    cache.kubectl("wait --for jsonpath={.status.availableReplicas}=3 --timeout 1m statefulset/catalog-peerfill");
    cache.kubectl("wait --for jsonpath={.status.currentHealthy}=3 --timeout 1m poddisruptionbudget/catalog-peerfill");
    tokio::time::sleep(Duration::from_secs(2)).await;
    let at_rest = writes();
    assert!(at_rest > at_first, "the count sees the operator's writes");
    tokio::time::sleep(Duration::from_secs(15)).await;
    assert_eq!(writes(), at_rest);

    let versions = || {
        cache.kubectl(&format!(
            "get cacheclusters,secrets,{CHILDREN} -o jsonpath={{.items[*].metadata.resourceVersion}}"
        ))
    };
    let before = versions();
    stop_operator().await;
    start_operator();
    wait_for("the new operator has applied the children", || (writes() > at_rest).then_some(())).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    assert_eq!(versions(), before);
}
