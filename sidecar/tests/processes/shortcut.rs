//! Plain hits are answered without hyper, until a connection sends anything else. No caller can tell.

use bytes::Bytes;
use peerfill_e2e::{Answer, Endpoint, Origin, PATIENCE, Reply};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::support::*;

async fn node_with_proxy() -> (TestRing, Origin) {
    let (mut ring, origin) = ring_of(&[], LOADING).await;
    let launch = ring.launch("a").flag("--proxy-listen", ring.addresses("a").proxy.to_string());
    ring.start_as(launch).await;
    ring.settle().await;
    (ring, origin)
}

/// With the digits taken out of those that count seconds.
fn headers_of(reply: &Reply) -> Vec<String> {
    let line = |(name, value): (&http::HeaderName, &http::HeaderValue)| match name.as_str() {
        "date" => format!("date: {}", httpdate::parse_http_date(value.to_str().unwrap()).is_ok()),
        "age" | "x-ttl" | "cache-status" => format!("{name}: {value:?}").replace(char::is_numeric, ""),
        _ => format!("{name}: {value:?}"),
    };
    let mut lines: Vec<_> = reply.headers.iter().map(line).collect();
    lines.sort();
    lines
}

async fn next_head_and_body(stream: &mut (impl AsyncBufReadExt + Unpin)) -> (String, Bytes) {
    let mut head = String::new();
    let mut length = 0;
    while !head.ends_with("\r\n\r\n") {
        let start = head.len();
        assert!(timeout(PATIENCE, stream.read_line(&mut head)).await.unwrap().unwrap() > 0, "cut after {head:?}");
        length = head[start..].strip_prefix("content-length: ").map_or(length, |it| it.trim().parse().unwrap());
    }
    let mut body = vec![0; length];
    timeout(PATIENCE, stream.read_exact(&mut body)).await.unwrap().unwrap();
    (head, body.into())
}

fn status_in(head: &str) -> u16 {
    head.strip_prefix("HTTP/1.1 ").expect(head)[..3].parse().unwrap()
}

async fn next_reply(stream: &mut (impl AsyncBufReadExt + Unpin)) -> (u16, Bytes) {
    let (head, body) = next_head_and_body(stream).await;
    (status_in(&head), body)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum By {
    Shortcut,
    Hyper,
}

/// Sends the requests together on a new connection. Only the order of a reply's headers shows who wrote it.
async fn who_answers(port: &Endpoint, requests: &[&str]) -> Vec<(u16, By)> {
    let mut stream = BufReader::new(TcpStream::connect(port.address()).await.unwrap());
    stream.write_all(requests.concat().as_bytes()).await.unwrap();
    let mut answers = Vec::new();
    for _ in requests {
        let (head, _) = next_head_and_body(&mut stream).await;
        let ends_with_length = head.trim_end().lines().last().unwrap().starts_with("content-length");
        answers.push((status_in(&head), if ends_with_length { By::Shortcut } else { By::Hyper }));
    }
    answers
}

fn get_with(target: &str, headers: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: cache\r\n{headers}\r\n")
}

#[tokio::test]
async fn a_connection_leaves_the_shortcut_for_good_at_a_miss_a_write_or_an_unknown_header() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    ring["a"].put("/cache/k", "v").await.has_status(204);
    let bare = get_with("/cache/k", "");
    let usual =
        get_with("/cache/k", "User-Agent: x\r\nAccept: */*\r\nAccept-Encoding: gzip\r\nConnection: keep-alive\r\n");
    for (other, status) in [
        (get_with("/cache/absent", ""), 404),
        (get_with("/cache/k", "X-Unknown: 1\r\n"), 200),
        (format!("PUT /cache/other HTTP/1.1\r\nContent-Length: {}\r\n\r\n{bare}", bare.len()), 204),
    ] {
        let answers = who_answers(&ring["a"].app, &[&bare, &usual, &other, &bare, &bare]).await;
        let before = (200, By::Shortcut);
        let after = (200, By::Hyper);
        assert_eq!(answers, [before, before, (status, By::Hyper), after, after], "{other}");
    }
}

