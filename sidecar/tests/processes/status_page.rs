//! The status page, as a real browser shows it.

use std::process::Command;

use futures_util::future::join_all;
use peerfill_e2e::{Answer, Endpoint, Gate, eventually};
use serde_json::Value;

use crate::programs::{run, url};
use crate::support::*;

/// The document once Chromium has parsed it and run whatever it would run.
async fn in_browser(admin: &Endpoint) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--no-proxy-server",
    ]);
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1").env("HOME", profile.path());
    chromium.arg(format!("--user-data-dir={}", profile.path().display())).args(["--dump-dom", &url(admin)]);
    run(&mut chromium, "install chromium").await
}

#[tokio::test]
async fn it_counts_each_read_once_shows_no_key_and_keeps_every_name_as_text() {
    let (mut ring, origin) = heavy_ring_of(&[], LOADING).await;
    let markup = "<img src=x onerror=alert(1)>";
    let names = ["a", "<i>b\"'&"];
    let mut membership = ring.next_membership(&names);
    membership["cluster"] = format!("<title>{markup}").into();
    membership["members"][0]["zone"] = format!("</td>{markup}").into();
    ring.give_disks(&["a"]);
    for name in names.iter().chain(&["client"]) {
        ring.start_with_membership(name, &membership).await;
    }
    ring.settle().await;
    let gate = Gate::default();
    let client = &ring["client"];
    origin.answer("secret-key", Answer::value("secret-value").behind(&gate));
    let crowd: Vec<_> = (0..4).map(|_| in_background(client.get("/cache/secret-key"))).collect();
    eventually("all are on their way", async || client.metric("forwarded_requests_total").await == 4).await;
    // It takes the same connection, so the four are at the owner by the time that it is answered.
    let owner = client.owner_of("secret-key").await;
    client.head(&path(&client.keys_of::<1>(&owner).await[0])).await.has_status(404);
    gate.open();
    join_all(crowd).await.into_iter().for_each(|reply| drop(reply.unwrap().has_miss("secret-value")));
    for _ in 0..5 {
        client.get("/cache/secret-key").await.has_hit("secret-value");
        ring["a"].get("/cache/secret-key").await.has_hit("secret-value");
    }

    let page = in_browser(&client.admin).await;
    for figure in ["members up</dt><dd>2 of 2", "ratio</dt><dd>66.7%", "saved</dt><dd>13<", "loads</dt><dd>1<"] {
        assert!(page.contains(figure), "{figure} is not in {page}");
    }
    let version = format!("<td>{}</td>", env!("CARGO_PKG_VERSION"));
    assert_eq!([&version, " of 256 MiB", " of 10 GiB"].map(|it| page.matches(it).count()), [3, 3, 1], "{page}");
    assert!(page.contains("<td>&lt;i&gt;b\"'&amp;</td>") && page.matches("&lt;img").count() == 3, "{page}");
    for unwanted in ["<img", "<i>", "<script", "secret", "http:"] {
        assert!(!page.contains(unwanted), "{unwanted} is in {page}");
    }
}

#[tokio::test]
async fn it_shows_a_move_in_progress_and_a_member_that_does_not_answer() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    ring.start("d").await;
    ring.freeze("c");
    ring.publish(&["a", "b", "c", "d"]);
    let is_shown = async || {
        let page = ring["a"].admin.get("/").await.has_status(200).text();
        ["not settled", "d is waiting for ", "<td>c</td><td>member</td><td>silent</td><td>-</td>"]
            .iter()
            .all(|it| page.contains(it))
    };
    eventually("the page shows both", is_shown).await;
    ring.thaw("c");
    ring.settle().await;
    eventually("the move is over", async || ring["a"].admin.get("/status").await.text().contains("No keys are moving"))
        .await;
    let nodes = ring["a"].get("/cluster/status").await.json()["nodes"].take();
    assert!(nodes.as_array().unwrap().iter().all(|node: &Value| (0.2..0.3).contains(&node["share"].as_f64().unwrap())));
}
