//! An error's code says what happened, and what it says is true.

use serde_json::json;

use crate::support::*;

const VALUE: usize = 64 << 10;

#[tokio::test]
async fn errors_that_share_a_status_differ_in_their_codes() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let a = &ring["a"];
    a.get("/cache/k").await.has_code("not_found");
    a.get("/caches/k").await.has_code("no_route");
    a.get("/cache/leased").header("X-Lease", "10s").await.has_code("leased");
    a.put("/cache/k", "v").header("X-Lease-Token", "1").await.has_code("lease_lost");
    a.put("/cache/k", "v").await.has_status(204);
    a.post("/counters/k", "").await.has_code("conflict");
    let release = a.delete("/locks/k").header("X-Lock-Token", "1").await.has_code("lock_not_held");
    assert_eq!(release.json()["released"], false);
}

#[tokio::test]
async fn a_write_that_was_not_made_differs_from_one_that_was_made_in_part() {
    let (mut ring, _) = ring_of(THREE, NO_WAIT).await;
    let [local, remote] = own_and_remote_keys(&ring).await;
    ring.kill("b");
    wait_for_status(&ring["a"], "b", "down").await;
    ring["a"].put(&path(&remote), "v").await.has_code("unavailable");

    let item = json!({"value": "dg=="});
    ring["a"].post("/cache/_mset", json!({"items": {&remote: item}})).await.has_code("unavailable");
    let partly = ring["a"].post("/cache/_mset", json!({"items": {&remote: item, &local: item}})).await;
    assert_eq!(partly.has_code("outcome_unknown").json()["codes"], json!({&remote: "unavailable"}));
    ring["a"].get(&path(&local)).await.has_hit("v");
    ring["a"].post("/flush", "").await.has_code("queued");
    ring["a"].get(&path(&local)).await.has_code("not_found");
}

#[tokio::test]
async fn a_write_that_a_full_replica_refuses_changes_nothing() {
    for with_disks in [false, true] {
        let settings = |disk| format!("copies: 2\neviction: none\n{}", if with_disks { disk } else { "" });
        let (mut ring, _) = ring_of(&[], &settings("disk: {size: 64Mi}")).await;
        ring.give_disks(if with_disks { &["a", "b"] } else { &[] });
        ring.publish(&["a", "b"]);
        ring.start("a").await;
        let smaller = ring.write("smaller.yaml", &settings("disk: {size: 8Mi}"));
        let launch = ring.launch("b").flag("--memory", "64Mi").flag("--config", smaller);
        ring.start_as(launch).await;
        ring.settle().await;

        let a = &ring["a"];
        let keys = ring["a"].keys_of::<1000>("a").await;
        let mut refused = None;
        for key in &keys {
            let reply = a.put(&path(key), vec![b'v'; VALUE]).await;
            if reply.status != 204 {
                refused = Some((key, reply.has_code("full")));
                break;
            }
        }
        let (key, refusal) = refused.expect("the replica fills up");
        assert!(refusal.text().contains("on the replica"), "{refusal:?}");
        a.get(&path(key)).await.has_code("not_found");
        a.put(&path(&keys[0]), vec![b'w'; 2 * VALUE]).await.has_code("full");
        a.get(&path(&keys[0])).await.has_hit(vec![b'v'; VALUE]);
        a.put(&path(&keys[0]), "smaller").await.has_status(204);
    }
}

#[tokio::test]
async fn a_fill_that_finds_no_room_keeps_its_fill_lease() {
    let (ring, _) = ring_of(&["a"], "memory: 64Mi\neviction: none\ngroups: [{memoryShare: 10}]").await;
    let lease = ring["a"].get("/cache/k").header("X-Lease", "1h").await.has_code("leased");
    let fill = |length| {
        ring["a"].put("/cache/k", vec![b'v'; length]).header("X-Lease-Token", lease.header("X-Lease-Token").unwrap())
    };
    let mut written = 0;
    while ring["a"].put(&path(&format!("k{written}")), vec![b'v'; VALUE]).await.status == 204 {
        written += 1;
    }
    fill(16 * VALUE).await.has_code("full");
    for number in 0..written {
        ring["a"].delete(&path(&format!("k{number}"))).await.has_status(204);
    }
    fill(1).await.has_status(204);
}

#[tokio::test]
async fn a_head_that_cannot_be_parsed_gets_a_code_and_the_limit() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    for (request, status, code, words) in [
        (format!("GET /health HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(101)), 431, "head_too_large", "100 headers"),
        (format!("GET /health HTTP/1.1\r\nA: {}\r\n\r\n", "b".repeat(200 << 10)), 431, "head_too_large", "64 KiB"),
        (format!("GET /cache/{} HTTP/1.1\r\n\r\n", "k".repeat(70 << 10)), 414, "key_too_long", "1,024"),
        ("GET /cache/a b HTTP/1.1\r\n\r\n".to_owned(), 400, "bad_input", "percent-encode"),
        (
            "PUT /cache/k HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n"
                .to_owned(),
            501,
            "not_implemented",
            "chunked",
        ),
    ] {
        let reply = rest_of(ring["a"].open(request).await.unwrap()).await;
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with(&format!("HTTP/1.1 {status} ")) && body.contains(words), "{reply}");
        assert_eq!(serde_json::from_str::<serde_json::Value>(body).unwrap()["code"], code);
    }
}