#[tokio::test]
async fn each_hit_on_the_public_port_needs_the_token() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let public = Endpoint::new(ring.addresses("spare").app);
    let launch = ring.launch("a").without("--members").flag("--public-listen", public.address().to_string());
    let launch = launch.flag("--token-file", ring.write("token", "right"));
    ring.start_as(launch).await;
    ring["a"].put("/cache/k", "v").await.has_status(204);
    let right = get_with("/cache/k", "Authorization: Bearer right\r\n");
    for wrong in
        ["", "Authorization: Bearer wrong\r\n", "Authorization: Bearer wrong\r\nAuthorization: Bearer right\r\n"]
    {
        let answers = who_answers(&public, &[&right, &get_with("/cache/k", wrong)]).await;
        assert_eq!(answers, [(200, By::Shortcut), (401, By::Hyper)], "{wrong}");
    }
}

#[tokio::test]
async fn a_proxy_passes_a_request_with_credentials_to_the_origin() {
    let (ring, origin) = node_with_proxy().await;
    origin.answer("k", Answer::value("v").header("Cache-Control", "max-age=1000"));
    ring["a"].proxy.get("/k").await.has_value("v");
    assert_eq!(who_answers(&ring["a"].proxy, &[&get_with("/k", "")]).await, [(200, By::Shortcut)]);
    who_answers(&ring["a"].proxy, &[&get_with("/k", "Authorization: Bearer mine\r\n")]).await;
    assert_eq!(origin.total_loads(), 2);
}

#[tokio::test]
async fn hits_are_answered_in_order_however_they_are_cut() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let sizes = [0, 30, 1000, 5000, 9000, 60_000];
    for size in sizes {
        ring["a"].put(&format!("/cache/{size}"), pattern(size)).await.has_status(204);
    }
    let mut random = StdRng::seed_from_u64(1);
    let asked: Vec<_> = (0..500).map(|_| sizes[random.random_range(0..sizes.len())]).collect();
    let requests: String = asked.iter().map(|size| get_with(&format!("/cache/{size}"), "")).collect();
    for piece_bytes in [usize::MAX, 3000, 7] {
        let mut stream = ring["a"].open("").await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (reader, mut writer) = stream.split();
        let send = async {
            for piece in requests.as_bytes().chunks(piece_bytes) {
                writer.write_all(piece).await.unwrap();
                tokio::task::yield_now().await;
            }
        };
        let receive = async {
            let mut reader = BufReader::new(reader);
            for (number, size) in asked.iter().enumerate() {
                assert!(next_reply(&mut reader).await == (200, pattern(*size)), "reply {number}");
            }
        };
        tokio::join!(send, receive);
    }
}

#[tokio::test]
async fn a_plain_hit_has_the_headers_of_any_other() {
    let (ring, origin) = node_with_proxy().await;
    let described = [
        ("Cache-Control", "max-age=1000"),
        ("Content-Type", "text/plain"),
        ("Content-Encoding", "identity"),
        ("ETag", "W/\"1\""),
        ("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT"),
        ("Surrogate-Key", "a b"),
        ("Link", "</one>"),
        ("Link", "</two>"),
        ("Age", "5"),
        ("X-Cache", "theirs"),
        ("Cache-Status", "theirs; hit"),
    ];
    origin.answer("k", described.iter().fold(Answer::value("v"), |answer, (name, value)| answer.header(name, value)));
    let a = &ring["a"];
    a.put("/cache/empty", "").await.has_status(204);
    a.put("/cache/large", pattern(100_000)).header("X-TTL", "1000").header("X-Tags", "t").await.has_status(204);
    for (port, target) in [(&a.app, "/cache/empty"), (&a.app, "/cache/large"), (&a.app, "/cache/k"), (&a.proxy, "/k")] {
        port.get(target).await.has_status(200);
        let plain = Endpoint::new(port.address()).get(target).await;
        let other = port.get(target).header("If-None-Match", "\"another\"").await;
        let plain = plain.has_hit(&other.body);
        assert_eq!(headers_of(&plain), headers_of(&other), "{target}");
    }
}

