//! The leader is lost with no word, alone or with its node, or an app's node restarts. These need the local cluster's switches.

use std::collections::BTreeMap;
use std::time::Instant;

use futures_util::future::join_all;
use peerfill_e2e::{Endpoint, eventually};
use serde_json::{Value, json};

use crate::app::App;
use crate::cache::{Cache, member, membership_at};
use crate::operator::{kubectl, leader, lease_holder, replicas};
use crate::tools::{assert_alone, setting, try_run, wait_for};
use crate::workload::{AFTER_SILENCE, Workload};

fn switch(command: &str, pod: &Value, argument: &[&str]) -> Result<String, String> {
    assert_alone();
    let node = pod["spec"]["nodeName"].as_str().unwrap().trim_start_matches("node");
    try_run(&format!("{} {command} {node}", setting("E2E_NODE_POWER")), argument, "")
}

/// Gives the node of this pod its power or its link back when it is dropped.
struct Outage<'a> {
    pod: &'a Value,
    remedy: &'static str,
}

impl Drop for Outage<'_> {
    fn drop(&mut self) {
        let outcome = switch(self.remedy, self.pod, &[]);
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

/// A ring under traffic that is about to lose the member on one node.
struct Ring {
    cache: Cache,
    copies: u8,
    /// The other members' names and app APIs.
    survivors: (Vec<String>, Vec<Endpoint>),
    workload: Workload,
}

impl Ring {
    async fn start(cache: Cache, copies: u8, node: &str) -> Self {
        cache.ready().await;
        let nodes = cache.of_members("spec.nodeName");
        let members = cache.members().into_iter().enumerate().filter(|(ordinal, _)| nodes[*ordinal] != node);
        let survivors: (Vec<_>, Vec<_>) = members.map(|(ordinal, api)| (member(ordinal), api)).unzip();
        assert_eq!(survivors.0.len(), 2, "each node has a member");
        let dataset = cache.warm(&survivors.1[0], 2_000).await;
        let workload = Workload::start(&dataset, &survivors.1[0]).await;
        Self { cache, copies, survivors, workload }
    }

    /// Returns the epoch that dropped it.
    async fn until_it_is_dropped(&self) -> u64 {
        let (names, apis) = &self.survivors;
        for api in apis {
            let dropped = async || membership_at(api).await.is_some_and(|it| it.0 == *names);
            eventually("the lost member is dropped", dropped).await;
        }
        membership_at(&apis[0]).await.unwrap().1
    }
}

/// Does `fault` to the leader's node and later `remedy`, under a ring with one copy and a ring with two. Returns the
/// leader's pod.
async fn lose_the_leaders_node(fault: &str, remedy: &'static str, loss: &str) -> Value {
    let caches = [(Cache::prepare().await, 1), (Cache::prepare().await, 2)];
    for (cache, copies) in &caches {
        cache.apply(&cache.manifest(json!({"copies": copies}))).unwrap();
    }
    let leader = leader().await;
    let node = leader["spec"]["nodeName"].as_str().unwrap();
    let mut rings = join_all(caches.map(|(cache, copies)| Ring::start(cache, copies, node))).await;

    switch(fault, &leader, &[]).unwrap();
    let began = Instant::now();
    let outage = Outage { pod: &leader, remedy };
    let epochs = join_all(rings.iter().map(Ring::until_it_is_dropped)).await;
    println!("timed: the members were dropped {:.1?} after {loss}; the target is under 5 s", began.elapsed());
    let is_ready = format!(r#"get node/{node} -o jsonpath={{.status.conditions[?(@.type=="Ready")].status}}"#);
    assert_eq!(kubectl(&is_ready), "True", "they were dropped only once Kubernetes had given up on their node");
    assert_ne!(leader["metadata"]["name"], lease_holder());
    join_all(rings.iter_mut().map(|ring| ring.workload.wait_for_writes())).await;
    for ring in &rings {
        ring.cache.announced("MemberLost", "stopped answering").await;
    }

    drop(outage);
    for (Ring { cache, copies, workload, .. }, epoch) in rings.into_iter().zip(epochs) {
        cache.ready_after(epoch).await;
        workload.assert_it_went_on(&format!("{loss}, with copies: {copies}"), AFTER_SILENCE).await;
    }
    leader
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_dead_nodes_member_leaves_the_ring_before_kubernetes_notices_though_the_leader_died_with_it() {
    let leader = lose_the_leaders_node("kill-node", "start-node", "the leader's node lost power").await;
    until_it_runs_again(&leader).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_member_that_is_cut_off_with_the_leader_leaves_the_ring_and_returns() {
    lose_the_leaders_node("cut-node", "link-node", "the leader's node was cut off").await;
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

#[tokio::test(flavor = "multi_thread")]
async fn alone_an_app_whose_cache_was_deleted_starts_again_after_a_power_cut_with_its_last_settings_and_rejoins() {
    let cache = Cache::start_one(json!({"shutdownGrace": "1s"})).await;
    let has_no_operator = |node: &&str| replicas().iter().all(|replica| replica["spec"]["nodeName"] != *node);
    let node = ["node1", "node2", "node3"].into_iter().find(has_no_operator).unwrap();
    let [app] = App::deploy_with(&cache, json!({"nodeName": node})).await;
    let mut manifest = cache.manifest(json!({"shutdownGrace": "1s"}));
    manifest["spec"]["replicas"] = json!(1);
    manifest["spec"]["cache"]["groups"]
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "later", "origin": cache.origin.url()}));
    cache.apply(&manifest).unwrap();
    wait_for("the client has the new group", || app.run(&cache, "get --group later before").ok()).await;

    cache.kubectl("delete cachecluster/catalog");
    let left = || cache.kubectl("get configmaps,secrets,pods -o name");
    wait_for("the cache's objects have gone", || (!left().contains("catalog-peerfill")).then_some(())).await;
    let pod = cache.get(&format!("pod/{}", app.pod));
    switch("kill-node", &pod, &[]).unwrap();
    drop(Outage { pod: &pod, remedy: "start-node" });
    wait_for("the app runs again", || {
        let now = cache.get(&format!("pod/{}", app.pod));
        (container_of(&now) != container_of(&pod) && now["status"]["containerStatuses"][0]["ready"] == true)
            .then_some(())
    })
    .await;
    assert_eq!(app.run(&cache, "get --group later after").unwrap(), "value of after");
    assert!(app.run(&cache, "put note lost").is_err());

    cache.apply(&manifest).unwrap();
    cache.ready().await;
    wait_for("the client can write", || app.run(&cache, "put note hello").ok()).await;
    assert_eq!(cache.members()[0].get("/cache/note").await.text(), "hello");
}
