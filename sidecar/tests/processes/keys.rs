//! Any key reaches the origin and the peers unchanged.

use peerfill_e2e::{Origin, escape};

use crate::support::*;

fn odd_keys() -> Vec<Vec<u8>> {
    let written = [
        "a b",
        "a+b",
        "a%20b",
        "100%",
        "a/b",
        "a//b/",
        "/lead",
        "//host/x",
        "a?b=c&d",
        "a#b",
        "a;b",
        "a\\b",
        "{key}",
        "a..b/...",
        "user@host:1",
        "line\r\nHost: x",
        "Ünïcödé 鍵",
        "CASE",
        "case",
    ];
    let binary = [vec![0], vec![0xFF, 0xFE], (0..=255).collect(), vec![0x80; 1024]];
    written.into_iter().map(Vec::from).chain(binary).collect()
}

#[tokio::test]
async fn any_key_reaches_the_origin_unchanged_from_any_node() {
    let groups = "groups: [{name: piece, origin: 'ORIGIN/p/{key}'}, {name: slashes, origin: 'ORIGIN/s/{+key}'}, \
                  {name: query, origin: 'ORIGIN/q?id={key}'}]";
    let (ring, origin) = ring_of(&["a", "b"], groups).await;
    for (group, prefix, separators) in [("piece", "p/", "/?&#"), ("slashes", "s/", "?&#"), ("query", "q?id=", "?&#=+")]
    {
        for (key, first) in odd_keys().iter().zip(["a", "b"].iter().cycle()) {
            let target = format!("/groups/{group}/cache/{}", escape(key));
            let at_origin = [prefix.as_bytes(), key].concat();
            ring[first].get(&target).await.has_miss(Origin::usual_value(&at_origin));
            let sent = origin.last_target().unwrap();
            assert!(!sent[1 + prefix.len()..].contains(|c| separators.contains(c)), "{sent}");
            for node in ["a", "b"] {
                ring[node].get(&target).await.has_hit(Origin::usual_value(&at_origin));
            }
        }
    }
}

#[tokio::test]
async fn the_app_api_and_the_peer_protocol_name_the_same_keys() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    for key in odd_keys() {
        ring["a"].put(&path(&escape(&key)), key).await.has_status(204);
    }
    assert_eq!(stored_keys(&ring["b"]).await, odd_keys().len() as u64);
    for key in odd_keys() {
        ring["b"].peer.get(&format!("/_cache?key={}", escape(&key))).await.has_value(&key);
    }
    ring["b"].peer.get("/_cache?key=a+b").await.has_value("a b");
}

#[tokio::test]
async fn a_key_is_the_rest_of_the_path_decoded_once() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    for (written, same, other) in
        [("a/b", "a%2Fb", "a%252Fb"), ("a+b", "a%2bb", "a%20b"), ("x/../y", "x%2F%2E.%2Fy", "y")]
    {
        ring["a"].put(&path(written), written).await.has_status(204);
        ring["a"].get(&path(same)).await.has_hit(written);
        ring["a"].get(&path(other)).await.has_error(404);
    }
}

#[tokio::test]
async fn a_key_cannot_climb_out_of_the_origins_path() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN/public/{+key}'}]").await;
    for key in ["..", "../private", "%2E%2E%2Fprivate", "a/../../private", "..%5Cprivate"] {
        for node in ["a", "b"] {
            ring[node].get(&path(key)).await.has_error(400);
        }
    }
    assert_eq!(origin.last_target(), None);
}
