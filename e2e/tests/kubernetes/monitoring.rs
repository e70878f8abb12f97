//! The chart's dashboard and alerts, in a real Prometheus that scrapes a ring, a client and the operator.

use std::net::SocketAddr;
use std::process::Command;

use peerfill_e2e::{Endpoint, Ports, Process, escape, eventually, sum_of_metric};
use serde_json::{Value, json};

use crate::app::App;
use crate::cache::{Cache, MEMBERS};
use crate::operator;
use crate::tools::try_run;

const MONITORING: &str = "charts/peerfill/monitoring";

/// With the labels that the chart's PodMonitors give.
fn target(pod: &Value, port: u16, mut labels: Value) -> Value {
    labels["pod"] = pod["metadata"]["name"].clone();
    json!({"targets": [SocketAddr::new(pod["status"]["podIP"].as_str().unwrap().parse().unwrap(), port)], "labels": labels})
}

/// An alert returns nothing while all is well, so its comparisons are made to return 0 or 1.
fn always_answering(alert: &str) -> String {
    alert.replace(" == ", " == bool ").replace(" > ", " > bool ").replace("absent(", "(")
}

fn each<'a>(list: &'a Value, field: &'a str) -> impl Iterator<Item = &'a Value> {
    list[field].as_array().into_iter().flatten()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_query_of_the_dashboard_and_the_alerts_returns_data() {
    let cache = Cache::start(json!({})).await;
    let [app] = App::deploy(&cache).await;
    let name = format!("{}/catalog", cache.namespace);
    cache.warm(&app.localhost, 50).await;
    let operators = operator::metrics().await;
    assert_eq!(sum_of_metric(&operators, "peerfill_operator_leader", |_| true), Some(1.0));

    let mut targets: Vec<_> = operator::replicas().iter().map(|pod| target(pod, 8080, json!({}))).collect();
    for (selector, role) in [(MEMBERS, "member"), ("app=shop", "client")] {
        let pods = cache.get(&format!("pods -l {selector}"));
        targets.extend(each(&pods, "items").map(|pod| target(pod, 6382, json!({"role": role, "cachecluster": name}))));
    }
    for target in &targets {
        let page = Endpoint::new(target["targets"][0].as_str().unwrap().parse().unwrap()).get("/metrics").await;
        try_run("promtool check metrics", &[], &page.text()).unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    let mut ports = Ports::claim();
    let settings = json!({
        "global": {"scrape_interval": "1s"},
        "rule_files": [std::path::absolute(format!("{MONITORING}/alerts.yaml")).unwrap()],
        "scrape_configs": [{"job_name": "peerfill", "static_configs": targets}],
    });
    std::fs::write(folder.path().join("prometheus.yml"), settings.to_string()).unwrap();
    let prometheus = Endpoint::new(ports.take());
    let mut command = Command::new("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]).current_dir(&folder);
    command.arg(format!("--web.listen-address={}", prometheus.address()));
    let mut process = Process::spawn(&mut command, &folder.path().join("log")).expect("install prometheus");
    process.wait_until_it_answers(&prometheus, "/-/ready").await;

    let rules = prometheus.get("/api/v1/rules").await.json();
    let alerts =
        each(&rules["data"]["groups"][0], "rules").map(|rule| always_answering(rule["query"].as_str().unwrap()));
    let dashboard: Value =
        serde_json::from_slice(&std::fs::read(format!("{MONITORING}/dashboard.json")).unwrap()).unwrap();
    let panels =
        each(&dashboard, "panels").flat_map(|panel| each(panel, "targets")).map(|it| it["expr"].as_str().unwrap());
    let panels = panels.map(|query| query.replace("$cachecluster", &name).replace("$__rate_interval", "1m"));
    let alerts: Vec<_> = alerts.collect();
    let panels: Vec<_> = panels.collect();
    assert!(alerts.len() >= 10 && panels.len() >= 28, "{alerts:?} {panels:?}");
    for query in alerts.iter().chain(&panels) {
        eventually(&format!("{query} returns data"), async || {
            let answer = prometheus.get(&format!("/api/v1/query?query={}", escape(query))).await.json();
            assert_eq!(answer["status"], "success", "{query}: {answer}");
            each(&answer["data"], "result").next().is_some()
        })
        .await;
    }
    assert_eq!(
        prometheus.get("/api/v1/label/cachecluster/values?match[]=peerfill_epoch").await.json()["data"],
        json!([name])
    );
}
