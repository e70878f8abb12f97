//! The operator knows a cache's clients and keeps their settings current, and a missing cache stops no app.

use std::time::{Duration, Instant};

use peerfill_e2e::{eventually, sum_of_metric};
use serde_json::{Value, json};

use crate::app::{App, container, labelled_pod, relaying_container};
use crate::cache::Cache;
use crate::operator;
use crate::tools::{setting, wait_for, warnings_of};

#[tokio::test(flavor = "multi_thread")]
async fn clients_are_counted_and_named_when_they_are_outdated_or_missing_and_a_deletion_warns_of_them() {
    let cache = Cache::start_one(json!({})).await;
    let delete = format!("kubectl -n {} delete cachecluster/catalog --dry-run=server", cache.namespace);
    assert_eq!(warnings_of(&delete, ""), "");
    let apps = App::deploy::<2>(&cache).await;
    cache.until_clients(json!({"running": 2, "outdated": 0, "missing": 0})).await;
    assert_eq!(cache.status()["reason"], "Settled");
    assert!(warnings_of(&delete, "").contains("2 pods use the cache catalog"));
    operator::check(&cache.namespace).unwrap();

    cache.patch("cachecluster/catalog", json!({"spec": {"client": {"image": setting("E2E_LAST_IMAGE")}}}));
    cache.until_clients(json!({"running": 2, "outdated": 2, "missing": 0})).await;
    assert_eq!(cache.status()["reason"], "ClientsOutdated");
    let mut pod =
        labelled_pod(json!({"containers": [container("app", "sleep 3600")], "terminationGracePeriodSeconds": 1}));
    pod["metadata"] = json!({"name": "new", "labels": {"peerfill.dev/inject": "catalog"}});
    cache.apply(&pod).unwrap();
    assert_eq!(cache.get("pod/new")["spec"]["initContainers"][0]["image"], setting("E2E_LAST_IMAGE"));
    pod["metadata"] = json!({"name": "late"});
    cache.apply(&pod).unwrap();
    cache.kubectl("label pod/late peerfill.dev/inject=catalog");
    cache.until_clients(json!({"running": 3, "outdated": 2, "missing": 1})).await;
    assert!(cache.until("ClientsDegraded", "True").await.contains("no client: late;"));

    let report = operator::check(&cache.namespace).unwrap_err();
    for app in &apps {
        assert!(report.contains(&format!("the pod {} has an outdated client", app.pod)), "{report}");
    }
    assert!(report.contains("the pod late has the label, but no client") && report.contains("3 problems"), "{report}");
    let is_outdated = |labels: &str| labels.contains(&cache.namespace) && labels.contains(r#"state="outdated""#);
    eventually("both replicas count them", async || {
        sum_of_metric(&operator::metrics().await, "peerfill_operator_clients", is_outdated) == Some(4.0)
    })
    .await;
    let table = cache.kubectl("get cacheclusters -o wide");
    assert!(table.contains("UPGRADEPENDING") && table.contains("OUTDATED"), "{table}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_image_for_the_members_does_not_reach_new_clients() {
    let cache = Cache::start_one(json!({"shutdownGrace": "1s"})).await;
    let wrong = json!({"spec": {"containers": [{"name": "peerfill", "image": "localhost/none:1"}]}});
    cache.patch("cachecluster/catalog", json!({"spec": {"podTemplate": wrong}}));
    wait_for("the status has that image", || (cache.status()["image"] == "localhost/none:1").then_some(())).await;
    let [app] = App::deploy(&cache).await;
    assert_eq!(app.localhost.get("/cache/key").await.text(), "value of key");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_client_takes_a_new_group_and_a_lower_ttl_without_waiting_for_the_kubelet() {
    /// A kubelet's own refresh takes at least a minute.
    const WITHOUT_THE_OPERATOR: Duration = Duration::from_secs(60);

    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["replicas"] = json!(1);
    manifest["spec"]["cache"]["groups"][0]["ttl"] = json!("1h");
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    let [app] = App::deploy(&cache).await;
    app.make_hot("/cache/key").await;

    // Twice, since one refresh of the kubelet's could come by chance.
    let began = Instant::now();
    for group in ["first", "second"] {
        manifest["spec"]["cache"]["groups"].as_array_mut().unwrap().push(json!({"name": group}));
        cache.apply(&manifest).unwrap();
        let applied = Instant::now();
        let target = format!("/groups/{group}/cache/key");
        eventually("the client has the group", async || app.localhost.put(&target, "v").await.status == 204).await;
        println!("timed: a client had a new group after {:.1?}; the target is under 5 s", applied.elapsed());
    }
    assert!(began.elapsed() < WITHOUT_THE_OPERATOR);

    assert_eq!(cache.origin.loads("key"), 1);
    manifest["spec"]["cache"]["groups"][0]["ttl"] = json!("1s");
    cache.apply(&manifest).unwrap();
    eventually("the value is loaded again", async || {
        app.localhost.get("/cache/key").await.status == 200 && cache.origin.loads("key") > 1
    })
    .await;
    app.assert_never_restarted(&cache);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_optional_pod_starts_without_its_cache_and_joins_it_with_tls_when_it_is_created() {
    let cache = Cache::prepare().await;
    cache.until_pods_can_be_made().await;
    let mut pod = labelled_pod(json!({"containers": [relaying_container("")]}));
    assert!(cache.apply(&pod).unwrap_err().contains("peerfill.dev/optional=true"));
    pod["metadata"]["annotations"] = json!({"peerfill.dev/optional": "true"});
    let warning = warnings_of(&format!("kubectl -n {} create -f -", cache.namespace), &pod.to_string());
    assert!(warning.contains("there is no CacheCluster catalog"), "{warning}");
    cache.kubectl("wait --for condition=Ready --timeout 2m pod/shop");
    let app = App::of(&cache.get("pod/shop"));
    let reply = app.localhost.get("/cache/key").await;
    assert_eq!((reply.status, &reply.json()["code"]), (503, &Value::from("unavailable")));

    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["replicas"] = json!(1);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    app.until("the client can write", async |client| client.put("/cache/note", "hello").await.status == 204).await;
    assert_eq!(cache.members()[0].get("/cache/note").await.text(), "hello");
    cache.until_clients(json!({"running": 1, "outdated": 0, "missing": 0})).await;
    app.assert_never_restarted(&cache);
}
