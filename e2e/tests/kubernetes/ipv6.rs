//! On a cluster that has IPv6 alone.

use peerfill_e2e::Origin;
use serde_json::json;

use crate::app::App;
use crate::cache::Cache;

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_forms_serves_an_injected_client_and_restarts_warm() {
    let cache = Cache::start(json!({})).await;
    assert!(cache.members().iter().all(|member| member.address().is_ipv6()), "this test needs pods with IPv6");
    let [app] = App::deploy(&cache).await;
    assert_eq!(app.localhost.get("/cache/key").await.body, Origin::usual_value("key"));
    cache
        .serves_through(&app.localhost, async || {
            let epoch = cache.epoch();
            cache.kubectl("rollout restart statefulset/catalog-peerfill");
            cache.ready_after(epoch).await;
        })
        .await;
}
