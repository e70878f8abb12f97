//! Members keep their disks through restarts, and never serve an older value from them.

use std::slice;
use std::time::Duration;

use peerfill_e2e::{Dataset, Endpoint, Mix, Traffic, sum_of_metric};
use serde_json::{Value, json};

use crate::cache::{Cache, MEMBERS, member};
use crate::tools::wait_for;

const KEYS: usize = 10_000;
/// Leaves most keys untouched, so that only a disk can have kept them.
const SPARSE: Mix = Mix { callers: 2, writes: 0.3, pause: Duration::from_millis(20) };

fn with_a_disk() -> Value {
    json!({"disk": {"size": "256Mi"}, "shutdownGrace": "10s"})
}

async fn count(member: &Endpoint, name: &str) -> usize {
    let page = member.get("/metrics").await.text();
    sum_of_metric(&page, name, |_| true).unwrap_or_else(|| panic!("{member:?} has no metric {name}")) as usize
}

/// Reads every key, of which none may be older than its last write. Returns the loads since the first of each.
async fn reloads(cache: &Cache, dataset: &Dataset, entry: &Endpoint) -> usize {
    let report = dataset.read_all(slice::from_ref(entry)).await;
    assert!(report.is_clean(), "{:#?}", report.examples);
    cache.origin.total_loads() as usize - KEYS
}

#[tokio::test(flavor = "multi_thread")]
async fn adding_a_disk_to_a_running_ring_and_taking_it_away_are_warm() {
    let cache = Cache::start(json!({})).await;
    let claims = || cache.kubectl("get persistentvolumeclaims -o name").lines().count();
    cache
        .serves_through(&cache.client().await, async || {
            // The StatefulSet's controller makes no new pod while an old one lacks its claim.
            cache.patch("cachecluster/catalog", json!({"spec": {"replicas": 4, "cache": with_a_disk()}}));
            cache.ready().await;
            assert_eq!(claims(), 4);
            for member in cache.members() {
                assert!(count(&member, "peerfill_disk_entries").await > 0);
            }
            cache.patch("cachecluster/catalog", json!({"spec": {"replicas": 2, "cache": {"disk": null}}}));
            cache.ready().await;
        })
        .await;
    wait_for("the claims have gone", || (claims() == 0).then_some(())).await;
    assert_eq!(cache.kubectl("get events --field-selector involvedObject.kind=CacheCluster,type=Warning -o name"), "");
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_rolling_restart_each_member_takes_back_only_what_changed() {
    let cache = Cache::start(with_a_disk()).await;
    let client = cache.client().await;
    let dataset = cache.warm(&client, KEYS).await;
    let traffic = Traffic::start(&dataset, slice::from_ref(&client), SPARSE);
    let epoch = cache.epoch();
    cache.kubectl("rollout restart statefulset/catalog-peerfill");
    cache.kubectl("rollout status statefulset/catalog-peerfill --timeout 3m");
    cache.ready_after(epoch).await;
    let during = traffic.stop().await;
    assert!(during.is_clean() && during.writes > 0, "{:#?}", during.examples);

    // Only the last to restart has not also taken in the keys of one that left.
    let last = &cache.members()[0];
    let received = count(last, "peerfill_handoff_entries_total").await;
    println!("{} writes; the last member received {received} values", during.writes);
    assert!(received as u64 <= during.writes);
    for member in cache.members() {
        let verified = count(&member, "peerfill_disk_revived_entries_total").await;
        assert!(verified > KEYS / 4, "{member:?} verified {verified} entries");
    }
    assert_eq!(reloads(&cache, &dataset, &client).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_member_that_is_added_again_keeps_its_disk_and_serves_no_stale_value() {
    let cache = Cache::start_for_faults(with_a_disk()).await;
    let client = cache.client().await;
    let dataset = cache.warm(&client, KEYS).await;
    // Frozen first, since the kubelet would restart it before it was dropped.
    cache.signal(&member(1), "STOP");
    wait_for("it is dropped", || (cache.stored_membership()?["members"].as_array()?.len() == 2).then_some(())).await;
    let traffic = Traffic::start(&dataset, slice::from_ref(&client), SPARSE);
    traffic.wait_for_reads(300).await;
    let epoch = cache.epoch();
    cache.signal(&member(1), "KILL");
    cache.ready_after(epoch).await;
    let during = traffic.stop().await;
    assert!(during.failed_reads + during.stale_reads == 0 && during.writes > during.failed_writes, "{during:#?}");
    let loads_while_away = cache.origin.total_loads() as usize - KEYS;

    let verified = count(&cache.members()[1], "peerfill_disk_revived_entries_total").await;
    let afterwards = reloads(&cache, &dataset, &client).await - loads_while_away;
    println!("{loads_while_away} loads while it was away, {afterwards} afterwards; {verified} entries verified");
    assert!(loads_while_away < KEYS / 4, "so few keys were left on its disk alone that this shows nothing");
    assert!(verified > 0 && afterwards == 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_that_is_stopped_whole_keeps_everything() {
    let cache = Cache::start(with_a_disk()).await;
    let dataset = cache.warm(&cache.members()[0], KEYS).await;

    let epoch = cache.epoch();
    cache.kubectl("scale cachecluster/catalog --replicas 0");
    wait_for("the pods have gone", || (cache.status()["replicas"] == 0).then_some(())).await;
    cache.kubectl("scale cachecluster/catalog --replicas 3");
    cache.ready_after(epoch).await;
    assert_eq!(reloads(&cache, &dataset, &cache.members()[0]).await, 0, "after scaling to zero");

    let epoch = cache.epoch();
    cache.kubectl(&format!("delete pods -l {MEMBERS}"));
    cache.ready_after(epoch).await;
    assert_eq!(reloads(&cache, &dataset, &cache.members()[0]).await, 0, "after deleting every pod");
}

#[tokio::test(flavor = "multi_thread")]
async fn data_many_times_the_containers_memory_does_not_get_it_killed() {
    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest(json!({"memory": "32Mi", "disk": {"size": "2Gi", "sync": "os"}}));
    manifest["spec"]["replicas"] = json!(1);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    let dataset = Dataset::new(&cache.origin, KEYS, 64 << 10);
    let member = &cache.members()[0];
    for _ in 0..2 {
        assert_eq!(reloads(&cache, &dataset, member).await, 0);
    }
    assert_eq!(cache.of_members("status.containerStatuses[0].restartCount"), ["0"]);
}
