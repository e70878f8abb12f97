//! A value that is only in a lower tier answers as it would from memory.

use std::collections::BTreeMap;

use super::bucket::{bucket_ring_of, replace_ring, uploaded};
use super::disk::disk_ring_of;
use super::*;

/// A key for each check, so that none finds what another has brought into memory.
const KEYS: [&str; 9] = ["get", "head", "unchanged", "create", "match", "mismatch", "delete", "keep", "lease"];

async fn write(entry: &Endpoint) -> BTreeMap<&'static str, String> {
    let mut etags = BTreeMap::new();
    for key in KEYS {
        let put = entry.put(&path(key), "old").header("X-TTL", "600").header("X-Tags", "red");
        let reply = put.header("Content-Type", "text/x-kept").await.has_status(204);
        etags.insert(key, reply.header("ETag").unwrap().to_owned());
    }
    etags
}

async fn check(entry: &Endpoint, etags: &BTreeMap<&str, String>) {
    let get = entry.get("/cache/get").await.has_hit("old");
    let head = entry.head("/cache/head").await.has_status(200);
    for (key, reply) in [("get", get), ("head", head)] {
        let reply = reply.has_header("ETag", &etags[key]).has_header("X-Tags", "red").has_ttl_near(600);
        reply.has_header("Content-Type", "text/x-kept").has_header("Content-Length", "3");
    }
    entry.get("/cache/unchanged").header("If-None-Match", &etags["unchanged"]).await.has_status(304);
    entry.put("/cache/create", "new").header("If-None-Match", "*").await.has_error(412);
    entry.put("/cache/mismatch", "new").header("If-Match", "\"other\"").await.has_error(412);
    entry.delete("/cache/keep").header("If-Match", "\"other\"").await.has_error(412);
    entry.get("/cache/lease").header("X-Lease", "1h").await.has_hit("old");
    for key in ["create", "mismatch", "keep"] {
        entry.get(&path(key)).await.has_hit("old");
    }

    let replaced = entry.put("/cache/match", "new").header("If-Match", &etags["match"]).await.has_status(204);
    assert_ne!(replaced.header("ETag").unwrap(), etags["match"]);
    entry.get("/cache/match").await.has_hit("new");
    entry.delete("/cache/delete").header("If-Match", &etags["delete"]).await.has_status(204);
    let lease = entry.get("/cache/delete").header("X-Lease", "1h").await.has_error(404);
    let token = lease.header("X-Lease-Token").unwrap();
    entry.put("/cache/delete", "computed").header("X-Lease-Token", token).await.has_status(204);
    entry.put("/cache/absent", "new").header("If-None-Match", "*").await.has_status(204);
}

#[tokio::test]
async fn conditions_and_fill_leases_see_a_value_on_disk() {
    let (mut ring, _) = disk_ring_of(&["a"], PARTITIONED).await;
    let etags = write(&ring["a"]).await;
    crash_and_restart(&mut ring, "a").await;
    check(&ring["a"], &etags).await;
}

#[tokio::test]
async fn conditions_and_fill_leases_see_a_value_in_the_bucket() {
    let (mut ring, _, _s3) = bucket_ring_of(&["a"], PARTITIONED).await;
    let etags = write(&ring["a"]).await;
    uploaded(&ring).await;
    replace_ring(&mut ring, &["x", "y"]).await;
    check(&ring["x"], &etags).await;
}
