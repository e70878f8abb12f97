//! Many `CacheCluster`s against a real API server: how long the operator takes, what it asks, and what it holds.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peerfill_e2e::sum_of_metric;
use serde_json::json;

use crate::figures::print_target;
use crate::tools::output_of;

const OPERATOR_NAMESPACE: &str = "peerfill";
const NAMESPACE: &str = "peerfill-bench";
const PATIENCE: Duration = Duration::from_secs(600);
const REST: Duration = Duration::from_secs(30);
const TARGET_MEBIBYTES: f64 = 50.0;

pub(crate) fn run(clusters: usize, running: usize) -> Result<()> {
    // So that it cannot fill whichever cluster a person last used.
    ensure!(std::env::var("CLUSTER_NAME").is_ok_and(|name| name == NAMESPACE), "run this with e2e/cluster/bench");
    kubectl(&format!("create namespace {NAMESPACE}"))?;
    let manifests = tempfile::NamedTempFile::new()?;
    std::fs::write(&manifests, (0..clusters).map(manifest).collect::<String>())?;

    println!("\nThe operator with {clusters} CacheClusters, both replicas together, and not counting the Lease");
    println!("  {:<34}{:>9}{:>9}{:>9}{:>10}", "step", "seconds", "reads", "writes", "peak MiB");
    step("create them, with no members", || {
        kubectl(&format!("-n {NAMESPACE} create -f {}", manifests.path().display()))?;
        until_so_many_are("ScaledToZero", clusters)
    })?;
    step(&format!("scale {running} of them to one member"), || {
        let names: Vec<_> = (0..running).map(name).collect();
        kubectl(&format!("-n {NAMESPACE} scale cacheclusters {} --replicas 1", names.join(" ")))?;
        until_so_many_are("Settled", running)
    })?;
    // The StatefulSets' and the budgets' own statuses come to rest after the rings do.
    sleep(REST);
    let peak = step("at rest", || {
        sleep(REST);
        Ok(())
    })?;
    let target = format!("each replica under {TARGET_MEBIBYTES} MiB resident");
    print_target(&target, &format!("{peak:.1} MiB at most"), peak < TARGET_MEBIBYTES);
    status_writes()
}

/// The API server evaluates the definition's rules at every write of a status. One kubectl at a time leaves it a core, so
/// the time that the groups add is its CPU time.
fn status_writes() -> Result<()> {
    const WRITES: u32 = 20;
    let each_write = |groups: u16| -> Result<Duration> {
        let group = |it: u16| json!({"name": format!("group-{it}"), "origin": "http://a/{key}", "proxyPort": 10_000 + it, "memcachedPort": 20_000 + it});
        let name = format!("groups-{groups}");
        let spec = json!({"replicas": 0, "cache": {"groups": (0..groups).map(group).collect::<Vec<_>>()}});
        let cluster =
            json!({"apiVersion": "peerfill.dev/v1", "kind": "CacheCluster", "metadata": {"name": name}, "spec": spec});
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, cluster.to_string())?;
        kubectl(&format!("-n {NAMESPACE} create -f {}", file.path().display()))?;
        kubectl(&format!("-n {NAMESPACE} wait cachecluster/{name} --for jsonpath={{.status.reason}}=ScaledToZero"))?;
        let started = Instant::now();
        for epoch in 0..WRITES {
            let patch = json!({"status": {"epoch": epoch}});
            kubectl(&format!(
                "-n {NAMESPACE} patch cachecluster/{name} --subresource status --dry-run=server --type merge -p {patch}"
            ))?;
        }
        Ok(started.elapsed() / WRITES)
    };
    let added = each_write(256)?.saturating_sub(each_write(1)?);
    print_target(
        "256 groups add under 200 ms to a write of the status",
        &format!("{added:.0?}"),
        added.as_millis() < 200,
    );
    Ok(())
}

fn name(index: usize) -> String {
    format!("ring-{index}")
}

fn manifest(index: usize) -> String {
    // Little enough that three nodes hold them all.
    let member = json!({"name": "peerfill", "resources": {"requests": {"cpu": "5m"}}});
    let spec = json!({"replicas": 0, "cache": {"memory": "32Mi"}, "podTemplate": {"spec": {"containers": [member]}}});
    let metadata = json!({"name": name(index)});
    json!({"apiVersion": "peerfill.dev/v1", "kind": "CacheCluster", "metadata": metadata, "spec": spec}).to_string()
}

/// Prints a row, and returns the peak memory so far.
fn step(name: &str, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let before = Usage::now()?;
    let started = Instant::now();
    work()?;
    let seconds = started.elapsed().as_secs_f64();
    let after = Usage::now()?;
    let reads = after.reads - before.reads;
    let writes = after.writes - before.writes;
    println!("  {name:<34}{seconds:>9.1}{reads:>9}{writes:>9}{:>10.1}", after.peak_mebibytes);
    Ok(after.peak_mebibytes)
}

fn until_so_many_are(reason: &str, clusters: usize) -> Result<()> {
    let started = Instant::now();
    loop {
        // The server's own table, which is far smaller than the objects.
        let table = kubectl(&format!("-n {NAMESPACE} get cacheclusters --no-headers"))?;
        let count = table.lines().filter(|row| row.contains(reason)).count();
        if count == clusters {
            return Ok(());
        }
        ensure!(started.elapsed() < PATIENCE, "only {count} are {reason} after {PATIENCE:?}:\n{table}");
        sleep(Duration::from_secs(1));
    }
}

/// By the operator's own metrics.
#[derive(Default)]
struct Usage {
    reads: f64,
    writes: f64,
    peak_mebibytes: f64,
}

impl Usage {
    fn now() -> Result<Self> {
        let pods = kubectl(&format!("-n {OPERATOR_NAMESPACE} get pods -o jsonpath={{.items[*].metadata.name}}"))?;
        let restarts = kubectl(&format!("-n {OPERATOR_NAMESPACE} get pods -o jsonpath={{..restartCount}}"))?;
        ensure!(restarts.split(' ').all(|count| count == "0"), "a replica has restarted, and its counts are lost");
        let mut usage = Self::default();
        for pod in pods.split(' ') {
            let text =
                kubectl(&format!("get --raw /api/v1/namespaces/{OPERATOR_NAMESPACE}/pods/{pod}:8080/proxy/metrics"))?;
            let requests = |reading: bool| {
                let counts = |labels: &str| labels.contains("\"GET\"") == reading && !labels.contains("\"leases\"");
                sum_of_metric(&text, "peerfill_operator_api_requests_total", counts).unwrap_or(0.0)
            };
            usage.reads += requests(true);
            usage.writes += requests(false);
            let peak = sum_of_metric(&text, "peerfill_operator_memory_peak_bytes", |_| true);
            usage.peak_mebibytes =
                usage.peak_mebibytes.max(peak.context("the operator reported no peak")? / f64::from(1 << 20));
        }
        Ok(usage)
    }
}

fn kubectl(arguments: &str) -> Result<String> {
    output_of(Command::new("kubectl").args(arguments.split(' ')))
}
