//! What the last release promised of the operator and the chart. `e2e/released` has the facts.

use std::time::Duration;

use kube::runtime::reflector;
use kube::runtime::watcher::Event;
use peerfill_e2e::released::{assert_kept, metric_facts, schema_facts};
use serde_json::{Value, json};

use crate::metrics::Metrics;

fn in_chart(file: &str) -> Value {
    let path = format!("{}/../charts/peerfill/{file}", env!("CARGO_MANIFEST_DIR"));
    serde_saphyr::from_str(&std::fs::read_to_string(path).unwrap()).unwrap()
}

#[test]
fn a_cachecluster_keeps_its_names_and_fields() {
    let spec = serde_saphyr::from_str::<Value>(&crate::definition_yaml().unwrap()).unwrap()["spec"].take();
    let mut facts = ["/group", "/scope", "/names/kind", "/names/plural"]
        .map(|at| format!("{at} {}", spec.pointer(at).unwrap()))
        .to_vec();
    for version in spec["versions"].as_array().unwrap().iter().filter(|version| version["served"] == true) {
        let name = version["name"].as_str().unwrap();
        facts.push(format!("{name} has the subresources {}", version["subresources"]));
        facts.extend(schema_facts(name, &version["schema"]["openAPIV3Schema"]));
    }
    assert_kept("cachecluster.txt", facts);
}

#[test]
fn the_chart_keeps_its_values() {
    assert_kept("chart-values.txt", schema_facts("values", &in_chart("values.schema.json")));
}

#[test]
fn the_metrics_keep_their_names_and_labels() {
    let condition = json!({"type": "Ready", "status": "True", "reason": "", "message": "", "lastTransitionTime": "2026-01-01T00:00:00Z"});
    let cluster = json!({"metadata": {"name": "catalog", "namespace": "shop"}, "status": {"clients": {}, "conditions": [condition]}});
    let metrics = Metrics::new();
    let (clusters, mut writer) = reflector::store();
    writer.apply_watcher_event(&Event::Apply(serde_json::from_str(&cluster.to_string()).unwrap()));
    // A series is on the page only once it has been used.
    metrics.show_clusters(clusters);
    metrics.count_reconcile("ok", Duration::ZERO);
    metrics.count_api_request(&http::Method::GET, "/api/v1/nodes");
    [true, false].into_iter().for_each(|is_allowed| metrics.count_review("any", is_allowed));
    assert_kept("operator-metrics.txt", metric_facts(&metrics.render(true).unwrap(), &["webhook"]));
}
