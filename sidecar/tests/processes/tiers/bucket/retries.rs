//! Requests that the store turns away are sent again, and the log has the reason if that does not help.

use super::*;

#[tokio::test]
async fn a_put_that_meets_conflicts_or_throttling_is_repeated_until_it_is_stored() {
    let settings = in_the_bucket("timeout: 20s") + "groups: [{mode: partitioned, tiers: [{name: objectStore}]}]";
    let (mut ring, _, s3) = bucket_ring_of(&["a"], &settings).await;
    let cases = [("packs", 2, Fault::Conflict), ("log", 2, Fault::Conflict), ("packs", 8, Fault::Throttle)];
    for (folder, puts, fault) in cases {
        let before = s3.relay.counts().faulted;
        s3.relay.cause_for_puts(folder, puts, fault);
        ring["a"].put(&format!("/cache/{folder}-{fault:?}"), "v").await.has_status(204);
        assert_eq!(s3.relay.counts().faulted - before, puts as u64, "{folder}, {fault:?}");
    }
    assert_eq!(ring["a"].metric("bucket_errors_total").await, 0);
    replace_ring(&mut ring, &["x"]).await;
    for (folder, _, fault) in cases {
        ring["x"].get(&format!("/cache/{folder}-{fault:?}")).await.has_hit("v");
    }
}

#[tokio::test]
async fn a_request_that_is_given_up_between_retries_logs_what_the_store_said() {
    let (ring, _, mut s3) = bucket_ring_of(&["a"], NO_WAIT).await;
    s3.relay.cause(Fault::Throttle).await;
    ring["a"].delete("/tags/any").await.has_error(503);
    ring["a"].process.wait_for_log("SlowDown").await;
}
