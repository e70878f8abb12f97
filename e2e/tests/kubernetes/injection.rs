//! One label gives a pod its client, which follows the ring and never serves an old value.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use futures_util::future::join_all;
use peerfill_e2e::{Answer, Gate, Origin, eventually, herd};
use serde_json::{Value, json};

use crate::app::{App, container, labelled_pod};
use crate::cache::{Cache, membership_at};
use crate::operator::stop_operator;
use crate::tools::{try_run, wait_for};

#[tokio::test(flavor = "multi_thread")]
async fn a_deployment_with_only_the_label_reads_through_localhost_and_a_job_completes() {
    let cache = Cache::start(json!({})).await;
    let apps = App::deploy::<2>(&cache).await;
    for app in &apps {
        let read = format!("exec {} -c app -- wget -qO- http://localhost:6380/cache/shoes", app.pod);
        assert_eq!(cache.kubectl(&read).as_bytes(), Origin::usual_value("shoes"));
    }
    assert_eq!(cache.origin.total_loads(), 1);

    let pod = cache.get(&format!("pod/{}", apps[0].pod));
    let has_token = |container: &Value| container["volumeMounts"].to_string().contains("kube-api-access");
    assert!(has_token(&pod["spec"]["containers"][0]) && !has_token(&pod["spec"]["initContainers"][0]));
    let from_outside = std::net::TcpStream::connect((apps[0].localhost.address().ip(), 6380));
    assert_eq!(from_outside.unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);

    // No retries anywhere: the client is there for the first command and for the last.
    let read = |key: &str| container(key, &format!("wget -qO- $PEERFILL_URL/cache/{key}"));
    let pod = labelled_pod(
        json!({"restartPolicy": "Never", "initContainers": [read("first")], "containers": [read("last")]}),
    );
    let labels = json!({"peerfill.dev/inject": "catalog"});
    let template =
        json!({"metadata": {"labels": labels, "annotations": {"peerfill.dev/port": "7000"}}, "spec": pod["spec"]});
    let spec = json!({"backoffLimit": 0, "template": template});
    cache.apply(&json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "once"}, "spec": spec})).unwrap();
    cache.kubectl("wait --for condition=Complete --timeout 2m job/once");
    assert_eq!([cache.origin.loads("first"), cache.origin.loads("last")], [1, 1]);
    let client = &cache.get("pods -l job-name=once")["items"][0]["status"]["initContainerStatuses"][0];
    assert_eq!(client["state"]["terminated"]["exitCode"], 0, "{client}");
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_write_in_one_pod_is_seen_by_the_next_read_in_another_ten_thousand_times_while_the_members_restart() {
    const ROUNDS: u64 = 10_000;
    /// Enough to have all owners among them.
    const KEYS: usize = 8;
    /// The first is the test. The others have the reader hold a near copy again when the next write comes.
    const READS: usize = 4;

    let cache = Cache::start(json!({})).await;
    let [writer, reader] = App::deploy(&cache).await;
    let rounds = AtomicU64::new(0);
    let done = AtomicBool::new(false);
    let started = Instant::now();
    let take_turns = async |key: usize| {
        let target = format!("/cache/hot-{key}");
        while !done.load(SeqCst) {
            let value = rounds.fetch_add(1, SeqCst).to_string();
            let written = writer.localhost.put(&target, value.clone()).await;
            assert_eq!(written.status, 204, "{written:?}");
            for _ in 0..READS {
                let read = reader.localhost.get(&target).await;
                assert!(read.status == 200 && read.text() == value, "{value} was written to {target}: {read:?}");
            }
        }
    };
    let runtime = tokio::runtime::Handle::current();
    let restarts = std::thread::scope(|scope| {
        // On a thread of its own, since kubectl would hold up the rounds.
        let restarter = scope.spawn(|| {
            let _ending = SetOnDrop(&done);
            let mut restarts = 0;
            while rounds.load(SeqCst) < ROUNDS && !done.load(SeqCst) {
                let epoch = cache.epoch();
                let before = cache.of_members("metadata.uid");
                cache.kubectl("rollout restart statefulset/catalog-peerfill");
                runtime.block_on(cache.ready_after(epoch));
                assert!(cache.of_members("metadata.uid").iter().all(|uid| !before.contains(uid)));
                restarts += 1;
            }
            restarts
        });
        let _ending = SetOnDrop(&done);
        tokio::task::block_in_place(|| runtime.block_on(join_all((0..KEYS).map(&take_turns))));
        restarter.join().unwrap()
    });

    let rounds = rounds.into_inner();
    let near_hits = reader.count("near_hits").await;
    println!("{rounds} rounds in {:.0?}, {restarts} rolling restarts, {near_hits} near hits", started.elapsed());
    assert!(rounds >= ROUNDS && near_hits >= rounds / 2, "most writes have a near copy to invalidate");
    assert_eq!(cache.origin.total_loads(), 0);
    reader.assert_never_restarted(&cache);
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_starts_with_no_member_and_follows_a_cluster_that_is_deleted_and_made_again() {
    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest(json!({"shutdownGrace": "2s"}));
    manifest["spec"]["replicas"] = json!(0);
    cache.apply(&manifest).unwrap();
    let [app] = App::deploy(&cache).await;
    let gate = Gate::default();
    let callers = app.connected_callers(4).await;
    cache.origin.answer("slow", Answer::value("value").behind(&gate));
    let (replies, ()) = tokio::join!(herd(&callers, &["slow"], 4), async {
        eventually("every caller has reached the client", async || app.count("stand_in_reads").await == 4).await;
        gate.open();
    });
    let replies = replies.unwrap();
    assert!(replies.len() == 4 && replies.iter().all(|(_, reply)| reply.text() == "value"), "{replies:?}");
    assert_eq!(cache.origin.loads("slow"), 1);

    cache.kubectl("scale cachecluster/catalog --replicas 2");
    cache.ready().await;
    app.until("the client can write", async |client| client.put("/cache/key", "old").await.status == 204).await;
    app.make_hot("/cache/key").await;

    let epoch = cache.epoch();
    cache.kubectl("delete cachecluster/catalog --timeout 1m");
    wait_for("the members have gone", || cache.of_members("metadata.name").is_empty().then_some(())).await;
    assert_eq!(app.localhost.get("/cache/meanwhile").await.body, Origin::usual_value("meanwhile"));

    // With another CA, and a group that the client has not heard of.
    manifest["spec"]["replicas"] = json!(3);
    manifest["spec"]["cache"]["groups"].as_array_mut().unwrap().push(json!({"name": "added"}));
    cache.apply(&manifest).unwrap();
    cache.ready_after(epoch).await;
    let members = cache.members();
    let epoch = cache.epoch();
    let ready = Instant::now();
    assert_eq!(members[0].put("/cache/key", "new").await.status, 204);
    assert_ne!(app.localhost.get("/cache/key").await.text(), "old");
    app.until("the client holds the new membership", async |client| {
        membership_at(client).await.is_some_and(|it| it.1 == epoch)
    })
    .await;
    app.until("the client has the new group", async |client| {
        client.put("/groups/added/cache/a", "b").await.status == 204
    })
    .await;
    println!("the client had followed {:.1?} after the new ring was ready", ready.elapsed());
    assert_eq!(members[1].get("/groups/added/cache/a").await.text(), "b");
    assert_eq!(app.localhost.get("/cache/key").await.text(), "new");
    app.assert_never_restarted(&cache);
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_an_unknown_cluster_and_a_port_clash_are_refused_and_an_unlabelled_pod_needs_no_webhook() {
    let cache = Cache::prepare().await;
    let admit = |pod: &Value| {
        let create = format!("kubectl -n {} create --dry-run=server -o json -f -", cache.namespace);
        try_run(&create, &[], &pod.to_string()).map(|pod| serde_json::from_str::<Value>(&pod).unwrap())
    };
    let mut pod = labelled_pod(json!({"containers": [container("app", "true")]}));
    cache.until_pods_can_be_made().await;
    let refusal = admit(&pod).unwrap_err();
    assert!(refusal.contains(r#"CacheCluster "catalog""#) && refusal.contains("create it"), "{refusal}");

    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["replicas"] = json!(0);
    manifest["spec"]["client"] = json!({"memory": "128Mi", "resources": {"limits": {"cpu": 1}}});
    cache.apply(&manifest).unwrap();
    pod["spec"]["containers"][0]["ports"] = json!([{"containerPort": 6380}]);
    let refusal = admit(&pod).unwrap_err();
    assert!(refusal.contains("port 6380") && refusal.contains("peerfill.dev/port"), "{refusal}");

    pod["metadata"]["annotations"] = json!({"peerfill.dev/port": "7000"});
    let once = admit(&pod).unwrap();
    assert_eq!(once["spec"]["initContainers"][0]["resources"]["limits"], json!({"cpu": "1", "memory": "160Mi"}));
    assert_eq!(admit(&once).unwrap()["spec"], once["spec"]);

    stop_operator().await;
    assert!(admit(&pod).unwrap_err().contains("inject.peerfill.dev"));
    pod["metadata"]["labels"] = json!({});
    assert_eq!(admit(&pod).unwrap()["spec"]["initContainers"], Value::Null);
    cache.apply(&pod).unwrap();
    cache.kubectl(
        "wait --for jsonpath={.status.containerStatuses[0].lastState.terminated.exitCode}=0 --timeout 2m pod/shop",
    );
}
