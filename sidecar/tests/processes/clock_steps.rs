//! Steps of the system clock, which libfaketime makes for one process. Its monotonic clock goes on as it was.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use peerfill_e2e::{Answer, Node, eventually};
use serde_json::json;

use crate::support::*;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

fn libfaketime() -> PathBuf {
    let folders = [format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH), "/usr/lib64".into(), "/usr/lib".into()];
    let paths = folders.map(|folder| PathBuf::from(folder).join("faketime/libfaketimeMT.so.1"));
    paths.into_iter().find(|path| path.exists()).expect("install libfaketime")
}

fn set_offset(ring: &TestRing, name: &str, seconds: i64) -> PathBuf {
    ring.write(&format!("{name}.time"), &format!("{seconds:+}\n"))
}

async fn start_at(ring: &mut TestRing, name: &str, offset: i64) {
    let launch = (ring.launch(name).variable("LD_PRELOAD", libfaketime()))
        .variable("FAKETIME_TIMESTAMP_FILE", set_offset(ring, name, offset))
        .variable("FAKETIME_NO_CACHE", "1")
        .variable("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    ring.start_as(launch).await;
}

fn unix_time(offset: i64) -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 + offset
}

/// Returns once the node's `resets_at` shows the step.
async fn step_to(ring: &TestRing, name: &str, offset: i64) {
    set_offset(ring, name, offset);
    eventually("the node has followed the step", async || {
        let reply = ring[name].post("/ratelimit/k", json!({"limit": 1_000_000, "window": "1s"})).await;
        reply.json()["resets_at"].as_i64().is_some_and(|time| time.abs_diff(unix_time(offset)) < 60)
    })
    .await;
}

async fn fencing_token(node: &Node, key: &str) -> u64 {
    node.post(&format!("/locks/{key}"), json!({"ttl": "10m"})).await.has_status(200).json()["fencing_token"]
        .as_u64()
        .unwrap()
}

#[tokio::test]
async fn absolute_times_follow_a_step_while_ttls_locks_and_the_ring_ignore_it() {
    let (mut ring, origin) = ring_of(&[], LOADING).await;
    ring.open_memcached_ports();
    ring.publish(&["a", "b"]);
    start_at(&mut ring, "a", 0).await;
    ring.start("b").await;
    ring.settle().await;
    let (a, b) = (&ring["a"], &ring["b"]);
    let [kept, loaded, absolute] = a.keys_of("a").await;
    let [remote] = a.keys_of("b").await;
    a.put(&path(&kept), "v").header("X-TTL", "10m").await.has_status(204);
    let [held, locks @ ..] = a.keys_of::<3>("a").await;
    let mut last_token = fencing_token(a, &held).await;

    for (offset, lock) in [DAY, -DAY].into_iter().zip(locks) {
        step_to(&ring, "a", offset).await;
        let mut memcached = tokio::net::TcpStream::connect(a.memcached).await.unwrap();
        let set = format!("set {absolute} 0 {} 1\r\nv\r\n", unix_time(offset + HOUR - 1));
        tokio::io::AsyncWriteExt::write_all(&mut memcached, set.as_bytes()).await.unwrap();
        read_until(&mut memcached, "STORED").await;
        a.get(&path(&absolute)).await.has_hit("v").has_ttl_near(3600);

        let expires = SystemTime::UNIX_EPOCH + Duration::from_secs(unix_time(offset + HOUR - 1) as u64);
        origin.answer(
            &loaded,
            Answer::value("v").header("Date", "none").header("Expires", &httpdate::fmt_http_date(expires)),
        );
        a.delete(&path(&loaded)).await.has_status(204);
        a.get(&path(&loaded)).await.has_miss("v").has_ttl_near(3600);

        let left: u64 = b.get(&path(&kept)).await.has_hit("v").header("X-TTL").unwrap().parse().unwrap();
        assert!((400..=600).contains(&left), "{left}");
        b.post(&format!("/locks/{held}"), json!({"ttl": "1s"})).await.has_status(409);
        let token = fencing_token(b, &lock).await;
        assert!(token > last_token && token / 1_000_000 >= unix_time(offset - 60) as u64, "{token} after {last_token}");
        last_token = token;
        // A forwarded write has a deadline by its owner's clock.
        a.put(&path(&remote), "v").await.has_status(204);
        b.put(&path(&absolute), "v").await.has_status(204);
    }
}

#[tokio::test]
async fn a_disk_keeps_ttls_through_a_step_and_stores_them_by_the_wall_clock() {
    let (mut ring, _) = ring_of(&[], "disk: {size: 64Mi, sync: always}\ngroups: [{tiers: [{name: disk}]}]").await;
    ring.give_disks(&["a"]);
    let put = async |ring: &TestRing, key| ring["a"].put(&path(key), "v").header("X-TTL", "1h").await.has_status(204);
    let has_an_hour = async |ring: &TestRing, key| {
        let left: i64 = ring["a"].get(&path(key)).await.has_hit("v").header("X-TTL").unwrap().parse().unwrap();
        assert!((HOUR - 300..=HOUR + 1).contains(&left), "{key} has {left} s");
    };
    start_at(&mut ring, "a", DAY).await;
    ring.settle().await;
    put(&ring, "before").await;
    for offset in [2 * DAY, 0] {
        step_to(&ring, "a", offset).await;
        has_an_hour(&ring, "before").await;
        put(&ring, "after").await;
        has_an_hour(&ring, "after").await;
    }

    // A machine that starts with a slow clock, which NTP then corrects.
    ring.kill("a");
    start_at(&mut ring, "a", -DAY).await;
    ring.settle().await;
    step_to(&ring, "a", 0).await;
    has_an_hour(&ring, "after").await;
    step_to(&ring, "a", 2 * HOUR).await;
    ring["a"].get("/cache/after").await.has_error(404);
}
