//! Where the proxy listens.

use peerfill_e2e::{Endpoint, Ports, eventually};

use super::*;

#[tokio::test]
async fn a_proxy_port_opens_moves_and_closes_with_the_settings_and_waits_for_a_port_that_is_taken() {
    let mut ports = Ports::claim();
    let proxy = Endpoint::new(ports.take());
    let other = Origin::start(([127, 0, 0, 1], 0).into()).await.unwrap();
    let group =
        |name, url: &str| format!("groups: [{{name: {name}, origin: '{url}', proxyPort: {}}}]", proxy.address().port());
    let (ring, origin) = ring_of(&["a"], &group("first", "ORIGIN")).await;
    let read = async || Endpoint::new(proxy.address()).get("/k").send().await.ok().map(|reply| reply.text());
    other.answer("k", Answer::value("other"));
    assert_eq!(read().await.unwrap(), "value of k");

    change_settings(&ring, &["a"], &group("second", &other.url())).await;
    assert_eq!(read().await.unwrap(), "other");
    change_settings(&ring, &["a"], NO_ORIGIN).await;
    assert_eq!(read().await, None);

    let squatter = Origin::start(proxy.address()).await.unwrap();
    origin.answer("k", Answer::value("again"));
    change_settings(&ring, &["a"], &group("first", &origin.url())).await;
    ring["a"].process.wait_for_log("proxyPort").await;
    drop(squatter);
    eventually("the port is opened", async || read().await.is_some_and(|text| text == "again")).await;
}

#[tokio::test]
async fn a_proxy_that_is_its_own_origin_says_so() {
    let mut ports = Ports::claim();
    let address = ports.take();
    let (mut ring, _) = ring_of(&[], &format!("groups: [{{name: loop, origin: 'http://{address}'}}]")).await;
    let launch = ring.launch("a").flag("--proxy-listen", format!("loop={address}"));
    ring.start_as(launch).await;
    Endpoint::new(address).get("/k").await.has_error(508);
}
