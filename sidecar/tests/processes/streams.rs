//! Values that reach their callers while the origin is still sending them.

use bytes::Bytes;
use futures_util::future::join_all;
use peerfill_e2e::{Answer, Arrival, Delivery, Endpoint, Gate, Reply, eventually};
use tokio::io::AsyncReadExt;

use crate::support::*;

const SIZE: usize = 1_000_000;

fn with_length(value: &Bytes) -> Answer {
    Answer::value(value.clone()).header("Content-Length", &value.len().to_string())
}

/// A caller that has had all that the origin sends before its pause.
async fn read_half(entry: &Endpoint, key: &str, value: &[u8]) -> Arrival {
    let mut arrival = entry.get(&path(key)).begin().await.unwrap();
    assert!(arrival.first(value.len() / 2).await.unwrap() == &value[..value.len() / 2], "{:?}", arrival.head);
    arrival
}

#[track_caller]
fn assert_part(reply: Reply, value: &[u8], first: usize, last: usize) {
    let reply = reply.has_status(206).has_header("Content-Range", &format!("bytes {first}-{last}/{}", value.len()));
    assert!(reply.body == value[first..=last], "{reply:?}");
}

#[tokio::test]
async fn every_waiter_on_every_node_gets_bytes_as_they_come_and_the_entry_appears_only_when_whole() {
    let (mut ring, origin) = ring_of(THREE, LOADING).await;
    ring.start("client").await;
    ring.settle().await;
    let value = pattern(SIZE);
    let small = pattern(10);
    for (key, value, answer) in [
        ("announced", &value, with_length(&value)),
        ("chunked", &value, Answer::value(value.clone())),
        ("small", &small, Answer::value(small.clone())),
    ] {
        let gate = Gate::default();
        let mut arrivals = Vec::new();
        origin.answer(key, answer.pausing_at(&gate));
        for entry in ring.entries(&["a", "b", "c", "client"]) {
            arrivals.push(read_half(&entry, key, value).await);
            entry.head(&path(key)).await.has_status(404);
        }
        gate.open();
        for arrival in arrivals {
            let reply = arrival.finish().await.unwrap().has_miss(value);
            ring["a"].head(&path(key)).await.has_status(200).has_header("ETag", reply.header("ETag").unwrap());
        }
        assert_eq!(origin.loads(key), 1);
    }
}

#[tokio::test]
async fn a_cut_is_an_error_to_every_reader_and_stores_nothing() {
    let (ring, origin) = ring_of(THREE, &format!("{LOADING}maxValueSize: 2Mi")).await;
    for value in [pattern(10), pattern(SIZE), pattern(5 * SIZE)] {
        for answer in [with_length(&value), Answer::value(value.clone())] {
            let halfway = Gate::default();
            let entries = ring.entries(THREE);
            origin.answer("k", answer.pausing_at(&halfway).delivered(Delivery::Cut));
            let arrivals = join_all(entries.iter().map(|entry| read_half(entry, "k", &value))).await;
            halfway.open();
            for outcome in join_all(arrivals.into_iter().map(Arrival::finish)).await {
                assert!(outcome.is_err(), "{outcome:?}");
            }
            ring["a"].head("/cache/k").await.has_status(404);
        }
    }
}

#[tokio::test]
async fn an_http_1_0_caller_is_never_served_a_cut_value_as_whole() {
    let (ring, origin) = ring_of(&["a"], LOADING).await;
    origin.answer("k", Answer::value(pattern(SIZE)).delivered(Delivery::Cut));
    let mut reply = Vec::new();
    ring["a"].open("GET /cache/k HTTP/1.0\r\n\r\n").await.unwrap().read_to_end(&mut reply).await.unwrap();
    assert!(reply.starts_with(b"HTTP/1.0 502"), "{:.99}", String::from_utf8_lossy(&reply));
}

#[tokio::test]
async fn a_range_is_right_when_cold_in_the_middle_of_a_load_and_warm() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    let value = pattern(SIZE);
    let entry = &ring["a"];
    for key in own_and_remote_keys(&ring).await {
        let gate = Gate::default();
        let part = |range| entry.get(&path(&key)).header("Range", range);
        origin.answer(&key, with_length(&value).pausing_at(&gate));
        assert_part(part("bytes=5-300004").await, &value, 5, 300_004);
        assert_part(part("bytes=400000-400009").await, &value, 400_000, 400_009);
        part("bytes=1000000-").await.has_error(416);
        let across = part("bytes=499990-").begin().await.unwrap();
        gate.open();
        assert_part(across.finish().await.unwrap(), &value, 499_990, SIZE - 1);
        assert_part(part("bytes=-7").await.has_header("X-Cache", "HIT"), &value, SIZE - 7, SIZE - 1);
        assert_eq!(origin.loads(&key), 1);
        assert_eq!(origin.last_request().header("Range"), None);

        entry.delete(&path(&key)).await.has_status(204);
        origin.answer(&key, Answer::value(value.clone()).pausing_at(&gate));
        assert_part(part("bytes=-7").await.has_header("X-Cache", "MISS"), &value, SIZE - 7, SIZE - 1);
    }
}

