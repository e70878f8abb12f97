//! What the operator's `/metrics` shows. Labels take only fixed words and the names of CacheClusters that exist.

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use http::Method;
use kube::runtime::reflector::Store;
use parking_lot::Mutex;
use peerfill_crds::ClientCounts;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use crate::cluster::{ClusterId, Watched};
use crate::loss::LossCause;

type Labels<const COUNT: usize> = [(&'static str, String); COUNT];

pub(crate) struct Metrics {
    registry: Registry,
    clusters: Mutex<Vec<Store<Watched>>>,
    conditions: Family<Labels<2>, Gauge>,
    clients: Family<Labels<2>, Gauge>,
    leader: Gauge,
    resident_bytes: Gauge,
    peak_bytes: Gauge,
    reconciles: Family<Labels<1>, Counter>,
    reconcile_seconds: Histogram,
    api_requests: Family<Labels<2>, Counter>,
    reviews: Family<Labels<2>, Counter>,
    losses: Family<Labels<2>, Counter>,
    returns: Family<Labels<1>, Counter>,
    /// The rings that have series in `losses` and `returns`.
    counted: Mutex<HashSet<ClusterId>>,
    pub memberships_stored: Counter,
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let mut registry = Registry::with_prefix("peerfill_operator");
        let reconcile_seconds = Histogram::new(exponential_buckets(0.001, 4.0, 8));
        registry.register("reconcile_seconds", "Duration of reconciles, in seconds", reconcile_seconds.clone());
        let r = &mut registry;
        let reconciles: Family<Labels<1>, Counter> = add(r, "reconciles", "Reconciles of a CacheCluster, by result");
        // A rate has no first rise to show unless the series was there at 0.
        for result in ["ok", "conflict", "blocked", "error"] {
            drop(reconciles.get_or_create(&[("result", result.to_owned())]));
        }
        Self {
            conditions: add(r, "condition", "1 if this condition of the CacheCluster is True, otherwise 0"),
            clients: add(r, "clients", "Pods that are labelled for the CacheCluster: running, outdated or missing"),
            leader: add(r, "leader", "1 if this replica is the leader, otherwise 0"),
            resident_bytes: add(r, "memory_resident_bytes", "Resident memory of the process, in bytes"),
            peak_bytes: add(r, "memory_peak_bytes", "Peak resident memory of the process, in bytes"),
            reconciles,
            api_requests: add(r, "api_requests", "Requests to the API server"),
            reviews: add(r, "reviews", "Admission reviews that the webhooks answered"),
            memberships_stored: add(r, "lists_stored", "Memberships that this replica stored"),
            losses: add(r, "member_losses", "Members that were lost while this replica was the leader"),
            returns: add(r, "member_returns", "Lost members that returned while this replica was the leader"),
            counted: Mutex::default(),
            clusters: Mutex::default(),
            reconcile_seconds,
            registry,
        }
    }

    pub(crate) fn show_clusters(&self, clusters: Store<Watched>) {
        self.clusters.lock().push(clusters);
    }

    pub(crate) fn count_reconcile(&self, result: &'static str, took: Duration) {
        self.reconciles.get_or_create(&[("result", result.to_owned())]).inc();
        self.reconcile_seconds.observe(took.as_secs_f64());
    }

    pub(crate) fn count_review(&self, webhook: &'static str, allowed: bool) {
        let result = if allowed { "allowed" } else { "refused" };
        self.reviews.get_or_create(&[("webhook", webhook.to_owned()), ("result", result.to_owned())]).inc();
    }

    pub(crate) fn count_api_request(&self, method: &Method, path: &str) {
        let labels = [("method", method.to_string()), ("resource", resource_in(path).to_owned())];
        self.api_requests.get_or_create(&labels).inc();
    }

    pub(crate) fn count_loss(&self, ring: &ClusterId, cause: LossCause) {
        self.counted.lock().insert(ring.clone());
        self.losses.get_or_create(&loss_labels(ring, cause)).inc();
    }

    pub(crate) fn count_return(&self, ring: &ClusterId) {
        self.counted.lock().insert(ring.clone());
        self.returns.get_or_create(&ring_labels(ring)).inc();
    }

    /// Gives each of these rings its counters, from 0, and removes those of any other.
    fn keep_counters_of(&self, rings: HashSet<ClusterId>) {
        let mut counted = self.counted.lock();
        for gone in counted.difference(&rings) {
            self.returns.remove(&ring_labels(gone));
            for cause in LossCause::ALL {
                self.losses.remove(&loss_labels(gone, cause));
            }
        }
        for ring in &rings {
            drop(self.returns.get_or_create(&ring_labels(ring)));
            for cause in LossCause::ALL {
                drop(self.losses.get_or_create(&loss_labels(ring, cause)));
            }
        }
        *counted = rings;
    }

    pub(crate) fn render(&self, leads: bool) -> Result<String, fmt::Error> {
        self.leader.set(leads.into());
        let process = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        for (gauge, field) in [(&self.resident_bytes, "VmRSS:"), (&self.peak_bytes, "VmHWM:")] {
            let amount = process.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
            gauge.set(amount.and_then(|amount| amount.trim().parse::<i64>().ok()).unwrap_or(0) << 10);
        }
        self.conditions.clear();
        self.clients.clear();
        let clusters: Vec<_> = self.clusters.lock().iter().flat_map(Store::state).collect();
        self.keep_counters_of(clusters.iter().map(|cluster| cluster.id()).collect());
        for cluster in clusters {
            let status = cluster.status().unwrap_or_default();
            let by_state =
                |it: ClientCounts| [("running", it.running), ("outdated", it.outdated), ("missing", it.missing)];
            for (state, count) in status.clients.into_iter().flat_map(by_state) {
                let labels = [("cachecluster", cluster.id().to_string()), ("state", state.to_owned())];
                self.clients.get_or_create(&labels).set(count.into());
            }
            for condition in status.conditions {
                let labels = [("cachecluster", cluster.id().to_string()), ("condition", condition.type_)];
                // Whoever may write a status chooses this text, and the encoder escapes nothing.
                if labels[1].1.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
                    self.conditions.get_or_create(&labels).set((condition.status == "True").into());
                }
            }
        }
        let mut text = String::new();
        prometheus_client::encoding::prometheus_text::encode(&mut text, &self.registry).map(|()| text)
    }
}

