//! A fault costs misses, not errors.

use std::slice;
use std::time::{Duration, Instant};

use peerfill_e2e::{Dataset, Endpoint, Mix, Traffic, eventually};
use serde_json::json;

use crate::cache::{Cache, member, membership_at};
use crate::operator::{start_operator, stop_operator};
use crate::tools::wait_for;
use crate::warmth::key_count;
use crate::workload::{AFTER_A_CRASH, AFTER_SILENCE, Workload, assert_reads_went_on};

const FEW_KEYS: usize = 10_000;

async fn owner(entry: &Endpoint, key: &str) -> String {
    entry.get(&format!("/cluster/owner/{key}")).await.json()["owner"].as_str().unwrap().to_owned()
}

/// Runs `fault` under traffic, and then reads every key. Writes may fail.
async fn reads_go_on_through(dataset: &Dataset, client: &Endpoint, fault: impl AsyncFnOnce()) {
    let traffic = Traffic::start(dataset, slice::from_ref(client), Mix::default());
    traffic.wait_for_reads(500).await;
    fault().await;
    traffic.wait_for_reads(500).await;
    let report = traffic.stop().await;
    let reads = report.reads;
    let refused = report.failed_writes;
    let slowest = report.latencies.quantile(1.0);
    println!("{reads} reads, {refused} of {} writes refused, slowest {slowest:.0?}", report.writes);
    assert_reads_went_on(&report);
    assert_reads_went_on(&dataset.read_all(slice::from_ref(client)).await);
}

