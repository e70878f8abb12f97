//! A lowered `ttl` or `negativeTtl` applies to the values that are loaded already.

use std::time::Duration;

use peerfill_e2e::{Answer, Gate, Node, Origin, Reply, Ring, eventually, released};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::programs::program;
use crate::support::*;
use crate::tiers::bucket::{bucket_ring_of, in_the_bucket, replace_ring, uploaded};

const AN_HOUR: &str = "groups: [{origin: 'ORIGIN', ttl: 1h, negativeTtl: 1h}]\n";

fn group(origin: &Origin, fields: &str) -> String {
    format!("groups: [{{origin: '{}', {fields}}}]\n", origin.url())
}

async fn change_group(ring: &Ring, names: &[&str], origin: &Origin, fields: &str) {
    change_settings(ring, names, &group(origin, fields)).await;
}

/// A client with a proxy port, and with settings of its own that never change.
async fn start_unaware_client(ring: &mut Ring, name: &str, origin: &Origin) {
    let settings = ring.write("unaware.yaml", &group(origin, "ttl: 1h"));
    let proxy = ring.addresses(name).proxy.to_string();
    let launch = ring.launch(name).without("--config").flag("--config", settings).flag("--proxy-listen", proxy);
    ring.start_as(launch).await;
}

async fn memcached(node: &Node, request: &str) -> String {
    let mut stream = TcpStream::connect(node.memcached).await.unwrap();
    stream.write_all(format!("{request}\r\nmn\r\n").as_bytes()).await.unwrap();
    read_until(&mut stream, "MN\r\n").await
}

fn seconds_left(reply: &Reply) -> u64 {
    let in_status = || reply.header("Cache-Status")?.split("; ").find_map(|part| part.strip_prefix("ttl="));
    reply.header("X-TTL").or_else(in_status).and_then(|left| left.parse().ok()).unwrap_or_else(|| panic!("{reply:?}"))
}

#[tokio::test]
async fn the_owner_shows_the_shorter_time_and_a_raised_ttl_extends_nothing() {
    for at_first in ["ttl: 1h", "", "ttl: 0"] {
        let (ring, origin) = ring_of(&["a", "b"], &format!("groups: [{{origin: 'ORIGIN', {at_first}}}]")).await;
        let keys = own_and_remote_keys(&ring).await;
        for key in &keys {
            ring["a"].get(&path(key)).await.has_status(200);
        }
        for fields in ["ttl: 200, mode: partitioned", "ttl: 2h, mode: partitioned"] {
            change_group(&ring, &["a", "b"], &origin, fields).await;
            for key in &keys {
                ring["a"].get(&path(key)).await.has_hit(Origin::usual_value(key)).has_ttl_near(200);
                ring["a"].head(&path(key)).await.has_ttl_near(200);
            }
        }
        assert_eq!(origin.total_loads(), 2);
    }
}

#[tokio::test]
async fn a_value_that_a_lower_ttl_expired_does_not_come_back_when_the_ttl_is_restored() {
    let (ring, origin) = ring_of(&["a"], AN_HOUR).await;
    ring["a"].get("/cache/k").await.has_status(200);
    change_group(&ring, &["a"], &origin, "ttl: 100ms").await;
    eventually("it has expired", async || ring["a"].head("/cache/k").await.status == 404).await;
    change_group(&ring, &["a"], &origin, "ttl: 1h").await;
    ring["a"].head("/cache/k").await.has_status(404);
    ring["a"].get("/cache/k").await.has_ttl_near(3600);
    ring["a"].get("/cache/k").await.has_hit(Origin::usual_value("k")).has_ttl_near(3600);
    assert_eq!(origin.loads("k"), 2);
}

#[tokio::test]
async fn what_is_older_than_the_new_time_is_loaded_again_on_every_port() {
    let (mut ring, origin) = ring_of(&[], AN_HOUR).await;
    ring.open_memcached_ports();
    ring.form(&["a"]).await;
    origin.answer("absent", Answer::status(404));
    let keys = ["get", "head", "mget", "memcached", "absent"];
    for key in keys {
        ring["a"].get(&path(key)).await;
    }
    change_group(&ring, &["a"], &origin, "ttl: 1ms, negativeTtl: 1h").await;
    sleep(Duration::from_millis(2)).await;
    ring["a"].get("/cache/get").await.has_miss(Origin::usual_value("get"));
    ring["a"].head("/cache/head").await.has_status(404);
    ring["a"].post("/cache/_mget", json!({"keys": ["mget"]})).await.has_status(200);
    memcached(&ring["a"], "get memcached").await;
    ring["a"].get("/cache/absent").await.has_status(404);
    assert_eq!(keys.map(|key| origin.loads(key)), [2, 1, 2, 2, 1]);

    change_group(&ring, &["a"], &origin, "ttl: 1h, negativeTtl: 0").await;
    origin.answer("absent", Answer::value("there now"));
    ring["a"].get("/cache/absent").await.has_miss("there now");
}

