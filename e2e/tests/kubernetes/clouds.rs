//! What managed Kubernetes services do to the chart, or need from it.

use serde_json::{Value, json};

use crate::app::{container, labelled_pod};
use crate::cache::Cache;
use crate::operator::{Reinstall, install_last_release, leader, try_install};
use crate::tools::{OPERATOR_NAMESPACE, make_namespace, run, setting, try_run, wait_for};

/// Adds AKS's own rule to the namespaceSelector of each webhook that lacks it, under the name of AKS's field manager.
fn edit_webhooks_as_aks_does() {
    let own = json!({"key": "kubernetes.azure.com/managedby", "operator": "NotIn", "values": ["aks"]});
    for kind in ["mutating", "validating"] {
        let object = format!("{kind}webhookconfiguration/peerfill-webhook");
        let live: Value = serde_json::from_str(&run(&format!("kubectl get {object} -o json"))).unwrap();
        let rules = &live["webhooks"][0]["namespaceSelector"]["matchExpressions"];
        let mut rules: Vec<_> = rules.as_array().into_iter().flatten().filter(|rule| **rule != own).collect();
        rules.push(&own);
        let patch =
            json!([{"op": "add", "path": "/webhooks/0/namespaceSelector", "value": {"matchExpressions": rules}}]);
        let command = format!("kubectl patch {object} --field-manager admissionsenforcer --type json -p");
        try_run(&command, &[&patch.to_string()], "").unwrap();
    }
}

/// Whether the webhook is asked about a labelled pod. It refuses the pod, as the namespace has no cache.
fn is_reviewed(cache: &Cache) -> bool {
    let pod = labelled_pod(json!({"containers": [container("app", "true")]}));
    let outcome =
        try_run(&format!("kubectl -n {} create --dry-run=server -f -", cache.namespace), &[], &pod.to_string());
    outcome.is_err_and(|refusal| refusal.contains("does not exist in the namespace"))
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_helm_upgrades_named_namespaces_after_aks_has_edited_the_webhooks() {
    let [first, second] = [Cache::prepare().await, Cache::prepare().await];
    let _reinstall = Reinstall;
    let image = setting("E2E_IMAGE");
    let only = |cache: &Cache| format!("--set watchNamespaces={{{}}}", cache.namespace);
    install_last_release(&only(&first));
    edit_webhooks_as_aks_does();
    try_install(&image, &only(&first)).unwrap();
    wait_for("the first namespace is served", || is_reviewed(&first).then_some(())).await;
    assert!(!is_reviewed(&second));

    // AKS has kept the last release's selector, which would leave the second namespace out in silence.
    assert!(try_install(&image, &only(&second)).unwrap_err().contains("admissionsenforcer"));
    try_install(&image, &format!("{} --force-conflicts", only(&second))).unwrap();
    wait_for("the second namespace is served", || is_reviewed(&second).then_some(())).await;

    edit_webhooks_as_aks_does();
    try_install(&image, &only(&first)).unwrap();
    wait_for("the first alone is served", || (is_reviewed(&first) && !is_reviewed(&second)).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_the_operator_works_on_the_hosts_network_at_other_ports_and_network_policies_admit_it() {
    struct Restrict;
    impl Drop for Restrict {
        fn drop(&mut self) {
            make_namespace(OPERATOR_NAMESPACE);
        }
    }
    let cache = Cache::prepare().await;
    let _restore = (Restrict, Reinstall);
    run(&format!("kubectl label namespace {OPERATOR_NAMESPACE} pod-security.kubernetes.io/enforce-"));
    let values = "hostNetwork=true,webhook.port=19443,metricsPort=18080,nodeRanges={192.0.2.0/24}";
    try_install(&setting("E2E_IMAGE"), &format!("--set {values},podLabels.team=cache,podAnnotations.count=1")).unwrap();
    let pod = leader().await;
    assert_eq!(pod["status"]["podIP"], pod["status"]["hostIP"]);
    let annotations = &pod["metadata"]["annotations"];
    assert_eq!([&pod["metadata"]["labels"]["team"], &annotations["count"]], ["cache", "1"]);
    assert_eq!(annotations["traffic.sidecar.istio.io/excludeInboundPorts"], "19443");
    wait_for("the webhook answers", || is_reviewed(&cache).then_some(())).await;

    let mut manifest = cache.manifest(json!({"shutdownGrace": "1s"}));
    manifest["spec"]["replicas"] = json!(1);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    cache.patch("cachecluster/catalog", json!({"spec": {"networkPolicy": true}}));
    let ranges = "get networkpolicies -o jsonpath={..ipBlock.cidr}";
    wait_for("the policy has the range", || (cache.kubectl(ranges) == "192.0.2.0/24").then_some(())).await;
}
