use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use peerfill_crds::Settings;
use peerfill_crds::document::Document;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::disk::Claim;
use super::objects::Children;
use super::*;
use crate::cluster::tests::catalog;
use crate::mesh::OPAQUE_PORTS;
use crate::names::{CHILD_OF, MANAGED_BY, MEMBER_OF, OPERATOR, SETTINGS_FILE};
use crate::problem::Problem;

fn try_children(spec: Value) -> Result<Children, Problem> {
    try_children_of(&Release::of("peerfill:1"), spec)
}

fn try_children_of(release: &Release, spec: Value) -> Result<Children, Problem> {
    let cluster = catalog(spec);
    let spec = cluster.spec()?;
    build(&cluster, &spec, Claim::of(&spec).as_ref(), &Template::fresh(&cluster, &spec, release)?, &release.source)
}

fn with_a_secret_header(secret: &str) -> Value {
    let header = json!({"name": "Authorization", "secret": {"name": secret}});
    json!({"groups": [{"origin": "https://a", "originHeaders": [header]}]})
}

fn with_everything() -> Value {
    let ports = json!([{"containerPort": 8080}, {"containerPort": 5353, "protocol": "UDP"}]);
    json!({
        "networkPolicy": true,
        "cache": with_a_secret_header("key"),
        "objectStoreSecret": {"name": "bucket"},
        "service": {"tokenSecret": {"name": "mine"}, "corsOrigins": ["https://$(POD_IP)"]},
        "podTemplate": {"spec": {"initContainers": [{"name": "setup"}], "containers": [{"name": "app", "ports": ports}]}},
    })
}

fn with_a_disk(size: &str, class: &str) -> Value {
    json!({"cache": {"disk": {"size": size}}, "storage": {"storageClassName": class}})
}

fn template(spec: Value) -> Value {
    try_children(spec).unwrap().stateful_set["spec"]["template"].take()
}

#[test]
fn every_field_of_every_child_is_one_that_kubernetes_knows() {
    fn survives_its_type<K: Serialize + DeserializeOwned>(child: Value) {
        assert_eq!(serde_json::to_value(K::deserialize(&child).unwrap()).unwrap(), child);
    }
    let children = try_children(with_everything()).unwrap();
    survives_its_type::<Service>(children.api_service.unwrap());
    survives_its_type::<NetworkPolicy>(children.network_policy.unwrap());
    survives_its_type::<ConfigMap>(children.config_map);
    survives_its_type::<Service>(children.service);
    survives_its_type::<PodDisruptionBudget>(children.disruption_budget);
    survives_its_type::<StatefulSet>(children.stateful_set);
    survives_its_type::<StatefulSet>(try_children(with_a_disk("1Gi", "fast")).unwrap().stateful_set);
}

