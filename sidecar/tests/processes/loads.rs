//! One load per key, which belongs to no caller.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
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
    origin.answer("k", Answer::status(500).after(GATHERING));
    for (_, reply) in herd(&ring.entries(THREE), &["k"], 60).await.unwrap() {
        reply.has_error(502);
    }
    assert_eq!(origin.loads("k"), 1);
    origin.answer("k", Answer::value("mended"));
    ring["a"].get("/cache/k").await.has_miss("mended");
}

#[tokio::test]
async fn an_absence_is_loaded_once_and_remembered_until_a_write_or_its_time_is_up() {
    let groups = "groups: [{origin: 'ORIGIN', negativeTtl: 1h}, {name: brief, origin: 'ORIGIN', negativeTtl: 300ms}]";
    let (ring, origin) = ring_of(THREE, groups).await;
    origin.answer_by(|_| Some(Answer::status(404)));
    for (_, reply) in herd(&ring.entries(THREE), &["deleted", "written"], 60).await.unwrap() {
        reply.has_error(404);
    }
    ring["a"].get("/groups/brief/cache/k").await.has_error(404).has_header("X-Cache", "MISS");
    origin.answer_by(|_| Some(Answer::value("there")));
    ring["b"].get("/cache/deleted").await.has_error(404).has_header("X-Cache", "HIT");
    assert_eq!((origin.total_loads(), stored_keys(&ring["a"]).await), (3, 0));

    ring["c"].delete("/cache/deleted").await.has_status(204);
    ring["b"].get("/cache/deleted").await.has_miss("there");
    ring["c"].put("/cache/written", "v").header("If-None-Match", "*").await.has_status(204);
    ring["b"].get("/cache/written").await.has_hit("v");
    eventually("the absence is forgotten", async || ring["a"].get("/groups/brief/cache/k").await.status == 200).await;
}

#[tokio::test]
async fn a_reply_for_one_caller_goes_to_one_and_its_key_queues_nobody() {
    const CALLERS: u64 = 12;
    let (ring, origin) = ring_of(THREE, LOADING).await;
    for rule in ["private", "no-store"] {
        // The first herd finds out what the key is like, and the second knows.
        for round in 1..=2 {
            let all_have_come = Gate::default();
            let count = AtomicU64::new(0);
            let gate = all_have_come.clone();
            origin.answer_each(move |_| {
                let number = count.fetch_add(1, Relaxed);
                let answer = Answer::value(number.to_string()).header("Cache-Control", rule);
                if (round, number) == (1, 0) { answer.after(GATHERING / 4) } else { answer.behind(&gate) }
            });
            let side_by_side = async {
                eventually("every caller is at the origin", async || origin.loads(rule) == round * CALLERS).await;
                all_have_come.open();
            };
            let entries = ring.entries(THREE);
            let keys = [rule];
            let (replies, ()) = tokio::join!(herd(&entries, &keys, CALLERS as usize), side_by_side);
            let values: BTreeSet<_> = replies.unwrap().into_iter().map(|(_, it)| it.has_status(200).text()).collect();
            assert_eq!(values.len() as u64, CALLERS);
        }
        origin.answer(rule, Answer::value("shared again"));
        ring["a"].get(&path(rule)).await.has_miss("shared again");
        ring["b"].get(&path(rule)).await.has_hit("shared again");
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
    for key in own_and_remote_keys(&ring).await {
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
    for key in own_and_remote_keys(&ring).await {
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
    for key in own_and_remote_keys(&ring).await {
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
    for key in own_and_remote_keys(&ring).await {
        let older = Gate::default();
        let newer = Gate::default();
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
