//! `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY`, against tinyproxy. In the test's own network, 192.0.2.1 is a public address.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use peerfill_e2e::{Authority, Network, Origin, Process, eventually};
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::*;
use crate::namespaces::in_namespaces;

const PROXY: &str = "127.0.0.1:3128";
const WITH_PASSWORD: &str = "http://shop:right-one@127.0.0.1:3128";
const PUBLIC: &str = "groups:
  - {name: default, origin: 'http://api.example.com:8080'}
  - {name: tls, origin: 'https://api.example.com'}";

/// A proxy that wants a password, and an origin at port 8080 of every address, with TLS at port 443.
struct Site {
    origin: Origin,
    authority: Authority,
    folder: TempDir,
    _proxy: Process,
}

impl Site {
    async fn start(network: &Network, more_hosts: &str) -> Self {
        network.set_hosts(&format!("{} api.example.com\n{more_hosts}", Network::NEAR));
        let origin = Origin::start(([0, 0, 0, 0], 8080).into()).await.unwrap();
        let authority = Authority::new("ours");
        serve_tls(&authority.issue("api.example.com"), (Network::NEAR, 443).into(), "127.0.0.1:8080").await;
        let folder = TempDir::new().unwrap();
        let settings = "Listen 127.0.0.1\nPort 3128\nConnectPort 443\nBasicAuth shop right-one\nLogFile \"log\"\nLogLevel Connect\n";
        fs::write(folder.path().join("settings"), settings).unwrap();
        let mut command = Command::new("tinyproxy");
        command.args(["-d", "-c", "settings"]).current_dir(&folder);
        let _proxy = Process::spawn(&mut command, &folder.path().join("errors")).expect("install tinyproxy-bin");
        eventually("the proxy listens", async || TcpStream::connect(PROXY).await.is_ok()).await;
        Self { origin, authority, folder, _proxy }
    }

