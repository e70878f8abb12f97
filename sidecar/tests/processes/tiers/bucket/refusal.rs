//! A store that cannot create an object only under a free name is refused, and every report says why.

use std::process::Command;

use peerfill_e2e::files_in;
use tempfile::TempDir;

use super::*;

async fn assert_refused(node: &Node, cause: &str) {
    let log = node.process.wait_for_log(cause).await;
    assert_eq!(log.matches("the object store is refused").count(), 1, "{log}");
    for report in [node.view().await, node.peer.get("/_status").await.json()] {
        let problem = report["problems"][0].as_str().unwrap_or_default();
        assert!(problem.contains(cause) && problem.contains("remove `objectStore`"), "{report}");
    }
    eventually("the status page has it", async || node.admin.get("/").await.text().contains(cause)).await;
    assert_eq!(node.metric("problems").await, 1);
    assert!(node.metric("bucket_errors_total").await > 0);
    node.put("/cache/written", "v").await.has_error(503);
    node.get("/cache/loaded").await.has_value(Origin::usual_value("loaded"));
}

#[tokio::test]
async fn garage_is_refused_and_a_rolling_restart_without_it_brings_writes_back() {
    let ring = ring_of(&[], &naming_the_bucket(LOADING_NO_WAIT)).await;
    let (mut ring, origin, s3) = with_bucket(ring, Bucket::on_garage(), &["a", "b"]).await;
    for name in ["a", "b"] {
        assert_refused(&ring[name], "as Garage does").await;
    }
    let names: Vec<_> = s3.bucket.objects().await.into_iter().map(|object| object.name).collect();
    assert_eq!(names, ["probe/create"]);

    ring.write("settings.yaml", &LOADING_NO_WAIT.replace("ORIGIN", &origin.url()));
    for name in ["a", "b"] {
        ring.restart_warm(name).await;
    }
    ring["a"].put("/cache/written", "v").await.has_status(204);
    assert_eq!(ring["a"].metric("problems").await, 0);
}

#[tokio::test]
async fn a_store_that_is_away_at_the_start_is_probed_when_it_answers() {
    let ring = ring_of(&[], &naming_the_bucket(LOADING_NO_WAIT)).await;
    let (mut ring, _origin, mut s3) = with_bucket(ring, Bucket::on_garage(), &[]).await;
    s3.relay.cause(Fault::Refuse).await;
    ring.form(&["a"]).await;
    ring["a"].process.wait_for_log("Connection refused").await;
    assert_eq!(ring["a"].metric("problems").await, 0);
    s3.relay.mend().await;
    assert_refused(&ring["a"], "as Garage does").await;
}

#[tokio::test]
async fn a_store_that_rejects_the_header_is_refused_and_so_is_a_client_that_may_not_send_it() {
    let (mut ring, _origin, s3) = bucket_ring_of(&[], LOADING_NO_WAIT).await;
    s3.relay.cause_for_puts("/", 1, Fault::NotImplemented);
    ring.form(&["a"]).await;
    assert_refused(&ring["a"], "it does not implement").await;

    ring.set_variable("AWS_CONDITIONAL_PUT", "disabled");
    replace_ring(&mut ring, &["x"]).await;
    assert_refused(&ring["x"], "AWS_CONDITIONAL_PUT").await;
}

/// To mount such a file system takes privileges, so a preloaded library fails as link(2) does on one.
#[tokio::test]
async fn a_folder_without_hard_links_is_refused() {
    let folder = TempDir::new().unwrap();
    let bucket = folder.path().join("ring");
    let (mut ring, _origin) =
        ring_of(&[], &format!("{LOADING_NO_WAIT}objectStore: {{url: 'file://{}'}}", bucket.display())).await;
    let source = ring.write("links.c", "#include <errno.h>\nint linkat() { errno = CAUSE; return -1; }\n");
    for (name, errno) in [("a", "EPERM"), ("b", "EOPNOTSUPP")] {
        let library = folder.path().join(format!("{errno}.so"));
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", &format!("-DCAUSE={errno}"), "-o"]).args([&library, &source]);
        assert!(compiler.status().expect("a C compiler is installed as `cc`").success());
        ring.set_variable("LD_PRELOAD", library.to_str().unwrap());
        replace_ring(&mut ring, &[name]).await;
        assert_refused(&ring[name], "no hard links").await;
    }
    assert_eq!(files_in(&bucket).len(), 0);
}