#[tokio::test]
async fn a_value_that_was_to_last_for_ever_is_revalidated_or_served_stale_like_any_other() {
    let (ring, origin) = ring_of(&["a"], "groups: [{origin: 'ORIGIN', ttl: 0, staleIfError: 1h}]").await;
    for key in ["confirmed", "failing"] {
        origin.answer(key, Answer::value("v").header("ETag", "\"1\""));
        ring["a"].get(&path(key)).await.has_miss("v");
    }
    origin.answer("confirmed", Answer::status(304));
    origin.answer("failing", Answer::status(500));
    sleep(Duration::from_secs(1)).await;
    change_group(&ring, &["a"], &origin, "ttl: 1s, staleIfError: 1h").await;
    ring["a"].get("/cache/failing").await.has_stale("v");
    assert!(seconds_left(&ring["a"].get("/cache/confirmed").await.has_value("v")) <= 1);
    assert_eq!((origin.loads("confirmed"), origin.last_request().header("If-None-Match")), (2, Some("\"1\"")));
}

#[tokio::test]
async fn a_load_that_began_before_the_change_takes_the_new_time() {
    let (ring, origin) = ring_of(&["a"], AN_HOUR).await;
    let gate = Gate::default();
    origin.answer("k", Answer::value("v").behind(&gate));
    let caller = begin_load(&ring["a"], &origin, "k").await;
    change_group(&ring, &["a"], &origin, "ttl: 10m").await;
    gate.open();
    caller.await.unwrap().has_miss("v").has_ttl_near(600);
    ring["a"].get("/cache/k").await.has_hit("v").has_ttl_near(600);
}

#[tokio::test]
async fn the_origins_times_and_those_of_writes_and_touches_stay() {
    let (mut ring, origin) = ring_of(&[], AN_HOUR).await;
    ring.open_memcached_ports();
    ring.form(&["a"]).await;
    origin.answer("stated", Answer::value("v").header("Cache-Control", "max-age=3600"));
    origin.answer("touched", Answer::value("v"));
    ring["a"].get("/cache/stated").await.has_miss("v");
    ring["a"].get("/cache/touched").await.has_miss("v");
    ring["a"].put("/cache/put", "v").await.has_status(204);
    let answers = memcached(&ring["a"], "set set 0 3600 1\r\nv\r\ntouch touched 3600").await;
    assert_eq!(answers, "STORED\r\nTOUCHED\r\nMN\r\n");
    change_group(&ring, &["a"], &origin, "ttl: 1ms").await;
    for key in ["stated", "touched", "put", "set"] {
        ring["a"].get(&path(key)).await.has_hit("v").has_ttl_near(3600);
    }
}

#[tokio::test]
async fn near_copies_follow_at_a_client_that_has_the_old_settings_or_runs_the_last_release() {
    let last_release = released::programs().join("peerfill");
    let (mut ring, origin) = ring_of(&["a"], AN_HOUR).await;
    let clients = ["old", "new"];
    for (name, program) in clients.into_iter().zip([last_release, program()]) {
        ring.use_program(&program);
        start_unaware_client(&mut ring, name, &origin).await;
        ring[name].make_near("/cache/k").await;
    }
    change_group(&ring, &["a"], &origin, "ttl: 10m").await;
    for name in clients {
        eventually("the copy is invalidated", async || seconds_left(&ring[name].get("/cache/k").await) <= 600).await;
        ring[name].make_near("/cache/k").await;
        assert!(seconds_left(&ring[name].get("/cache/k").await.has_hit(Origin::usual_value("k"))) <= 600);
    }
    assert_eq!(origin.loads("k"), 1);
}

#[tokio::test]
async fn a_replicated_groups_copies_take_the_shorter_time() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN', ttl: 1h, mode: replicated}]").await;
    let [key] = ring["a"].keys_of("a").await.map(|key| path(&key));
    ring["b"].make_near(&key).await;
    change_group(&ring, &["a", "b"], &origin, "ttl: 10m, mode: replicated").await;
    eventually("the copy is invalidated", async || seconds_left(&ring["b"].get(&key).await) <= 600).await;
    ring["b"].make_near(&key).await;
    assert!(seconds_left(&ring["b"].get(&key).await) <= 600);
}

