//! Values of three times `memory`, which stream to and from files.

use futures_util::future::join_all;
use peerfill_e2e::{Answer, Delivery, Gate, bytes_in, eventually};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::*;

/// For a key of `a`: its owner, another member, and a client with no disk.
const WAYS_IN: &[&str] = &["a", "b", "client"];

async fn two_members_and_a_client(settings: &str) -> (TestRing, Origin, String) {
    let (mut ring, origin) = heavy_disk_ring_of(&["a", "b"], &format!("{TIGHT}disk: {{}}\n{settings}")).await;
    ring.start("client").await;
    ring.settle().await;
    let [key] = ring["a"].keys_of("a").await;
    (ring, origin, key)
}

fn assert_all_within_memory(ring: &Ring) {
    ring.running().iter().for_each(|name| assert_within_tight_memory(&ring[name]));
}

#[tokio::test]
async fn a_large_value_is_written_and_read_through_any_node() {
    let (mut ring, _, key) = two_members_and_a_client(NO_ORIGIN).await;
    let values = pattern(LARGE + WAYS_IN.len());
    let mut value = values.clone();
    for (turn, name) in WAYS_IN.iter().enumerate() {
        value = values.slice(turn..turn + LARGE);
        ring[name].put(&path(&key), value.clone()).await.has_status(204);
        ring[name].get(&path(&key)).await.has_hit(&value);
        ring[name].head(&path(&key)).await.has_header("Content-Length", &LARGE.to_string());
        assert_ranges(&ring[name], &key, &value).await;
    }
    let too_large = format!("PUT /cache/{key} HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n", 128 * MIB + 1);
    assert_eq!(ring["a"].status_of_raw(too_large).await.unwrap(), 413);
    assert_all_within_memory(&ring);

    crash_and_restart(&mut ring, "a").await;
    ring["client"].get(&path(&key)).await.has_hit(&value);
    eventually("the older values are gone", async || bytes_in(&ring.data_dir("a")) as usize <= LARGE + MIB).await;
}

#[tokio::test]
async fn a_herd_makes_one_load_of_a_large_value_and_a_late_caller_joins_it() {
    let (ring, origin, key) = two_members_and_a_client(LOADING).await;
    let value = pattern(LARGE);
    let halfway = Gate::default();
    origin.answer(&key, Answer::value(value.clone()).pausing_at(&halfway));
    let begin = async |name: &&str| ring[name].get(&path(&key)).begin().await.unwrap();
    let mut callers = join_all(WAYS_IN.iter().map(begin)).await;
    // One gets more than fits in memory before the origin has finished, while the others read nothing.
    callers[1].first(40 * MIB).await.unwrap();
    callers.push(begin(&"client").await);
    halfway.open();
    for reply in join_all(callers.into_iter().map(|caller| caller.finish())).await {
        reply.unwrap().has_miss(&value);
    }
    eventually("it is stored", async || ring["b"].head(&path(&key)).await.status == 200).await;
    assert_ranges(&ring["client"], &key, &value).await;
    assert_eq!(origin.loads(&key), 1);
    assert_all_within_memory(&ring);
}

#[tokio::test]
async fn a_large_value_moves_with_its_slot() {
    let (mut ring, _, key) = two_members_and_a_client(NO_ORIGIN).await;
    let value = pattern(LARGE);
    let written = ring["a"].put(&path(&key), value.clone()).header("X-TTL", "600").await.has_status(204);
    ring.publish(&["b"]);
    ring["client"].get(&path(&key)).await.has_hit(&value);
    ring.settle().await;
    assert_all_within_memory(&ring);

    ring.kill("a");
    let moved = ring["client"].get(&path(&key)).await.has_hit(&value).has_ttl_near(600);
    moved.has_header("ETag", written.header("ETag").unwrap());
}

