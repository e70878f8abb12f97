use peerfill_crds::ClientDefaults;
use serde::Deserialize;

use super::*;
use crate::children::Release;
use crate::client_options::warnings;
use crate::clients::{ClientPod, ClientState, Summary};
use crate::cluster::tests::catalog;

fn pod(annotations: Value, spec: Value) -> Value {
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"annotations": annotations}, "spec": spec})
}

fn plain(annotations: Value) -> Value {
    pod(annotations, json!({"containers": [{"name": "app"}]}))
}

fn template_of(cluster_spec: Value) -> Result<ClientTemplate, String> {
    let cluster = catalog(cluster_spec);
    ClientTemplate::new(&cluster, cluster.settings_file(), &Release::of("peerfill:1").client_defaults(None))
}

fn injected(pod: Value, cluster_spec: Value) -> Result<Value, String> {
    injected_from(pod, &template_of(cluster_spec)?)
}

fn injected_from(mut pod: Value, template: &ClientTemplate) -> Result<Value, String> {
    let steps = patch(&Pod::deserialize(&pod).unwrap(), template, &Release::of("peerfill:1").image)?;
    assert!(steps.iter().all(|step| step["op"] == "add"));
    json_patch::patch(&mut pod, &json_patch::Patch::deserialize(Value::from(steps)).unwrap()).unwrap();
    Ok(pod)
}

fn client_in(pod: Value, cluster_spec: Value) -> Value {
    injected(pod, cluster_spec).unwrap()["spec"]["initContainers"][0].take()
}

fn has_arg(client: &Value, arg: &str) -> bool {
    client["args"].as_array().unwrap().contains(&json!(arg))
}

#[test]
fn a_bare_pod_gets_a_native_sidecar_of_fields_that_kubernetes_knows() {
    let pod = injected(plain(json!({})), json!({})).unwrap();
    assert_eq!(serde_json::to_value(Pod::deserialize(&pod).unwrap()).unwrap(), pod);
    let client = &pod["spec"]["initContainers"][0];
    assert_eq!(client["restartPolicy"], "Always");
    assert_eq!(client["startupProbe"]["exec"]["command"], json!(["peerfill", "probe", "--ready"]));
    for arg in ["--join=catalog-peerfill.shop.svc:6381", "--listen=127.0.0.1:6380", "--memory=64Mi"] {
        assert!(has_arg(client, arg), "{arg}");
    }
    assert_eq!(
        client["resources"],
        json!({"requests": {"cpu": "10m", "memory": "96Mi"}, "limits": {"memory": "96Mi"}})
    );
    assert_eq!(pod["spec"]["volumes"][0]["secret"]["secretName"], "catalog-peerfill-client");
    assert!(!injected(plain(json!({})), json!({"mutualTls": false})).unwrap().to_string().contains("tls"));
}

#[test]
fn all_that_the_pod_had_stays_and_each_container_is_told_the_url_unless_it_sets_its_own() {
    let mine = json!({"name": "A", "value": "1"});
    let own_url = json!({"name": "PEERFILL_URL", "value": "elsewhere"});
    let spec = json!({
        "fieldOfANewerKubernetes": true,
        "initContainers": [{"name": "setup"}],
        "containers": [{"name": "a", "env": [mine]}, {"name": "b", "env": [own_url]}],
        "volumes": [{"name": "data"}],
    });
    let mut after = injected(pod(json!({}), spec.clone()), json!({})).unwrap()["spec"].take();
    assert_eq!(after["initContainers"].as_array_mut().unwrap().remove(0)["name"], "peerfill");
    after["volumes"].as_array_mut().unwrap().drain(..2);
    let mut expected = spec;
    let url = json!({"name": "PEERFILL_URL", "value": "http://127.0.0.1:6380"});
    expected["initContainers"][0]["env"] = json!([url]);
    expected["containers"][0]["env"] = json!([url, mine]);
    assert_eq!(after, expected);
}

