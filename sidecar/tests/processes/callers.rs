//! Callers that read slowly, close their sending half, or leave.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use peerfill_e2e::{Answer, Gate, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::support::*;

/// Reads 24 KB a second for longer than a stalled caller is kept, and then at full speed. Returns how much came.
async fn read_slowly(address: SocketAddr, request: &str) -> usize {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let mut bytes = Vec::new();
    let began = Instant::now();
    stream.write_all(request.as_bytes()).await.unwrap();
    while began.elapsed() < Duration::from_secs(48) {
        let due = began.elapsed().as_millis() as u64 * 24 - bytes.len() as u64;
        (&mut stream).take(due).read_to_end(&mut bytes).await.unwrap();
        sleep(Duration::from_millis(100)).await;
    }
    stream.read_to_end(&mut bytes).await.unwrap();
    bytes.len()
}

#[tokio::test]
async fn a_slow_reader_is_not_cut_off_at_any_port_and_a_stalled_one_is_counted() {
    let (mut ring, _) = idle_ring_of(&[], LOADING).await;
    ring.open_memcached_ports();
    let addresses = ring.addresses("a");
    let launch = ring.launch("a").flag("--proxy-listen", addresses.proxy.to_string());
    ring.start_as(launch).await;
    let length = 12 << 20;
    ring["a"].put("/cache//k", pattern(length)).await.has_status(204);
    let _stalled = ring["a"].open("GET /cache//k HTTP/1.1\r\n").await.unwrap();
    let lengths = tokio::join!(
        read_slowly(addresses.app, "GET /cache//k HTTP/1.1\r\nConnection: close\r\n\r\n"),
        read_slowly(addresses.proxy, "GET /k HTTP/1.1\r\nConnection: close\r\n\r\n"),
        read_slowly(addresses.memcached, "get /k\r\nquit\r\n"),
    );
    assert!(<[usize; 3]>::from(lengths).iter().all(|read| *read > length), "{lengths:?}");
    assert_eq!(ring["a"].metric(r#"dropped_connections_total{reason="stalled"}"#).await, 1);
}

async fn half_closed(ring: &TestRing, request: String) -> TcpStream {
    let mut stream = ring["a"].open(request).await.unwrap();
    stream.shutdown().await.unwrap();
    stream
}

#[tokio::test]
async fn a_caller_that_half_closes_gets_its_reply_and_its_write_is_made() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in own_and_remote_keys(&ring).await {
        let ask = async |method, rest| {
            rest_of(half_closed(&ring, format!("{method} /cache/{key} HTTP/1.1\r\n{rest}")).await).await
        };
        origin.answer(&key, Answer::value("loaded").after(Duration::from_millis(50)));
        assert!(ask("GET", "\r\n").await.ends_with("\r\n\r\nloaded"));
        assert!(ask("PUT", "Content-Length: 1\r\n\r\nv").await.starts_with("HTTP/1.1 204"));
        ring["b"].get(&path(&key)).await.has_hit("v");
        assert!(ask("DELETE", "\r\n").await.starts_with("HTTP/1.1 204"));
        ring["b"].head(&path(&key)).await.has_status(404);
    }
}

#[tokio::test]
async fn a_caller_that_half_closes_outlasts_a_slow_origin_and_a_pause_in_its_reply() {
    let (ring, origin) = ring_of(&["a"], LOADING).await;
    let head = Gate::default();
    let halfway = Gate::default();
    origin.answer("k", Answer::value("firstlater").header("Content-Length", "10").behind(&head).pausing_at(&halfway));
    let mut caller = half_closed(&ring, "GET /cache/k HTTP/1.1\r\n\r\n".to_owned()).await;
    assert_eq!(read_until(&mut caller, "H").await, "H");
    head.open();
    assert!(read_until(&mut caller, "first").await.starts_with("TTP/1.1 200 OK\r\n"));
    sleep(Duration::from_secs(8)).await;
    halfway.open();
    assert_eq!(rest_of(caller).await, "later");
}

#[tokio::test]
async fn a_caller_that_has_left_stops_waiting_for_a_lock() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring["a"].post("/locks/k", r#"{"ttl":"1h"}"#).await.has_status(200);
    let tries = async || ring["a"].metric(r#"lock_requests_total{result="refused"}"#).await;
    let body = r#"{"retry_count":100000,"retry_delay":"10ms"}"#;
    let waiter =
        ring["a"].open(format!("POST /locks/k HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len())).await;
    eventually("it is waiting", async || tries().await > 1).await;
    drop(waiter);
    eventually("it tries no more", async || {
        let before = tries().await;
        sleep(Duration::from_millis(500)).await;
        tries().await == before
    })
    .await;
}
