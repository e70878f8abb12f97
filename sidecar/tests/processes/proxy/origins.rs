//! Origins, and proxies in front, as they really behave.

use peerfill_e2e::{Delivery, Gate, PATIENCE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;

/// A proxy whose origin reads the head of each request, sends these bytes, and closes.
async fn proxy_to_raw_origin(reply: &'static str) -> TestRing {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let settings = format!("groups: [{{origin: 'http://{}'}}]", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            read_until(&mut stream, "\r\n\r\n").await;
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    });
    proxies_of(&["a"], &settings).await.0
}

#[tokio::test]
async fn a_reply_without_vary_never_stands_for_one_that_needs_it_in_either_order() {
    let (ring, origin) = proxies_of(&["a", "b"], LOADING).await;
    origin.answer_each(|asked| match (asked.header("Origin"), asked.header("Accept-Encoding")) {
        _ if asked.key == b"open" => fresh("open").header("Access-Control-Allow-Origin", "*"),
        (Some("https://shop.example"), _) => {
            fresh("cors").header("Vary", "Origin").header("Access-Control-Allow-Origin", "https://shop.example")
        }
        (_, Some(_)) => fresh("packed").header("Vary", "Accept-Encoding"),
        _ => fresh("plain"),
    });
    let shop = (Some(("Origin", "https://shop.example")), "cors");
    let plain = (None, "plain");
    let stranger = (Some(("Origin", "https://other.example")), "plain");
    let packed = (Some(("Accept-Encoding", "br")), "packed");
    let open = [(None, "open"), (shop.0, "open")];
    for (key, turns, loads) in [
        ("1", &[shop, plain][..], 2),
        ("2", &[plain, shop], 2),
        ("3", &[stranger, shop], 2),
        ("4", &[packed, plain], 2),
        ("open", &open, 1),
    ] {
        for (entry, (header, value)) in ["a", "b"].into_iter().flat_map(|entry| turns.iter().map(move |it| (entry, it)))
        {
            let call = ring[entry].proxy.get(&format!("/{key}"));
            header.iter().fold(call, |call, (name, value)| call.header(name, value)).await.has_value(value);
        }
        assert_eq!(origin.loads(key), loads, "{key}");
    }
}

#[tokio::test]
async fn a_space_before_a_colon_and_a_folded_line_are_mended() {
    let reply = "HTTP/1.1 200 OK\r\nX-Frame-Options : DENY\r\nX-Folded: a\r\n  b\r\nContent-Length: 1\r\n\r\nv";
    let ring = proxy_to_raw_origin(reply).await;
    ring["a"].proxy.get("/k").await.has_value("v").has_header("X-Frame-Options", "DENY").has_header("X-Folded", "a b");
    ring["a"].get("/cache/k").await.has_miss("v");
}

#[tokio::test]
async fn a_reply_that_cannot_be_framed_or_decoded_is_an_error() {
    for reply in [
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1\r\nv\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nvv",
    ] {
        proxy_to_raw_origin(reply).await["a"].proxy.get("/k").await.has_code("origin_failed");
    }
}

#[tokio::test]
async fn an_origin_that_refuses_an_upload_by_its_head_and_closes_is_heard_every_time() {
    let ring = proxy_to_raw_origin("HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno").await;
    let upload =
        [format!("POST /k HTTP/1.1\r\nContent-Length: {}\r\n\r\n", 8 << 20).into_bytes(), vec![0; 8 << 20]].concat();
    for _ in 0..60 {
        // As most clients do, it sends all before it reads.
        let mut caller = ring["a"].proxy.open(&upload).await.unwrap();
        let reply = read_until(&mut caller, "\r\n\r\n").await;
        assert!(reply.starts_with("HTTP/1.1 403"), "{reply}");
    }
}

#[tokio::test]
async fn an_http_1_0_caller_gets_an_unstored_stream_as_it_comes_and_a_cut_as_a_reset() {
    let (ring, origin) = proxies_of(&["a", "b"], LOADING).await;
    for (name, value) in
        [("Cache-Control", "no-store"), ("Cache-Control", "no-cache"), ("Content-Type", "text/event-stream")]
    {
        for entry in ["a", "b"] {
            let gate = Gate::default();
            let key = format!("{value}-{entry}");
            let answer = Answer::value("data: 1\n\ndata: 2\n\n").header(name, value);
            let answer = if name == "Content-Type" { answer.header("Cache-Control", "max-age=1") } else { answer };
            origin.answer(&key, answer.pausing_at(&gate).delivered(Delivery::Cut));
            let mut caller = ring[entry].proxy.open(format!("GET /{key} HTTP/1.0\r\n\r\n")).await.unwrap();
            read_until(&mut caller, "data: 1").await;
            gate.open();
            let end = tokio::time::timeout(PATIENCE, caller.read_to_end(&mut Vec::new())).await.unwrap();
            assert_eq!(end.map_err(|error| error.kind()), Err(std::io::ErrorKind::ConnectionReset), "{key}");
        }
    }
}