#[test]
fn the_client_goes_after_a_meshs_proxy_and_before_the_apps_init_containers() {
    for (before, after) in [
        ("istio-init istio-proxy setup", "istio-init istio-proxy peerfill setup"),
        ("linkerd-init linkerd-proxy", "linkerd-init linkerd-proxy peerfill"),
        // The proxy is an ordinary container here.
        ("setup istio-init", "peerfill setup istio-init"),
    ] {
        let init: Vec<_> = before.split(' ').map(|name| json!({"name": name})).collect();
        let pod = injected(pod(json!({}), json!({"initContainers": init, "containers": []})), json!({})).unwrap();
        let names = pod["spec"]["initContainers"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap());
        assert_eq!(names.collect::<Vec<_>>().join(" "), after);
    }
}

#[test]
fn only_a_client_of_the_first_release_is_probed_over_http() {
    let defaults = ClientDefaults { first_release: true, ..Release::of("peerfill:0").client_defaults(None) };
    for (client, is_http) in
        [(json!({}), true), (json!({"image": "peerfill:0"}), true), (json!({"image": "peerfill:1"}), false)]
    {
        let template = ClientTemplate::new(&catalog(json!({"client": client})), None, &defaults).unwrap();
        let pod = injected_from(plain(json!({})), &template).unwrap();
        for probe in ["startupProbe", "livenessProbe"].map(|name| &pod["spec"]["initContainers"][0][name]) {
            assert_eq!((probe["httpGet"].is_object(), probe["exec"].is_object()), (is_http, !is_http), "{client}");
        }
    }
}

#[test]
fn the_client_joins_the_containers_that_get_no_cloud_token() {
    let keys = WITHOUT_CLOUD_TOKEN.map(|(key, _)| key);
    for (before, after) in [
        (json!({}), ["peerfill", "peerfill"]),
        (json!({keys[0]: "a,b", keys[1]: "a; b"}), ["a,b,peerfill", "a; b;peerfill"]),
        (json!({keys[0]: "peerfill,a", keys[1]: ""}), ["peerfill,a", "peerfill"]),
    ] {
        let pod = injected(plain(before), json!({})).unwrap();
        assert_eq!(keys.map(|key| pod["metadata"]["annotations"][key].as_str().unwrap()), after);
    }
}

#[test]
fn a_second_call_changes_nothing_but_tells_a_container_that_came_since() {
    let mut once = injected(plain(json!({})), json!({})).unwrap();
    assert_eq!(injected(once.clone(), json!({})).unwrap(), once);

    once["spec"]["containers"].as_array_mut().unwrap().push(json!({"name": "mesh"}));
    let twice = injected(once.clone(), json!({"client": {"port": 7000}})).unwrap();
    once["spec"]["containers"][1]["env"] = once["spec"]["containers"][0]["env"].clone();
    assert_eq!(twice, once);
}

#[test]
fn annotations_come_before_the_spec_and_the_spec_before_the_defaults() {
    let resources = json!({"requests": {"cpu": 1, "memory": "40Mi"}, "limits": {"cpu": "1500m"}});
    let spec = json!({"client": {"memory": "128Mi", "port": 7000, "adminPort": 7002, "resources": resources}});
    let annotations = json!({"peerfill.dev/memory": "1Gi", "peerfill.dev/port": "7100", "peerfill.dev/cpu-limit": "2"});
    let pod = injected(plain(annotations), spec).unwrap();
    let client = &pod["spec"]["initContainers"][0];
    for arg in ["--memory=1Gi", "--listen=127.0.0.1:7100"] {
        assert!(has_arg(client, arg), "{arg}");
    }
    assert_eq!(client["env"][2], json!({"name": "PEERFILL_ADMIN_LISTEN", "value": "[$(POD_IP)]:7002"}));
    let expected = json!({"requests": {"cpu": "1", "memory": "40Mi"}, "limits": {"cpu": "2", "memory": "1152Mi"}});
    assert_eq!(client["resources"], expected);
    assert_eq!(pod["spec"]["containers"][0]["env"][0]["value"], "http://127.0.0.1:7100");
}

