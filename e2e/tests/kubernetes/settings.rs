//! Groups, origins and their Secrets change under running members.

use peerfill_e2e::{Answer, Origin, eventually};
use serde_json::{Value, json};

use crate::app::App;
use crate::cache::{Cache, member, membership_at};
use crate::operator;
use crate::tools::{try_run, wait_for};

fn set_groups(cache: &Cache, groups: Value) {
    cache.patch("cachecluster/catalog", json!({"spec": {"cache": {"groups": groups}}}));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_group_origin_and_proxy_port_apply_with_no_restart_and_the_old_origins_values_go() {
    let cache = Cache::start_for_faults(json!({})).await;
    let members = cache.members();
    let containers = cache.of_members("status.initContainerStatuses[0].containerID");
    let first = json!({"name": "default", "origin": cache.origin.url(), "ttl": "1h"});
    cache
        .serves_through(&members[0], async || {
            set_groups(&cache, json!([first, {"name": "added"}]));
            cache.ready().await;
        })
        .await;
    assert_eq!(members[1].put("/groups/added/cache/a", "b").await.status, 204);
    assert_eq!(members[1].get("/cache/key").await.body, Origin::usual_value("key"));

    let second = Origin::start((cache.origin.address().ip(), 0).into()).await.unwrap();
    second.answer("key", Answer::value("from the second"));
    let added = json!({"name": "added", "memcachedPort": 11211});
    set_groups(&cache, json!([{"name": "default", "origin": second.url(), "proxyPort": 7000}, added]));
    cache.ready().await;
    for member in &members {
        assert_eq!(member.get("/cache/key").await.text(), "from the second");
        assert_eq!(member.get("/groups/added/cache/a").await.text(), "b");
    }
    assert_eq!(second.total_loads(), 1);
    let through_the_proxy = format!("exec {} -c shell -- wget -qO- http://127.0.0.1:7000/key", member(0));
    assert_eq!(cache.kubectl(&through_the_proxy), "from the second");
    let shell = format!("kubectl -n {} exec {} -c shell -- sh -c", cache.namespace, member(0));
    // Some netcats stop reading when their input ends.
    let get = try_run(&shell, &[r"{ printf 'get a\r\nquit\r\n'; sleep 2; } | nc 127.0.0.1 11211"], "").unwrap();
    assert_eq!(get.lines().collect::<Vec<_>>(), ["VALUE a 0 1", "b", "END"]);
    assert_eq!(cache.of_members("status.initContainerStatuses[0].containerID"), containers);
    // Without this a kubelet takes a minute, and all of the above would hold just the same.
    assert_eq!(cache.of_members(r"metadata.annotations.peerfill\.dev/settings").len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_was_frozen_during_a_change_catches_up_with_no_further_change() {
    let cache = Cache::start_for_faults(json!({})).await;
    let members = cache.members();
    cache.signal(&member(2), "STOP");
    cache.degraded("catalog", "MemberSilent").await;
    cache.kubectl("scale cachecluster/catalog --replicas 4");
    set_groups(&cache, json!([{"name": "added"}]));
    let without_it = [0, 1, 3].map(member);
    eventually("the others have moved on", async || {
        membership_at(&members[0]).await.is_some_and(|(names, _)| names == without_it)
            && members[0].get("/groups/added/cache/a").await.status == 404
    })
    .await;

    cache.signal(&member(2), "CONT");
    cache.ready().await;
    assert_eq!(membership_at(&members[2]).await.unwrap(), ((0..4).map(member).collect(), cache.epoch()));
    assert_eq!(members[2].put("/groups/added/cache/a", "b").await.status, 204);
    assert_eq!(cache.of_members("status.initContainerStatuses[0].restartCount"), ["0"; 4]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_origin_that_refuses_is_reported_and_a_mended_secret_reaches_it_and_shows_nowhere() {
    const WRONG: &str = "classified-and-wrong";
    const RIGHT: &str = "classified-and-right";
    let cache = Cache::prepare().await;
    cache.origin.answer_each(|asked| match asked.header("authorization") {
        Some(RIGHT) => Answer::value("guarded"),
        _ => Answer::status(401),
    });
    let mut manifest = cache.manifest(json!({"shutdownGrace": "1s"}));
    let header = json!({"name": "Authorization", "secret": {"name": "origin"}});
    manifest["spec"]["cache"]["groups"][0]["originHeaders"] = json!([header]);
    manifest["spec"]["replicas"] = json!(1);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    assert!(cache.degraded("catalog", "OriginFailing").await.contains(r#"the secret "origin""#));

    let entry = cache.members().remove(0);
    let pods = cache.of_members("metadata.uid");
    let runtime = tokio::runtime::Handle::current();
    let mut keys = 0..;
    let mut load = || {
        let call = entry.get(&format!("/cache/{}", keys.next().unwrap()));
        tokio::task::block_in_place(|| runtime.block_on(call.into_future())).status
    };
    let give = |token: &str| {
        let metadata = json!({"name": "origin"});
        cache
            .apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": {"token": token}}))
            .unwrap();
        // A change to a pod has its kubelet refresh its volumes now, and not in a minute.
        cache.kubectl(&format!("annotate pods --all --overwrite refresh={}", rand::random::<u32>()));
    };
    give(WRONG);
    wait_for("the status names the refusal", || {
        assert_ne!(load(), 200);
        cache.status()["conditions"][2]["message"].as_str()?.contains("401").then_some(())
    })
    .await;
    cache.announced("OriginFailing", "401").await;
    give(RIGHT);
    wait_for("a load succeeds", || (load() == 200).then_some(())).await;
    cache.until("Degraded", "False").await;
    assert_eq!(cache.of_members("metadata.uid"), pods);

    let [app] = App::deploy(&cache).await;
    let objects = cache.get("cacheclusters,configmaps,statefulsets,pods,events");
    let seen = format!("{objects}{}{}", cache.kubectl(&format!("logs {}", member(0))), operator::log(-1).unwrap());
    assert!(!seen.contains("classified"));
    // With no member left, the client asks the origin itself.
    cache.kubectl("scale cachecluster/catalog --replicas 0");
    wait_for("the member has gone", || cache.of_members("metadata.name").is_empty().then_some(())).await;
    assert_eq!(app.localhost.get("/cache/alone").await.text(), "guarded");
}
