//! A `CacheCluster` in a namespace of its own, with a counting origin.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use peerfill_e2e::{Dataset, Endpoint, Mix, Origin, Traffic, eventually};
use serde_json::{Value, json};

use crate::operator;
use crate::tools::{self, OPERATOR_NAMESPACE, run, setting, try_run, wait_for};

pub(crate) const MEMBERS: &str = "peerfill.dev/member-of=catalog";
pub(crate) const CHILDREN: &str = "statefulsets,services,configmaps,poddisruptionbudgets";
const APP_PORT: u16 = 6380;
/// Leaves most of two cores to Kubernetes.
const GENTLY: Mix = Mix { callers: 4, writes: 0.2, pause: Duration::from_millis(20) };

/// Named `catalog`. Dropping it removes its namespace, and after a failure first prints what ran there.
pub(crate) struct Cache {
    pub namespace: String,
    pub origin: Origin,
}

pub(crate) fn member(ordinal: usize) -> String {
    format!("catalog-peerfill-{ordinal}")
}

pub(crate) fn app_api(pod_ip: &str) -> Endpoint {
    Endpoint::new(SocketAddr::new(pod_ip.parse().unwrap_or_else(|_| panic!("{pod_ip:?} is no address")), APP_PORT))
}

/// The condition of this type, if the status is that of the current spec.
pub(crate) fn condition<'a>(cluster: &'a Value, name: &str) -> Option<&'a Value> {
    let current = cluster["status"]["observedGeneration"] == cluster["metadata"]["generation"];
    cluster["status"]["conditions"].as_array()?.iter().find(|condition| current && condition["type"] == name)
}

/// The names in the membership that a node holds, and its epoch.
pub(crate) async fn membership_at(node: &Endpoint) -> Option<(Vec<String>, u64)> {
    let view = node.get("/cluster/nodes").send().await.ok().filter(|reply| reply.status == 200)?.json();
    let names = view["nodes"].as_array()?.iter().filter_map(|node| node["name"].as_str().map(str::to_owned));
    Some((names.collect(), view["epoch"].as_u64()?))
}

pub(crate) fn named(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "peerfill.dev/v1", "kind": "CacheCluster", "metadata": {"name": name}, "spec": spec})
}

pub(crate) fn restricted() -> Value {
    json!({
        "runAsNonRoot": true, "runAsUser": 65532, "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"},
    })
}

/// This process's address as pods see it.
fn own_address() -> IpAddr {
    let pod = run(&format!("kubectl -n {OPERATOR_NAMESPACE} get pods -o jsonpath={{.items[*].status.podIP}}"));
    let pod = app_api(pod.split(' ').next().unwrap_or_default()).address();
    // Connecting a UDP socket sends nothing: it only picks the route.
    let socket = UdpSocket::bind(if pod.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).unwrap();
    socket.connect(pod).expect("these tests need a route to pods");
    socket.local_addr().unwrap().ip()
}

impl Cache {
    /// The namespace and the origin alone.
    pub(crate) async fn prepare() -> Self {
        operator::start_operator().await;
        let namespace = format!("{OPERATOR_NAMESPACE}-{:06x}", rand::random::<u32>() >> 8);
        tools::make_namespace(&namespace);
        Self { namespace, origin: Origin::start((own_address(), 0).into()).await.unwrap() }
    }

    /// Three members, ready.
    pub(crate) async fn start(settings: Value) -> Self {
        let cache = Self::prepare().await;
        cache.apply(&cache.manifest(settings)).unwrap();
        cache.ready().await;
        cache
    }

    /// One member, ready.
    pub(crate) async fn start_one(settings: Value) -> Self {
        let cache = Self::prepare().await;
        let mut manifest = cache.manifest(settings);
        manifest["spec"]["replicas"] = json!(1);
        cache.apply(&manifest).unwrap();
        cache.ready().await;
        cache
    }

    /// A new namespace refuses pods until it has its service account.
    pub(crate) async fn until_pods_can_be_made(&self) {
        let has_account = || (!self.kubectl("get serviceaccounts -o name").is_empty()).then_some(());
        wait_for("the namespace has its service account", has_account).await;
    }

    pub(crate) async fn until_clients(&self, counts: Value) {
        wait_for(&format!("the clients are {counts}"), || (self.status()["clients"] == counts).then_some(())).await;
    }

    /// Like [`Self::start`], from [`Self::manifest_for_faults`].
    pub(crate) async fn start_for_faults(settings: Value) -> Self {
        let cache = Self::prepare().await;
        cache.apply(&cache.manifest_for_faults(settings)).unwrap();
        cache.ready().await;
        cache
    }

