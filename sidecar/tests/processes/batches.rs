//! `_mget` and `_mset`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::future::join_all;
use peerfill_e2e::{Answer, Call, Endpoint, Gate, Origin, eventually};
use serde_json::{Map, Value, json};

use crate::support::*;

fn base64(bytes: impl AsRef<[u8]>) -> Value {
    BASE64_STANDARD.encode(bytes).into()
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("k{number}")).collect()
}

/// Each key is its own value.
fn set_all(entry: &Endpoint, keys: &[String]) -> Call {
    let items: Map<_, _> = keys.iter().map(|key| (key.clone(), json!({"value": base64(key)}))).collect();
    entry.post("/cache/_mset", json!({"items": items}))
}

async fn get_all(entry: &Endpoint, keys: &[String]) -> Value {
    entry.post("/cache/_mget", json!({"keys": keys})).await.has_status(200).json()
}

#[track_caller]
fn assert_has_all(answer: &Value, keys: &[String]) {
    assert_eq!(answer["errors"], json!({}));
    assert!(keys.iter().all(|key| answer["values"][key] == base64(key)));
    assert_eq!(answer["values"].as_object().unwrap().len(), keys.len());
}

#[tokio::test]
async fn a_batch_is_one_request_to_each_owner_and_the_same_keys_as_everywhere() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    ring.start("client").await;
    ring.settle().await;
    let client = &ring["client"];
    let keys = numbered(900);
    set_all(client, &keys).await.has_status(204);
    assert_has_all(&get_all(client, &keys).await, &keys);
    assert_eq!(client.metric("forwarded_requests_total").await, 2 * 3);

    let odd = "a \"b\"/\n\u{1f600}";
    let items = json!({odd: {"value": base64([0, 255, 7]), "ttl": "10m", "tags": ["t", "u"]}, "empty": {"value": ""}});
    client.post("/cache/_mset", json!({"items": items})).await.has_status(204);
    let reply = ring["a"].get(&path(&peerfill_e2e::escape(odd))).await;
    reply.has_hit([0, 255, 7]).has_ttl_near(600).has_header("X-Tags", "t,u");
    let answer = ring["b"].post("/cache/_mget", json!({"keys": [odd, "empty", "absent", "empty"]})).await;
    assert_eq!(answer.json(), json!({"values": {odd: base64([0, 255, 7]), "empty": ""}, "errors": {}}));
    assert_eq!(answer.text().matches("empty").count(), 1);

    client.put("/cache/_mget", "a key like any other").await.has_status(204);
    client.get("/cache/_mget").await.has_hit("a key like any other");
}

#[tokio::test]
async fn owners_load_side_by_side_each_key_once_and_a_failure_is_no_miss() {
    let (ring, origin) = ring_of(THREE, LOADING).await;
    let mut keys = numbered(60);
    let gate = Gate::default();
    keys.iter().for_each(|key| origin.answer(key, Answer::value(key.clone()).behind(&gate)));
    let open = async {
        eventually("every load is at the origin", async || origin.total_loads() >= 60).await;
        gate.open();
    };
    let (answers, ()) = tokio::join!(join_all(THREE.iter().map(|name| get_all(&ring[name], &keys))), open);
    answers.iter().for_each(|answer| assert_has_all(answer, &keys));
    assert_eq!(origin.total_loads(), 60);

    keys = ["k1", "gone", "broken", ""].map(str::to_owned).into();
    origin.answer("gone", Answer::status(404));
    origin.answer("broken", Answer::status(500));
    for name in THREE {
        let answer = get_all(&ring[name], &keys).await;
        assert_eq!(answer["values"], json!({"k1": base64("k1")}));
        assert_eq!(Vec::from_iter(answer["errors"].as_object().unwrap().keys()), ["", "broken"]);
    }
}

