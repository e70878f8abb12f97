//! What is wrong is said, with what to do, and mending it is all that it takes.

use serde_json::{Value, json};

use crate::cache::{Cache, named};

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_image_and_then_too_large_a_request_are_reported_and_the_ring_serves_until_a_good_spec_recovers() {
    let cache = Cache::start(json!({})).await;
    let with = |field: &str, value: Value| {
        let mut manifest = cache.manifest(json!({}));
        manifest["spec"]["podTemplate"]["spec"]["containers"][0][field] = value;
        manifest
    };
    // Never pulled, so that no registry is asked.
    let mut bad_image = with("image", json!("localhost/peerfill:absent"));
    bad_image["spec"]["podTemplate"]["spec"]["containers"][0]["imagePullPolicy"] = json!("Never");
    let too_large = with("resources", json!({"requests": {"cpu": 4096}}));
    cache
        .serves_through(&cache.client().await, async || {
            for (manifest, words) in
                [(bad_image, "its image localhost/peerfill:absent"), (too_large, "Insufficient cpu")]
            {
                cache.apply(&manifest).unwrap();
                cache.announced("PodStuck", words).await;
                assert!(cache.degraded("catalog", "PodStuck").await.contains(words));
                assert_eq!(cache.status()["readyReplicas"], 2);
            }
            cache.apply(&cache.manifest(json!({}))).unwrap();
            cache.ready().await;
        })
        .await;
    cache.announced("Recovered", "nothing needs attention").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_that_never_ran_says_why_and_starts_once_that_is_mended() {
    let cache = Cache::prepare().await;
    let with_pod = |pod: Value| named("catalog", json!({"replicas": 2, "podTemplate": {"spec": pod}}));
    // The namespace's Pod Security level refuses the pods, though the StatefulSet is taken.
    cache.apply(&with_pod(json!({"hostPID": true}))).unwrap();
    cache.announced("PodStuck", "violates PodSecurity").await;

    let volume = json!({"name": "extra", "secret": {"secretName": "absent"}});
    let mounting = json!({"name": "peerfill", "volumeMounts": [{"name": "extra", "mountPath": "/extra"}]});
    cache.apply(&with_pod(json!({"volumes": [volume], "containers": [mounting]}))).unwrap();
    cache.announced("PodStuck", r#"secret "absent" not found"#).await;

    cache.apply(&with_pod(json!({}))).unwrap();
    cache.ready().await;
    cache.until("Degraded", "False").await;
}
