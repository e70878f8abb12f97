//! `/subscribe`.

use std::cell::Cell;
use std::collections::BTreeSet;

use peerfill_e2e::{Arrival, Endpoint, eventually};
use serde_json::{Value, json};

use crate::support::*;

struct Subscriber {
    arrival: Arrival,
    read: usize,
}

impl Subscriber {
    async fn to(entry: &Endpoint, target: &str) -> Self {
        let arrival = entry.get(target).begin().await.unwrap();
        arrival.head.clone().has_status(200).has_header("Content-Type", "text/event-stream");
        Self { arrival, read: 0 }
    }

    /// `None` at the end of the stream.
    async fn message(&mut self) -> Option<String> {
        let mut wanted = self.read;
        loop {
            let received = self.arrival.first(wanted).await.unwrap();
            let rest = &received[self.read..];
            if let Some(end) = rest.windows(2).position(|pair| pair == b"\n\n") {
                self.read += end + 2;
                return Some(String::from_utf8(rest[..end].to_vec()).unwrap());
            }
            (std::mem::replace(&mut wanted, received.len() + 1) <= received.len()).then_some(())?;
        }
    }

    async fn next(&mut self) -> Value {
        for _ in 0..12 {
            if let Some(data) = self.message().await.unwrap().strip_prefix("data: ") {
                return serde_json::from_str(data).unwrap();
            }
        }
        panic!("a minute has brought only heartbeats");
    }

    async fn expect(&mut self, kind: &str, key: &str) {
        assert_eq!(self.next().await, json!({"key": key, "type": kind}));
    }
}

#[tokio::test]
async fn a_subscriber_hears_once_of_each_change_that_matches_at_any_member() {
    let (mut ring, _origin) = ring_of(THREE, "copies: 2\ngroups: [{origin: 'ORIGIN'}, {name: other}]").await;
    ring.start("client").await;
    ring.settle().await;
    ring["a"].put("/cache/key-earlier", "v").await.has_status(204);
    for (entry, owner) in [("client", "a"), ("a", "a"), ("a", "b")] {
        let mut events = Subscriber::to(&ring[entry], "/subscribe/key-*").await;
        let [key] = ring["a"].keys_of(owner).await;
        let writer = &ring["c"];
        let target = path(&key);
        writer.put("/cache/unmatched", "v").await.has_status(204);
        writer.put(&format!("/groups/other{target}"), "v").await.has_status(204);
        writer.post(&format!("/locks/{key}"), r#"{"ttl":"1ms"}"#).await.has_status(200);
        writer.get(&target).await.has_status(200);
        writer.delete(&target).await.has_status(204);
        writer.put(&target, "v").header("X-Tags", "t").await.has_status(204);
        writer.put(&target, "v").header("If-None-Match", "*").await.has_status(412);
        writer.delete("/tags/t").await.has_status(204);
        writer.post(&format!("/counters/{key}"), r#"{"ttl":"100ms"}"#).await.has_status(200);
        for kind in ["set", "delete", "set", "delete", "set", "expire"] {
            events.expect(kind, &key).await;
        }
    }

    let mut events = Subscriber::to(&ring["client"], "/groups/other/subscribe/%3F%5B%5Ea%5D*").await;
    ring["a"].put("/groups/other/cache/%FF%00", "v").await.has_status(204);
    assert_eq!(events.next().await, json!({"key_base64": "/wA=", "type": "set"}));
    ring["a"].put("/groups/other/cache/a%0A%0Adata:%20x", "v").await.has_status(204);
    events.expect("set", "a\n\ndata: x").await;
    assert_eq!(events.message().await.unwrap(), ": heartbeat");
    for target in ["/subscribe/", "/subscribe/%5Ba", "/subscribe/a?b"] {
        ring["a"].get(target).await.has_error(400);
    }
}

#[tokio::test]
async fn an_eviction_is_an_event_and_a_subscriber_does_not_hold_up_a_stop() {
    let (mut ring, _) = ring_of(&["a"], "memory: 32Mi\nshutdownGrace: 1h").await;
    ring["a"].put("/cache/first", "v").await.has_status(204);
    let mut events = Subscriber::to(&ring["a"], "/subscribe/first").await;
    flood(&ring["a"], "k", 0..400, 100 << 10).await;
    events.expect("evict", "first").await;

    drop(Subscriber::to(&ring["a"], "/subscribe/*").await);
    eventually("the one that left is forgotten", async || ring["a"].metric("subscribers").await == 1).await;
    ring.terminate("a");
    while events.message().await.is_some() {}
    ring.expect_clean_exit("a").await;
}

#[tokio::test]
async fn every_event_comes_once_through_a_rolling_restart() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    ring.start("client").await;
    ring.settle().await;
    let mut events = Subscriber::to(&ring["client"], "/subscribe/*").await;
    let count = &Cell::new(0);
    let write = |entry: Endpoint| async move {
        let key = format!("k{}", count.replace(count.get() + 1));
        entry.put(&path(&key), "v").await.has_status(204);
        tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        key
    };
    let mut unheard = BTreeSet::from_iter(through_a_rolling_restart(&mut ring, 3, write).await);
    assert!(unheard.len() > 100);
    while !unheard.is_empty() {
        let event = events.next().await;
        assert!(event["type"] == "set" && unheard.remove(event["key"].as_str().unwrap()), "{event}");
    }

    ring.kill("b");
    assert_eq!(events.next().await, json!({"type": "gap", "member": "b"}));
    ring.start("b").await;
    let [key] = ring["a"].keys_of("b").await;
    ring["b"].put(&path(&key), "v").await.has_status(204);
    events.expect("set", &key).await;
}

#[tokio::test]
async fn a_subscriber_that_does_not_read_is_told_how_many_it_lost_and_holds_up_no_write() {
    const WRITES: usize = 20_000;
    let (ring, _) = heavy_ring_of(&["a", "b"], NO_ORIGIN).await;
    let mut events = Subscriber::to(&ring["a"], "/subscribe/*").await;
    flood(&ring["b"], &"k".repeat(900), 0..WRITES, 1).await;
    let mut heard = 0;
    let mut lost = 0;
    while heard + lost < WRITES as u64 {
        let event = events.next().await;
        match event["type"].as_str().unwrap() {
            "set" => heard += 1,
            _ => lost += event["count"].as_u64().unwrap(),
        }
    }
    assert!(heard > 0 && lost > 0 && heard + lost == WRITES as u64, "{heard} heard and {lost} lost");
    assert_eq!(ring["a"].metric("lost_events_total").await, lost);
    ring["b"].put("/cache/later", "v").await.has_status(204);
    events.expect("set", "later").await;
}
