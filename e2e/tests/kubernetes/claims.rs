//! The claims' class, growth and retention, on the class `small` of the tests' own clusters: folders that pass for 128Mi.

use serde_json::{Value, json};

use crate::cache::Cache;
use crate::operator::stop_operator;
use crate::tools::wait_for;

fn edit(cache: &Cache, spec: Value) {
    cache.patch("cachecluster/catalog", json!({"spec": spec}));
}

fn sized(size: &str) -> Value {
    json!({"cache": {"disk": {"size": size}}})
}

/// Two members.
fn apply(cache: &Cache, disk: Value, storage: Value) {
    let mut manifest = cache.manifest(json!({"disk": disk, "shutdownGrace": "10s"}));
    manifest["spec"]["replicas"] = json!(2);
    manifest["spec"]["storage"] = storage;
    cache.apply(&manifest).unwrap();
}

/// One field of each claim, in the order of their names.
fn of_claims(cache: &Cache, field: &str) -> Vec<String> {
    let values = cache.kubectl(&format!("get persistentvolumeclaims -o jsonpath={{.items[*].{field}}}"));
    values.split_whitespace().map(str::to_owned).collect()
}

async fn until_claims(cache: &Cache, field: &str, values: &[&str]) {
    wait_for(&format!("the claims' {field} are {values:?}"), || (of_claims(cache, field) == values).then_some(()))
        .await;
}

/// Does what a driver's resizer would. The kubelet then takes the last step itself.
fn grow_volumes(cache: &Cache, size: &str) {
    for (claim, volume) in of_claims(cache, "metadata.name").iter().zip(of_claims(cache, "spec.volumeName")) {
        let status = json!({
            "conditions": [{"type": "FileSystemResizePending", "status": "True"}],
            "allocatedResources": {"storage": size}, "allocatedResourceStatuses": {"storage": "NodeResizePending"},
        });
        cache.patch(&format!("persistentvolumeclaim/{claim} --subresource status"), json!({"status": status}));
        cache.patch(&format!("persistentvolume/{volume}"), json!({"spec": {"capacity": {"storage": size}}}));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_larger_disk_waits_for_its_claims_and_then_rolls_warm_as_does_a_smaller_one() {
    let cache = Cache::prepare().await;
    let allow_expansion = |allowed: bool| cache.patch("storageclass/small", json!({"allowVolumeExpansion": allowed}));
    let running_size = || {
        let file = cache.kubectl(r"get configmap/catalog-peerfill -o jsonpath={.data.settings\.json}");
        serde_json::from_str::<Value>(&file).unwrap()["disk"]["size"].take()
    };
    allow_expansion(false);
    apply(&cache, json!({"size": "64Mi"}), json!({"storageClassName": "small"}));
    cache.ready().await;
    let pods = cache.of_members("metadata.uid");
    let claims = of_claims(&cache, "metadata.uid");
    cache
        .serves_through(&cache.client().await, async || {
            edit(&cache, sized("1Gi"));
            cache.announced("CannotExpand", "allowVolumeExpansion").await;
            allow_expansion(true);
            until_claims(&cache, "spec.resources.requests.storage", &["1152Mi"; 2]).await;
            cache.until("Degraded", "False").await;
            wait_for("it is expanding", || (cache.status()["reason"] == "Expanding").then_some(())).await;
            assert_eq!((&cache.of_members("metadata.uid"), running_size()), (&pods, json!("64Mi")));

            grow_volumes(&cache, "1152Mi");
            cache.ready().await;
            assert_eq!(running_size(), "1Gi");
            assert!(cache.of_members("metadata.uid").iter().all(|uid| !pods.contains(uid)));
            until_claims(&cache, "status.capacity.storage", &["1152Mi"; 2]).await;

            edit(&cache, sized("32Mi"));
            cache.ready().await;
        })
        .await;
    assert_eq!((of_claims(&cache, "metadata.uid"), running_size()), (claims, json!("32Mi")));

    // The spare claim has seen two StatefulSets go, and has no pod.
    edit(&cache, json!({"replicas": 1}));
    cache.ready().await;
    assert_eq!(of_claims(&cache, "metadata.deletionTimestamp").len(), 0);
    stop_operator().await;
    cache.kubectl("delete cachecluster/catalog");
    until_claims(&cache, "metadata.name", &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_that_gets_no_volume_says_why_and_claims_follow_the_class_and_the_retention() {
    let cache = Cache::prepare().await;
    apply(&cache, json!(null), json!({}));
    cache.ready().await;
    cache
        .serves_through(&cache.client().await, async || {
            apply(&cache, json!({"size": "1Gi"}), json!({"storageClassName": "absent"}));
            cache.announced("PodStuck", r#""absent" not found"#).await;
            edit(&cache, json!({"storage": {"storageClassName": "small"}}));
            cache.announced("PodStuck", "spec.cache.disk.size").await;
            edit(&cache, sized("64Mi"));
            cache.ready().await;
            until_claims(&cache, "spec.storageClassName", &["small"; 2]).await;

            edit(&cache, json!({"storage": {"storageClassName": null}}));
            cache.ready().await;

            // As the manual has a person replace a claim.
            let epoch = cache.epoch();
            cache.kubectl("delete persistentvolumeclaim/peerfill-disk-catalog-peerfill-1 --wait=false");
            cache.kubectl("delete pod/catalog-peerfill-1");
            cache.ready_after(epoch).await;
        })
        .await;
    until_claims(&cache, "spec.storageClassName", &["standard"; 2]).await;

    let pods = cache.of_members("metadata.uid");
    edit(&cache, json!({"replicas": 1, "storage": {"whenScaled": "Delete", "whenDeleted": "Retain"}}));
    let first = ["peerfill-disk-catalog-peerfill-0"];
    until_claims(&cache, "metadata.name", &first).await;
    assert_eq!(cache.of_members("metadata.uid"), pods[..1]);
    let retained = of_claims(&cache, "metadata.uid");
    cache.kubectl("delete cachecluster/catalog --cascade=foreground --timeout 2m");

    // One that is made again takes the claim up, and none of its values.
    apply(&cache, json!({"size": "64Mi"}), json!({}));
    cache.ready().await;
    assert_eq!(of_claims(&cache, "metadata.uid")[..1], retained);
    cache.warm(&cache.members()[0], 2_000).await;
}
