//! The app in the members' own pods, and the example of each topology.

use std::slice;

use peerfill_e2e::{Mix, Traffic};
use serde_json::json;

use crate::app::{relay, relaying_container};
use crate::cache::{Cache, member};
use crate::tools::{setting, try_run, wait_for};

#[tokio::test(flavor = "multi_thread")]
async fn an_app_in_the_pod_template_is_the_origin_on_localhost_and_its_rollout_is_warm() {
    const KEYS: usize = 5_000;
    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["cache"]["groups"][0]["origin"] = json!("http://127.0.0.1:8080");
    // The app's port leads to the counting origin. Its last act, long after the handoff, is a read through the cache.
    let mut app = relaying_container(&relay(8080, cache.origin.address()));
    let farewell = "sleep 3; wget -qO- $PEERFILL_URL/cache/farewell-$HOSTNAME";
    app["lifecycle"] = json!({"preStop": {"exec": {"command": ["sh", "-c", farewell]}}});
    manifest["spec"]["podTemplate"]["spec"]["containers"] = json!([app]);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    let client = cache.client().await;
    let dataset = cache.warm(&client, KEYS).await;

    let traffic = Traffic::start(&dataset, slice::from_ref(&client), Mix::default());
    let epoch = cache.epoch();
    let before = cache.of_members("metadata.uid");
    manifest["spec"]["podTemplate"]["spec"]["containers"][0]["env"] = json!([{"name": "RELEASE", "value": "2"}]);
    cache.apply(&manifest).unwrap();
    cache.ready_after(epoch).await;
    let during = traffic.stop().await;
    let afterwards = dataset.read_all(slice::from_ref(&client)).await;

    println!("{} reads and {} writes through the rollout", during.reads, during.writes);
    assert!(cache.of_members("metadata.uid").iter().all(|uid| !before.contains(uid)));
    assert!(during.is_clean() && afterwards.is_clean(), "{:#?}", [during.examples, afterwards.examples]);
    assert_eq!([0, 1, 2].map(|ordinal| cache.origin.loads(format!("farewell-{}", member(ordinal)))), [1; 3]);
    assert_eq!(cache.origin.total_loads(), KEYS as u64 + 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_app_of_each_example_reads_through_its_cache() {
    let cache = Cache::prepare().await;
    for example in ["injected", "embedded"] {
        let manifest = std::fs::read_to_string(format!("examples/apps/{example}.yaml")).unwrap();
        let manifest = manifest.replace("docker.io/library/busybox:1.37", &setting("E2E_BUSYBOX"));
        try_run(&format!("kubectl -n {} apply -f -", cache.namespace), &[], &manifest).unwrap();
    }
    cache.kubectl("wait --for condition=Ready --timeout 3m cacheclusters --all");
    for (pods, count, greeting) in
        [("app=reader", 2, "hello from the origin"), ("peerfill.dev/member-of=pages", 3, "hello from pages-peerfill-")]
    {
        wait_for(&format!("each pod with {pods} logs the same greeting"), || {
            let logs =
                try_run(&format!("kubectl -n {} logs -l {pods} -c app --tail 1", cache.namespace), &[], "").ok()?;
            let lines: Vec<_> = logs.lines().collect();
            (lines.len() == count && lines.iter().all(|line| line.starts_with(greeting) && *line == lines[0]))
                .then_some(())
        })
        .await;
    }
}
