//! Nodes inside the test's own process. `examples/embedded.rs` tests a tier of the caller's own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use peerfill::{Builder, Cache, ErrorKind, EventKind, Value};
use peerfill_e2e::{Endpoint, eventually};

use crate::support::*;

type Notes<T> = Arc<Mutex<Vec<T>>>;

fn noting(loads: &Notes<Vec<u8>>) -> Builder {
    let loads = loads.clone();
    Cache::builder().threads(1).loader("default", move |key| {
        loads.lock().push(key.to_vec());
        async move {
            tokio::time::sleep(Duration::from_millis(20)).await;
            match &key[..] {
                b"absent" => Ok(None),
                b"broken" => Err("the database is down".into()),
                b"panics" => panic!("a planted panic"),
                b"hangs" => std::future::pending().await,
                b"large" => Ok(Some(Value::new(pattern(3 << 20)))),
                _ => Ok(Some(Value::new(key).ttl(Duration::from_secs(600)).tag("a tag"))),
            }
        }
    })
}

#[tokio::test]
async fn nodes_in_process_load_each_key_once_and_share_their_ring_with_a_sidecar() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let loads = Notes::default();
    let membership = ring.next_membership(&["a", "b"]);
    let mut caches = Vec::new();
    for name in ["a", "b"] {
        let node = noting(&loads)
            .name(name)
            .members(ring.write_membership(name, &membership))
            .listen(ring.addresses(name).app);
        caches.push(node.start().await.unwrap());
    }
    ring.start("client").await;
    ring.settle().await;
    eventually("both are ready", async || caches.iter().all(Cache::is_ready)).await;
    let groups = [0, 1].map(|number| caches[number].group("default").unwrap());
    let keys: Vec<Vec<u8>> = (0..20).map(|number| vec![number, 0xFF, b'+', b'%']).chain([b"..".into()]).collect();
    let read_all = || {
        let reads = keys.iter().flat_map(|key| groups.iter().map(move |group| (group, key)));
        join_all(reads.map(async |(group, key)| assert_eq!(group.get(key).await.unwrap().unwrap(), key)))
    };
    read_all().await;
    assert_eq!(loads.lock().len(), keys.len());
    let reply = ring["client"].get("/cache/%01%FF+%25").await;
    reply.has_hit(&keys[1]).has_ttl_near(600).has_header("X-Tags", "a tag");
    groups[1].set("written", Value::new("v")).await.unwrap();
    Endpoint::new(ring.addresses("a").app).get("/cache/written").await.has_hit("v");

    let membership = ring.next_membership(&["a"]);
    ["a", "b"].iter().for_each(|name| _ = ring.write_membership(name, &membership));
    caches.pop().unwrap().stop().await;
    assert_eq!(groups[1].get("new").await.unwrap_err().kind(), ErrorKind::Unavailable);
    for key in &keys {
        groups[0].get(key).await.unwrap();
    }
    assert_eq!(loads.lock().len(), keys.len(), "the one that stopped did not hand over");
    groups[0].purge("a tag").await.unwrap();
    ring["client"].head("/cache/%01%FF+%25").await.has_status(404);
    caches.pop().unwrap().stop().await;
}

#[tokio::test]
async fn a_loader_that_fails_panics_or_hangs_fails_only_its_own_key() {
    let settings = "maxValueSize: 1Mi\ngroups: [{timeout: 2s}]";
    let cache = noting(&Notes::default()).settings(settings).start().await.unwrap();
    let group = cache.group("default").unwrap();
    for (key, cause) in [("broken", "the database is down"), ("panics", "panicked"), ("hangs", "took over")] {
        let error = group.get(key).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Load && error.to_string().contains(cause), "{error}");
    }
    assert_eq!(group.get("absent").await.unwrap(), None);
    assert!(group.get("large").await.unwrap().unwrap() == pattern(3 << 20));
    assert_eq!(group.set("k", Value::new(pattern(2 << 20))).await.unwrap_err().kind(), ErrorKind::BadInput);
    assert_eq!(cache.group("undeclared").err().unwrap().kind(), ErrorKind::BadInput);

    for (builder, cause) in [
        (Cache::builder().settings("memroy: 1Gi"), "did you mean \"memory\""),
        (noting(&Notes::default()).settings("groups: [{origin: 'http://localhost'}]"), "has a loader"),
        (Cache::builder().peer_listen(([192, 0, 2, 1], 7000).into()), "without TLS"),
    ] {
        let error = builder.start().await.err().unwrap();
        assert!(error.kind() == ErrorKind::Setup && error.to_string().contains(cause), "{error}");
    }
}

#[tokio::test]
async fn hooks_hear_of_everything_in_order_and_one_that_panics_changes_nothing() {
    let heard = Notes::default();
    let notes = heard.clone();
    let builder = noting(&Notes::default()).settings("memory: 32Mi").hook(move |event| {
        assert_eq!(event.group, "default");
        notes.lock().extend((event.key == b"k").then_some(event.kind));
    });
    let cache =
        builder.hook(|event| assert_ne!(event.kind, EventKind::Delete, "a planted panic")).start().await.unwrap();
    let group = cache.group("default").unwrap();
    group.get("k").await.unwrap();
    group.get("k").await.unwrap();
    group.delete("k").await.unwrap();
    group.set("k", Value::new("v").ttl(Duration::from_millis(1))).await.unwrap();
    eventually("it has expired", async || heard.lock().contains(&EventKind::Expire)).await;
    group.set("k", Value::new("v")).await.unwrap();
    for number in 0..40 {
        group.set([number], Value::new(vec![0; 1 << 20])).await.unwrap();
    }
    use EventKind::*;
    assert_eq!(*heard.lock(), [Set, Miss, Hit, Delete, Set, Expire, Set, Evict]);
}

#[tokio::test]
async fn a_node_in_process_takes_the_flags_of_a_sidecar() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let admin = ring.addresses("a").admin;
    let folder = ring.data_dir("a");
    let cache = Cache::builder().admin_listen(admin).data_dir(&folder).secrets_dir(&folder).start().await.unwrap();
    Endpoint::new(admin).get("/health").await.has_status(200);
    assert!(folder.join("format").is_file());
    let with_comma = cache.group("default").unwrap().set("k", Value::new("v").tag("a,b")).await;
    assert!(with_comma.unwrap_err().to_string().contains("comma"));
    cache.stop().await;
    let refusal = Cache::builder().tls_dir(&folder).start().await.err().unwrap().to_string();
    assert!(refusal.contains("--tls-dir") && refusal.contains("ca.crt"), "{refusal}");
}

#[tokio::test]
async fn a_delete_that_the_ring_cannot_take_is_queued_and_delivered() {
    let (mut ring, _) = ring_of(&["a"], NO_WAIT).await;
    ring["a"].put("/cache/key", "old").await.has_status(204);
    let seed = ring.addresses("a").peer.to_string();
    let cache = Cache::builder().threads(1).name("app").settings(NO_WAIT).join(&seed).start().await.unwrap();
    let group = cache.group("default").unwrap();
    assert!(group.get("key").await.unwrap().is_some());

    ring.freeze("a");
    let is_refused =
        async || group.set("other", Value::new("v")).await.is_err_and(|it| it.kind() == ErrorKind::Unavailable);
    eventually("the owner is found silent", is_refused).await;
    assert_eq!(group.delete("key").await.unwrap_err().kind(), ErrorKind::Queued);
    ring.thaw("a");
    eventually("the delete is delivered", async || ring["a"].get("/cache/key").await.status == 404).await;
    assert_eq!(ring["a"].metric("resets_total").await, 0, "the value went with all else");
}
