//! The example's NetworkPolicies, in a namespace that denies all traffic by default. This needs the local cluster.

use serde_json::{Value, json};

use crate::app::{App, container};
use crate::cache::{Cache, member, named};
use crate::firewall::{enforce_policies, processes_in};
use crate::tools::{try_run, wait_for};

fn start_pod(cache: &Cache, name: &str, script: &str) -> String {
    let metadata = json!({"name": name, "labels": {"app": name}});
    let spec = json!({"terminationGracePeriodSeconds": 1, "containers": [container(name, script)]});
    cache.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})).unwrap();
    cache.kubectl(&format!("wait --for condition=Ready --timeout 2m pod/{name}"));
    cache.kubectl(&format!("get pod/{name} -o jsonpath={{.status.podIP}}"))
}

fn fetch_metrics(from: &Cache, pod: &str, of: &Value) -> Result<String, String> {
    let url = format!("http://{}:6382/metrics", of["status"]["podIP"].as_str().unwrap());
    try_run(&format!("kubectl -n {} exec {pod} -- timeout 3 wget -qO- {url}", from.namespace), &[], "")
}

#[tokio::test(flavor = "multi_thread")]
async fn under_default_deny_the_examples_policies_let_through_all_that_a_cache_needs() {
    let cache = Cache::prepare().await;
    let monitoring = Cache::prepare().await;
    for cache in [&cache, &monitoring] {
        cache.until_pods_can_be_made().await;
    }
    start_pod(&monitoring, "prometheus", "sleep 3600");
    let origin = start_pod(&cache, "catalog", "httpd -f -p 8080 -h /etc");
    let groups = json!([{"origin": format!("http://{origin}:8080"), "timeout": "2s"}]);
    let spec = json!({"replicas": 2, "networkPolicy": true, "cache": {"groups": groups}});
    cache.apply(&named("catalog", spec)).unwrap();
    cache.ready().await;
    let [app] = App::deploy(&cache).await;
    assert_eq!(cache.get("networkpolicy/catalog-peerfill")["spec"]["policyTypes"], json!(["Ingress"]));

    let deny = json!({"podSelector": {}, "policyTypes": ["Ingress", "Egress"]});
    let metadata = json!({"name": "default-deny"});
    let deny =
        json!({"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": metadata, "spec": deny});
    cache.apply(&deny).unwrap();
    enforce_policies(&cache);
    let [app_pod, member_pod] = [app.pod.clone(), member(0)].map(|name| cache.get(&format!("pod/{name}")));
    assert!(app.run(&cache, "get hosts").is_err());
    assert!(fetch_metrics(&monitoring, "prometheus", &app_pod).is_err());

    let example = std::fs::read_to_string("examples/network-policies.yaml").unwrap();
    let example = example.replace("name: monitoring", &format!("name: {}", monitoring.namespace));
    try_run(&format!("kubectl -n {} apply -f -", cache.namespace), &[], &example).unwrap();
    enforce_policies(&cache);
    // So that every connection and lookup is made again, under the rules.
    for pod in [&app_pod, &member_pod, &cache.get(&format!("pod/{}", member(1)))] {
        let is_node =
            |id: &String| std::fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|it| it == "peerfill\n");
        try_run("bash -c", &[&format!("kill -9 {}", processes_in(pod).into_iter().find(is_node).unwrap())], "")
            .unwrap();
    }
    for name in [member(0), member(1)] {
        let restarts = format!("get pod/{name} -o jsonpath={{.status.containerStatuses[0].restartCount}}");
        wait_for("the member has restarted", || (cache.kubectl(&restarts) == "1").then_some(())).await;
    }
    cache.ready().await;
    wait_for("the client can write", || app.run(&cache, "put note hello").ok()).await;
    assert!(app.run(&cache, "get hosts").unwrap().contains(&origin));
    for pod in [&app_pod, &member_pod] {
        assert!(fetch_metrics(&monitoring, "prometheus", pod).unwrap().contains("peerfill_build_info"));
    }

    // With no member, the client needs its own way to the origin.
    cache.kubectl("scale cachecluster/catalog --replicas 0");
    wait_for("the members have gone", || cache.of_members("metadata.name").is_empty().then_some(())).await;
    assert_eq!(app.run(&cache, "get hostname").unwrap().trim(), "catalog");
}