#[test]
fn a_bad_annotation_is_refused_by_name_and_an_unknown_one_is_warned_of() {
    for (name, value, advice) in [
        ("memory", "64MB", "did you mean 64Mi"),
        ("memory", "1Mi", "at least 32Mi"),
        ("memory", "$(POD_NAME)", "is not a size"),
        ("port", "80", "from 1024"),
        ("admin-port", "70000", "to 65535"),
        ("cpu-request", "lots", "such as 100m"),
        ("cpu-limit", "", "such as 100m"),
        ("memory-limit", "64Mi", "raise the limit"),
    ] {
        let name = format!("peerfill.dev/{name}");
        let cause = injected(plain(json!({&name: value})), json!({})).unwrap_err();
        assert!(cause.contains(&name) && cause.contains(advice), "{cause}");
    }
    let annotations = ["peerfill.dev/memroy", "peerfill.dev/memory", "other/x"].map(|key| (key.into(), String::new()));
    assert!(matches!(&warnings(&annotations.into())[..], [only] if only.contains("memroy")));
}

#[test]
fn a_bad_client_spec_is_reported_and_a_bad_cache_spec_keeps_no_app_from_starting() {
    let problem = catalog(json!({"client": {"memory": "1Mi"}})).spec().unwrap_err().to_string();
    assert!(problem.contains("spec.client.memory: 1Mi is less"), "{problem}");
    assert_eq!(client_in(plain(json!({})), json!({"cache": {"memory": "64MB"}}))["name"], "peerfill");
}

#[test]
fn a_clash_is_refused_with_its_way_out() {
    let using = |port: Value| json!({"containers": [{"name": "app", "ports": [port]}]});
    for (spec, advice) in [
        (using(json!({"containerPort": 6380})), "annotation peerfill.dev/port"),
        (using(json!({"containerPort": 6382, "protocol": "TCP"})), "annotation peerfill.dev/admin-port"),
        (json!({"containers": [{"name": "peerfill"}]}), "rename or remove it"),
        (json!({"containers": [], "volumes": [{"name": "peerfill-tls"}]}), "rename it"),
        (json!({"containers": [], "hostNetwork": true}), "spec.service"),
    ] {
        let cause = injected(pod(json!({}), spec), json!({})).unwrap_err();
        assert!(cause.contains(advice), "{cause}");
    }
    assert!(injected(plain(json!({"peerfill.dev/port": "6382"})), json!({})).unwrap_err().contains("both 6382"));
    injected(pod(json!({}), using(json!({"containerPort": 6380, "protocol": "UDP"}))), json!({})).unwrap();
    injected(pod(json!({"peerfill.dev/port": "7000"}), using(json!({"containerPort": 6380}))), json!({})).unwrap();
}

#[test]
fn in_a_pod_that_runs_as_root_the_client_does_not() {
    let user = |pod_user: u32| {
        let spec = json!({"containers": [], "securityContext": {"runAsUser": pod_user}});
        client_in(pod(json!({}), spec), json!({}))["securityContext"]["runAsUser"].take()
    };
    assert_eq!([user(0), user(1000)], [json!(65532), Value::Null]);
}

#[test]
fn the_client_alone_sees_the_origins_secrets_and_a_proxy_port_must_be_free() {
    let header = json!({"name": "Authorization", "secret": {"name": "key"}});
    let spec = json!({"cache": {"groups": [{"origin": "http://a", "originHeaders": [header], "proxyPort": 8080}]}});
    let after = injected(plain(json!({})), spec.clone()).unwrap()["spec"].take();
    assert_eq!(after["volumes"][0]["projected"]["sources"][0]["secret"]["items"][0]["path"], "key/token");
    assert!(after["initContainers"][0].to_string().contains("PEERFILL_SECRETS_DIR"));
    assert_eq!(after["containers"][0]["volumeMounts"], Value::Null);

    let app = json!({"containers": [{"name": "app", "ports": [{"containerPort": 8080}]}]});
    for clashing in [pod(json!({}), app), plain(json!({"peerfill.dev/port": "8080"}))] {
        assert!(injected(clashing, spec.clone()).unwrap_err().contains("proxyPort of the group default"));
    }
}

