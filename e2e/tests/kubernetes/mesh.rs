//! Under a service mesh: a real Envoy in each pod, put there by `python/mesh_injector.py`.

use std::net::{SocketAddr, TcpStream};

use peerfill_e2e::{Authority, Ports, Process, eventually};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::app::{App, RELAY_PORT, labelled_pod, relaying_container};
use crate::cache::{Cache, member};
use crate::tools::{python, run, setting, try_run, wait_for};

/// A pod with this label is injected. Its value says whether that happens `before` or `after` peerfill's webhook runs.
const MESH: &str = "mesh";
const NATIVE: &str = "sidecar.istio.io/nativeSidecar";

struct Mesh {
    namespace: String,
    injector: Process,
    _held: (Authority, Ports, NamedTempFile),
}

impl Mesh {
    async fn install(cache: &Cache) -> Self {
        let namespace = cache.namespace.clone();
        // As with Istio, the init container needs NET_ADMIN.
        run(&format!("kubectl label namespace {namespace} pod-security.kubernetes.io/enforce-"));
        let mut ports = Ports::claim();
        let address = SocketAddr::new(cache.origin.address().ip(), ports.take().port());
        let authority = Authority::new("mesh");
        let log = NamedTempFile::new().unwrap();
        let mut command = python("mesh_injector.py");
        command.args([address.ip().to_string(), address.port().to_string()]);
        command.arg(authority.issue(&address.ip().to_string())).arg(setting("E2E_MESH_IMAGE"));
        let injector = Process::spawn(&mut command, log.path()).unwrap();
        eventually("the injector listens", async || TcpStream::connect(address).is_ok()).await;

        let ca = run(&format!("openssl base64 -A -in {}", authority.certificate().display()));
        // The API server calls webhooks in the order of their configurations' names.
        for (name, order) in [("istio", "before"), ("zz", "after")] {
            let webhook = json!({
                "name": "inject.mesh.example", "admissionReviewVersions": ["v1"], "sideEffects": "None",
                "clientConfig": {"url": format!("https://{address}/"), "caBundle": ca.trim()},
                "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace}},
                "objectSelector": {"matchLabels": {MESH: order}},
                "rules": [{"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods"], "operations": ["CREATE"]}],
            });
            let configuration = json!({
                "apiVersion": "admissionregistration.k8s.io/v1", "kind": "MutatingWebhookConfiguration",
                "metadata": {"name": format!("{name}-{namespace}"), "labels": {MESH: namespace}}, "webhooks": [webhook],
            });
            cache.apply(&configuration).unwrap();
        }
        let mesh = Self { namespace, injector, _held: (authority, ports, log) };
        for order in ["before", "after"] {
            let mut pod = app_pod("trial", order, false);
            pod["metadata"]["labels"] = json!({MESH: order});
            let trial = format!("kubectl -n {} create --dry-run=server -o json -f -", cache.namespace);
            let is_injected = || try_run(&trial, &[], &pod.to_string()).ok().filter(|it| it.contains("istio-proxy"));
            wait_for("the API server calls the injector", is_injected).await;
        }
        mesh
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.injector.log());
        }
        let outcome =
            try_run(&format!("kubectl delete mutatingwebhookconfigurations -l {MESH}={}", self.namespace), &[], "");
        assert!(outcome.is_ok() || std::thread::panicking(), "{outcome:?}");
    }
}

fn annotations(is_native: bool) -> Value {
    json!({NATIVE: is_native.to_string(), "traffic.sidecar.istio.io/excludeInboundPorts": RELAY_PORT.to_string()})
}

fn app_pod(name: &str, order: &str, is_native: bool) -> Value {
    let mut pod = labelled_pod(json!({"containers": [relaying_container("")]}));
    pod["metadata"]["name"] = json!(name);
    pod["metadata"]["labels"][MESH] = json!(order);
    pod["metadata"]["annotations"] = annotations(is_native);
    pod
}

fn init_containers(pod: &Value) -> String {
    let containers = pod["spec"]["initContainers"].as_array().unwrap();
    containers.iter().map(|it| it["name"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

#[tokio::test(flavor = "multi_thread")]
async fn apps_start_whichever_webhook_runs_first_and_a_ring_without_tls_restarts_warm() {
    let cache = Cache::prepare().await;
    let _mesh = Mesh::install(&cache).await;
    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["replicas"] = json!(2);
    manifest["spec"]["mutualTls"] = json!(false);
    manifest["spec"]["podTemplate"] = json!({"metadata": {"labels": {MESH: "before"}}});
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    assert_eq!(init_containers(&cache.get(&format!("pod/{}", member(0)))), "istio-init istio-proxy");

    let cases = [
        ("a", "before", true, "istio-init istio-proxy peerfill"),
        ("b", "before", false, "peerfill istio-init"),
        ("c", "after", true, "istio-init istio-proxy peerfill"),
        ("d", "after", false, "peerfill istio-init"),
    ];
    for (name, order, is_native, _) in cases {
        cache.apply(&app_pod(name, order, is_native)).unwrap();
    }
    cache.kubectl("wait --for condition=Ready --timeout 3m pods -l app=shop");
    for (name, _, _, order) in cases {
        let pod = cache.get(&format!("pod/{name}"));
        assert_eq!(init_containers(&pod), order);
        assert_eq!(App::of(&pod).localhost.put("/cache/note", name).await.status, 204);
        // The kubelet would take a minute to give up on a liveness probe, so this runs it in the kubelet's place.
        let client = pod["spec"]["initContainers"].as_array().unwrap().iter().find(|it| it["name"] == "peerfill");
        let probe: Vec<String> = serde_json::from_value(client.unwrap()["livenessProbe"]["exec"]["command"].clone())
            .expect("the liveness probe is a command");
        cache.kubectl(&format!("exec {name} -c peerfill -- {}", probe.join(" ")));
    }

    cache.kubectl("delete pods b c d --wait=false");
    let restart = async || {
        let epoch = cache.epoch();
        let before = cache.of_members("metadata.uid");
        cache.kubectl("rollout restart statefulset/catalog-peerfill");
        cache.ready_after(epoch).await;
        assert!(cache.of_members("metadata.uid").iter().all(|uid| !before.contains(uid)));
    };
    cache.serves_through(&App::of(&cache.get("pod/a")).localhost, restart).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_beside_an_app_starts_before_a_proxy_that_is_no_native_sidecar_and_keeps_its_own_tls() {
    let cache = Cache::prepare().await;
    let _mesh = Mesh::install(&cache).await;
    let mut manifest = cache.manifest(json!({"shutdownGrace": "1s"}));
    manifest["spec"]["replicas"] = json!(2);
    manifest["spec"]["podTemplate"] = json!({
        "metadata": {"labels": {MESH: "before"}, "annotations": annotations(false)},
        "spec": {"containers": [relaying_container("")]},
    });
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    let pods = [0, 1].map(|ordinal| cache.get(&format!("pod/{}", member(ordinal))));
    assert_eq!(init_containers(&pods[0]), "peerfill istio-init");
    let [writer, reader] = pods.each_ref().map(App::of);
    assert_eq!(writer.localhost.put("/cache/note", "hello").await.status, 204);
    assert_eq!(reader.localhost.get("/cache/note").await.text(), "hello");
}