#[tokio::test]
async fn a_new_connection_gets_the_variant_for_its_own_headers() {
    let (ring, origin) = node_with_proxy().await;
    origin.answer_each(|asked| {
        let language = asked.header("Accept-Language").unwrap_or("none").to_owned();
        Answer::value(language).header("Cache-Control", "max-age=1000").header("Vary", "Accept-Language")
    });
    let get = || Endpoint::new(ring["a"].proxy.address()).get("/k");
    for _ in 0..2 {
        get().await.has_value("none");
        get().header("Accept-Language", "de").await.has_value("de");
    }
    assert_eq!(origin.total_loads(), 2);
}

#[tokio::test]
async fn pipelined_requests_of_every_kind_are_answered_in_order_however_they_are_cut() {
    let (ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let mut random = StdRng::seed_from_u64(1);
    let mut values = [const { None::<Bytes> }; 8];
    let mut requests = Vec::new();
    let mut expected = Vec::new();
    for _ in 0..4000 {
        let key = random.random_range(0..values.len());
        let get = format!("GET /cache/{key} HTTP/1.1\r\n");
        let value = &mut values[key];
        let found = value.clone().map_or((404, None), |value| (200, Some(value)));
        // Each body is made of requests, which would be answered if it were ever taken for some.
        let size = [0, 30, 1000, 5000, 9000, 60_000][random.random_range(0..6)];
        let body = Bytes::from_iter(format!("{get}\r\n").bytes().cycle().take(size));
        let (head, body, reply) = match random.random_range(0..100) {
            0..6 => {
                *value = Some(body.clone());
                (format!("PUT /cache/{key} HTTP/1.1\r\nContent-Length: {size}\r\n"), body, (204, None))
            }
            6 => {
                *value = None;
                (format!("DELETE /cache/{key} HTTP/1.1\r\n"), Bytes::new(), (204, None))
            }
            7 => (format!("{get}Padding: {}\r\n", "p".repeat(size)), Bytes::new(), found),
            _ => (get, Bytes::new(), found),
        };
        requests.extend([head.as_bytes(), b"\r\n", &body].concat());
        expected.push(reply);
    }
    for most_at_once in [usize::MAX, 3000, 200] {
        let mut stream = ring["a"].open("").await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (reader, mut writer) = stream.split();
        let send = async {
            let mut rest = &requests[..];
            while !rest.is_empty() {
                let length = random.random_range(1..=most_at_once).min(rest.len());
                writer.write_all(rest.split_off(..length).unwrap()).await.unwrap();
                tokio::task::yield_now().await;
            }
        };
        let receive = async {
            let mut reader = BufReader::with_capacity(512, reader);
            for (number, (status, value)) in expected.iter().enumerate() {
                let reply = next_reply(&mut reader).await;
                assert!(reply.0 == *status && value.as_ref().is_none_or(|it| *it == reply.1), "reply {number}");
            }
        };
        tokio::join!(send, receive);
        for key in 0..values.len() {
            ring["a"].delete(&format!("/cache/{key}")).await.has_status(204);
        }
    }
}

#[tokio::test]
async fn a_node_that_stops_finishes_the_hit_that_it_is_sending_and_closes_idle_connections() {
    let (mut ring, _) = node_with_proxy().await;
    let large = pattern(30 << 20);
    let get = |key| format!("GET /cache/{key} HTTP/1.1\r\n\r\n");
    ring["a"].put("/cache/large", large.clone()).await.has_status(204);
    ring["a"].put("/cache/small", "v").await.has_status(204);
    let open = async |key| BufReader::<TcpStream>::new(ring["a"].open(get(key)).await.unwrap());
    let mut slow = open("large").await;
    let mut idle = open("small").await;
    slow.fill_buf().await.unwrap();
    assert_eq!(next_reply(&mut idle).await, (200, "v".into()));

    ring.terminate("a");
    assert!(timeout(PATIENCE, idle.fill_buf()).await.unwrap().unwrap().is_empty());
    assert!(next_reply(&mut slow).await == (200, large));
    assert!(timeout(PATIENCE, slow.fill_buf()).await.unwrap().unwrap().is_empty());
    ring.expect_clean_exit("a").await;
}
