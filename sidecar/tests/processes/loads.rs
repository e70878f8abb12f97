//! One load per key, which belongs to no caller.

use std::time::Duration;

use peerfill_e2e::{Answer, Gate, Origin, eventually, herd};

use crate::support::*;

/// Long enough for a small herd to gather behind a load whose outcome is not stored.
const GATHERING: Duration = Duration::from_secs(2);

#[tokio::test]
async fn a_thousand_callers_for_ten_keys_make_ten_loads() {
    let (mut ring, origin) = heavy_ring_of(THREE, LOADING).await;
    ring.start("client").await;
    ring.settle().await;
    origin.answer_by(|key| Some(Answer::value(Origin::usual_value(key)).after(GATHERING)));
    let keys: Vec<_> = (0..10).map(|n| format!("cold-{n}")).collect();

    for (key, reply) in herd(&ring.entries(&["a", "b", "c", "client"]), &keys, 1000).await.unwrap() {
        reply.has_value(Origin::usual_value(key));
    }
    assert_eq!(origin.total_loads(), 10);
}

#[tokio::test]
async fn a_failure_is_shared_by_its_callers_and_then_forgotten() {
    let (ring, origin) = ring_of(THREE, LOADING).await;
    origin.answer("broken", Answer::status(500).after(GATHERING));
    origin.answer("absent", Answer::status(404).after(GATHERING));
    let keys = ["broken", "absent"];

    for (key, reply) in herd(&ring.entries(THREE), &keys, 60).await.unwrap() {
        reply.has_error(if key == "broken" { 502 } else { 404 });
    }
    for key in keys {
        assert_eq!(origin.loads(key), 1, "{key}");
        origin.answer(key, Answer::value("mended"));
        ring["a"].get(&path(key)).await.has_miss("mended");
    }
}

#[tokio::test]
async fn a_time_out_is_shared_by_its_callers() {
    let (ring, origin) = ring_of(THREE, "groups: [{origin: 'ORIGIN', timeout: 2s}]").await;
    origin.answer("k", Answer::value("never").behind(&Gate::default()));
    for (_, reply) in herd(&ring.entries(THREE), &["k"], 30).await.unwrap() {
        reply.has_error(504);
    }
    assert_eq!(origin.loads("k"), 1);
}

#[tokio::test]
async fn a_load_outlives_all_of_its_callers() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in near_and_far(&ring).await {
        let gate = Gate::default();
        // The delay lets the node notice that its caller has gone before the value comes.
        origin.answer(&key, Answer::value("kept").behind(&gate).after(Duration::from_millis(300)));
        let caller = ring["a"].open(format!("GET /cache/{key} HTTP/1.1\r\nHost: x\r\n\r\n")).await.unwrap();
        eventually("the load has begun", async || origin.loads(&key) == 1).await;
        drop(caller);
        gate.open();

        eventually("the value is stored", async || ring["a"].head(&path(&key)).await.status == 200).await;
        ring["a"].get(&path(&key)).await.has_hit("kept");
        assert_eq!(origin.loads(&key), 1);
    }
}

#[tokio::test]
async fn a_caller_that_does_not_read_holds_nobody_up() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    let more_than_sockets_buffer = vec![b'v'; 24 << 20];
    for key in near_and_far(&ring).await {
        let gate = Gate::default();
        origin.answer(&key, Answer::value(more_than_sockets_buffer.clone()).behind(&gate));
        let _stalled = ring["a"].open(format!("GET /cache/{key} HTTP/1.1\r\nHost: x\r\n\r\n")).await.unwrap();
        eventually("the load has begun", async || origin.loads(&key) == 1).await;
        gate.open();

        ring["a"].get(&path(&key)).await.has_value(&more_than_sockets_buffer);
        assert_eq!(origin.loads(&key), 1);
    }
}

#[tokio::test]
async fn a_slow_load_holds_up_no_other_key() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    let [slow, quick] = ring["a"].keys_of("b").await;
    let gate = Gate::default();
    origin.answer(&slow, Answer::value("slow").behind(&gate));
    let waiting = begin_load(&ring["a"], &origin, &slow).await;

    ring["a"].get(&path(&quick)).await.has_miss(Origin::usual_value(&quick));
    gate.open();
    waiting.await.unwrap().has_miss("slow");
}

#[tokio::test]
async fn a_write_during_a_load_wins_over_it() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in near_and_far(&ring).await {
        let gate = Gate::default();
        origin.answer(&key, Answer::value("loaded").behind(&gate));
        let earlier = begin_load(&ring["a"], &origin, &key).await;

        ring["b"].put(&path(&key), "written").await.has_status(204);
        ring["a"].get(&path(&key)).await.has_hit("written");
        gate.open();
        earlier.await.unwrap().has_status(200);
        ring["a"].get(&path(&key)).await.has_hit("written");
    }
}

#[tokio::test]
async fn a_reader_after_a_delete_does_not_join_the_older_load() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in near_and_far(&ring).await {
        let (older, newer) = (Gate::default(), Gate::default());
        origin.answer(&key, Answer::value("old").behind(&older));
        let earlier = begin_load(&ring["a"], &origin, &key).await;
        origin.answer(&key, Answer::value("new").behind(&newer));
        ring["b"].delete(&path(&key)).await.has_status(204);
        let later = begin_load(&ring["a"], &origin, &key).await;

        older.open();
        earlier.await.unwrap().has_status(200);
        ring["a"].head(&path(&key)).await.has_status(404);
        newer.open();
        later.await.unwrap().has_miss("new");
        ring["a"].get(&path(&key)).await.has_hit("new");
    }
}
