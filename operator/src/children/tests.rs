use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use peerfill_crds::Settings;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::*;
use crate::cluster::tests::catalog;

fn try_children(spec: Value) -> Result<Children, Problem> {
    let cluster = catalog(spec);
    build(&cluster, &cluster.spec()?, &Image { name: "peerfill:1".into(), pull_policy: "Never".into() })
}

fn template(spec: Value) -> Value {
    try_children(spec).unwrap().stateful_set["spec"]["template"].take()
}

#[test]
fn every_field_of_every_child_is_one_that_kubernetes_knows() {
    fn survives_its_type<K: Serialize + DeserializeOwned>(child: Value) {
        assert_eq!(serde_json::to_value(K::deserialize(&child).unwrap()).unwrap(), child);
    }
    let children = try_children(json!({})).unwrap();
    survives_its_type::<ConfigMap>(children.config_map);
    survives_its_type::<Service>(children.service);
    survives_its_type::<PodDisruptionBudget>(children.disruption_budget);
    survives_its_type::<StatefulSet>(children.stateful_set);
}

#[test]
fn children_are_owned_by_their_cluster_and_inherit_none_of_its_labels() {
    let Children { config_map, service, disruption_budget, stateful_set } = try_children(json!({})).unwrap();
    for child in [config_map, service, disruption_budget, stateful_set] {
        assert_eq!(child["metadata"]["name"], "catalog-peerfill");
        assert_eq!(
            child["metadata"]["ownerReferences"],
            json!([{"apiVersion": "peerfill.dev/v1", "kind": "CacheCluster", "name": "catalog", "uid": "u1", "controller": true}])
        );
        assert!(!child.to_string().contains("tracked-by-gitops"));
    }
}

#[test]
fn a_member_reads_back_the_settings_of_the_spec() {
    let cache = json!({"memory": "1Gi", "copies": 2, "groups": [{"name": "a", "origin": "http://a/{key}", "ttl": 30}]});
    let config_map = try_children(json!({"cache": cache})).unwrap().config_map;
    let file = config_map["data"][SETTINGS_FILE].as_str().unwrap();
    assert_eq!(Settings::parse(file.as_bytes()).unwrap(), serde_json::from_value(cache).unwrap());
}

#[test]
fn a_change_of_settings_restarts_the_members_and_scaling_does_not() {
    let before = template(json!({"replicas": 3, "cache": {"eviction": "lru"}}));
    assert_eq!(before, template(json!({"replicas": 5, "cache": {"eviction": "lru"}})));
    assert_ne!(before, template(json!({"replicas": 3, "cache": {"eviction": "sieve"}})));
}

#[test]
fn the_container_has_an_eighth_more_memory_than_the_cache_and_at_least_32_mebibytes_more() {
    for (cache, container) in
        [("64Mi", "96Mi"), ("256Mi", "288Mi"), ("8Gi", "9Gi"), ("100M", "128Mi"), ("7Ei", "8064Pi")]
    {
        let template = template(json!({"cache": {"memory": cache}}));
        let resources = &template["spec"]["containers"][0]["resources"];
        assert_eq!([&resources["requests"]["memory"], &resources["limits"]["memory"]], [container, container]);
    }
}

#[test]
fn the_kubelet_waits_five_seconds_longer_than_the_member() {
    for (cache, seconds) in [(json!({}), 30), (json!({"shutdownGrace": "1500ms"}), 7)] {
        assert_eq!(template(json!({"cache": cache}))["spec"]["terminationGracePeriodSeconds"], seconds);
    }
}

#[test]
fn a_pod_template_adds_to_the_members_own_and_overrides_it() {
    let merged = template(json!({"podTemplate": {
        "metadata": {"labels": {"team": "shop"}},
        "spec": {
            "fieldOfANewerKubernetes": true,
            "topologySpreadConstraints": [],
            "containers": [
                {"name": "app", "image": "app:1"},
                {"name": "peerfill", "env": [{"name": "A", "value": "1"}], "resources": {"requests": {"cpu": 2}}, "livenessProbe": null},
            ],
        },
    }}));
    let mut expected = template(json!({}));
    expected["metadata"]["labels"]["team"] = json!("shop");
    expected["spec"]["fieldOfANewerKubernetes"] = json!(true);
    expected["spec"]["topologySpreadConstraints"] = json!([]);
    let containers = expected["spec"]["containers"].as_array_mut().unwrap();
    containers.push(json!({"name": "app", "image": "app:1"}));
    containers[0]["env"].as_array_mut().unwrap().push(json!({"name": "A", "value": "1"}));
    containers[0]["resources"]["requests"]["cpu"] = json!(2);
    containers[0].as_object_mut().unwrap().remove("livenessProbe");
    assert_eq!(merged, expected);
}

#[test]
fn a_pod_template_that_would_lose_the_members_is_refused() {
    for (overlay, cause) in [
        (json!({"metadata": {"labels": {MEMBER_OF: "other"}}}), MEMBER_OF),
        (json!({"metadata": "text"}), MEMBER_OF),
        (json!({"spec": {"containers": {"name": "app"}}}), "container"),
        (json!({"spec": null}), "container"),
    ] {
        let problem = try_children(json!({"podTemplate": overlay})).err().unwrap().to_string();
        assert!(problem.contains(cause), "{problem}");
    }
}
