//! `/cache/{key}`, at its owner and one hop away.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use peerfill_e2e::{Origin, eventually};

use crate::support::*;

#[tokio::test]
async fn a_value_is_written_read_replaced_and_deleted_through_any_node() {
    let (ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let binary: Vec<u8> = (0..=255).collect();
    for writer in THREE {
        for value in [b"text".to_vec(), Vec::new(), binary.repeat(4096)] {
            ring[writer].put("/cache/k", value.clone()).await.has_status(204);
            for reader in THREE {
                ring[reader].get("/cache/k").await.has_hit(&value);
            }
        }
        for _present_or_not in 0..2 {
            ring[writer].delete("/cache/k").await.has_status(204);
        }
        for reader in THREE {
            ring[reader].get("/cache/k").await.has_error(404);
        }
    }
}

#[tokio::test]
async fn get_and_head_return_the_type_tags_and_etag_that_were_written() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    for key in own_and_remote_keys(&ring).await {
        let a = &ring["a"];
        let key = &path(&key);
        let written = a.put(key, "a,b\n").header("Content-Type", "text/csv").header("X-Tags", "red,blue").await;
        for reply in [a.get(key).await.has_hit("a,b\n"), a.head(key).await.has_hit("")] {
            assert_eq!(reply.header("X-TTL"), None, "a write never expires unless told to");
            (reply.has_header("Content-Type", "text/csv").has_header("Content-Length", "4"))
                .has_header("X-Tags", "red,blue")
                .has_header("ETag", written.header("ETag").unwrap());
        }
    }
}

#[tokio::test]
async fn head_never_loads() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in own_and_remote_keys(&ring).await {
        ring["a"].head(&path(&key)).await.has_status(404);
        assert_eq!(origin.loads(&key), 0);
        ring["a"].get(&path(&key)).await.has_miss(Origin::usual_value(&key));
        ring["a"].head(&path(&key)).await.has_status(200);
    }
}

#[tokio::test]
async fn if_none_match_returns_304_until_the_value_changes() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    for key in own_and_remote_keys(&ring).await {
        let a = &ring["a"];
        let key = &path(&key);
        let written = a.put(key, "one").await;
        let etag = written.header("ETag").unwrap();
        for condition in [etag, &format!("\"other\", W/{etag}"), "*"] {
            a.get(key).header("If-None-Match", condition).await.has_status(304).has_header("ETag", etag);
        }
        a.put(key, "two").await.has_status(204);
        a.get(key).header("If-None-Match", etag).await.has_hit("two");
    }
}

#[tokio::test]
async fn a_range_returns_that_part_of_the_value() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    for key in own_and_remote_keys(&ring).await {
        let a = &ring["a"];
        let key = &path(&key);
        a.put(key, "0123456789").await.has_status(204);
        for (range, span, part) in
            [("2-4", "2-4", "234"), ("7-", "7-9", "789"), ("-2", "8-9", "89"), ("9-99", "9-9", "9")]
        {
            let reply = a.get(key).header("Range", &format!("bytes={range}")).await.has_status(206);
            assert_eq!(reply.has_header("Content-Range", &format!("bytes {span}/10")).text(), part);
        }
        a.get(key).header("Range", "bytes=10-").await.has_status(416).has_header("Content-Range", "bytes */10");
    }
}

#[tokio::test]
async fn a_conditional_write_that_fails_gets_412_and_changes_nothing() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    for key in own_and_remote_keys(&ring).await {
        let a = &ring["a"];
        let key = &path(&key);
        a.put(key, "absent").header("If-Match", "*").await.has_error(412);
        let created = a.put(key, "created").header("If-None-Match", "*").await.has_status(204);
        a.put(key, "again").header("If-None-Match", "*").await.has_error(412);
        a.put(key, "guessed").header("If-Match", "\"other\"").await.has_error(412);
        a.get(key).await.has_hit("created");

        let etag = created.header("ETag").unwrap();
        a.put(key, "swapped").header("If-Match", etag).await.has_status(204);
        a.put(key, "late").header("If-Match", etag).await.has_error(412);
        a.get(key).await.has_hit("swapped");
    }
}

#[tokio::test]
async fn one_of_many_racing_conditional_writes_wins() {
    let (ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let written = ring["a"].put("/cache/k", "first").await;
    let swap = |n: usize| {
        let call = ring[THREE[n % 3]].put("/cache/k", n.to_string());
        call.header("If-Match", written.header("ETag").unwrap()).into_future()
    };
    let replies = join_all((0..30).map(swap)).await;

    assert_eq!(replies.iter().filter(|reply| reply.status == 412).count(), 29);
    let winner = replies.iter().position(|reply| reply.status == 204).unwrap();
    ring["b"].get("/cache/k").await.has_hit(winner.to_string());
}

#[tokio::test]
async fn a_value_lives_for_its_ttl_and_no_longer() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    let a = &ring["a"];
    let ttl = Duration::from_millis(900);
    join_all(own_and_remote_keys(&ring).await.map(async |key| {
        let sent = Instant::now();
        a.put(&path(&key), "v").header("X-TTL", "900ms").await.has_status(204);
        let written = Instant::now();
        eventually("the value has expired", async || {
            let age = written.elapsed();
            let reply = a.get(&path(&key)).await;
            assert!(reply.status == 404 || (age <= ttl && reply.header("X-TTL") == Some("1")), "{age:?}: {reply:?}");
            reply.status == 404
        })
        .await;
        assert!(sent.elapsed() >= ttl, "it expired after {:?}", sent.elapsed());
    }))
    .await;
}

#[tokio::test]
async fn expired_values_leave_without_being_read() {
    let (ring, _) = ring_of(&["a", "b"], NO_ORIGIN).await;
    ring["a"].put("/cache/lasting", "v").await.has_status(204);
    for n in 0..100 {
        ring["a"].put(&format!("/cache/{n}"), "v").header("X-TTL", "1").await.has_status(204);
    }
    eventually("only the lasting key is counted", async || stored_keys(&ring["a"]).await == 1).await;
}

#[tokio::test]
async fn a_writers_ttl_beats_the_groups() {
    let (ring, _) = ring_of(&["a", "b"], "groups: [{ttl: 10m}]").await;
    for key in own_and_remote_keys(&ring).await {
        let a = &ring["a"];
        let key = &path(&key);
        a.put(key, "v").await.has_status(204);
        a.get(key).await.has_ttl_near(600);
        a.put(key, "v").header("X-TTL", "1h30m").await.has_status(204);
        a.get(key).await.has_ttl_near(5400);
        a.put(key, "v").header("X-TTL", "0").await.has_status(204);
        assert_eq!(a.get(key).await.has_hit("v").header("X-TTL"), None);
    }
}

#[tokio::test]
async fn each_group_has_its_own_keys_and_origin() {
    let (ring, _origin) =
        ring_of(&["a", "b"], "groups: [{name: users, origin: 'ORIGIN/u/{key}'}, {name: carts}]").await;
    for key in own_and_remote_keys(&ring).await {
        let a = &ring["a"];
        let in_group = |group| format!("/groups/{group}/cache/{key}");
        a.put(&path(&key), "plain").await.has_status(204);
        a.get(&in_group("carts")).await.has_error(404);
        a.get(&in_group("users")).await.has_miss(format!("value of u/{key}"));
        a.delete(&in_group("users")).await.has_status(204);
        a.get(&in_group("default")).await.has_hit("plain");
        assert!(a.get(&in_group("undeclared")).await.has_error(400).text().contains("undeclared"));
    }
}