    /// With a container in each pod from which [`Self::signal`] reaches the member.
    pub(crate) fn manifest_for_faults(&self, settings: Value) -> Value {
        let mut manifest = self.manifest(settings);
        let pod = &mut manifest["spec"]["podTemplate"]["spec"];
        pod["shareProcessNamespace"] = json!(true);
        pod["containers"].as_array_mut().unwrap().push(json!({
            "name": "shell", "image": setting("E2E_BUSYBOX"), "command": ["sleep", "3600"], "securityContext": restricted(),
        }));
        manifest
    }

    pub(crate) fn manifest(&self, mut settings: Value) -> Value {
        settings["groups"] = json!([{"name": "default", "origin": self.origin.url()}]);
        let open_app_api = [json!({"name": "PEERFILL_LISTEN", "value": format!("[$(POD_IP)]:{APP_PORT}")})];
        json!({
            "apiVersion": "peerfill.dev/v1", "kind": "CacheCluster", "metadata": {"name": "catalog"},
            "spec": {
                "replicas": 3,
                "cache": settings,
                "podTemplate": {"spec": {"containers": [{"name": "peerfill", "env": open_app_api}]}},
            },
        })
    }

    pub(crate) fn apply(&self, manifest: &Value) -> Result<String, String> {
        try_run(&format!("kubectl -n {} apply -f -", self.namespace), &[], &manifest.to_string())
    }

    #[track_caller]
    pub(crate) fn kubectl(&self, arguments: &str) -> String {
        run(&format!("kubectl -n {} {arguments}", self.namespace))
    }

