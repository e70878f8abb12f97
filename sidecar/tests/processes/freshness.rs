//! How long a loaded value lives, and which of the origin's headers stay with it.

use std::time::{Duration, SystemTime};

use httpdate::fmt_http_date;
use peerfill_e2e::{Answer, eventually};

use crate::support::*;

fn answer_with(headers: &[(&str, &str)]) -> Answer {
    headers.iter().fold(Answer::value("v"), |answer, (name, value)| answer.header(name, value))
}

#[tokio::test]
async fn the_origins_headers_come_before_the_groups_ttl() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN', ttl: 100}]").await;
    let now = SystemTime::now();
    let date = fmt_http_date(now);
    let in_an_hour = fmt_http_date(now + Duration::from_secs(3600));
    let cases: [(&[_], _); 6] = [
        (&[], 100),
        (&[("Cache-Control", "public, max-age=1000")], 1000),
        (&[("Cache-Control", "max-age=1000, s-maxage=2000")], 2000),
        (&[("Cache-Control", "max-age=1000"), ("Age", "400")], 600),
        (&[("Date", &date), ("Expires", &in_an_hour)], 3600),
        (&[("Cache-Control", "max-age=1000"), ("Expires", &in_an_hour)], 1000),
    ];
    for (key, (headers, ttl)) in cases.into_iter().enumerate().map(|(n, case)| (n.to_string(), case)) {
        origin.answer(&key, answer_with(headers));
        ring["a"].get(&path(&key)).await.has_miss("v").has_ttl_near(ttl);
        ring["b"].get(&path(&key)).await.has_hit("v").has_ttl_near(ttl);
    }
}

#[tokio::test]
async fn a_load_lives_five_minutes_unless_the_group_says_for_ever() {
    let (ring, _origin) =
        ring_of(&["a"], "groups: [{origin: 'ORIGIN'}, {name: lasting, origin: 'ORIGIN', ttl: 0}]").await;
    ring["a"].get("/cache/k").await.has_ttl_near(300);
    ring["a"].get("/groups/lasting/cache/k").await.has_miss("value of k");
    assert_eq!(ring["a"].get("/groups/lasting/cache/k").await.has_hit("value of k").header("X-TTL"), None);
}

#[tokio::test]
async fn a_reply_that_forbids_caching_or_is_already_old_is_served_but_not_stored() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    let forbidden =
        ["no-store", "private, max-age=60", "No-Cache", "max-age=0"].map(|rule| vec![("Cache-Control", rule)]);
    let old = [
        vec![("Cache-Control", "max-age=60"), ("Age", "60")],
        vec![("Expires", "Thu, 01 Jan 2015 00:00:00 GMT")],
        vec![("Expires", "0")],
    ];
    for key in own_and_remote_keys(&ring).await {
        for headers in forbidden.iter().chain(&old) {
            origin.answer(&key, answer_with(headers));
            ring["a"].get(&path(&key)).await.has_miss("v");
            assert_eq!(ring["a"].head(&path(&key)).await.status, 404, "{headers:?}");
        }
    }
}

#[tokio::test]
async fn an_expired_value_is_loaded_again() {
    let (ring, origin) = ring_of(&["a"], LOADING).await;
    origin.answer("k", answer_with(&[("Cache-Control", "max-age=1")]));
    ring["a"].get("/cache/k").await.has_miss("v");
    origin.answer("k", Answer::value("newer"));
    eventually("the newer value is served", async || ring["a"].get("/cache/k").await.text() == "newer").await;
    assert_eq!(origin.loads("k"), 2);
}

#[tokio::test]
async fn the_origins_type_validators_and_tags_are_kept_and_its_cookies_are_not() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    let kept = [("Content-Type", "image/png"), ("ETag", "\"v7\""), ("Last-Modified", "Thu, 01 Jan 2015 00:00:00 GMT")];
    let tags = [("Surrogate-Key", "red blue"), ("Cache-Tag", "red,blue")];
    for (key, (tag_header, tags)) in own_and_remote_keys(&ring).await.into_iter().zip(tags) {
        origin.answer(&key, answer_with(&kept).header(tag_header, tags).header("Set-Cookie", "session=1"));
        for _miss_then_hit in 0..2 {
            let reply = ring["a"].get(&path(&key)).await.has_header("X-Tags", "red,blue");
            assert_eq!(reply.header("Set-Cookie"), None);
            kept.iter().fold(reply, |reply, (name, value)| reply.has_header(name, value));
        }
        ring["a"].get(&path(&key)).header("If-None-Match", "\"v7\"").await.has_status(304);
    }
}

#[tokio::test]
async fn jitter_spreads_lifetimes_and_only_shortens_them() {
    let (ring, _origin) = ring_of(&["a"], "groups: [{origin: 'ORIGIN', ttl: 100000, ttlJitter: 20}]").await;
    let mut lifetimes = Vec::new();
    for key in 0..200 {
        let reply = ring["a"].get(&path(&key.to_string())).await;
        lifetimes.push(reply.header("X-TTL").unwrap().parse::<u64>().unwrap());
    }
    lifetimes.sort_unstable();
    assert!((79_900..85_000).contains(&lifetimes[0]) && (95_000..=100_000).contains(&lifetimes[199]), "{lifetimes:?}");
}