#[test]
fn children_are_owned_by_their_cluster_and_inherit_none_of_its_labels() {
    let Children { config_map, service, disruption_budget, stateful_set, api_service, network_policy, .. } =
        try_children(with_everything()).unwrap();
    for child in [config_map, service, disruption_budget, stateful_set, api_service.unwrap(), network_policy.unwrap()] {
        assert!(child["metadata"]["name"].as_str().unwrap().starts_with("catalog-peerfill"));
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
fn a_template_is_kept_through_exactly_those_edits_that_would_not_change_it() {
    let before = json!({"cache": with_a_secret_header("key")});
    let set: StatefulSet = serde_json::from_value(try_children(before.clone()).unwrap().stateful_set).unwrap();
    let mut another_origin = with_a_secret_header("key");
    another_origin["groups"][0]["origin"] = json!("https://b");
    for (edit, restarts) in [
        (json!({"replicas": 5, "networkPolicy": true, "client": {"port": 7000}}), false),
        (json!({"cache": another_origin}), false),
        (json!({"cache": {"refreshPool": 2}}), false),
        (json!({"storage": {"storageClassName": "unused", "whenScaled": "Delete"}}), false),
        (json!({"cache": {"eviction": "sieve"}}), true),
        (json!({"cache": {"disk": {}}}), true),
        (json!({"cache": with_a_secret_header("other")}), true),
        (json!({"objectStoreSecret": {"name": "bucket"}}), true),
        (json!({"service": {"tokenSecret": {"name": "mine"}}}), true),
        (json!({"podTemplate": {"metadata": {"labels": {"team": "shop"}}}}), true),
    ] {
        let mut after = before.clone();
        merge::merge(&mut after, &edit);
        assert_eq!(template(after.clone()) != template(before.clone()), restarts, "{edit}");
        let cluster = catalog(after);
        assert_eq!(Template::kept(&cluster, &cluster.spec().unwrap(), &set).is_none(), restarts, "{edit}");
    }
}

/// If this fails, the change would restart every ring at the next upgrade.
#[test]
fn what_a_template_is_made_from_has_the_same_digest_in_every_release() {
    let set = try_children(with_everything()).unwrap().stateful_set;
    let record: Value =
        serde_json::from_str(set["metadata"]["annotations"]["peerfill.dev/template"].as_str().unwrap()).unwrap();
    assert_eq!(record["madeFrom"], "1c5b4fd7cbbf1277");
    assert_eq!(record["readOnce"], "SomeSettings");
}

#[test]
fn only_the_members_container_is_given_secrets_and_only_the_keys_that_the_spec_names() {
    let pod = template(with_everything())["spec"].take();
    let source = json!({"secret": {"name": "key", "optional": true, "items": [{"key": "token", "path": "key/token"}]}});
    assert_eq!(pod["volumes"][3], json!({"name": "peerfill-secrets", "projected": {"sources": [source]}}));
    assert_eq!(pod["initContainers"][0]["envFrom"], json!([{"secretRef": {"name": "bucket"}}]));
    assert!(pod["initContainers"][0].to_string().contains("peerfill-secrets"));
    assert!(!pod["containers"].to_string().contains("secret"));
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
                {"name": "peerfill", "env": [{"name": "A", "value": "1"}], "resources": {"requests": {"cpu": 2}}, "livenessProbe": null},
            ],
        },
    }}));
    let mut expected = template(json!({}));
    expected["metadata"]["labels"]["team"] = json!("shop");
    expected["spec"]["fieldOfANewerKubernetes"] = json!(true);
    expected["spec"]["topologySpreadConstraints"] = json!([]);
    let containers = expected["spec"]["containers"].as_array_mut().unwrap();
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
        (json!({"metadata": {"labels": {"peerfill.dev/inject": "catalog"}}}), "peerfill.dev/inject"),
        (json!({"spec": {"containers": {"name": "app"}}}), "container"),
        (json!({"spec": null}), "container"),
    ] {
        let problem = try_children(json!({"podTemplate": overlay})).err().unwrap().to_string();
        assert!(problem.contains(cause), "{problem}");
    }
}

#[test]
fn beside_an_app_the_member_is_a_native_sidecar_and_the_app_is_told_its_url() {
    let pod = template(with_everything())["spec"].take();
    let member = &pod["initContainers"][0];
    let url = json!([{"name": "PEERFILL_URL", "value": "http://127.0.0.1:6380"}]);
    assert_eq!([&member["name"], &member["restartPolicy"]], ["peerfill", "Always"]);
    assert_eq!(member["startupProbe"]["exec"]["command"], json!(["peerfill", "probe"]));
    assert_eq!([&pod["initContainers"][1]["env"], &pod["containers"][0]["env"]], [&url, &url]);
    assert_eq!(pod["containers"].as_array().unwrap().len(), 1);
}

#[test]
fn a_pod_template_of_the_wrong_shape_is_left_for_the_api_server_to_refuse() {
    let odd = json!({"containers": [7, {"name": "app", "env": "text"}], "initContainers": "text"});
    let pod = template(json!({"networkPolicy": true, "podTemplate": {"spec": odd}}))["spec"].take();
    assert_eq!([&pod["containers"], &pod["initContainers"]], [&odd["containers"], &odd["initContainers"]]);
}

#[test]
fn members_use_tls_unless_the_spec_says_not_and_never_mount_the_authority() {
    let [with, without] = [json!({}), json!({"mutualTls": false})].map(|spec| template(spec).to_string());
    assert!(with.contains("--tls-dir") && with.contains("catalog-peerfill-member") && !with.contains("--insecure"));
    assert!(!with.contains("catalog-peerfill-ca"));
    assert!(without.contains("--insecure-peers") && !without.contains("tls"));
}