#[tokio::test]
async fn four_times_memory_streams_through_within_the_bound_and_a_stalled_reader_stops_nobody() {
    let (ring, origin) = heavy_ring_of(&["a", "b"], &format!("{LOADING}memory: 32Mi")).await;
    let value = pattern(128 << 20);
    let entries = ring.entries(&["a", "b"]);
    for (key, answer) in [("announced", with_length(&value)), ("chunked", Answer::value(value.clone()))] {
        origin.answer(key, answer);
        let stalled = join_all(entries.iter().map(|entry| entry.get(&path(key)).begin())).await;
        for reply in join_all(entries.iter().map(|entry| entry.get(&path(key)).into_future())).await {
            reply.has_miss(&value);
        }
        for late in stalled {
            late.unwrap().finish().await.unwrap().has_miss(&value);
        }
        ring["a"].head(&path(key)).await.has_status(404);
    }
    let part = ring["a"].get("/cache/announced").header("Range", "bytes=100000000-100000009").await;
    assert_part(part, &value, 100_000_000, 100_000_009);
    for name in ["a", "b"] {
        let peak = ring[name].process.peak_memory().unwrap();
        assert!(peak <= 32 << 20, "{name} had {peak} bytes");
    }
}

#[tokio::test]
async fn a_stream_whose_owner_dies_goes_on_with_the_same_value_and_with_no_other() {
    for is_the_same in [true, false] {
        let (mut ring, origin) = ring_of(THREE, LOADING).await;
        let value = pattern(SIZE);
        let [key] = ring["a"].keys_of("b").await;
        origin.answer(&key, with_length(&value).pausing_at(&Gate::default()));
        let arrival = read_half(&ring["a"], &key, &value).await;
        origin.answer(&key, with_length(&if is_the_same { value.clone() } else { vec![0; SIZE].into() }));
        ring.kill("b");
        assert_eq!(arrival.finish().await.ok().map(|reply| reply.body == value), is_the_same.then_some(true));
    }
}

#[tokio::test]
async fn a_member_that_leaves_finishes_its_streams_and_hands_their_values_over() {
    let (mut ring, origin) = ring_of(THREE, LOADING).await;
    let value = pattern(SIZE);
    let gate = Gate::default();
    let [key] = ring["a"].keys_of("b").await;
    origin.answer(&key, with_length(&value).pausing_at(&gate));
    let arrival = read_half(&ring["a"], &key, &value).await;
    ring.terminate("b");
    ring.publish(&["a", "c"]);
    eventually("the key has moved", async || ring["c"].owner_of(&key).await != "b").await;
    let later = in_background(ring["c"].get(&path(&key)));
    gate.open();
    arrival.finish().await.unwrap().has_value(&value);
    later.await.unwrap().has_value(&value);
    ring.expect_clean_exit("b").await;
    ring["a"].get(&path(&key)).await.has_hit(&value);
    assert_eq!(origin.loads(&key), 1);
}

#[tokio::test]
async fn a_stream_that_is_not_to_be_stored_ends_when_its_caller_leaves() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN', maxLoads: 1, timeout: 1h}]").await;
    let [endless, other] = ring["a"].keys_of("b").await;
    origin.answer(&endless, Answer::value("events").header("Cache-Control", "no-store").delivered(Delivery::Stall));
    for name in ["a", "b"] {
        drop(read_half(&ring[name], &endless, b"events").await);
    }
    ring["a"].get(&path(&other)).await.has_status(200);
}

#[tokio::test]
async fn a_last_piece_that_looks_like_an_error_reply_is_served_as_it_is() {
    let (ring, origin) = ring_of(&["a"], LOADING).await;
    let value = Bytes::from("HTTP/1.1 400 Bad Request\r\n\r\n".repeat(2));
    let gate = Gate::default();
    origin.answer("k", with_length(&value).pausing_at(&gate));
    let arrival = read_half(&ring["a"], "k", &value).await;
    gate.open();
    arrival.finish().await.unwrap().has_miss(&value);
}