#[tokio::test]
async fn with_a_member_down_reads_go_on_and_its_failed_writes_are_named() {
    let (mut ring, _origin) = ring_of(THREE, LOADING_NO_WAIT).await;
    let [lost] = ring["a"].keys_of("c").await;
    let [kept] = ring["a"].keys_of("b").await;
    ring.kill("c");
    let keys = [lost.clone(), kept.clone()];
    let refusal = set_all(&ring["a"], &keys).await.has_error(503).json();
    assert_eq!(Vec::from_iter(refusal["errors"].as_object().unwrap().keys()), [&lost]);
    let values = json!({&lost: base64(Origin::usual_value(&lost)), &kept: base64(&kept)});
    assert_eq!(get_all(&ring["a"], &keys).await, json!({"values": values, "errors": {}}));
}

#[tokio::test]
async fn a_batch_takes_10_000_keys_and_a_bad_one_writes_nothing() {
    let (ring, _) = heavy_ring_of(THREE, "maxValueSize: 1Ki").await;
    let keys = numbered(10_001);
    set_all(&ring["a"], &keys).await.has_error(413);
    ring["a"].post("/cache/_mget", json!({"keys": keys})).await.has_error(413);
    for (key, item, status) in [
        ("z", json!({"value": "not base64!"}), 400),
        ("z", json!({"value": "", "tll": "1m"}), 400),
        ("z", json!({"value": "", "tags": ["a,b"]}), 400),
        ("z", json!({"value": "", "tags": numbered(65)}), 413),
        ("z", json!({"value": base64([0; 1025])}), 413),
        (&"z".repeat(1025), json!({"value": ""}), 400),
    ] {
        ring["a"].post("/cache/_mset", json!({"items": {"a": {"value": ""}, key: item}})).await.has_error(status);
    }
    for body in ["", r#"{"keys":"a"}"#, r#"{"keys":[1]}"#] {
        ring["a"].post("/cache/_mget", body).await.has_error(400);
    }
    assert_eq!(stored_keys(&ring["a"]).await, 0);
    set_all(&ring["a"], &keys[1..]).await.has_status(204);
    assert_has_all(&get_all(&ring["b"], &keys[1..]).await, &keys[1..]);
}

#[tokio::test]
async fn an_answer_that_is_larger_than_the_nodes_memory_stays_within_it() {
    let (mut ring, _) = heavy_ring_of(&["a", "b"], NO_ORIGIN).await;
    let launch = ring.launch("client").flag("--memory", "32Mi");
    ring.start_as(launch).await;
    ring.settle().await;
    flood(&ring["a"], "large", 0..40, 1 << 20).await;
    flood(&ring["a"], "small", 0..6000, 4000).await;
    let keys = |prefix, count| (0..count).map(move |number| format!("{prefix}-{number}"));
    let answer = get_all(&ring["client"], &keys("large", 40).chain(keys("small", 6000)).collect::<Vec<_>>()).await;
    let large = base64(vec![b'v'; 1 << 20]);
    let small = base64([b'v'; 4000]);
    assert_eq!(answer["errors"], json!({}));
    assert!(keys("large", 40).all(|key| answer["values"][key] == large));
    assert!(keys("small", 6000).all(|key| answer["values"][key] == small));

    ring["client"].post("/cache/_mget", json!({"keys": vec![""; 600_000]})).await.has_error(413);
    ring["client"].post("/cache/_mset", " ".repeat(3 << 20)).await.has_error(413);
    assert!(ring["client"].process.peak_memory().unwrap() <= 32 << 20);
}

#[tokio::test]
async fn batches_lose_no_key_through_a_rolling_restart() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let rounds = &std::cell::Cell::new(0);
    let write_and_read = |entry: Endpoint| async move {
        let round = rounds.replace(rounds.get() + 1);
        let keys: Vec<_> = (0..30).map(|number| format!("{round}-{number}")).collect();
        set_all(&entry, &keys).await.has_status(204);
        assert_has_all(&get_all(&entry, &keys).await, &keys);
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    };
    through_a_rolling_restart(&mut ring, 2, write_and_read).await;
    assert_eq!(stored_keys(&ring["a"]).await, rounds.get() * 30);
}
