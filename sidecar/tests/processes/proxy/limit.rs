//! `proxyLimit` and `trustedProxies`.

use super::*;

fn limited(more: &str) -> String {
    format!("groups: [{{origin: 'ORIGIN', proxyLimit: {{limit: 2, window: 1h}}, {more}}}]")
}

#[tokio::test]
async fn an_address_has_one_allowance_at_every_proxy_whatever_it_claims_to_be() {
    let (ring, origin) = proxies_of(THREE, &limited("trustedProxies: [10.0.0.0/8]")).await;
    ring["a"].proxy.get("/one").header("X-Forwarded-For", "192.0.2.1").await.has_status(200);
    ring["b"].proxy.post("/two", "").header("X-Real-IP", "192.0.2.2").await.has_status(200);
    let denied = ring["c"].proxy.get("/three").header("X-Forwarded-For", "192.0.2.3").await.has_error(429);
    assert!(denied.has_header("X-RateLimit-Limit", "2").header("Retry-After").is_some());
    assert_eq!(origin.total_loads(), 2);
    ring["a"].post("/ratelimit/127.0.0.1", r#"{"limit":2,"window":"1h"}"#).await.has_status(200);
}

#[tokio::test]
async fn behind_a_listed_proxy_each_client_has_its_own_and_a_fault_lets_them_through() {
    let (mut ring, _origin) = proxies_of(&["a", "b"], &limited("trustedProxies: [127.0.0.1]")).await;
    let clients = (1..=20).map(|number| format!("198.51.100.1, 192.0.2.{number}"));
    for client in clients.clone() {
        for status in [200, 200, 429] {
            let call = ring["a"].proxy.get("/").header("X-Forwarded-For", &client);
            call.header("Connection", "X-Forwarded-For").await.has_status(status);
        }
    }
    ring.kill("b");
    wait_for_status(&ring["a"], "b", "down").await;
    let mut statuses = std::collections::BTreeSet::new();
    for client in clients {
        statuses.insert(ring["a"].proxy.get("/").header("X-Forwarded-For", &client).await.status);
    }
    assert_eq!(statuses, [200, 429].into());
    assert_eq!(ring["a"].metric("waited_writes_total").await, 0, "a read waited for its limit's owner");
}

#[tokio::test]
async fn a_hit_counts_like_any_other_request() {
    let (ring, origin) = proxies_of(&["a"], &limited("ttl: 1h")).await;
    for status in [200, 200, 429, 429] {
        peerfill_e2e::Endpoint::new(ring["a"].proxy.address()).get("/page").await.has_status(status);
    }
    assert_eq!(origin.total_loads(), 1);
}
