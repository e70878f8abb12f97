//! The leader dies with no word, alone or with its node. These need the local cluster's power switch.

use std::collections::BTreeMap;
use std::time::Instant;

use peerfill_e2e::eventually;
use serde_json::{Value, json};

use crate::cache::{Cache, member, membership_at};
use crate::faults::reads_go_on_through;
use crate::operator::{leader, lease_holder, replicas};
use crate::tools::{assert_alone, setting, try_run, wait_for};

fn switch(command: &str, pod: &Value, argument: &[&str]) -> Result<String, String> {
    assert_alone();
    let node = pod["spec"]["nodeName"].as_str().unwrap().trim_start_matches("node");
    try_run(&format!("{} {command} {node}", setting("E2E_NODE_POWER")), argument, "")
}

/// Gives the node of this pod its power back when it is dropped.
struct Outage<'a>(&'a Value);

impl Drop for Outage<'_> {
    fn drop(&mut self) {
        let outcome = switch("start-node", self.0, &[]);
        assert!(outcome.is_ok() || std::thread::panicking(), "{outcome:?}");
    }
}

fn container_of(pod: &Value) -> &str {
    pod["status"]["containerStatuses"][0]["containerID"]
        .as_str()
        .unwrap_or_default()
        .trim_start_matches("containerd://")
}

async fn until_it_runs_again(replica: &Value) {
    let is_back = |now: &Value| {
        now["metadata"]["name"] == replica["metadata"]["name"]
            && container_of(now) != container_of(replica)
            && now["status"]["containerStatuses"][0]["ready"] == true
    };
    wait_for("the replica runs again", || replicas().iter().any(is_back).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_dead_nodes_member_leaves_the_ring_before_kubernetes_notices_though_the_leader_died_with_it() {
    let cache = Cache::start(json!({})).await;
    let leader = leader().await;
    let nodes = cache.of_members("spec.nodeName");
    let mut survivors = cache.members();
    let doomed = nodes.iter().position(|node| leader["spec"]["nodeName"] == *node).expect("each node has a member");
    survivors.remove(doomed);
    let rest: Vec<_> = (0..3).filter(|ordinal| *ordinal != doomed).map(member).collect();
    let dataset = cache.warm(&survivors[0], 2_000).await;
    reads_go_on_through(&dataset, &survivors[0], async || {
        switch("kill-node", &leader, &[]).unwrap();
        let died = Instant::now();
        let outage = Outage(&leader);
        for survivor in &survivors {
            eventually("the dead member is dropped", async || {
                membership_at(survivor).await.is_some_and(|it| it.0 == rest)
            })
            .await;
        }
        let took = died.elapsed();
        println!("timed: the dead node's member was dropped after {took:.1?}; the target is under 5 s");
        let is_ready =
            format!(r#"get node/{} -o jsonpath={{.status.conditions[?(@.type=="Ready")].status}}"#, nodes[doomed]);
        assert_eq!(cache.kubectl(&is_ready), "True", "it was dropped only once Kubernetes had given up on its node");
        assert_ne!(leader["metadata"]["name"], lease_holder());

        let epoch = membership_at(&survivors[0]).await.unwrap().1;
        drop(outage);
        cache.ready_after(epoch).await;
    })
    .await;
    until_it_runs_again(&leader).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_killing_the_leader_in_a_rollout_loses_nothing_and_no_epoch_names_two_memberships() {
    let cache = Cache::start(json!({})).await;
    let client = cache.client().await;
    let before = cache.of_members("metadata.uid");
    // From the API server's own history, so that no membership is missed.
    let since = cache.get("configmap/catalog-peerfill")["metadata"]["resourceVersion"].take();
    cache
        .serves_through(&client, async || {
            let leader = leader().await;
            let epoch = cache.epoch();
            cache.patch("cachecluster/catalog", json!({"spec": {"cache": {"eviction": "sieve"}}}));
            eventually("the rollout has begun", async || membership_at(&client).await.is_some_and(|it| it.1 > epoch))
                .await;
            switch("kill-container", &leader, &[container_of(&leader)]).unwrap();
            assert!(cache.of_members("metadata.uid").contains(&before[0]), "the rollout is not over yet");
            cache.ready_after(epoch).await;
            until_it_runs_again(&leader).await;
        })
        .await;
    assert!(cache.of_members("metadata.uid").iter().all(|uid| !before.contains(uid)));

    let history = cache.kubectl(&format!(
        "get --raw /api/v1/namespaces/{}/configmaps?watch=1&timeoutSeconds=2&resourceVersion={}",
        cache.namespace,
        since.as_str().unwrap()
    ));
    let mut memberships = BTreeMap::new();
    for change in history.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let membership: Value =
            serde_json::from_str(change["object"]["data"]["members.json"].as_str().unwrap()).unwrap();
        let epoch = membership["epoch"].as_u64().unwrap();
        assert!(
            memberships.last_key_value().is_none_or(|(last, _)| *last <= epoch),
            "{membership} after {memberships:#?}"
        );
        assert_eq!(*memberships.entry(epoch).or_insert(membership.clone()), membership);
    }
    assert!(memberships.len() >= 6, "each member left and came back: {memberships:#?}");
}