#[test]
fn the_app_api_leaves_the_pod_only_on_request_and_an_origin_stays_text() {
    let plain = try_children(json!({})).unwrap();
    assert!(plain.api_service.is_none() && plain.network_policy.is_none());
    assert!(!plain.stateful_set.to_string().contains("--public-listen"));
    let exposed = template(with_everything()).to_string();
    for part in ["--public-listen", "--token-file", r#""secretName":"mine""#, "--cors-origin=https://$$(POD_IP)"] {
        assert!(exposed.contains(part), "{part}");
    }
}

#[test]
fn the_network_policy_guards_the_peer_port_and_opens_the_other_declared_ports() {
    let rules = |spec| try_children(spec).unwrap().network_policy.unwrap()["spec"]["ingress"].take();
    let port = |port: u16, protocol: &str| json!({"port": port, "protocol": protocol});
    let ingress = rules(with_everything());
    assert_eq!(ingress[0]["ports"], json!([port(6381, "TCP")]));
    assert_eq!(ingress[0]["from"][2]["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"], "ops");
    assert_eq!(
        ingress[1],
        json!({"ports": [port(6382, "TCP"), port(6383, "TCP"), port(8080, "TCP"), port(5353, "UDP")]})
    );

    let no_ports = json!({"spec": {"containers": [{"name": "peerfill", "ports": null}]}});
    assert_eq!(rules(json!({"networkPolicy": true, "podTemplate": no_ports})), json!([ingress[0]]));
}

/// If this fails, the API server would refuse the change to every StatefulSet that has a disk. See `disk::fits`.
#[test]
fn a_disk_has_the_same_claim_in_every_release() {
    let set = try_children(with_a_disk("8Gi", "fast")).unwrap().stateful_set;
    let labels = json!({"app.kubernetes.io/name": "peerfill", MANAGED_BY: OPERATOR, CHILD_OF: "catalog"});
    let claim = json!({
        "apiVersion": "v1", "kind": "PersistentVolumeClaim",
        "metadata": {"name": "peerfill-disk-24522ba7", "labels": labels, "annotations": {"peerfill.dev/made-with": "9Gi"}},
        "spec": {"accessModes": ["ReadWriteOnce"], "storageClassName": "fast", "resources": {"requests": {"storage": "9Gi"}}},
    });
    assert_eq!(set["spec"]["volumeClaimTemplates"], json!([claim]));
}

#[test]
fn another_size_or_class_needs_a_new_stateful_set_and_a_restart_and_another_policy_needs_neither() {
    let before = with_a_disk("1Gi", "fast");
    let set: StatefulSet = serde_json::from_value(try_children(before.clone()).unwrap().stateful_set).unwrap();
    for (edit, is_kept) in [
        (json!({"storage": {"whenScaled": "Delete", "whenDeleted": "Retain"}}), true),
        (with_a_disk("2Gi", "fast"), false),
        (with_a_disk("1Gi", "slow"), false),
        (json!({"storage": null}), false),
        (json!({"cache": null}), false),
    ] {
        let mut after = before.clone();
        merge::merge(&mut after, &edit);
        let cluster = catalog(after);
        let spec = cluster.spec().unwrap();
        assert_eq!(disk::fits(&set, Claim::of(&spec).as_ref()), is_kept, "{edit}");
        assert_eq!(Template::kept(&cluster, &spec, &set).is_some(), is_kept, "{edit}");
    }
}

#[test]
fn a_member_can_write_its_disk_has_time_to_open_it_and_shares_it_with_no_app() {
    let cluster = catalog(json!({"cache": {"disk": {}}, "podTemplate": {"spec": {"containers": [{"name": "app"}]}}}));
    let pod_with = |group| {
        let mut release = Release::of("peerfill:1");
        release.image.group = group;
        Template::fresh(&cluster, &cluster.spec().unwrap(), &release).unwrap().pod["spec"].take()
    };
    let pod = pod_with(Some(7));
    let member = &pod["initContainers"][0];
    assert_eq!(member["volumeMounts"][2], json!({"name": "peerfill-disk", "mountPath": "/var/lib/peerfill"}));
    assert!(member["args"].as_array().unwrap().contains(&json!("--data-dir=/var/lib/peerfill")));
    assert_eq!(member["startupProbe"]["failureThreshold"], 600);
    assert_eq!(member["resources"]["limits"]["memory"], "352Mi");
    assert!(!pod["containers"].to_string().contains("disk"));
    assert_eq!(pod["securityContext"]["fsGroup"], 7);
    assert!(!pod_with(None).to_string().contains("fsGroup"));
}