/// Kills the second member under traffic. Returns the keys that were loaded again, and their owners.
async fn reloads_after_a_kill(copies: u8) -> Vec<(String, String)> {
    let cache = Cache::start_for_faults(json!({"copies": copies})).await;
    let client = cache.client().await;
    let dataset = cache.warm(&client, key_count()).await;
    let workload = Workload::start(&dataset, &client).await;
    cache.signal(&member(1), "KILL");
    cache.ready_after_restarts(1, 1).await;
    workload.assert_it_went_on(&format!("a member was killed, with copies: {copies}"), AFTER_A_CRASH).await;

    let mut reloads = Vec::new();
    for key in (0..key_count()).map(Dataset::key).filter(|key| cache.origin.loads(key) > 1) {
        let owner = owner(&client, &key).await;
        reloads.push((key, owner));
    }
    println!("copies: {copies}; {} of {} keys were loaded again", reloads.len(), key_count());
    reloads
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_killed_member_fails_no_read_and_only_its_share_reloads() {
    let reloads = reloads_after_a_kill(1).await;
    assert!(reloads.len() > key_count() / 5, "a third of the keys died with the member");
    assert_eq!(reloads.iter().find(|(_, owner)| *owner != member(1)), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_with_two_copies_a_killed_member_costs_no_load() {
    assert_eq!(reloads_after_a_kill(2).await.first(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_runs_out_of_memory_fails_only_the_writes_in_flight() {
    const LIMIT_MIB: usize = 96;
    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest_for_faults(json!({"memory": "1Gi"}));
    let memory = json!({"memory": format!("{LIMIT_MIB}Mi")});
    manifest["spec"]["podTemplate"]["spec"]["containers"][0]["resources"] =
        json!({"requests": memory, "limits": memory});
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    let client = cache.client().await;
    let dataset = cache.warm(&client, 2_000).await;
    let mut its_keys = Vec::new();
    for key in (0..6 * LIMIT_MIB).map(|index| format!("large-{index}")) {
        if its_keys.len() < LIMIT_MIB && owner(&client, &key).await == member(1) {
            its_keys.push(key);
        }
    }

    let workload = Workload::start(&dataset, &client).await;
    // It dies before the last of them, and those that remain fit any member.
    for key in its_keys {
        let reply = client.put(&format!("/cache/{key}"), vec![b'.'; 1 << 20]).await;
        assert!(reply.status == 204 || reply.json()["code"] == "outcome_unknown", "{reply:?}");
    }
    cache.ready_after_restarts(1, 1).await;
    assert_eq!(cache.container_status(1)["lastState"]["terminated"]["reason"], "OOMKilled");
    workload.assert_it_went_on("a member ran out of memory, with copies: 1", AFTER_A_CRASH).await;
}

/// Freezes the third member under traffic, and thaws it once it has been dropped.
async fn freeze_and_thaw(copies: u8) {
    let cache = Cache::start_for_faults(json!({"copies": copies})).await;
    let client = cache.client().await;
    let members = cache.members();
    let dataset = cache.warm(&client, 2_000).await;
    let mut workload = Workload::start(&dataset, &client).await;
    let frozen = Instant::now();
    cache.signal(&member(2), "STOP");
    for survivor in &members[..2] {
        let dropped = async || membership_at(survivor).await.is_some_and(|(names, _)| names == [member(0), member(1)]);
        eventually("the silent member is dropped", dropped).await;
    }
    let took = frozen.elapsed();
    println!("timed: the silent member was dropped after {took:.1?}; the target is under 5 s");
    assert!(took >= Duration::from_secs(3), "a member has 3 s to answer");
    assert_eq!(cache.container_status(2)["restartCount"], 0, "it was dropped only once the kubelet had restarted it");
    assert!(cache.degraded("catalog", "MemberSilent").await.contains(&member(2)));
    workload.wait_for_writes().await;

    let epoch = cache.epoch();
    cache.signal(&member(2), "CONT");
    cache.ready_after(epoch).await;
    assert_eq!(membership_at(&members[2]).await.unwrap(), ((0..3).map(member).collect(), cache.epoch()));
    workload.assert_it_went_on(&format!("a member was frozen, with copies: {copies}"), AFTER_SILENCE).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_member_is_dropped_before_kubernetes_acts_and_added_again_when_it_answers() {
    freeze_and_thaw(1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_member_is_dropped_and_added_again_with_two_copies_too() {
    freeze_and_thaw(2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn while_most_members_are_silent_none_is_dropped_and_none_added() {
    let cache = Cache::start_for_faults(json!({})).await;
    let membership = cache.stored_membership().unwrap();
    std::thread::scope(|scope| {
        for ordinal in [1, 2] {
            let cache = &cache;
            scope.spawn(move || cache.signal(&member(ordinal), "STOP"));
        }
    });
    cache.degraded("catalog", "MemberSilent").await;
    cache.kubectl("scale cachecluster/catalog --replicas 4");
    let newcomer = wait_for("the new pod has an address", || cache.members().get(3).cloned()).await;
    eventually("the new pod holds the membership", async || {
        membership_at(&newcomer).await.is_some_and(|it| it.1 == membership["epoch"])
    })
    .await;
    // Longer than the operator may take to drop or to add.
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert_eq!(cache.stored_membership().unwrap(), membership);

    for ordinal in [1, 2] {
        cache.signal(&member(ordinal), "CONT");
    }
    cache.ready().await;
    assert_eq!(cache.status()["readyReplicas"], 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pod_that_is_deleted_by_force_fails_no_read() {
    let cache = Cache::start(json!({})).await;
    let client = cache.client().await;
    let dataset = cache.warm(&client, FEW_KEYS).await;
    reads_go_on_through(&dataset, &client, async || {
        let epoch = cache.epoch();
        cache.kubectl(&format!("delete pod {} --force --grace-period 0", member(0)));
        cache.ready_after(epoch).await;
    })
    .await;
    println!("{} loads", cache.origin.total_loads() - FEW_KEYS as u64);
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_with_the_operator_down_the_ring_serves_on_and_a_restarted_member_is_usable_again() {
    let cache = Cache::start(json!({})).await;
    let client = cache.client().await;
    let dataset = cache.warm(&client, FEW_KEYS).await;
    let epoch = cache.epoch();

    let traffic = Traffic::start(&dataset, slice::from_ref(&client), Mix::default());
    stop_operator().await;
    traffic.wait_for_reads(5000).await;
    let report = traffic.stop().await;
    assert!(report.is_clean(), "{:#?}", report.examples);
    assert_eq!(cache.origin.total_loads(), FEW_KEYS as u64);

    reads_go_on_through(&dataset, &client, async || {
        cache.kubectl(&format!("delete pod {}", member(1)));
        cache.kubectl(&format!("wait --for create --timeout 2m pod/{}", member(1)));
        cache.kubectl(&format!("wait --for condition=Ready --timeout 2m pod/{}", member(1)));
    })
    .await;

    // Only the owner itself can take a write, so each node has found the new pod.
    let mut keys = (0..).map(|index| format!("written-{index}"));
    let target = loop {
        let key = keys.next().unwrap();
        if owner(&client, &key).await == member(1) {
            break format!("/cache/{key}");
        }
    };
    for entry in cache.members().iter().chain([&client]) {
        let value = format!("through {entry:?}");
        eventually(&format!("a write is taken {value}"), async || {
            entry.put(&target, value.clone()).await.status == 204
        })
        .await;
        assert_eq!(client.get(&target).await.text(), value);
    }
    assert_eq!(membership_at(&client).await.unwrap().1, epoch);

    start_operator().await;
    cache.ready_after(epoch).await;
    assert_eq!(cache.stored_membership().unwrap()["members"][1]["ip"], cache.of_members("status.podIP")[1]);
}
