//! Who may talk: mutual TLS, the token and CORS.

use std::fs;
use std::path::Path;
use std::process::Command;

use http::Method;
use peerfill_crds::{CLIENT_NAME, MEMBER_NAME};
use peerfill_e2e::{Endpoint, Mix, Process, Ring, Traffic, eventually};

use crate::certificates::{Authority, curl};
use crate::support::*;

async fn start_with_tls(ring: &mut Ring, name: &str, folder: &Path) {
    let launch = ring.launch(name).flag("--tls-dir", folder);
    ring.start_as(launch).await;
}

async fn form_with_tls(ring: &mut Ring, members: &[&str], folder: &Path) {
    ring.publish(members);
    for name in members {
        start_with_tls(ring, name, folder).await;
    }
    ring.settle().await;
}

#[tokio::test]
async fn only_the_clusters_own_certificates_get_in_and_a_clients_supplies_no_membership() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let ours = Authority::new("ours");
    let theirs = Authority::new("theirs");
    let member = ours.issue(MEMBER_NAME);
    let client = ours.issue(CLIENT_NAME);
    let stranger = theirs.issue(MEMBER_NAME);
    form_with_tls(&mut ring, &["a", "b"], &member).await;
    let [key] = ring["a"].keys_of("b").await;
    ring["a"].put(&path(&key), "v").await.has_status(204);

    let address = ring["a"].peer.address();
    let takeover = ring.membership(99, &["a"]).to_string();
    let cache = format!("https://{address}/_cache?key={key}");
    let membership = format!("https://{address}/_membership");
    let read = [cache.as_str()];
    let write = ["-XPUT", "-dforged", &cache];
    let push = ["-XPUT", "-d", &takeover, &membership];
    for folder in [None, Some(stranger.as_path())] {
        assert_eq!([curl(folder, &read).await, curl(folder, &write).await, curl(folder, &push).await], [0; 3]);
    }
    assert!(ring["a"].peer.get(&format!("/_cache?key={key}")).send().await.is_err());
    assert_eq!([curl(Some(&client), &read).await, curl(Some(&client), &push).await], [200, 403]);
    ring["a"].get(&path(&key)).await.has_hit("v");
    assert_eq!(ring["a"].view().await["epoch"], 1);
    assert_eq!(curl(Some(&member), &push).await, 200);
}

#[tokio::test]
async fn a_node_with_a_clients_certificate_works_as_a_client_and_cannot_spread_a_membership() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let authority = Authority::new("ours");
    form_with_tls(&mut ring, &["a", "b"], &authority.issue(MEMBER_NAME)).await;
    start_with_tls(&mut ring, "client", &authority.issue(CLIENT_NAME)).await;
    ring["client"].put("/cache/k", "v").await.has_status(204);
    ring["client"].make_near("/cache/k").await;

    let takeover = ring.membership(99, &["a", "client"]);
    ring.write_membership("client", takeover);
    wait_for_status(&ring["client"], "a", "silent").await;
    assert_eq!(ring["client"].view().await["epoch"], 99);
    assert_eq!(ring["a"].view().await["epoch"], 1);
}

#[tokio::test]
async fn with_optional_files_a_client_starts_without_them_takes_them_up_and_keeps_them_when_they_go() {
    let (mut ring, origin) = ring_of(&[], LOADING).await;
    let authority = Authority::new("ours");
    let member = authority.issue(MEMBER_NAME);
    form_with_tls(&mut ring, &["a"], &member).await;
    let folder = tempfile::tempdir().unwrap();
    let [settings, tls] = ["settings.yaml", "tls"].map(|name| folder.path().join(name));
    let launch = ring.launch("client").flag("--config", &settings).flag("--tls-dir", &tls);
    ring.start_as(launch.switch("--optional-files")).await;
    let client = &ring["client"];
    eventually("it is ready", async || client.get("/ready").await.status == 200).await;
    for target in ["/cache/k", "/groups/other/cache/k"] {
        assert!(client.get(target).await.has_status(503).text().contains("no settings"));
    }

    let written = ring.write("for-the-client", &format!("groups: [{{origin: '{}', writeWait: 0s}}]", origin.url()));
    fs::rename(written, &settings).unwrap();
    eventually("it loads by itself", async || client.get("/cache/k").await.status == 200).await;
    client.put("/cache/k", "v").await.has_status(503);
    assert!(client.view().await["problems"].to_string().contains("certificates are missing"));

    fs::rename(authority.issue(CLIENT_NAME), &tls).unwrap();
    eventually("it reaches the member", async || client.put("/cache/k", "v").await.status == 204).await;
    ring["a"].get("/cache/k").await.has_hit("v");

    fs::remove_dir_all(&tls).and_then(|()| fs::write(&settings, "")).unwrap();
    ring.kill("a");
    start_with_tls(&mut ring, "a", &member).await;
    let client = &ring["client"];
    eventually("it connects again", async || client.put("/cache/k", "w").await.status == 204).await;
    assert!(client.view().await["problems"].is_null());
    ring.kill("a");
    ring["client"].get("/cache/other").await.has_status(200);
}

