//! Each stated limit at its maximum, on the smallest node with a full cache.

use peerfill_e2e::{Node, eventually};
use serde_json::{Map, Value, json};

use crate::support::*;

const SMALLEST: &str = "memory: 32Mi\n";

async fn full_node() -> TestRing {
    let (mut ring, _) = heavy_ring_of(&[], SMALLEST).await;
    ring.publish(&["a"]);
    let secrets = ring.write("settings.yaml", SMALLEST).with_file_name("secrets");
    std::fs::create_dir_all(secrets.join("s")).unwrap();
    let launch = ring.launch("a").flag("--secrets-dir", secrets);
    ring.start_as(launch).await;
    flood(&ring["a"], "k", 0..3000, 8 << 10).await;
    ring
}

#[track_caller]
fn assert_bounded(node: &Node, after: &str) {
    let peak = node.process.peak_memory().unwrap() as f64 / f64::from(1 << 20);
    assert!(peak <= 32.0, "after {after}, the peak is {peak:.1} MiB");
}

#[tokio::test]
async fn documents_that_would_expand_are_refused_and_cost_no_entries() {
    let ring = full_node().await;
    let before = stored_keys(&ring["a"]).await;
    let level = |number: usize| format!("l{number}: &l{number} [{}]\n", format!("*l{},", number - 1).repeat(9));
    let aliases = format!("l0: &l0 {{a: {{b: {{c: d}}}}}}\n{}", (1..9).map(level).collect::<String>());
    ring.write("settings.yaml", &aliases);
    ring.write_membership("a", &aliases);
    ring["a"].process.wait_for_log("the settings file was rejected").await;
    assert!(ring["a"].process.wait_for_log("the membership file was rejected").await.contains("10 MiB"));
    assert!(stored_keys(&ring["a"]).await >= before / 10 * 9);

    let objects = format!("[{}0]", r#"{"a":0},"#.repeat(130_000));
    for members in
        [objects.clone(), format!(r#"[{{"name":{objects}}}]"#), format!("\"{}\"", "\u{7f}".repeat(1_000_000))]
    {
        let membership = format!(r#"{{"epoch":9,"members":{members}}}"#);
        ring["a"].peer.put("/_membership", membership.clone()).await.has_error(400);
        let refused = ring["a"].metric("membership_errors_total").await;
        ring.write_membership("a", membership + &" ".repeat(refused as usize));
        eventually("the file is refused", async || ring["a"].metric("membership_errors_total").await > refused).await;
        ring.write_membership("a", "{}");
        wait_for_metric(&ring["a"], "membership_errors_total", refused + 2).await;
    }
    assert_bounded(&ring["a"], "documents");
}

#[tokio::test]
async fn the_most_groups_with_the_most_headers_and_proxies() {
    let ring = full_node().await;
    let headers = Vec::from_iter((0..16).map(|n| json!({"name": format!("X-{n}"), "value": "v".repeat(160)})));
    let proxies = Vec::from_iter((0..64).map(|n| format!("10.0.{n}.0/24")));
    let group = |n| json!({"name": format!("{n:063}"), "origin": "http://127.0.0.1:1", "originHeaders": headers, "trustedProxies": proxies});
    let settings = json!({"memory": "32Mi", "groups": Vec::from_iter((0..256).map(group))}).to_string();
    assert!(settings.len() > 1_000_000);
    change_settings(&ring, &["a"], &settings).await;
    ring["a"].put(&format!("/groups/{:063}/cache/k", 255), "v").await.has_status(204);
    ring["a"].admin.get("/metrics").await.has_status(200);
    assert_bounded(&ring["a"], "256 groups");
}

#[tokio::test]
async fn the_most_groups_in_one_run() {
    let ring = full_node().await;
    for round in 0..16 {
        let groups = Vec::from_iter((0..255).map(|n| json!({"name": format!("{:063}", round * 255 + n)})));
        change_settings(&ring, &["a"], &json!({"memory": "32Mi", "groups": groups}).to_string()).await;
    }
    assert!(!ring["a"].admin.get("/metrics").await.text().contains(&format!("{:063}", 0)));
    assert_bounded(&ring["a"], "4,080 groups");
}

#[tokio::test]
async fn the_largest_secret_and_more_of_them_than_fit() {
    let ring = full_node().await;
    (0..16).for_each(|n| _ = ring.write(&format!("secrets/s/{n}"), &"s".repeat(1 << 20)));
    let headers = Vec::from_iter(
        (0..16).map(|n| json!({"name": format!("X-{n}"), "secret": {"name": "s", "key": n.to_string()}})),
    );
    let group = |n| json!({"name": format!("g{n}"), "origin": "http://127.0.0.1:1", "originHeaders": headers});
    let settings = json!({"memory": "32Mi", "groups": Vec::from_iter((0..16).map(group))});
    change_settings(&ring, &["a"], &settings.to_string()).await;
    ring["a"].process.wait_for_log("1/32 of `memory`").await;
    assert_bounded(&ring["a"], "secrets");
}

#[tokio::test]
async fn the_most_members_that_its_memory_allows_and_more() {
    let mut ring = full_node().await;
    let mut membership = ring.next_membership(&["a"]);
    // Nothing listens on these.
    let port = ring.addresses("absent").peer.port();
    let absent =
        |n: usize| json!({"name": format!("{n:0253}"), "address": format!("127.1.{}.{}:{port}", n / 200, 1 + n % 200)});
    membership["members"].as_array_mut().unwrap().extend((0..1023).map(absent));
    let refusal = ring["a"].peer.put("/_membership", membership.to_string()).await.has_error(409);
    assert!(refusal.text().contains("needs a `memory` of 128Mi"), "{refusal:?}");
    membership["members"].as_array_mut().unwrap().truncate(256);
    ring["a"].peer.put("/_membership", membership.to_string()).await.has_status(200);
    eventually("each has had heartbeats", async || ring["a"].metric("heartbeats_total").await > 4 * 255).await;
    assert_eq!(ring["a"].view().await["node_count"], 256);
    ring["a"].admin.get("/").await.has_status(200);
    assert_bounded(&ring["a"], "256 members");
}

#[tokio::test]
async fn the_largest_requests() {
    let ring = full_node().await;
    let node = &ring["a"];
    let tags = Vec::from_iter((0..64).map(|n| format!("{n:0256}")));
    let put = node.put(&path(&"k".repeat(1024)), pattern(8 << 20)).header("X-Tags", &tags.join(","));
    let put = (0..90).fold(put, |put, n| put.header(&format!("X-{n}"), &"p".repeat(500)));
    put.header("Content-Type", &"t".repeat(1024)).await.has_status(204);
    assert_bounded(node, "the largest value and head");

    let keys = |length: usize| (0..10_000).map(move |n| format!("{n:0length$}"));
    let items = |length, item: Value| json!({"items": Map::from_iter(keys(length).map(|key| (key, item.clone())))});
    for (route, batch) in [
        ("_mset", items(5, json!({"value": ""}))),
        ("_mset", items(5, json!({"value": "AAAA".repeat(45)}))),
        ("_mset", items(5, json!({"value": "", "tags": Vec::from_iter(('a'..='z').chain('A'..='Q'))}))),
        ("_mget", json!({"keys": Vec::from_iter(keys(5))})),
        ("_mget", json!({"keys": Vec::from_iter(keys(205))})),
    ] {
        assert!(batch.to_string().len() <= 2 << 20);
        let reply = node.post(&format!("/cache/{route}"), batch).await;
        assert!([200, 204, 413].contains(&reply.status), "{reply:?}");
        assert_bounded(node, route);
    }
}
