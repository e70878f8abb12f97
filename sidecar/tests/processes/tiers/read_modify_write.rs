//! Counters, locks and batches where there are lower tiers.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use peerfill_e2e::Fault;
use serde_json::json;

use super::bucket::{bucket_ring_of, in_the_bucket, replace_ring, uploaded};
use super::disk::disk_ring_of;
use super::*;

#[tokio::test]
async fn a_counter_goes_on_from_the_disk_and_a_batch_carries_values_that_are_only_there() {
    let (mut ring, _) = disk_ring_of(&["a", "b"], &format!("{PARTITIONED}memory: 128Mi")).await;
    let keys = own_and_remote_keys(&ring).await;
    let large = BASE64_STANDARD.encode(pattern(2 * MIB + 1));
    let items = json!({"items": {&keys[0]: {"value": large}, &keys[1]: {"value": large}}});
    ring["a"].post("/cache/_mset", items).await.has_status(204);
    ring["a"].post("/counters/count", json!({"delta": 41, "ttl": "10m"})).await.has_status(200);
    for name in ["a", "b"] {
        crash_and_restart(&mut ring, name).await;
    }
    assert_eq!(ring["a"].post("/counters/count", "").await.json()["value"], 42);
    ring["a"].get("/cache/count").await.has_ttl_near(600);
    let values = ring["a"].post("/cache/_mget", json!({"keys": keys})).await.json();
    assert!(values == json!({"values": {&keys[0]: large, &keys[1]: large}, "errors": {}}), "{}", values["errors"]);
    ring["a"].post(&format!("/counters/{}", keys[1]), "").await.has_error(409);
}

#[tokio::test]
async fn while_the_bucket_is_down_a_counter_in_it_is_not_started_again_and_locks_go_on() {
    let settings = format!("{PARTITIONED}{}", in_the_bucket("timeout: 500ms"));
    let (mut ring, _, mut s3) = bucket_ring_of(&["a"], &settings).await;
    ring["a"].post("/counters/count", json!({"delta": 41})).await.has_status(200);
    uploaded(&ring).await;
    replace_ring(&mut ring, &["x"]).await;
    s3.relay.cause(Fault::Refuse).await;
    ring["x"].post("/counters/count", "").await.has_error(503);
    ring["x"].post("/locks/count", "").await.has_status(200);
    ring["x"].post("/ratelimit/count", json!({"limit": 1, "window": 1})).await.has_status(200);
    s3.relay.mend().await;
    let is_read = async || ring["x"].get("/cache/count").await.status == 200;
    peerfill_e2e::eventually("the bucket is read again", is_read).await;
    assert_eq!(ring["x"].post("/counters/count", "").await.json()["value"], 42);
}