#[tokio::test]
async fn with_two_copies_a_large_value_survives_its_owner() {
    let (mut ring, origin, _) = two_members_and_a_client(&format!("{LOADING}copies: 2")).await;
    let [loaded, written] = ring["a"].keys_of("a").await;
    let value = pattern(LARGE);
    origin.answer(&loaded, Answer::value(value.clone()));
    ring["client"].get(&path(&loaded)).await.has_miss(&value);
    eventually("the load is copied", async || ring["b"].metric("disk_entries").await == 1).await;
    ring["client"].put(&path(&written), value.clone()).await.has_status(204);
    assert_all_within_memory(&ring);

    ring.kill("a");
    ring["client"].get(&path(&written)).await.has_hit(&value);
    ring.change_to(&["b"]).await;
    ring["client"].get(&path(&loaded)).await.has_hit(&value);
    assert_all_within_memory(&ring);
}

/// Returns once much of a PUT that is never finished is on the disk.
async fn half_an_upload(ring: &Ring) -> TcpStream {
    let head = format!("PUT /cache/k HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n", 40 * MIB);
    let mut upload = ring["a"].open(head).await.unwrap();
    upload.write_all(&vec![b'x'; 20 * MIB]).await.unwrap();
    eventually("the upload has reached the disk", async || bytes_in(&ring.data_dir("a")) as usize > 16 * MIB).await;
    upload
}

#[tokio::test]
async fn a_large_value_appears_whole_or_not_at_all_and_leaves_nothing_behind() {
    let (mut ring, origin) = disk_ring_of(&["a"], &format!("{LOADING}{TIGHT}")).await;
    let old = pattern(3 * MIB);
    let folder = ring.data_dir("a");
    let is_tidy = async || bytes_in(&folder) as usize <= 4 * MIB;
    ring["a"].put("/cache/k", old.clone()).await.has_status(204);

    let upload = half_an_upload(&ring).await;
    ring["a"].get("/cache/k").await.has_hit(&old);
    drop(upload);
    eventually("the abandoned upload is gone", is_tidy).await;

    let _upload = half_an_upload(&ring).await;
    crash_and_restart(&mut ring, "a").await;
    ring["a"].get("/cache/k").await.has_hit(&old);
    eventually("the upload that the crash cut is gone", is_tidy).await;

    origin.answer("cut", Answer::value(pattern(40 * MIB)).delivered(Delivery::Cut));
    let cut = ring["a"].get("/cache/cut").send().await;
    assert!(!cut.as_ref().is_ok_and(|reply| reply.status == 200), "{cut:?}");
    ring["a"].head("/cache/cut").await.has_status(404);
    eventually("the load that was cut is gone", is_tidy).await;
}

#[tokio::test]
async fn a_reader_finishes_its_value_and_a_load_that_a_delete_overtook_is_not_kept() {
    let (mut ring, origin) = disk_ring_of(&["a"], &format!("{LOADING}{TIGHT}")).await;
    let value = pattern(40 * MIB);
    let halfway = Gate::default();
    ring["a"].put("/cache/written", value.clone()).await.has_status(204);
    origin.answer("loaded", Answer::value(value.clone()).pausing_at(&halfway));
    let mut readers = Vec::new();
    for key in ["/cache/written", "/cache/loaded"] {
        readers.push(ring["a"].get(key).begin().await.unwrap());
        ring["a"].delete(key).await.has_status(204);
    }
    halfway.open();
    for reader in readers {
        reader.finish().await.unwrap().has_value(&value);
    }
    assert_eq!(count_present(&ring["a"], ["written", "loaded"]).await, 0);
    crash_and_restart(&mut ring, "a").await;
    assert_eq!(count_present(&ring["a"], ["written", "loaded"]).await, 0);
}

#[tokio::test]
async fn a_load_larger_than_the_disk_streams_through() {
    let (ring, origin) = disk_ring_of(&["a"], &format!("{LOADING}{TIGHT}disk: {{size: 8Mi}}")).await;
    let value = pattern(40 * MIB);
    for delivery in [Delivery::Whole, Delivery::Trickle(std::time::Duration::ZERO)] {
        origin.answer("k", Answer::value(value.clone()).delivered(delivery));
        ring["a"].get("/cache/k").await.has_miss(&value);
        assert!(bytes_in(&ring.data_dir("a")) as usize <= 8 * MIB);
    }
    assert_within_tight_memory(&ring["a"]);
}
