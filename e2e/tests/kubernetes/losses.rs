//! Members that keep failing, or whose app is down: when they leave the ring and return, and what is said of it.

use std::slice;
use std::time::{Duration, Instant};

use peerfill_e2e::{eventually, sum_of_metric};
use serde_json::json;

use crate::app::{container, relay};
use crate::cache::{Cache, member, membership_at};
use crate::operator;
use crate::tools::{try_run, wait_for};

/// Each loss and each return must be counted once, logged once, and have one Event.
async fn assert_announced(cache: &Cache, cause: &str, losses: usize, returns: usize) {
    let ring = format!("{}/catalog", cache.namespace);
    for (metric, label, words, reason, count) in [
        ("peerfill_operator_member_losses_total", cause, "a member was lost", "MemberLost", losses),
        ("peerfill_operator_member_returns_total", "", "a member returned", "MemberReturned", returns),
    ] {
        let events = || cache.kubectl(&format!("get events -o name --field-selector reason={reason}")).lines().count();
        wait_for("the Events are recorded", || (events() >= count).then_some(())).await;
        assert_eq!(events(), count, "{reason}");
        let counted = sum_of_metric(&operator::metrics().await, metric, |it| it.contains(&ring) && it.contains(label));
        assert_eq!(counted, Some(count as f64), "{metric}");
        let log = operator::log(-1).unwrap();
        assert_eq!(log.lines().filter(|line| line.contains(&ring) && line.contains(words)).count(), count, "{words}");
    }
}

async fn until_dropped(cache: &Cache, ordinal: usize) -> u64 {
    wait_for(&format!("{} is dropped", member(ordinal)), || {
        let membership = cache.stored_membership()?;
        let is_listed = membership["members"].as_array()?.iter().any(|it| it["name"] == member(ordinal));
        membership["epoch"].as_u64().filter(|_| !is_listed)
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_in_a_crash_loop_stays_out_of_the_ring_until_it_has_run_for_a_while() {
    let cache = Cache::start_for_faults(json!({})).await;
    let crashing = &cache.members()[1];
    // Frozen first, so that it is dropped even if the kubelet restarts it at once.
    cache.signal(&member(1), "STOP");
    until_dropped(&cache, 1).await;
    cache.signal(&member(1), "KILL");
    cache.ready_after_restarts(1, 1).await;
    assert_announced(&cache, "silent", 1, 1).await;

    cache.signal(&member(1), "KILL");
    let without_it = until_dropped(&cache, 1).await;
    assert_eq!(cache.until("MemberLost", "True").await, format!("{} exited", member(1)));
    let runs_outside = async || membership_at(crashing).await.is_some_and(|(_, epoch)| epoch == without_it);
    eventually("it runs again, and is not listed", runs_outside).await;
    cache.signal(&member(1), "KILL");
    let mut last_seen_down = Instant::now();
    eventually("it has crashed again", async || !runs_outside().await).await;
    eventually("it runs once more", async || {
        let asked = Instant::now();
        let runs = runs_outside().await;
        last_seen_down = if runs { last_seen_down } else { asked };
        runs
    })
    .await;
    assert!(cache.degraded("catalog", "MemberHeldBack").await.contains(&member(1)));

    cache.ready_after(without_it).await;
    assert!(last_seen_down.elapsed() >= Duration::from_secs(10), "it must run for 10 s first");
    assert_eq!(cache.stored_membership().unwrap()["previousEpoch"], without_it, "the ring changed meanwhile");
    cache.until("MemberLost", "False").await;
    assert_announced(&cache, "", 2, 2).await;
}

fn in_app(cache: &Cache, ordinal: usize, script: &str) {
    try_run(&format!("kubectl -n {} exec {} -c app -- sh -c", cache.namespace, member(ordinal)), &[script], "")
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_whose_in_pod_origin_is_down_leaves_warm_and_returns_and_holds_up_no_rollout() {
    const KEYS: usize = 500;
    const STOP_ORIGIN: &str = "touch /tmp/down; while kill $(pidof nc); do sleep 0.3; done";
    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["cache"]["groups"][0]["origin"] = json!("http://127.0.0.1:8080");
    let origin = relay(8080, cache.origin.address());
    let script = format!("trap exit TERM; while sleep 0.2; do [ -e /tmp/down ] && continue; {origin} wait; done");
    let mut app = container("app", &script);
    app["readinessProbe"] = json!({"tcpSocket": {"port": 8080}, "periodSeconds": 1});
    app["lifecycle"] = json!({"preStop": {"exec": {"command": ["sleep", "1"]}}});
    manifest["spec"]["podTemplate"]["spec"]["containers"] = json!([app]);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    let client = cache.client().await;
    let dataset = cache.warm(&client, KEYS).await;
    let assert_warm = async || {
        let loads = cache.origin.total_loads();
        let report = dataset.read_all(slice::from_ref(&client)).await;
        assert!(report.is_clean(), "{:#?}", report.examples);
        assert_eq!(cache.origin.total_loads(), loads);
    };

    in_app(&cache, 2, STOP_ORIGIN);
    let without_it = until_dropped(&cache, 2).await;
    assert!(cache.degraded("catalog", "AppNotReady").await.contains(&member(2)));
    assert_warm().await;
    for key in (0..50).map(|index| format!("cold-{index}")) {
        assert_eq!(client.get(&format!("/cache/{key}")).await.status, 200);
        assert_eq!(cache.origin.loads(key), 1);
    }
    in_app(&cache, 2, "rm /tmp/down");
    cache.ready_after(without_it).await;
    assert_announced(&cache, "app_not_ready", 1, 1).await;

    // A rollout replaces this pod last.
    in_app(&cache, 0, STOP_ORIGIN);
    let without_it = until_dropped(&cache, 0).await;
    manifest["spec"]["podTemplate"]["spec"]["containers"][0]["env"] = json!([{"name": "RELEASE", "value": "2"}]);
    cache.apply(&manifest).unwrap();
    cache.ready_after(without_it).await;
    assert_warm().await;
}
