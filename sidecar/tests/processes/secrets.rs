//! Headers for the origin and its CA, which come from files.

use std::fs;
use std::process::Command;

use peerfill_e2e::{Answer, Ports, Process, eventually};
use tempfile::TempDir;

use crate::certificates::Authority;
use crate::support::*;

fn put_secret(folder: &TempDir, name: &str, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(folder.path().join(name)).unwrap();
    fs::write(folder.path().join(name).join("token"), contents).unwrap();
}

async fn start_with_secrets(ring: &mut TestRing, folder: &TempDir) {
    let launch = ring.launch("a").flag("--secrets-dir", folder.path());
    ring.start_as(launch).await;
}

#[tokio::test]
async fn a_secret_header_is_followed_through_its_absence_and_rotation_and_is_shown_nowhere() {
    let headers = "[{name: Authorization, secret: {name: api}}, {name: X-Shop, value: north}]";
    let (mut ring, origin) = ring_of(&[], &format!("groups: [{{origin: 'ORIGIN', originHeaders: {headers}}}]")).await;
    let folder = TempDir::new().unwrap();
    origin.answer_each(|asked| match asked.header("Authorization") {
        Some("Bearer right-one") => Answer::value(asked.header("X-Shop").unwrap_or_default().to_owned()),
        _ => Answer::status(401),
    });
    start_with_secrets(&mut ring, &folder).await;
    let node = &ring["a"];
    let mut shown = String::new();
    let trouble = async || node.peer.get("/_status").await.json()["originTrouble"].to_string();
    assert!(node.get("/cache/k").await.has_error(502).text().contains("api") && trouble().await.contains("api"));
    assert_eq!(origin.total_loads(), 0);

    put_secret(&folder, "api", "Bearer wrong-one\n");
    eventually("the refusals are reported", async || {
        shown += &node.get("/cache/k").await.has_error(502).text();
        shown += &trouble().await;
        trouble().await.contains("401")
    })
    .await;
    put_secret(&folder, "api", "\u{feff}Bearer right-one\r\n");
    eventually("the new secret is sent", async || node.get("/cache/k").await.text() == "north").await;
    assert_eq!(trouble().await, "[]");

    put_secret(&folder, "api", "Bearer two\nlines-one");
    eventually("the bad secret is reported", async || trouble().await.contains("a single line")).await;
    node.get("/cache/k").await.has_hit("north");
    node.get("/cache/other").await.has_miss("north");
    assert!(!(shown + &trouble().await + &node.process.log()).contains("-one"));
}

#[tokio::test]
async fn an_https_origin_is_trusted_by_its_groups_ca_alone() {
    let ours = Authority::new("ours");
    let theirs = Authority::new("theirs");
    let folder = TempDir::new().unwrap();
    let mut ports = Ports::claim();
    let site = ours.issue("localhost");
    let address = ports.take();
    fs::write(site.join("k"), "over TLS").unwrap();
    let mut server = Command::new("openssl");
    server.args(["s_server", "-WWW", "-cert", "tls.crt", "-key", "tls.key", "-accept", &address.to_string()]);
    let _server = Process::spawn(server.current_dir(&site), &site.join("log")).expect("install openssl");
    put_secret(&folder, "ours", fs::read(ours.certificate()).unwrap());
    put_secret(&folder, "theirs", fs::read(theirs.certificate()).unwrap());
    let url = format!("https://localhost:{}", address.port());
    let settings = format!(
        "groups:
          - {{name: default, origin: '{url}', originCa: {{name: ours}}}}
          - {{name: other-ca, origin: '{url}', originCa: {{name: theirs}}}}
          - {{name: other-name, origin: 'https://{address}', originCa: {{name: ours}}}}
          - {{name: system, origin: '{url}'}}"
    );
    let (mut ring, _) = ring_of(&[], &settings).await;
    start_with_secrets(&mut ring, &folder).await;

    eventually("the value is loaded", async || ring["a"].get("/cache/k").await.text() == "over TLS").await;
    for group in ["other-ca", "other-name", "system"] {
        let reply = ring["a"].get(&format!("/groups/{group}/cache/k")).await.has_error(502);
        assert!(reply.text().contains("certificate"), "{reply:?}");
    }
}