#[tokio::test]
async fn each_proxied_variant_follows_only_if_it_took_the_groups_time() {
    let (mut ring, origin) = ring_of(&["a"], AN_HOUR).await;
    start_unaware_client(&mut ring, "client", &origin).await;
    origin.answer_each(|asked| match asked.header("X-Kind") {
        Some("stated") => Answer::value("stated").header("Vary", "X-Kind").header("Cache-Control", "max-age=3600"),
        _ => Answer::value("plain").header("Vary", "X-Kind"),
    });
    let client = &ring["client"];
    let left = async |kind| seconds_left(&client.proxy.get("/page").header("X-Kind", kind).await.has_value(kind));
    let make_near = async || {
        let is_near = async || {
            let before = client.metric("near_hits_total").await;
            left("stated").await;
            left("plain").await;
            client.metric("near_hits_total").await == before + 2
        };
        eventually("a near copy has both variants", is_near).await;
    };
    make_near().await;
    change_group(&ring, &["a"], &origin, "ttl: 10m").await;
    eventually("the copy is invalidated", async || left("plain").await <= 600).await;
    make_near().await;
    assert!(left("plain").await <= 600 && left("stated").await > 3000);
    assert_eq!(origin.total_loads(), 2);

    change_group(&ring, &["a"], &origin, "ttl: 1ms").await;
    let is_reloaded = async || {
        client.proxy.get("/page").header("X-Kind", "plain").await.has_value("plain");
        origin.total_loads() > 2
    };
    eventually("the variant is loaded again", is_reloaded).await;
    let loads = origin.total_loads();
    assert!(left("stated").await > 3000);
    assert_eq!(origin.total_loads(), loads);
}

#[tokio::test]
async fn it_holds_after_a_handoff_and_at_a_replica() {
    let (mut ring, origin) = ring_of(&["a"], &format!("{AN_HOUR}copies: 2")).await;
    ring["a"].get("/cache/k").await.has_status(200);
    change_settings(&ring, &["a"], &(group(&origin, "ttl: 10m, mode: partitioned") + "copies: 2")).await;
    ring.admit(&["b", "c"]).await;
    let owner = ring["a"].owner_of("k").await;
    let other = THREE.iter().find(|name| **name != owner).unwrap();
    assert!(seconds_left(&ring[other].get("/cache/k").await) <= 600);
    ring.kill(&owner);
    assert!(seconds_left(&ring[other].get("/cache/k").await.has_hit(Origin::usual_value("k"))) <= 600);
    assert_eq!(origin.loads("k"), 1);
}

#[tokio::test]
async fn it_holds_after_a_restart_from_disk_but_not_for_what_the_last_release_stored() {
    let last_release = released::programs().join("peerfill");
    let (mut ring, origin) = ring_of(&[], AN_HOUR).await;
    ring.give_disks(&["a"]);
    ring.use_program(&last_release);
    ring.form(&["a"]).await;
    let restart = async |ring: &mut Ring, program, fields| {
        ring.terminate("a");
        ring.expect_clean_exit("a").await;
        ring.write("settings.yaml", &group(&origin, fields));
        ring.use_program(program);
        ring.start("a").await;
        ring.settle().await;
    };
    let left =
        async |ring: &Ring, key| seconds_left(&ring["a"].get(&path(key)).await.has_hit(Origin::usual_value(key)));
    let today = program();
    ring["a"].get("/cache/old").await.has_status(200);
    restart(&mut ring, &today, "ttl: 1h").await;
    ring["a"].get("/cache/new").await.has_status(200);

    restart(&mut ring, &today, "ttl: 10m").await;
    assert!(left(&ring, "new").await <= 600 && left(&ring, "old").await > 3000);
    restart(&mut ring, &last_release, "ttl: 10m").await;
    assert!(left(&ring, "new").await > 3000);
}

#[tokio::test]
async fn it_holds_for_a_new_ring_that_reads_the_bucket() {
    let (mut ring, origin, _s3) = bucket_ring_of(&["a"], AN_HOUR).await;
    ring["a"].get("/cache/k").await.has_status(200);
    uploaded(&ring).await;
    change_settings(&ring, &["a"], &(in_the_bucket("") + &group(&origin, "ttl: 10m"))).await;
    replace_ring(&mut ring, &["x"]).await;
    assert!(seconds_left(&ring["x"].get("/cache/k").await.has_hit(Origin::usual_value("k"))) <= 600);
}