fn ring_labels(ring: &ClusterId) -> Labels<1> {
    [("cachecluster", ring.to_string())]
}

fn loss_labels(ring: &ClusterId, cause: LossCause) -> Labels<2> {
    [("cachecluster", ring.to_string()), ("cause", cause.label().to_owned())]
}

/// The plural in `/api/VERSION/[namespaces/NAME/]PLURAL/…` or `/apis/GROUP/VERSION/…`.
fn resource_in(path: &str) -> &str {
    let mut rest = path.split('/').skip_while(|segment| *segment != "v1").skip(1);
    match rest.next() {
        Some("namespaces") => rest.nth(1),
        plural => plural,
    }
    .unwrap_or("other")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counters_of_a_ring_go_with_it() {
        let metrics = Metrics::new();
        let ring = ClusterId { namespace: "shop".into(), name: "catalog".into() };
        metrics.count_loss(&ring, LossCause::Silent);
        metrics.count_return(&ring);
        assert!(!metrics.render(true).unwrap().contains("shop/catalog"));
    }

    #[test]
    fn a_request_is_counted_by_its_kind_and_never_by_a_name() {
        for (path, resource) in [
            ("/api/v1/nodes", "nodes"),
            ("/api/v1/namespaces/v1/secrets/pods", "secrets"),
            ("/apis/peerfill.dev/v1/namespaces/shop/cacheclusters/catalog/status", "cacheclusters"),
            ("/version", "other"),
        ] {
            assert_eq!(resource_in(path), resource);
        }
    }
}