#[test]
fn the_charts_cpu_is_a_default_that_the_pod_template_overrides() {
    let mut release = Release::of("peerfill:1");
    release.member_cpu = crate::cpu::CpuDefaults { request: "250m".into(), limit: Some("1".into()) };
    let cpu = |resources: Value| {
        let cluster =
            catalog(json!({"podTemplate": {"spec": {"containers": [{"name": "peerfill", "resources": resources}]}}}));
        let pod = Template::fresh(&cluster, &cluster.spec().unwrap(), &release).unwrap().pod;
        json!(["requests", "limits"].map(|kind| &pod["spec"]["containers"][0]["resources"][kind]["cpu"]))
    };
    assert_eq!(cpu(json!({})), json!(["250m", "1"]));
    assert_eq!(cpu(json!({"requests": {"cpu": 2}})), json!([2, "2"]));
    assert_eq!(cpu(json!({"limits": {"cpu": null}})), json!(["250m", null]));
}

#[test]
fn a_mesh_is_told_that_the_peer_port_is_not_http_whatever_other_ports_the_template_names() {
    for mutual_tls in [true, false] {
        let metadata = json!({"annotations": {OPAQUE_PORTS: "3306"}});
        let children = try_children(json!({"mutualTls": mutual_tls, "podTemplate": {"metadata": metadata}})).unwrap();
        assert_eq!(children.service["spec"]["ports"][0], json!({"name": "peer", "port": 6381, "appProtocol": "tcp"}));
        assert_eq!(children.service["metadata"]["annotations"][OPAQUE_PORTS], "6381");
        assert_eq!(children.stateful_set["spec"]["template"]["metadata"]["annotations"][OPAQUE_PORTS], "3306,6381");
    }
}

#[test]
fn a_meshs_proxy_in_the_template_is_no_app_and_starts_before_the_member() {
    let proxy = json!([{"name": "istio-proxy"}]);
    let alone = template(json!({"podTemplate": {"spec": {"containers": proxy}}}));
    assert_eq!(alone["spec"]["containers"][0]["name"], "peerfill");
    let beside = template(json!({"podTemplate": {"spec": {"initContainers": proxy, "containers": [{"name": "app"}]}}}));
    assert_eq!(beside["spec"]["initContainers"][1]["name"], "peerfill");
}

#[test]
fn beside_an_app_the_member_starts_by_a_command_unless_the_template_chose_its_image_or_its_probe() {
    let probe = |member: Value| {
        let pod = json!({"spec": {"containers": [member, {"name": "app"}]}});
        template(json!({"cache": {"disk": {}}, "podTemplate": pod}))["spec"]["initContainers"][0]["startupProbe"].take()
    };
    let usual = probe(json!({"name": "peerfill"}));
    assert!(usual["exec"].is_object() && usual["httpGet"].is_null() && usual["failureThreshold"] == 600, "{usual}");
    for member in [
        json!({"name": "peerfill", "image": "peerfill:0"}),
        json!({"name": "peerfill", "startupProbe": {"httpGet": {"path": "/metrics"}}}),
    ] {
        let probe = probe(member);
        assert!(probe["exec"].is_null() && probe["httpGet"].is_object(), "{probe}");
    }
}

#[test]
fn a_network_policy_admits_an_operator_on_the_hosts_network_by_its_ranges_and_is_refused_without_them() {
    let policy = |ranges: Vec<String>| {
        let release = Release { source: OperatorSource::Nodes { ranges }, ..Release::of("peerfill:1") };
        try_children_of(&release, json!({"networkPolicy": true})).map(|children| children.network_policy.unwrap())
    };
    let from = policy(vec!["10.0.0.0/16".into()]).unwrap()["spec"]["ingress"][0]["from"].take();
    assert_eq!(from[2], json!({"ipBlock": {"cidr": "10.0.0.0/16"}}));
    assert!(policy(Vec::new()).unwrap_err().to_string().contains("nodeRanges"));
}