#[tokio::test]
async fn a_client_whose_certificates_are_missing_does_not_join_a_ring_without_tls() {
    let (mut ring, _) = ring_of(&["a"], NO_WAIT).await;
    let folder = tempfile::tempdir().unwrap();
    let launch = ring.launch("client").flag("--tls-dir", folder.path()).switch("--optional-files");
    ring.start_as(launch).await;
    wait_for_status(&ring["client"], "a", "silent").await;
    ring["client"].put("/cache/k", "v").await.has_status(503);
    ring["a"].get("/cache/k").await.has_status(404);
}

#[tokio::test]
async fn another_clusters_node_on_a_members_address_is_told_nothing() {
    let (mut ring, _) = ring_of(&[], NO_WAIT).await;
    let ours = Authority::new("ours");
    let theirs = Authority::new("theirs");
    form_with_tls(&mut ring, THREE, &ours.issue(MEMBER_NAME)).await;
    let [of_a] = ring["a"].keys_of("a").await;
    let [of_c] = ring["a"].keys_of("c").await;
    ring["a"].put(&path(&of_a), "secret").await.has_status(204);
    ring.kill("c");
    start_with_tls(&mut ring, "c", &theirs.issue(MEMBER_NAME)).await;
    wait_for_status(&ring["a"], "c", "silent").await;

    ring["a"].put(&path(&of_c), "secret").await.has_error(503);
    ring["c"].get(&path(&of_a)).await.has_error(404);
    ring["c"].delete(&path(&of_a)).await.has_error(503);
    ring["a"].get(&path(&of_a)).await.has_hit("secret");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_new_ca_is_taken_under_traffic_with_no_restart_and_no_failure() {
    let (mut ring, origin) = heavy_ring_of(&[], LOADING).await;
    let old = Authority::new("old");
    let new = Authority::new("new");
    let mounted = old.issue(MEMBER_NAME);
    let old_caller = old.issue("caller");
    let renewed = new.issue(MEMBER_NAME);
    form_with_tls(&mut ring, &["a", "b"], &mounted).await;
    let entries = ring.entries(&["a", "b"]);
    let dataset = warm(&entries, &origin, 500, 100).await;
    let traffic = Traffic::start(&dataset, &entries, Mix::default());
    let urls = ["a", "b"].map(|name| format!("https://{}/_status", ring[name].peer.address()));
    let all_return = async |folder: &Path, status| {
        for url in &urls {
            eventually("the files are taken", async || curl(Some(folder), &[url]).await == status).await;
        }
    };

    fs::write(
        mounted.join("ca.crt"),
        [fs::read(old.certificate()).unwrap(), fs::read(new.certificate()).unwrap()].concat(),
    )
    .unwrap();
    all_return(&renewed, 200).await;
    fs::copy(renewed.join("tls.crt"), mounted.join("tls.crt")).unwrap();
    eventually("a certificate without its key is refused", async || {
        ring["a"].process.log().contains("cannot be used together")
    })
    .await;
    fs::copy(renewed.join("tls.key"), mounted.join("tls.key")).unwrap();
    fs::copy(new.certificate(), mounted.join("ca.crt")).unwrap();
    all_return(&old_caller, 0).await;

    // A joiner has only new connections, and trusts only the new CA.
    start_with_tls(&mut ring, "c", &renewed).await;
    ring.change_to(THREE).await;
    assert_clean(&traffic.stop().await);
    assert_still_warm(&entries, &origin, &dataset).await;
}

#[tokio::test]
async fn a_peer_port_beyond_loopback_needs_tls_or_a_flag() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    // An address for documentation, which no machine has: once it is allowed, binding it is what fails.
    let launch = ring.launch("a").flag("--peer-listen", "192.0.2.1:7001");
    for (launch, code, cause) in
        [(launch.clone(), 2, "--insecure-peers"), (launch.switch("--insecure-peers"), 1, "cannot listen")]
    {
        let mut process = ring.spawn(&launch);
        assert_eq!(process.exit().await.code(), Some(code));
        assert!(process.log().contains(cause), "{}", process.log());
    }
}

