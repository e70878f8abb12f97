//! Metrics, logs and traces.

use std::process::Command;

use peerfill_e2e::eventually;
use serde_json::Value;

use crate::programs::{in_project, outcome, start};
use crate::support::*;

const PARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

async fn assert_promtool_passes(arguments: &[&str], input: &[u8]) {
    let output = outcome(start(Command::new("promtool").args(arguments), "install prometheus"), input).await;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

#[tokio::test]
async fn metrics_and_alerts_pass_promtool_and_no_request_adds_a_series() {
    let (ring, _) = ring_of(&["a", "b"], LOADING).await;
    let series = async || ring["a"].admin.get("/metrics").await.text().lines().count();
    let before = series().await;
    for number in 0..20 {
        for route in ["cache", "counters", "locks", "tags", "groups", "nothing"] {
            ring["a"].get(&format!("/{route}/{number}")).await;
            ring["a"].post(&format!("/{route}/{number}"), "").await;
        }
    }
    assert_eq!(series().await, before);
    let page = ring["a"].admin.get("/metrics").await;
    assert_promtool_passes(&["check", "metrics"], &page.body).await;
    let alerts = in_project("charts/peerfill/monitoring/alerts.yaml");
    assert_promtool_passes(&["check", "rules", alerts.to_str().unwrap()], b"").await;

    let page = page.text();
    let manual = std::fs::read_to_string(in_project("docs/operating/monitoring.md")).unwrap();
    for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE peerfill_")?.split(' ').next()) {
        assert!(['`', '{'].iter().any(|end| manual.contains(&format!("`{name}{end}"))), "{name} is not documented");
    }
}

#[tokio::test]
async fn a_trace_reaches_the_origin_from_the_owner_and_from_one_hop_away() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    let sent = || ["traceparent", "tracestate"].map(|name| origin.last_request().header(name).map(str::to_owned));
    for member in ["a", "b"] {
        let [traced, batched, bad, plain] = ring["a"].keys_of(member).await;
        let a = &ring["a"];
        a.get(&path(&traced)).header("traceparent", PARENT).header("tracestate", "k=v").await.has_status(200);
        assert_eq!(sent(), [Some(PARENT.to_owned()), Some("k=v".to_owned())]);
        a.post("/cache/_mget", format!(r#"{{"keys":["{batched}"]}}"#))
            .header("traceparent", PARENT)
            .await
            .has_status(200);
        assert_eq!(sent(), [Some(PARENT.to_owned()), None]);
        a.get(&path(&bad)).header("traceparent", "00-0-0-0").header("tracestate", "k=v").await.has_status(200);
        assert_eq!(sent(), [None, None]);
        a.get(&path(&plain)).await.has_status(200);
        assert_eq!(sent(), [None, None]);
    }
}

#[tokio::test]
async fn a_node_logs_no_request_until_it_is_asked_to_and_then_each_as_a_line_of_json() {
    let (mut ring, _origin) = ring_of(&["a"], LOADING).await;
    let proxy = ring.addresses("logging").proxy.to_string();
    let launch = ring.launch("logging").switch("--request-log").flag("--log-format", "json");
    ring.start_as(launch.flag("--proxy-listen", proxy)).await;
    ring.settle().await;
    let quiet = ring["a"].process.wait_for_log("serving").await;
    let node = &ring["logging"];
    for _ in 0..5 {
        node.get("/cache/k%0A").header("traceparent", PARENT).await.has_status(200);
        ring["a"].get("/cache/k%0A").await.has_status(200);
    }
    node.proxy.get("/page?q=1").await.has_status(200);

    eventually("the last is logged", async || {
        node.process.log().contains("/page?q=1") && node.process.log().ends_with('\n')
    })
    .await;
    let lines: Vec<Value> = node.process.log().lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    let reads: Vec<_> = lines.iter().filter(|line| line["target"] == "/cache/k%0A").collect();
    assert_eq!(reads.iter().map(|line| &line["cache"]).collect::<Vec<_>>(), ["MISS", "HIT", "HIT", "HIT", "HIT"]);
    assert!(
        reads.iter().all(|line| line["status"] == 200 && line["method"] == "GET" && line["trace_id"] == PARENT[3..35])
    );
    assert_eq!(ring["a"].process.log(), quiet);
}
