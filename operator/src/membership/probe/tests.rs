use std::convert::Infallible;

use bytes::Bytes;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use peerfill_crds::{MEMBERSHIP_PATH, Member};
use tokio::net::{TcpListener, TcpSocket};

use super::*;

const CLUSTER: &str = "shop/catalog";

fn membership(epoch: u64, ip: &str) -> Arc<Membership> {
    let members = vec![Member { ip: ip.parse().ok(), ..Member::new("a", "a:1") }];
    Arc::new(Membership { cluster: Some(CLUSTER.into()), epoch, previous_epoch: None, members })
}

/// A peer port that keeps whatever membership it is sent.
async fn node(name: &'static str, epoch: u64) -> (SocketAddr, Arc<Mutex<Membership>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let held = Arc::new(Mutex::new(Membership::clone(&membership(epoch, "127.0.0.1"))));
    let handles = (listener.local_addr().unwrap(), held.clone());
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let held = held.clone();
        async move {
            let (head, body) = request.into_parts();
            let body = body.collect().await.unwrap().to_bytes();
            let mut held = held.lock();
            if head.method == Method::PUT {
                *held = serde_json::from_slice(&body).unwrap();
            }
            let answer = if head.method == Method::GET && head.uri == MEMBERSHIP_PATH {
                serde_json::to_vec(&*held)
            } else {
                let name = name.into();
                let cluster = held.cluster.clone();
                serde_json::to_vec(&NodeStatus { name, cluster, epoch: held.epoch, ..NodeStatus::default() })
            };
            Ok::<_, Infallible>(Response::new(Full::<Bytes>::from(answer.unwrap())))
        }
    });
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let server = hyper::server::conn::http1::Builder::new();
            tokio::spawn(server.serve_connection(TokioIo::new(stream), service.clone()));
        }
    });
    handles
}

fn probe(address: SocketAddr, memberships: &watch::Sender<Arc<Membership>>) -> Probe {
    let client = PeerClient::default();
    client.call_without_tls();
    let target = Target { client, cluster: CLUSTER.into(), name: "a".into(), address };
    Probe::start(target, memberships.subscribe(), Arc::default())
}

async fn until(probe: &mut Probe, wanted: impl FnMut(&Probed) -> bool) -> Probed {
    timeout(Duration::from_secs(20), probe.findings.wait_for(wanted)).await.unwrap().unwrap().clone()
}

async fn first_findings(address: SocketAddr, membership: Arc<Membership>) -> Probed {
    let memberships = watch::Sender::new(membership);
    until(&mut probe(address, &memberships), |found| found.contact != Contact::Untried).await
}

#[tokio::test]
async fn a_pod_is_sent_each_new_membership_and_sent_it_again_when_it_falls_behind() {
    let (address, held) = node("a", 1).await;
    let memberships = watch::Sender::new(membership(2, "127.0.0.1"));
    let mut probe = probe(address, &memberships);
    until(&mut probe, |found| found.confirmed == Some(membership(2, "127.0.0.1"))).await;
    memberships.send_replace(membership(3, "127.0.0.1"));
    until(&mut probe, |found| found.confirmed == Some(membership(3, "127.0.0.1"))).await;

    held.lock().epoch = 1;
    until(&mut probe, |_| held.lock().epoch == 3).await;
}

#[tokio::test]
async fn a_membership_that_is_newer_than_the_operators_is_fetched() {
    let (address, _) = node("a", 9).await;
    assert_eq!(first_findings(address, membership(2, "127.0.0.1")).await.confirmed, Some(membership(9, "127.0.0.1")));
}

#[tokio::test]
async fn another_pod_on_a_reused_address_is_not_taken_for_the_member_and_is_sent_nothing() {
    for (name, cluster) in [("b", CLUSTER), ("a", "shop/other")] {
        let (address, held) = node(name, 1).await;
        held.lock().cluster = Some(cluster.into());
        assert_eq!(
            first_findings(address, membership(2, "127.0.0.1")).await.contact,
            Contact::Refusing { overdue: false }
        );
        assert_eq!(held.lock().epoch, 1);
    }
}

#[tokio::test]
async fn a_pod_is_not_sent_the_membership_that_names_its_successor() {
    let (address, held) = node("a", 1).await;
    assert!(matches!(first_findings(address, membership(2, "127.0.0.2")).await.contact, Contact::Answering(_)));
    assert_eq!(held.lock().epoch, 1);
}

#[tokio::test]
async fn a_frozen_pod_is_silent_and_a_closed_port_refuses_and_both_are_overdue_after_three_seconds() {
    let frozen = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let memberships = watch::Sender::new(membership(1, "127.0.0.1"));
    let time_until = async |address, contact| {
        let start = Instant::now();
        until(&mut probe(address, &memberships), |found| found.contact == contact).await;
        start.elapsed()
    };
    let times = tokio::join!(
        time_until(frozen.local_addr().unwrap(), Contact::Silent { overdue: true }),
        time_until(closed.local_addr().unwrap(), Contact::Refusing { overdue: true }),
    );
    for time in <[_; 2]>::from(times) {
        assert!((Duration::from_secs(3)..Duration::from_millis(4500)).contains(&time), "{time:?}");
    }
}
