//! The Helm release: what it may do, and what an upgrade and an uninstall leave alone.

use serde_json::json;

use crate::app::{App, container, labelled_pod};
use crate::cache::{Cache, member, named};
use crate::operator::{Reinstall, install_last_release, leader, start_operator, try_install};
use crate::tools::{OPERATOR_NAMESPACE, run, setting, try_run};

/// Runs kubectl with the operator's rights.
fn as_operator(namespace: &str, arguments: &str) -> Result<String, String> {
    let account = format!("system:serviceaccount:{OPERATOR_NAMESPACE}:peerfill-operator");
    try_run(&format!("kubectl --as {account} -n {namespace} {arguments}"), &[], "")
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_an_upgrade_from_the_last_release_restarts_no_member_until_asked_and_nor_does_a_rollback() {
    let last = setting("E2E_LAST_IMAGE");
    let next = setting("E2E_IMAGE");
    let _reinstall = Reinstall;
    start_operator().await;
    install_last_release("");
    let cache = Cache::start(json!({"copies": 2, "disk": {"size": "64Mi"}})).await;
    cache.patch("cachecluster/catalog", json!({"spec": {"networkPolicy": true}}));
    let [old_app] = App::deploy(&cache).await;
    let new_clients_image = || {
        let pod = labelled_pod(json!({"containers": [container("app", "true")]})).to_string();
        let create = "create --dry-run=server -f - -o jsonpath={.spec.initContainers[0].image}";
        try_run(&format!("kubectl -n {} {create}", cache.namespace), &[], &pod).unwrap()
    };
    let client = cache.client().await;
    let pods = cache.of_members("metadata.uid");
    // As if an earlier chart had lacked this column.
    let removal = json!([{"op": "remove", "path": "/spec/versions/0/additionalPrinterColumns/0"}]).to_string();
    try_run("kubectl patch crd/cacheclusters.peerfill.dev --field-manager helm --type json -p", &[&removal], "")
        .unwrap();
    cache
        .serves_through(&client, async || {
            try_install(&next, "--reuse-values --force-conflicts").unwrap();
            let advice = cache.until("UpgradePending", "True").await;
            assert!(advice.contains(&next) && advice.contains("peerfill.dev/restart"), "{advice}");
            cache.patch("cachecluster/catalog", json!({"spec": {"replicas": 4, "cache": {"refreshPool": 4}}}));
            cache.ready().await;
            assert_eq!(cache.of_members("metadata.uid")[..3], pods);
            assert_eq!(cache.of_members("spec.containers[0].image"), vec![last.clone(); 4]);
            assert_eq!(cache.get("networkpolicy/catalog-peerfill")["spec"]["policyTypes"], json!(["Ingress"]));
            cache.until_clients(json!({"running": 1, "outdated": 1, "missing": 0})).await;
            leader().await;
            assert_eq!(new_clients_image(), last);

            let epoch = cache.epoch();
            cache.kubectl("annotate cachecluster/catalog peerfill.dev/restart=1");
            cache.until("UpgradePending", "False").await;
            cache.ready_after(epoch).await;
        })
        .await;
    assert_eq!(cache.of_members("spec.containers[0].image"), vec![next.clone(); 4]);
    assert_eq!(new_clients_image(), next);
    let table = cache.kubectl("get cacheclusters -o wide");
    assert!(table.contains("REPLICAS") && table.contains(&next), "{table}");
    assert_eq!(client.put("/cache/note", "from the new client").await.status, 204);
    assert_eq!(old_app.localhost.get("/cache/note").await.text(), "from the new client");
    old_app.assert_never_restarted(&cache);

    let pods = cache.of_members("metadata.uid");
    run(&format!("helm rollback peerfill --namespace {OPERATOR_NAMESPACE} --force-conflicts --wait --timeout 3m"));
    assert!(cache.until("UpgradePending", "True").await.contains(&last));
    assert_eq!(cache.of_members("metadata.uid"), pods);
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_for_named_namespaces_it_has_no_rights_elsewhere_passes_its_test_and_uninstalls_under_a_running_ring() {
    let cache = Cache::prepare().await;
    let second = Cache::prepare().await;
    let unwatched = Cache::prepare().await;
    let image = setting("E2E_IMAGE");
    assert!(try_install(&image, "--set watchNamespace=shop").unwrap_err().contains("watchNamespace"));
    let _reinstall = Reinstall;
    try_install(&image, &format!("--set watchNamespaces={{{},{}}}", cache.namespace, second.namespace)).unwrap();
    leader().await;
    for cache in [&unwatched, &second, &cache] {
        let mut manifest = cache.manifest(json!({}));
        manifest["spec"]["replicas"] = json!(1);
        cache.apply(&manifest).unwrap();
    }
    second.ready().await;
    cache.ready().await;
    run(&format!("helm test peerfill --namespace {OPERATOR_NAMESPACE} --timeout 3m"));
    assert!(unwatched.status().is_null());
    for namespace in [&unwatched.namespace, OPERATOR_NAMESPACE] {
        assert!(as_operator(namespace, "get secrets").unwrap_err().contains("forbidden"));
    }

    let pods = cache.of_members("metadata.uid");
    cache
        .serves_through(&cache.members()[0], async || {
            run(&format!("helm uninstall peerfill --namespace {OPERATOR_NAMESPACE} --wait --timeout 3m"));
            try_install(&image, "").unwrap();
            unwatched.ready().await;
        })
        .await;
    assert_eq!(cache.of_members("metadata.uid"), pods);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_may_write_only_its_own() {
    let cache = Cache::prepare().await;
    let bucket = json!({"url": "file:///bucket"});
    let settings = json!({"disk": {"size": "64Mi"}, "objectStore": bucket, "groups": [{"origin": cache.origin.url()}]});
    let mounting = json!({"name": "peerfill", "volumeMounts": [{"name": "bucket", "mountPath": "/bucket"}]});
    let template = json!({"spec": {"volumes": [{"name": "bucket", "emptyDir": {}}], "containers": [mounting]}});
    cache.apply(&named("catalog", json!({"replicas": 1, "cache": settings, "podTemplate": template}))).unwrap();
    let claim = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Mi"}}});
    let metadata = json!({"name": "peerfill-disk-theirs"});
    cache
        .apply(&json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": claim}))
        .unwrap();
    cache.kubectl("create secret generic theirs");
    cache.ready().await;
    cache.client().await;
    let [app] = App::deploy(&cache).await;
    let pod = member(0);
    for (arguments, refusal) in [
        ("annotate secret/theirs a=b", "only objects that belong to a CacheCluster"),
        ("create configmap another", "only objects that belong to a CacheCluster"),
        ("create secret generic a-peerfill-ca --type example.com/other", "only certificates"),
        ("delete secret/catalog-peerfill-ca", "forbidden"),
        ("delete pod/client", "only member pods"),
        (&format!("delete pod/{}", app.pod), "only member pods"),
        ("delete persistentvolumeclaim/peerfill-disk-theirs", "only a member's claim"),
        ("annotate cachecluster/catalog a=b", "forbidden"),
    ] {
        let error = as_operator(&cache.namespace, arguments).unwrap_err();
        assert!(error.contains(refusal), "{error}");
    }
    // By its manifest, since kubectl would otherwise read the pod first, which the operator may not do.
    for (pod, map) in [(&pod, "labels"), (&app.pod, "labels"), (&app.pod, "annotations")] {
        let mut changed = cache.get(&format!("pod/{pod}"));
        changed["metadata"][map]["a"] = json!("b");
        changed["metadata"]["resourceVersion"].take();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, changed.to_string()).unwrap();
        let apply = format!("apply --server-side --force-conflicts --field-manager test -f {}", file.path().display());
        let error = as_operator(&cache.namespace, &apply).unwrap_err();
        assert!(error.contains("may only annotate"), "{error}");
    }
}

/// Removes the rendered objects when it is dropped.
struct Rendered(String);

impl Rendered {
    fn new(flags: &str) -> Self {
        let image = setting("E2E_IMAGE");
        let (repository, tag) = image.rsplit_once(':').unwrap();
        Self(run(&format!(
            "helm template peerfill charts/peerfill -n {OPERATOR_NAMESPACE} \
             --set image.repository={repository},image.tag={tag} {flags}"
        )))
    }

    fn kubectl(&self, arguments: &str) -> Result<String, String> {
        try_run(&format!("kubectl {arguments} -f -"), &[], &self.0)
    }
}

impl Drop for Rendered {
    fn drop(&mut self) {
        let outcome = self.kubectl("delete --ignore-not-found --timeout 2m");
        assert!(outcome.is_ok() || std::thread::panicking(), "{outcome:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_the_rendered_chart_applies_at_once_shows_no_drift_and_can_leave_the_definition_out() {
    let cache = Cache::prepare().await;
    let _reinstall = Reinstall;
    run(&format!("helm uninstall peerfill --namespace {OPERATOR_NAMESPACE} --wait --timeout 3m"));
    run("kubectl delete crd/cacheclusters.peerfill.dev --timeout 2m");

    let whole = Rendered::new("");
    whole.kubectl("apply --server-side").unwrap();
    leader().await;
    assert_eq!(run("kubectl get cacheclusters -A -o name"), "");
    let mut manifest = cache.manifest(json!({"shutdownGrace": "1s"}));
    manifest["spec"]["replicas"] = json!(1);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    assert_eq!(whole.kubectl("diff --server-side").unwrap(), "");

    drop(Rendered::new("--set crds.install=false"));
    assert!(try_run(&format!("kubectl -n {OPERATOR_NAMESPACE} get deployment/peerfill-operator"), &[], "").is_err());
    assert_eq!(cache.members()[0].get("/cache/key").await.text(), "value of key");
    assert!(cache.get("cachecluster/catalog")["metadata"]["deletionTimestamp"].is_null());
    assert_eq!(run("kubectl diff --server-side -f charts/peerfill/templates/crd.yaml"), "");
}
