//! Apps that ask for a client by the label, and a way for the tests to call their localhost.

use std::net::SocketAddr;

use peerfill_e2e::{Endpoint, eventually, sum_of_metric};
use serde_json::{Value, json};

use crate::cache::{Cache, restricted};
use crate::tools::{setting, try_run, wait_for};

pub(crate) const RELAY_PORT: u16 = 8081;
const ADMIN_PORT: u16 = 6382;

/// A shell command that passes each connection to `port` on to `to`. Busybox is built with one of two netcats.
pub(crate) fn relay(port: u16, to: SocketAddr) -> String {
    let rest = format!("-p {port} -e nc {} {}", to.ip(), to.port());
    format!("{{ nc -lk {rest} || nc -ll {rest}; }} 2>/dev/null &")
}

pub(crate) fn container(name: &str, script: &str) -> Value {
    json!({"name": name, "image": setting("E2E_BUSYBOX"), "command": ["sh", "-c", script], "securityContext": restricted()})
}

/// An app that runs `also`, and lets the tests call the cache on its localhost.
pub(crate) fn relaying_container(also: &str) -> Value {
    let to_cache = relay(RELAY_PORT, ([127, 0, 0, 1], 6380).into());
    let mut app = container("app", &format!("trap exit TERM; {also} {to_cache} wait"));
    app["readinessProbe"] = json!({"tcpSocket": {"port": RELAY_PORT}, "periodSeconds": 1});
    app
}

/// A pod that knows nothing of peerfill but the label.
pub(crate) fn labelled_pod(spec: Value) -> Value {
    let labels = json!({"app": "shop", "peerfill.dev/inject": "catalog"});
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "shop", "labels": labels}, "spec": spec})
}

pub(crate) struct App {
    pub pod: String,
    /// Leads to `localhost:6380` in the pod.
    pub localhost: Endpoint,
    admin: Endpoint,
}

impl App {
    /// A Deployment, with each pod ready.
    pub(crate) async fn deploy<const PODS: usize>(cache: &Cache) -> [Self; PODS] {
        Self::deploy_with(cache, json!({})).await
    }

    pub(crate) async fn deploy_with<const PODS: usize>(cache: &Cache, mut pod_spec: Value) -> [Self; PODS] {
        pod_spec["containers"] = json!([relaying_container("")]);
        let pod = labelled_pod(pod_spec);
        let template = json!({"metadata": {"labels": pod["metadata"]["labels"]}, "spec": pod["spec"]});
        let spec = json!({"replicas": PODS, "selector": {"matchLabels": {"app": "shop"}}, "template": template});
        let deployment =
            json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "shop"}, "spec": spec});
        cache.apply(&deployment).unwrap();
        cache.kubectl("rollout status deployment/shop --timeout 2m");
        let pods = cache.get("pods -l app=shop");
        std::array::from_fn(|index| Self::of(&pods["items"][index]))
    }

    /// Of a pod that has an address.
    pub(crate) fn of(pod: &Value) -> Self {
        let at = |port| Endpoint::new(SocketAddr::new(pod["status"]["podIP"].as_str().unwrap().parse().unwrap(), port));
        Self {
            pod: pod["metadata"]["name"].as_str().unwrap().to_owned(),
            localhost: at(RELAY_PORT),
            admin: at(ADMIN_PORT),
        }
    }

    /// Runs `peerfill` with these arguments in the client's container. It needs no route to the pod.
    pub(crate) fn run(&self, cache: &Cache, arguments: &str) -> Result<String, String> {
        try_run(
            &format!("kubectl -n {} exec {} -c peerfill -- peerfill {arguments}", cache.namespace, self.pod),
            &[],
            "",
        )
    }

    /// One of the client's counters, named without `peerfill_` and `_total`.
    pub(crate) async fn count(&self, name: &str) -> u64 {
        let page = self.admin.get("/metrics").await.text();
        let count = sum_of_metric(&page, &format!("peerfill_{name}_total"), |_| true);
        count.unwrap_or_else(|| panic!("the client does not count {name}")) as u64
    }

    /// Callers that each have a connection already. The relay may hold up new connections that come at once.
    pub(crate) async fn connected_callers(&self, count: usize) -> Vec<Endpoint> {
        let callers: Vec<_> = (0..count).map(|_| Endpoint::new(self.localhost.address())).collect();
        for caller in &callers {
            assert_eq!(caller.get("/health").await.status, 200);
        }
        callers
    }

    /// Reads `target` until a near copy serves it.
    pub(crate) async fn make_hot(&self, target: &str) {
        let before = self.count("near_hits").await;
        eventually("a near copy serves the key", async || {
            assert_eq!(self.localhost.get(target).await.status, 200);
            self.count("near_hits").await > before
        })
        .await;
    }

    /// Waits as long as a kubelet may take to refresh a volume.
    pub(crate) async fn until(&self, what: &str, mut condition: impl AsyncFnMut(&Endpoint) -> bool) {
        let runtime = tokio::runtime::Handle::current();
        wait_for(what, || tokio::task::block_in_place(|| runtime.block_on(condition(&self.localhost))).then_some(()))
            .await;
    }

    #[track_caller]
    pub(crate) fn assert_never_restarted(&self, cache: &Cache) {
        assert_eq!(cache.get(&format!("pod/{}", self.pod))["status"]["initContainerStatuses"][0]["restartCount"], 0);
    }
}
