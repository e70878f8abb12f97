//! `/ratelimit`.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use peerfill_e2e::{Call, Endpoint, eventually};
use serde_json::json;

use crate::support::*;

const ALGORITHMS: [&str; 2] = ["token_bucket", "sliding_window"];

fn ask(entry: &Endpoint, key: &str, limit: usize, window: &str, algorithm: &str) -> Call {
    entry.post(&format!("/ratelimit/{key}"), json!({"limit": limit, "window": window, "algorithm": algorithm}))
}

#[tokio::test]
async fn every_node_draws_on_one_allowance_and_says_what_is_left() {
    let (ring, _) = ring_of(THREE, NO_ORIGIN).await;
    for (algorithm, next_in) in ALGORITHMS.into_iter().zip([1200, 3600]) {
        for (name, remaining) in THREE.iter().zip([2, 1, 0]) {
            let reply = ask(&ring[name], "k", 3, "1h", algorithm).await.has_status(200);
            let reply =
                reply.has_header("X-RateLimit-Limit", "3").has_header("X-RateLimit-Remaining", &remaining.to_string());
            let resets_at: u64 = reply.header("X-RateLimit-Reset").unwrap().parse().unwrap();
            assert_eq!(
                reply.json(),
                json!({"allowed": true, "remaining": remaining, "limit": 3, "resets_at": resets_at})
            );
            assert_eq!(reply.header("Retry-After"), None);
        }
        ring["a"].post("/flush", "").await.has_status(204);
        let denied = ask(&ring["a"], "k", 3, "1h", algorithm).await.has_status(429);
        let wait: u64 = denied.header("Retry-After").unwrap().parse().unwrap();
        let whole_in =
            denied.json()["resets_at"].as_u64().unwrap() - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        assert!((next_in - 30..=next_in).contains(&wait) && (3570..=3601).contains(&whole_in), "{denied:?}");
        assert_eq!(denied.json()["allowed"], false);

        let asked = Instant::now();
        ask(&ring["a"], "brief", 1, "300ms", algorithm).await.has_status(200);
        eventually("there is more", async || ask(&ring["b"], "brief", 1, "300ms", algorithm).await.status == 200).await;
        assert!(asked.elapsed() >= Duration::from_millis(300));
    }
    for body in [
        json!({"limit": 0, "window": "1m"}),
        json!({"limit": 1, "window": 0}),
        json!({"limit": 1}),
        json!({"limit": 1, "window": "1m", "algorithm": "leaky"}),
    ] {
        ring["a"].post("/ratelimit/k", body).await.has_error(400);
    }
}

#[tokio::test]
async fn a_limit_of_n_admits_exactly_n_through_a_rolling_restart() {
    const LIMIT: usize = 400;
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let calls = &Cell::new(0);
    let ask_for = async |entry: &Endpoint, number: usize| {
        let reply = ask(entry, &format!("k{}", number / 2), LIMIT, "300d", ALGORITHMS[number % 2]).await;
        assert!(matches!(reply.status, 200 | 429), "{reply:?}");
        reply.status == 200
    };
    let ask_next = |entry: Endpoint| async move {
        let number = calls.replace(calls.get() + 1) % 12;
        tokio::time::sleep(Duration::from_millis(5)).await;
        (number, ask_for(&entry, number).await)
    };
    let answers = through_a_rolling_restart(&mut ring, 4, ask_next).await;
    for number in 0..12 {
        let rest = join_all((0..4).map(async |_| {
            let mut allowed = 0;
            while ask_for(&ring["a"], number).await {
                allowed += 1;
            }
            allowed
        }));
        let during = answers.iter().filter(|answer| **answer == (number, true)).count();
        assert!(during > 10);
        assert_eq!(during + rest.await.iter().sum::<usize>(), LIMIT);
    }
}

#[tokio::test]
async fn past_their_share_of_memory_new_limits_are_refused_and_the_rest_go_on() {
    let (ring, _) = heavy_ring_of(&["a"], "memory: 32Mi").await;
    let ask_for = |number: usize| ask(&ring["a"], &format!("k{number}"), 1, "1h", "token_bucket");
    let fill = async |first: usize| {
        for number in (first..100_000).step_by(8) {
            let reply = ask_for(number).await;
            if reply.status != 200 {
                assert!(reply.has_error(503).text().contains("no room for more limits"));
                return number;
            }
        }
        panic!("100,000 limits fit");
    };
    assert!(join_all((0..8).map(fill)).await.iter().all(|count| *count > 2000));
    ask_for(0).await.has_status(429);
    ring["a"].post("/locks/k", "").await.has_status(200);
    ring["a"].put("/cache/k", pattern(1 << 20)).await.has_status(204);
    assert!(ring["a"].process.peak_memory().unwrap() <= 32 << 20);
}