#[test]
fn a_pod_that_still_has_its_own_memcached_is_refused() {
    let spec = json!({"cache": {"groups": [{"name": "sessions", "memcachedPort": 11211}]}});
    assert!(injected(plain(json!({})), spec.clone()).is_ok());
    let app = json!({"containers": [{"name": "memcached", "ports": [{"containerPort": 11211}]}]});
    assert!(injected(pod(json!({}), app), spec).unwrap_err().contains("memcachedPort of the group sessions"));
}

fn large_settings() -> Value {
    let group = |number| json!({"name": format!("g{number}"), "origin": format!("http://a/{}", "x".repeat(500))});
    json!({"cache": {"groups": (0..200).map(group).collect::<Vec<_>>()}})
}

#[test]
fn no_volume_needs_the_cache_and_a_client_without_one_still_expects_tls() {
    let defaults = Release::of("peerfill:1").client_defaults(None);
    let absent = ClientTemplate::without_cluster(catalog(json!({})).id(), &defaults);
    for (template, has_settings) in
        [(template_of(json!({})).unwrap(), true), (template_of(large_settings()).unwrap(), false), (absent, false)]
    {
        let pod = injected_from(plain(json!({"mine": "kept"})), &template).unwrap();
        for volume in pod["spec"]["volumes"].as_array().unwrap() {
            let is_optional = ["secret", "configMap"].iter().any(|kind| volume[kind]["optional"] == true);
            assert!(is_optional || volume["downwardAPI"].is_object(), "{volume}");
        }
        assert!(has_arg(&pod["spec"]["initContainers"][0], "--tls-dir=/etc/peerfill-tls"));
        assert_eq!(pod["metadata"]["annotations"][SETTINGS_TEXT].is_string(), has_settings);
        assert_eq!(pod["metadata"]["annotations"]["mine"], "kept");
    }
}

#[test]
fn a_client_is_outdated_only_by_a_change_that_a_new_pod_like_it_would_get() {
    let mut pod = plain(json!({"peerfill.dev/memory": "128Mi"}));
    pod["metadata"]["namespace"] = json!("shop");
    pod["metadata"]["labels"] = json!({INJECT: "catalog"});
    let state = |pod: &Value, spec: Value| {
        ClientState::of(&ClientPod::of(&Pod::deserialize(pod).unwrap()).unwrap(), &template_of(spec).unwrap())
    };
    assert_eq!(state(&pod, json!({})), ClientState::Missing);

    let mut pod = injected(pod, json!({})).unwrap();
    for spec in [
        json!({}),
        json!({"client": {"memory": "1Gi"}}),
        json!({"cache": {"memory": "1Gi", "groups": [{"name": "new"}]}}),
    ] {
        assert_eq!(state(&pod, spec), ClientState::Current);
    }
    let with_secret = json!({"origin": "http://a", "originHeaders": [{"name": "Key", "secret": {"name": "key"}}]});
    for spec in [
        json!({"client": {"image": "peerfill:2"}}),
        json!({"client": {"resources": {"limits": {"cpu": 1}}}}),
        json!({"cache": {"groups": [with_secret]}}),
        json!({"cache": {"maxValueSize": "1Mi"}}),
        json!({"mutualTls": false}),
        large_settings(),
    ] {
        assert_eq!(state(&pod, spec), ClientState::Outdated);
    }
    // As the first release injected it.
    pod["metadata"]["annotations"] = json!({});
    assert_eq!(state(&pod, json!({})), ClientState::Outdated);
}