#[tokio::test]
async fn the_public_port_needs_the_token_and_follows_its_file() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let public = Endpoint::new(ring.addresses("spare").app);
    let launch = ring.launch("a").without("--members").flag("--public-listen", public.address().to_string());
    assert_eq!(ring.spawn(&launch).exit().await.code(), Some(2));
    let launch = launch.flag("--token-file", ring.write("token", "first\r\n"));
    ring.start_as(launch).await;
    ring["a"].put("/cache/k", "v").await.has_status(204);

    for wrong in ["", "Bearer ", "Bearer firs", "Bearer first1", "Basic  first"] {
        public
            .get("/cache/k")
            .header("Authorization", wrong)
            .await
            .has_error(401)
            .has_header("WWW-Authenticate", "Bearer");
    }
    public.delete("/cache/k").await.has_error(401);
    let get_with = |token: &str| public.get("/cache/k").header("Authorization", &format!("bearer {token}"));
    get_with("first").await.has_hit("v");
    ring.write("token", "second");
    eventually("the new token is taken", async || get_with("second").await.status == 200).await;
    get_with("first").await.has_error(401);
}

#[tokio::test]
async fn browsers_are_let_in_only_from_listed_origins() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let launch =
        ring.launch("a").without("--members").flag("--cors-origin", "https://one.example,https://Two.example/");
    ring.start_as(launch).await;
    ring["a"].put("/cache/k", "v").await.has_status(204);
    let preflight = |origin| {
        ring["a"]
            .call(Method::OPTIONS, "/cache/k")
            .header("Origin", origin)
            .header("Access-Control-Request-Method", "PUT")
    };
    let allowed =
        preflight("https://two.example").header("Access-Control-Request-Headers", "x-ttl").await.has_status(204);
    allowed
        .has_header("Access-Control-Allow-Origin", "https://two.example")
        .has_header("Access-Control-Allow-Headers", "x-ttl");
    preflight("https://one.example.evil.example").await.has_error(403);

    let get_from = |origin| ring["a"].get("/cache/k").header("Origin", origin);
    get_from("https://one.example")
        .await
        .has_header("Access-Control-Allow-Origin", "https://one.example")
        .has_header("Vary", "Origin");
    assert_eq!(get_from("https://other.example").await.header("Access-Control-Allow-Origin"), None);
}

#[tokio::test]
async fn an_https_origin_is_loaded_only_if_its_certificate_is_trusted() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let authority = Authority::new("web");
    let other = Authority::new("other");
    let site = authority.issue("localhost");
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    fs::write(site.join("k"), "over TLS").unwrap();
    let mut server = Command::new("openssl");
    server
        .args(["s_server", "-WWW", "-cert", "tls.crt", "-key", "tls.key", "-accept", &address.to_string()])
        .current_dir(&site);
    let _server = Process::spawn(&mut server, &site.join("log")).unwrap();
    let url = format!("https://localhost:{}", address.port());
    eventually("the origin answers", async || curl(None, &[&format!("{url}/k")]).await == 200).await;

    for (name, trusted) in [("trusting", &authority), ("doubting", &other)] {
        let launch = ring
            .launch(name)
            .without("--members")
            .flag("--origin", &url)
            .variable("SSL_CERT_FILE", trusted.certificate());
        ring.start_as(launch).await;
    }
    ring["trusting"].get("/cache/k").await.has_miss("over TLS");
    assert!(ring["doubting"].get("/cache/k").await.has_error(502).text().contains("certificate"));
}
