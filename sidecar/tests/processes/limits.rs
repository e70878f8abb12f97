//! Bad requests get the contract's errors, and change nothing.

use http::Method;
use peerfill_e2e::{Answer, Delivery, herd};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn a_key_is_1_to_1024_bytes_after_decoding() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring["a"].put(&path(&"%41".repeat(1024)), "v").await.has_status(204);
    ring["a"].get(&path(&"A".repeat(1024))).await.has_hit("v");
    for method in [Method::GET, Method::PUT, Method::DELETE] {
        ring["a"].call(method.clone(), &path(&"A".repeat(1025))).await.has_error(414);
        ring["a"].call(method, "/cache/").await.has_error(400);
    }
}

#[tokio::test]
async fn a_query_after_a_key_is_refused() {
    let (ring, origin) = ring_of(&["a"], LOADING).await;
    ring["a"].get("/cache/k?page=2").await.has_error(400);
    ring["a"].put("/cache/k?page=2", "v").await.has_error(400);
    assert_eq!((origin.total_loads(), stored_keys(&ring["a"]).await), (0, 0));
}

#[tokio::test]
async fn a_bad_header_is_named_and_the_old_value_stays() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let tags = |count| (0..count).map(|n| format!("t{n}")).collect::<Vec<_>>().join(",");
    ring["a"].put("/cache/k", "old").header("X-Tags", &tags(64)).await.has_status(204);
    for ttl in ["soon", "-1", "1.5", "99999999999999999999999", ""] {
        let reply = ring["a"].put("/cache/k", "new").header("X-TTL", ttl).await.has_error(400);
        assert!(reply.text().contains("X-TTL"), "{reply:?}");
    }
    let too_many = ring["a"].put("/cache/k", "new").header("X-Tags", &tags(65)).await;
    assert!([400, 413].contains(&too_many.status) && too_many.text().contains("64"), "{too_many:?}");
    ring["a"].get("/cache/k").await.has_hit("old");
}

#[tokio::test]
async fn unknown_routes_and_methods_are_errors() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring["a"].get("/caches/k").await.has_error(404);
    ring["a"].get("/_cache?key=k").await.has_error(404);
    let reply = ring["a"].call(Method::PATCH, "/cache/k").await.has_error(405);
    assert!(reply.header("Allow").is_some_and(|allowed| allowed.contains("PUT")), "{reply:?}");
}

#[tokio::test]
async fn a_value_past_the_limit_gets_413_however_it_is_framed() {
    let (ring, _) = ring_of(&["a", "b"], "maxValueSize: 1Ki").await;
    for key in own_and_remote_keys(&ring).await {
        let a = &ring["a"];
        let key = &path(&key);
        a.put(key, "v".repeat(1024)).await.has_status(204);
        a.put(key, "w".repeat(1025)).await.has_error(413);
        let chunks = format!("200\r\n{}\r\n", "w".repeat(0x200)).repeat(3);
        for rest in
            [&format!("Transfer-Encoding: chunked\r\n\r\n{chunks}0\r\n\r\n"), "Content-Length: 99999999999\r\n\r\n"]
        {
            assert_eq!(a.status_of_raw(format!("PUT {key} HTTP/1.1\r\nHost: x\r\n{rest}")).await.unwrap(), 413);
        }
        a.get(key).await.has_hit("v".repeat(1024));
    }
}

#[tokio::test]
async fn a_load_past_the_limit_streams_through_unstored() {
    let (ring, origin) = ring_of(&["a", "b"], &format!("{LOADING}maxValueSize: 64Ki")).await;
    let large: Vec<u8> = (0..1_000_000_u32).flat_map(u32::to_le_bytes).collect();
    for key in own_and_remote_keys(&ring).await {
        for delivery in [Delivery::Whole, Delivery::Trickle(Default::default())] {
            origin.answer(&key, Answer::value(large.clone()).delivered(delivery));
            for (_, reply) in herd(&ring.entries(&["a"]), &[&key], 4).await.unwrap() {
                reply.has_miss(&large);
            }
            ring["a"].head(&path(&key)).await.has_status(404);
        }
    }
}

#[tokio::test]
async fn a_requests_head_may_be_64_kib() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let padded = |size| format!("GET /health HTTP/1.1\r\nHost: x\r\nX-Padding: {}\r\n\r\n", "p".repeat(size));
    assert_eq!(ring["a"].status_of_raw(padded(63 << 10)).await.unwrap(), 200);
    assert_eq!(ring["a"].status_of_raw(padded(65 << 10)).await.unwrap(), 413);
}

#[tokio::test]
async fn what_is_not_http_gets_400_on_every_port() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    for port in [&ring["a"].app, &ring["a"].peer, &ring["a"].admin] {
        assert_eq!(port.status_of_raw(b"\x00\xff\x16 hello\r\n\r\n").await.unwrap(), 400);
    }
    ring["a"].put("/cache/k", "v").await.has_status(204);
}

#[tokio::test]
async fn an_upload_that_is_cut_short_is_not_stored() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    for rest in ["Content-Length: 10\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"] {
        let mut upload = ring["a"].open(format!("PUT /cache/k HTTP/1.1\r\nHost: x\r\n{rest}")).await.unwrap();
        upload.shutdown().await.unwrap();
        let mut reply = String::new();
        upload.read_to_string(&mut reply).await.unwrap();
        assert!(!reply.starts_with("HTTP/1.1 2"), "{reply}");
        ring["a"].get("/cache/k").await.has_error(404);
    }
}
