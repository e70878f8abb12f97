//! The operator's release, and its two replicas.

use std::net::SocketAddr;
use std::sync::Once;

use peerfill_e2e::Endpoint;
use serde_json::Value;

use crate::tools::{OPERATOR_NAMESPACE, assert_alone, make_namespace, run, setting, try_run, wait_for};

const CHART: &str = "charts/peerfill";
const LAST_CHART: &str = "./last-chart";
const REPLICAS: &str = "app.kubernetes.io/name=peerfill-operator";

pub(crate) fn kubectl(arguments: &str) -> String {
    run(&format!("kubectl -n {OPERATOR_NAMESPACE} {arguments}"))
}

/// Installs the chart or upgrades it, with this image and these further flags for Helm.
pub(crate) fn try_install(image: &str, flags: &str) -> Result<String, String> {
    assert_alone();
    try_install_from(CHART, image, flags)
}

/// Replaces the release with a first install of the last release's chart and image.
pub(crate) fn install_last_release(flags: &str) {
    assert_alone();
    run(&format!("helm uninstall peerfill --namespace {OPERATOR_NAMESPACE} --wait --timeout 3m"));
    try_install_from(LAST_CHART, &setting("E2E_LAST_IMAGE"), flags).unwrap();
}

fn try_install_from(chart: &str, image: &str, flags: &str) -> Result<String, String> {
    let (repository, tag) = image.rsplit_once(':').expect("an image is REPOSITORY:TAG");
    let helm = format!(
        "helm upgrade --install peerfill {chart} --namespace {OPERATOR_NAMESPACE} --wait --timeout 3m \
         --set image.repository={repository} --set image.tag={tag} {flags}"
    );
    try_run(&helm, &[], "")
}

fn install_chart() {
    make_namespace(OPERATOR_NAMESPACE);
    try_install_from(CHART, &setting("E2E_IMAGE"), "").unwrap();
}

/// Puts the usual release back when it is dropped.
pub(crate) struct Reinstall;

impl Drop for Reinstall {
    fn drop(&mut self) {
        let outcome = try_install(&setting("E2E_IMAGE"), "");
        assert!(outcome.is_ok() || std::thread::panicking(), "{outcome:?}");
    }
}

/// Installs the chart the first time, and brings back an operator that a test stopped.
pub(crate) async fn start_operator() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(install_chart);
    kubectl("scale deployment/peerfill-operator --replicas 2");
    leader().await;
}

pub(crate) async fn stop_operator() {
    assert_alone();
    kubectl("scale deployment/peerfill-operator --replicas 0");
    wait_for("the operator has gone", || replicas().is_empty().then_some(())).await;
}

pub(crate) fn replicas() -> Vec<Value> {
    let mut pods: Value = serde_json::from_str(&kubectl(&format!("get pods -l {REPLICAS} -o json"))).unwrap();
    serde_json::from_value(pods["items"].take()).unwrap()
}

/// The leader's pod, once there are two ready replicas and no other.
pub(crate) async fn leader() -> Value {
    wait_for("one of two ready replicas leads", || {
        let is_up = |pod: &Value| {
            pod["status"]["containerStatuses"][0]["ready"] == true && pod["metadata"]["deletionTimestamp"].is_null()
        };
        let pods = Some(replicas()).filter(|pods| pods.len() == 2 && pods.iter().all(is_up))?;
        let holder = lease_holder();
        pods.into_iter().find(|pod| pod["metadata"]["name"] == holder)
    })
    .await
}

pub(crate) fn lease_holder() -> String {
    kubectl("get lease/peerfill-operator --ignore-not-found -o jsonpath={.spec.holderIdentity}")
}

/// What `peerfill-operator check` prints for one namespace. It is an error if that finds a problem.
pub(crate) fn check(namespace: &str) -> Result<String, String> {
    let command = format!("peerfill-operator check --namespace {namespace}");
    try_run(&format!("kubectl -n {OPERATOR_NAMESPACE} exec deploy/peerfill-operator -- {command}"), &[], "")
}

/// Both replicas' pages, one after the other.
pub(crate) async fn metrics() -> String {
    let mut pages = String::new();
    for pod in replicas() {
        let address = SocketAddr::new(pod["status"]["podIP"].as_str().unwrap().parse().unwrap(), 8080);
        pages += &Endpoint::new(address).get("/metrics").await.text();
    }
    pages
}

/// The last `lines` of each replica's. -1 is all.
pub(crate) fn log(lines: i32) -> Result<String, String> {
    try_run(&format!("kubectl -n {OPERATOR_NAMESPACE} logs -l {REPLICAS} --prefix --tail {lines}"), &[], "")
}