    async fn node(&self, settings: &str, variables: &[(&'static str, &str)]) -> TestRing {
        let roots = self.authority.certificate();
        node_with(settings, &[variables, &[("SSL_CERT_FILE", roots.to_str().unwrap())]].concat()).await
    }

    /// The request lines that the proxy has had, without their versions.
    fn proxied(&self) -> Vec<String> {
        let log = fs::read_to_string(self.folder.path().join("log")).unwrap();
        let requests = log.lines().filter(|line| line.contains("Request (file descriptor"));
        requests.filter_map(|line| Some(line.split_once("): ")?.1.rsplit_once(' ')?.0.to_owned())).collect()
    }
}

/// Ends TLS with the certificate in `folder`, and passes the bytes on.
async fn serve_tls(folder: &Path, address: SocketAddr, target: &'static str) {
    let chain = vec![CertificateDer::from_pem_file(folder.join("tls.crt")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(folder.join("tls.key")).unwrap();
    #[expect(deprecated, reason = "the tests use the provider that the node does")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = builder.with_no_client_auth().with_single_cert(chain, key).unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(config));
    let listener = TcpListener::bind(address).await.unwrap();
    tokio::spawn(async move {
        loop {
            let handshake = acceptor.accept(listener.accept().await.unwrap().0);
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut handshake.await?, &mut TcpStream::connect(target).await?).await
            });
        }
    });
}

#[tokio::test]
async fn loads_and_passed_requests_go_through_the_proxy() {
    let test = "networks::forward_proxy::loads_and_passed_requests_go_through_the_proxy";
    let Some(network) = in_namespaces(test).await else { return };
    let site = Site::start(&network, "").await;
    serve_tls(&site.authority.issue("localhost"), ([127, 0, 0, 1], 3129).into(), PROXY).await;
    let over_tls = "https://shop:right-one@localhost:3129";
    for variables in [
        ["HTTP_PROXY", "HTTPS_PROXY"].map(|it| (it, WITH_PASSWORD)),
        ["http_proxy", "https_proxy"].map(|it| (it, over_tls)),
    ] {
        let before = site.proxied().len();
        let ring = site.node(PUBLIC, &variables).await;
        ring["a"].get("/cache/k").await.has_miss(Origin::usual_value("k"));
        assert_eq!(site.origin.last_request().header("Host"), Some("api.example.com:8080"));
        for key in ["one", "two"] {
            ring["a"].get(&format!("/groups/tls/cache/{key}")).await.has_miss(Origin::usual_value(key));
            assert_eq!(site.origin.last_request().header("Proxy-Authorization"), None);
        }
        ring["a"].proxy.post("/order?n=1", "a book").await.has_status(200);
        assert_eq!(site.origin.last_request().body, "a book");
        assert_eq!(
            site.proxied()[before..],
            [
                "GET http://api.example.com:8080/k",
                "CONNECT api.example.com:443",
                "POST http://api.example.com:8080/order?n=1"
            ]
        );
        assert!(!ring["a"].process.log().contains("right-one"));
    }
}

#[tokio::test]
async fn internal_origins_exempt_ones_and_peers_are_reached_directly() {
    let test = "networks::forward_proxy::internal_origins_exempt_ones_and_peers_are_reached_directly";
    let Some(network) = in_namespaces(test).await else { return };
    let public = "catalog catalog.shop catalog.shop.svc catalog.shop.svc.cluster.local catalog.shop.svc.corp.example www.exempt.example";
    let site = Site::start(&network, &format!("{} {public}\n127.0.0.2 private.example", Network::NEAR)).await;
    let hosts: Vec<_> = public.split(' ').chain(["private.example", "localhost", "127.0.0.1"]).collect();
    let groups =
        hosts.iter().enumerate().map(|(at, host)| format!("\n  - {{name: g{at}, origin: 'http://{host}:8080'}}"));
    let unknown = "\n  - {name: unknown, origin: 'http://unknown.example'}";
    let (mut ring, _) = ring_of(&[], &format!("{PUBLIC}{unknown}{}", groups.collect::<String>())).await;
    ring.set_variable("HTTP_PROXY", WITH_PASSWORD);
    ring.set_variable("HTTPS_PROXY", WITH_PASSWORD);
    ring.set_variable("NO_PROXY", "other.example, .exempt.example");
    ring.set_variable("KUBERNETES_SERVICE_HOST", "192.0.2.254");
    ["a", "b"].iter().for_each(|name| ring.put_on_host(name, Network::NEAR));
    ring.publish(&["a", "b"]);
    for name in ["a", "b"] {
        let launch = ring.launch(name).switch("--insecure-peers");
        ring.start_as(launch).await;
    }
    ring.settle().await;
    for (at, host) in hosts.iter().enumerate() {
        ring["a"].get(&format!("/groups/g{at}/cache/k")).await.has_miss(Origin::usual_value("k"));
        assert_eq!(site.proxied(), [""; 0], "{host}");
    }
    // Behind a proxy, often only the proxy can resolve a public name.
    ring["a"].get("/groups/unknown/cache/k").await.has_error(502);
    ring["b"].get("/cache/k").await.has_miss(Origin::usual_value("k"));
    assert_eq!(site.proxied(), ["GET http://unknown.example/k", "GET http://api.example.com:8080/k"]);
}

#[tokio::test]
async fn a_proxy_that_cannot_be_used_is_named_without_its_password_and_is_not_bypassed() {
    let test = "networks::forward_proxy::a_proxy_that_cannot_be_used_is_named_without_its_password_and_is_not_bypassed";
    let Some(network) = in_namespaces(test).await else { return };
    let site = Site::start(&network, "").await;
    let settings = format!("{PUBLIC}\n  - {{name: internal, origin: 'http://localhost:8080'}}");
    for (value, for_http, for_https) in [
        (PROXY, "HTTP_PROXY returned 407", "authorization required"),
        // tinyproxy answers a wrong password with 401, which an origin might have sent.
        ("http://shop:wrong-one@127.0.0.1:3128", "401", "HTTPS_PROXY did not connect"),
        ("http://shop:right-one@127.0.0.1:9", "HTTP_PROXY cannot be reached", "HTTPS_PROXY cannot be reached"),
        ("socks5://shop:right-one@127.0.0.1:3128", "HTTP_PROXY is not the URL", "HTTPS_PROXY is not the URL"),
    ] {
        let ring = site.node(&settings, &[("HTTP_PROXY", value), ("HTTPS_PROXY", value)]).await;
        let mut shown = String::new();
        for (group, cause) in [("default", for_http), ("tls", for_https)] {
            let error = ring["a"].get(&format!("/groups/{group}/cache/public")).await.has_error(502).text();
            assert!(error.contains(cause), "{value}: {error}");
            shown += &error;
        }
        ring["a"].get("/groups/internal/cache/k").await.has_miss(Origin::usual_value("k"));
        shown += &ring["a"].process.wait_for_log("HTTPS_PROXY").await;
        assert!(!shown.contains("-one"), "{shown}");
    }
    assert_eq!(site.origin.loads("public"), 0);
}
