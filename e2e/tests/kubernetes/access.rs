//! Who may talk to a ring.

use std::net::SocketAddr;

use http::Method;
use peerfill_e2e::{Endpoint, eventually};
use serde_json::{Value, json};

use crate::app::App;
use crate::cache::{Cache, app_api, membership_at, named};
use crate::secrets::{Certificate, PeerPort};
use crate::tools::{OPERATOR_NAMESPACE, run, wait_for};

#[tokio::test(flavor = "multi_thread")]
async fn the_peer_port_refuses_strangers_and_takes_no_membership_from_a_client() {
    let cache = Cache::start(json!({})).await;
    let other = named("other", json!({"replicas": 0}));
    cache.apply(&other).unwrap();
    cache.kubectl("wait --for create --timeout 1m secret/other-peerfill-member");
    let [member, client, stranger] = ["catalog-peerfill-member", "catalog-peerfill-client", "other-peerfill-member"]
        .map(|secret| Certificate::from_secret(&cache.namespace, secret));
    let entry = cache.members().remove(0);
    let epoch = cache.epoch();
    let port = |trusting, showing| PeerPort { address: SocketAddr::new(entry.address().ip(), 6381), trusting, showing };
    assert_eq!(entry.put("/cache/key", "private").await.status, 204);
    let mut membership = cache.stored_membership().unwrap();
    membership["epoch"] = json!(epoch + 1);
    membership["previousEpoch"] = json!(epoch);
    let membership = membership.to_string();

    for caller in [port(None, None), port(Some(&member), None), port(Some(&member), Some(&stranger))] {
        for (method, target, body) in [
            ("GET", "/_cache?key=key", ""),
            ("PUT", "/_cache?key=key", "theirs"),
            ("GET", "/_membership", ""),
            ("PUT", "/_membership", &membership),
        ] {
            let outcome = caller.call(method, target, body);
            assert!(outcome.is_err(), "{method} {target}: {outcome:?}");
        }
    }
    let as_client = port(Some(&member), Some(&client));
    assert_eq!(as_client.call("GET", "/_cache?key=key", ""), Ok((200, "private".to_owned())));
    assert_eq!(as_client.call("PUT", "/_membership", &membership).unwrap().0, 403);
    assert_eq!(membership_at(&entry).await.unwrap().1, epoch);
    // The same membership from a member is taken, so it was the caller that was refused.
    assert_eq!(port(Some(&member), Some(&member)).call("PUT", "/_membership", &membership).unwrap().0, 200);
    assert_eq!(membership_at(&entry).await.unwrap().1, epoch + 1);

    assert!(!cache.get("pods").to_string().contains("catalog-peerfill-ca"));
}

#[tokio::test(flavor = "multi_thread")]
async fn without_tls_the_peer_port_is_plain_and_the_choice_cannot_be_changed() {
    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["mutualTls"] = json!(false);
    manifest["spec"]["replicas"] = json!(2);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    let [app] = App::deploy(&cache).await;
    assert_eq!(app.localhost.put("/cache/key", "value").await.status, 204);
    let peer_port = Endpoint::new(SocketAddr::new(cache.members()[0].address().ip(), 6381));
    assert_eq!(peer_port.get("/_cache?key=key").await.text(), "value");
    assert_eq!(cache.kubectl("get secrets -o name"), "");

    manifest["spec"].as_object_mut().unwrap().remove("mutualTls");
    assert!(cache.apply(&manifest).unwrap_err().contains("delete and recreate"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_service_needs_its_token_and_both_it_and_the_network_policy_go_when_unasked() {
    const SHOP: &str = "https://shop.example";
    let cache = Cache::prepare().await;
    cache.kubectl("create secret generic callers --from-literal token=the-first-token-0123456789");
    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["podTemplate"] = json!({});
    manifest["spec"]["replicas"] = json!(1);
    manifest["spec"]["networkPolicy"] = json!(true);
    manifest["spec"]["service"] = json!({"tokenSecret": {"name": "callers"}, "corsOrigins": [format!("{SHOP}/")]});
    assert!(cache.apply(&manifest).unwrap_err().contains("corsOrigins"));
    manifest["spec"]["service"]["corsOrigins"] = json!([SHOP]);
    cache.apply(&manifest).unwrap();
    cache.ready().await;

    let service = app_api(&cache.kubectl("get service/catalog-peerfill-api -o jsonpath={.spec.clusterIP}"));
    let read = |token: &str| service.get("/cache/key").header("Authorization", &format!("Bearer {token}"));
    let token = "the-first-token-0123456789";
    eventually("the Service has an endpoint", async || service.get("/").send().await.is_ok()).await;
    for call in [service.get("/cache/key"), service.put("/cache/key", "theirs"), read("wrong"), read(&token[1..])] {
        assert_eq!(call.await.status, 401);
    }
    assert_eq!(cache.origin.total_loads(), 0);
    assert_eq!(read(token).await.text(), "value of key");
    for (origin, allowed) in [(SHOP, Some(SHOP)), ("https://other.example", None)] {
        let preflight = service.call(Method::OPTIONS, "/cache/key").header("Access-Control-Request-Method", "PUT");
        for call in [preflight, read(token)] {
            assert_eq!(call.header("Origin", origin).await.header("access-control-allow-origin"), allowed);
        }
    }
    let member = cache.members()[0].address();
    assert!(Endpoint::new(member).get("/cache/key").send().await.is_err(), "the port with no token is on loopback");
    assert_eq!(Endpoint::new(SocketAddr::new(member.ip(), 6382)).get("/metrics").await.status, 200);
    assert!(!cache.get("cacheclusters,configmaps,statefulsets").to_string().contains(token));

    // Whether it is enforced is up to the cluster's network, so this checks whom it selects.
    let rules = cache.get("networkpolicy/catalog-peerfill")["spec"]["ingress"].take();
    let selector = |selector: &Value| {
        let (label, value) = selector["matchLabels"].as_object().unwrap().iter().next().unwrap();
        format!("{label}={}", value.as_str().unwrap())
    };
    let operator = &rules[0]["from"][2];
    let namespaces = run(&format!("kubectl get namespaces -l {} -o name", selector(&operator["namespaceSelector"])));
    assert_eq!(namespaces.trim(), format!("namespace/{OPERATOR_NAMESPACE}"));
    assert_ne!(
        run(&format!("kubectl -n {OPERATOR_NAMESPACE} get pods -l {} -o name", selector(&operator["podSelector"]))),
        ""
    );
    assert_eq!(rules[1], json!({"ports": [{"port": 6382, "protocol": "TCP"}, {"port": 6383, "protocol": "TCP"}]}));

    cache.patch("cachecluster/catalog", json!({"spec": {"service": null, "networkPolicy": null}}));
    let left = || cache.kubectl("get services,networkpolicies -o name");
    wait_for("only the headless Service is left", || (left() == "service/catalog-peerfill\n").then_some(())).await;
}
