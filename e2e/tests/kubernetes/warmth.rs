//! Planned changes under steady traffic: no failed request, no origin load and no stale read.

use std::slice;
use std::time::Instant;

use peerfill_e2e::{Dataset, Endpoint, Mix, Traffic, usually_or_in_a_soak};
use serde_json::json;

use crate::cache::{Cache, member};
use crate::operator::leader;
use crate::tools::try_run;

const MANY_KEYS: usize = 100_000;

pub(crate) fn key_count() -> usize {
    usually_or_in_a_soak(20_000, MANY_KEYS)
}

struct WarmRing {
    cache: Cache,
    client: Endpoint,
    dataset: Dataset,
}

impl WarmRing {
    async fn start(keys: usize) -> Self {
        let cache = Cache::start(json!({})).await;
        let client = cache.client().await;
        Self { dataset: cache.warm(&client, keys).await, cache, client }
    }

    /// Runs `change` under traffic until the ring is Ready again, then reads every key.
    async fn stays_warm_through(&self, what: &str, change: impl FnOnce(&Cache)) {
        let Self { cache, client, dataset } = self;
        let traffic = Traffic::start(dataset, slice::from_ref(client), Mix::default());
        traffic.wait_for_reads(500).await;
        let epoch = cache.epoch();
        let started = Instant::now();
        change(cache);
        cache.ready_after(epoch).await;
        let took = started.elapsed();
        traffic.wait_for_reads(500).await;
        let during = traffic.stop().await;
        let afterwards = dataset.read_all(slice::from_ref(client)).await;

        let loads = cache.origin.total_loads() - dataset.key_count() as u64;
        let p99 = during.latencies.quantile(0.99);
        let slowest = during.latencies.quantile(1.0);
        let reads = during.reads;
        let writes = during.writes;
        println!(
            "{what}: {took:.1?}, {reads} reads, {writes} writes, p99 {p99:.1?}, slowest {slowest:.0?}, {loads} loads"
        );
        assert!(during.is_clean() && writes > 0, "during {what}: {:#?}", during.examples);
        assert!(afterwards.is_clean(), "after {what}: {:#?}", afterwards.examples);
        assert_eq!(loads, 0, "origin loads through {what}");
    }

    async fn stays_warm_while_all_restart(&self, what: &str, change: impl FnOnce(&Cache)) {
        let before = self.cache.of_members("metadata.uid");
        self.stays_warm_through(what, change).await;
        let after = self.cache.of_members("metadata.uid");
        assert!(after.len() == 3 && after.iter().all(|uid| !before.contains(uid)), "{what} replaces every pod");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_rollout_restart_and_a_change_of_settings_are_warm() {
    let ring = WarmRing::start(MANY_KEYS).await;
    ring.stays_warm_while_all_restart("a rollout restart", |cache| {
        cache.kubectl("rollout restart statefulset/catalog-peerfill");
    })
    .await;
    ring.stays_warm_while_all_restart("a change of settings", |cache| {
        cache.patch("cachecluster/catalog", json!({"spec": {"cache": {"eviction": "sieve"}}}));
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_scaling_from_three_to_five_to_two_is_warm() {
    let ring = WarmRing::start(key_count()).await;
    for replicas in [5, 2] {
        ring.stays_warm_through(&format!("scaling to {replicas}"), |cache| {
            cache.kubectl(&format!("scale cachecluster/catalog --replicas {replicas}"));
        })
        .await;
        assert_eq!(ring.client.get("/cluster/nodes").await.json()["node_count"], replicas);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_deleting_a_pod_is_warm() {
    let ring = WarmRing::start(key_count()).await;
    ring.stays_warm_through("deleting a pod", |cache| drop(cache.kubectl(&format!("delete pod {}", member(1))))).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_draining_a_node_is_warm_even_when_the_leader_runs_there() {
    struct Uncordon<'a>(&'a str);
    impl Drop for Uncordon<'_> {
        fn drop(&mut self) {
            let _ = try_run(&format!("kubectl uncordon {}", self.0), &[], "").inspect_err(|error| eprintln!("{error}"));
        }
    }

    let ring = WarmRing::start(key_count()).await;
    let node = leader().await["spec"]["nodeName"].as_str().unwrap().to_owned();
    assert!(ring.cache.of_members("spec.nodeName").contains(&node), "this test needs a member on each node");
    let _uncordon = Uncordon(&node);
    ring.stays_warm_through("a drain", |_| {
        // Members and the operator, and so not the client that the traffic enters by.
        let evicted = "app.kubernetes.io/name in (peerfill, peerfill-operator)";
        try_run(&format!("kubectl drain {node} --timeout 3m --pod-selector"), &[evicted], "").unwrap();
    })
    .await;
    assert!(!ring.cache.of_members("spec.nodeName").contains(&node));
}