    #[track_caller]
    pub(crate) fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.kubectl(&format!("get {what} -o json"))).unwrap()
    }

    #[track_caller]
    pub(crate) fn patch(&self, what: &str, patch: Value) {
        try_run(&format!("kubectl -n {} patch {what} --type merge -p", self.namespace), &[&patch.to_string()], "")
            .unwrap();
    }

    pub(crate) fn status(&self) -> Value {
        self.get("cachecluster/catalog")["status"].take()
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.status()["epoch"].as_u64().unwrap()
    }

    /// The membership in the ConfigMap, if there is one.
    pub(crate) fn stored_membership(&self) -> Option<Value> {
        let file = self.kubectl(r"get configmap/catalog-peerfill --ignore-not-found -o jsonpath={.data.members\.json}");
        serde_json::from_str(&file).ok()
    }

    pub(crate) async fn ready(&self) {
        self.ready_after(0).await;
    }

    /// Waits for Ready at a later epoch, since the status takes a moment to notice a change to the pods.
    pub(crate) async fn ready_after(&self, epoch: u64) {
        wait_for("the CacheCluster is Ready", || {
            let cluster = self.get("cachecluster/catalog");
            (condition(&cluster, "Ready")?["status"] == "True" && cluster["status"]["epoch"].as_u64()? > epoch)
                .then_some(())
        })
        .await;
    }

    /// What the kubelet says of a member's container, in a pod that has others.
    pub(crate) fn container_status(&self, ordinal: usize) -> Value {
        self.get(&format!("pod/{}", member(ordinal)))["status"]["initContainerStatuses"][0].take()
    }

    /// Waits until that container has restarted `count` times and is ready, and then for Ready.
    pub(crate) async fn ready_after_restarts(&self, ordinal: usize, count: u32) {
        let is_back = |status: Value| (status["restartCount"] == count && status["ready"] == true).then_some(());
        wait_for("the member has restarted", || is_back(self.container_status(ordinal))).await;
        self.ready().await;
    }

    /// Waits until the cluster `name` is Degraded for this reason, and returns the message.
    pub(crate) async fn degraded(&self, name: &str, reason: &str) -> String {
        wait_for(&format!("{name} is Degraded for the reason {reason}"), || {
            let cluster = self.get(&format!("cachecluster/{name}"));
            let degraded =
                condition(&cluster, "Degraded").filter(|it| it["status"] == "True" && it["reason"] == reason)?;
            degraded["message"].as_str().map(str::to_owned)
        })
        .await
    }

    /// Waits until this condition of `catalog` has this status, and returns its message.
    pub(crate) async fn until(&self, name: &str, status: &str) -> String {
        wait_for(&format!("{name} is {status}"), || {
            let cluster = self.get("cachecluster/catalog");
            condition(&cluster, name).filter(|it| it["status"] == status)?["message"].as_str().map(str::to_owned)
        })
        .await
    }

    /// Waits for an Event of `catalog` with this reason and these words.
    pub(crate) async fn announced(&self, reason: &str, words: &str) {
        let events = format!("get events --field-selector involvedObject.kind=CacheCluster,reason={reason}");
        wait_for(&format!("a {reason} Event says {words:?}"), || self.kubectl(&events).contains(words).then_some(()))
            .await;
    }

    /// One field of each member pod, in the order of their names.
    pub(crate) fn of_members(&self, field: &str) -> Vec<String> {
        let values = self.kubectl(&format!("get pods -l {MEMBERS} -o jsonpath={{.items[*].{field}}}"));
        values.split_whitespace().map(str::to_owned).collect()
    }

    pub(crate) fn members(&self) -> Vec<Endpoint> {
        self.of_members("status.podIP").iter().map(|ip| app_api(ip)).collect()
    }

    /// Starts a client in a pod of its own, whose app API the tests can call directly. It outlives any member.
    pub(crate) async fn client(&self) -> Endpoint {
        self.client_with(&[]).await
    }

    pub(crate) async fn client_with(&self, flags: &[String]) -> Endpoint {
        let mut arguments = vec![
            "serve".to_owned(),
            "--config=/etc/peerfill/settings.json".to_owned(),
            format!("--join=catalog-peerfill.{}.svc:6381", self.namespace),
            format!("--listen=[$(POD_IP)]:{APP_PORT}"),
            "--tls-dir=/etc/peerfill-tls".to_owned(),
        ];
        arguments.extend_from_slice(flags);
        let pod = json!({
            "apiVersion": "v1", "kind": "Pod", "metadata": {"name": "client"},
            "spec": {
                "restartPolicy": "Never",
                "containers": [{
                    "name": "peerfill", "image": setting("E2E_IMAGE"), "args": arguments, "securityContext": restricted(),
                    "env": [{"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}],
                    "readinessProbe": {"httpGet": {"path": "/ready", "port": APP_PORT}, "periodSeconds": 1},
                    "volumeMounts": [{"name": "settings", "mountPath": "/etc/peerfill"}, {"name": "tls", "mountPath": "/etc/peerfill-tls"}],
                }],
                "volumes": [
                    {"name": "settings", "configMap": {"name": "catalog-peerfill"}},
                    {"name": "tls", "secret": {"secretName": "catalog-peerfill-client"}},
                ],
            },
        });
        self.apply(&pod).unwrap();
        self.kubectl("wait --for condition=Ready --timeout 2m pod/client");
        let client = app_api(&self.kubectl("get pod/client -o jsonpath={.status.podIP}"));
        let epoch = self.epoch();
        eventually("the client holds the membership", async || {
            membership_at(&client).await.is_some_and(|membership| membership.1 >= epoch)
        })
        .await;
        client
    }

    /// Loads `keys` keys through `entry`, each once.
    pub(crate) async fn warm(&self, entry: &Endpoint, keys: usize) -> Dataset {
        let dataset = Dataset::new(&self.origin, keys, 256);
        let loads = self.origin.total_loads();
        let report = dataset.read_all(std::slice::from_ref(entry)).await;
        assert!(report.is_clean(), "{:#?}", report.examples);
        assert_eq!(self.origin.total_loads() - loads, keys as u64);
        dataset
    }

    /// Runs `change` under traffic through `entry`, in which no request may fail and no key be loaded again.
    pub(crate) async fn serves_through(&self, entry: &Endpoint, change: impl AsyncFnOnce()) {
        let dataset = self.warm(entry, 2_000).await;
        let entries = std::slice::from_ref(entry);
        let loads = self.origin.total_loads();
        let traffic = Traffic::start(&dataset, entries, GENTLY);
        traffic.wait_for_reads(50).await;
        change().await;
        traffic.wait_for_reads(50).await;
        for report in [traffic.stop().await, dataset.read_all(entries).await] {
            assert!(report.is_clean(), "{:#?}", report.examples);
        }
        assert_eq!(self.origin.total_loads(), loads);
    }

    pub(crate) fn signal(&self, pod: &str, signal: &str) {
        let exec = format!("kubectl -n {} exec {pod} -c shell -- sh -c", self.namespace);
        try_run(&exec, &[&format!("kill -{signal} $(pidof peerfill)")], "").unwrap();
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        let kubectl = |arguments: &str| try_run(&format!("kubectl -n {} {arguments}", self.namespace), &[], "");
        if std::thread::panicking() {
            let pods = kubectl("get pods -o name").unwrap_or_default();
            let logs = pods.lines().map(|pod| format!("logs {pod} -c peerfill --prefix --tail 40"));
            let views = ["get pods -o wide", "get events", "get cacheclusters -o jsonpath={.items[*].status}"];
            let outputs = views.map(str::to_owned).into_iter().chain(logs).map(|arguments| kubectl(&arguments));
            for output in outputs.chain([operator::log(40)]) {
                eprintln!("{}", output.unwrap_or_else(|error| error));
            }
        }
        if let Err(error) = kubectl(&format!("delete namespace {} --wait=false --ignore-not-found", self.namespace)) {
            eprintln!("{error}");
        }
    }
}
