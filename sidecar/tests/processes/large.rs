//! A value that its owner can hold goes in and out through any node, whatever that node's own memory.

use bytes::Bytes;
use peerfill_e2e::Endpoint;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;
use crate::tiers::bucket::heavy_bucket_ring_of;

/// Sends the head and the first half of a PUT, and returns the rest to send.
async fn begin_put(entry: &Endpoint, key: &str, value: &Bytes, is_chunked: bool) -> (TcpStream, Vec<u8>) {
    let (framing, end) = match is_chunked {
        true => (format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", value.len()), "\r\n0\r\n\r\n"),
        false => (format!("Content-Length: {}\r\n\r\n", value.len()), ""),
    };
    let mut stream = entry.open(format!("PUT /cache/{key} HTTP/1.1\r\n{framing}")).await.unwrap();
    let (first, rest) = value.split_at(value.len() / 2);
    stream.write_all(first).await.unwrap();
    (stream, [rest, end.as_bytes()].concat())
}

async fn finish_put((mut stream, rest): (TcpStream, Vec<u8>)) {
    let sent = stream.write_all(&rest).await;
    let reply = read_until(&mut stream, "\r\n\r\n").await;
    assert!(reply.starts_with("HTTP/1.1 204"), "{sent:?} {reply}");
}

#[tokio::test]
async fn with_only_a_bucket_any_member_takes_a_value_that_is_too_large_for_memory_even_as_its_slot_moves() {
    let (mut ring, _, _s3) = heavy_bucket_ring_of(&["a", "b"], "memory: 64Mi").await;
    let [key] = ring["a"].keys_of("a").await;
    let values = pattern((24 << 20) + 8);
    let mut values = (0..8).map(|start| values.slice(start..start + (24 << 20)));
    for (entry, is_chunked) in [("a", false), ("a", true), ("b", false), ("b", true)] {
        let value = values.next().unwrap();
        finish_put(begin_put(&ring[entry], &key, &value, is_chunked).await).await;
        ring["b"].get(&path(&key)).await.has_hit(&value);
    }
    for entry in ["a", "b"] {
        let value = values.next().unwrap();
        let put = begin_put(&ring[entry], &key, &value, false).await;
        ring.change_to(&["b"]).await;
        finish_put(put).await;
        ring["b"].get(&path(&key)).await.has_hit(&value);
        ring.change_to(&["a", "b"]).await;
    }
    for name in ["a", "b"] {
        assert!(ring[name].process.peak_memory().unwrap() <= 64 << 20, "{name}");
    }
}

#[tokio::test]
async fn a_small_client_writes_and_reads_what_its_larger_members_hold() {
    let (mut ring, _) = heavy_ring_of(&["a", "b"], "memory: 256Mi\nmaxValueSize: 128Mi\ncopies: 2").await;
    let launch = ring.launch("client").flag("--memory", "64Mi");
    ring.start_as(launch).await;
    ring.settle().await;
    let client = &ring["client"];
    for (length, is_chunked) in [(20_000_000, false), (20_000_001, true), (60 << 20, false)] {
        let value = pattern(length);
        finish_put(begin_put(client, "k", &value, is_chunked).await).await;
        for _ in 0..3 {
            client.get("/cache/k").await.has_hit(&value);
        }
    }
    let past_the_owners_limit = format!("PUT /cache/k HTTP/1.1\r\nContent-Length: {}\r\n\r\n", (64 << 20) + 1);
    assert_eq!(client.status_of_raw(past_the_owners_limit).await.unwrap(), 413);
    assert!(client.process.peak_memory().unwrap() <= 64 << 20);
}
