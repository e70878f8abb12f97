//! `/counters`, and what every JSON body has in common.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use http::Method;
use peerfill_e2e::{Endpoint, eventually};
use serde_json::json;

use crate::support::*;

async fn add(entry: &Endpoint, key: &str, body: impl ToString) -> i64 {
    entry.post(&format!("/counters/{key}"), body).await.has_status(200).json()["value"].as_i64().unwrap()
}

#[tokio::test]
async fn a_counter_starts_from_zero_keeps_its_first_expiry_and_reads_as_text() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in own_and_remote_keys(&ring).await {
        assert_eq!(add(&ring["a"], &key, json!({"delta": -2, "ttl": "10m"})).await, -2);
        assert_eq!(add(&ring["b"], &key, json!({"delta": 7, "ttl": "5h"})).await, 5);
        assert_eq!(add(&ring["a"], &key, "").await, 6);
        ring["a"].get(&path(&key)).await.has_hit("6").has_ttl_near(600);
    }
    assert_eq!(origin.total_loads(), 0);

    add(&ring["a"], "brief", json!({"delta": 9, "ttl": "50ms"})).await;
    eventually("the counter starts again", async || add(&ring["a"], "brief", json!({"delta": 0})).await == 0).await;

    ring["a"].put("/cache/put", "41\n").header("X-Tags", "t").await.has_status(204);
    assert_eq!(add(&ring["b"], "put", json!({"ttl": "1m"})).await, 42);
    assert_eq!(ring["a"].get("/cache/put").await.has_header("X-Tags", "t").header("X-TTL"), None);
}

#[tokio::test]
async fn a_near_copy_never_shows_an_older_count() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    let [key] = ring["a"].keys_of("b").await;
    add(&ring["b"], &key, "").await;
    ring["a"].make_near(&path(&key)).await;
    add(&ring["b"], &key, "").await;
    ring["a"].get(&path(&key)).await.has_hit("2");
}

#[tokio::test]
async fn a_counter_refuses_to_overflow_or_to_count_on_what_is_no_number() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    for (key, edge, step) in [("high", i64::MAX, 1), ("low", i64::MIN, -1)] {
        assert_eq!(add(&ring["a"], key, json!({"delta": edge})).await, edge);
        ring["a"].post(&format!("/counters/{key}"), json!({"delta": step})).await.has_error(409);
        ring["a"].get(&path(key)).await.has_hit(edge.to_string());
    }
    for value in ["", "1.5", "abc", "9223372036854775808"] {
        ring["a"].put("/cache/k", value).await.has_status(204);
        ring["a"].post("/counters/k", "").await.has_error(409);
        ring["a"].get("/cache/k").await.has_hit(value);
    }
}

#[tokio::test]
async fn a_body_is_taken_as_people_save_it_and_a_bad_one_names_its_fault() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let text = "\u{feff}{\r\n  \"delta\": 2, \"ttl\": 600\r\n}\r\n";
    let little = text.encode_utf16().flat_map(u16::to_le_bytes);
    let big = text.encode_utf16().flat_map(u16::to_be_bytes);
    for bytes in [text.into(), little.clone().collect(), little.skip(2).collect(), big.collect::<Vec<_>>()] {
        ring["a"].call(Method::POST, "/counters/k").body(bytes).await.has_status(200);
    }
    for (body, cause) in [
        (r#"{"detla":1}"#, "detla"),
        (r#"{"delta":1.5}"#, "delta"),
        (r#"{"delta":9223372036854775808}"#, "delta"),
        (r#"{"ttl":"soon"}"#, "not a duration"),
        (r#"{"delta":1}{"delta":1}"#, "trailing"),
        ("[1,2]", "not an object"),
        ("{", "EOF"),
    ] {
        let reply = ring["a"].post("/counters/k", body).await.has_error(400);
        assert!(reply.text().contains(cause), "{}", reply.text());
    }
    ring["a"].post("/counters/k", " ".repeat(5000)).await.has_error(413);
    ring["a"].get("/counters/k").await.has_error(405).has_header("Allow", "POST");
    ring["a"].post("/counters/k", "").header("Origin", "https://elsewhere.example").await.has_error(403);
    ring["a"].get("/cache/k").await.has_hit("8").has_ttl_near(600);
}

#[tokio::test]
async fn increments_sum_exactly_through_a_rolling_restart() {
    for copies in [1, 2] {
        let (mut ring, _) = ring_of(THREE, &format!("copies: {copies}")).await;
        let calls = &AtomicUsize::new(0);
        let increment = |entry: Endpoint| async move {
            let key = format!("k{}", calls.fetch_add(1, Relaxed) % 12);
            (add(&entry, &key, "").await, key)
        };
        let mut seen = BTreeMap::<_, BTreeSet<_>>::new();
        for (value, key) in through_a_rolling_restart(&mut ring, 6, increment).await {
            assert!(seen.entry(key).or_default().insert(value), "two callers were told {value}");
        }
        for (key, values) in seen {
            assert!(values.len() > 10);
            ring["a"].get(&path(&key)).await.has_hit(values.len().to_string());
        }
    }
}

#[tokio::test]
async fn a_misspelt_field_of_a_body_names_itself_and_the_nearest() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    for (route, body, cause) in [
        ("/counters/k", r#"{"detla":1}"#, r#""detla"; did you mean "delta"?"#),
        ("/locks/k", r#"{"retryCount":1}"#, r#""retryCount"; did you mean "retry_count"?"#),
        ("/cache/_mset", r#"{"items":{"k":{"value":"","tag":[]}}}"#, r#""items.k.tag"; did you mean "tags"?"#),
    ] {
        let error = ring["a"].post(route, body).await.has_error(400).json()["error"].take();
        assert!(error.as_str().unwrap().contains(cause), "{error}");
    }
}
