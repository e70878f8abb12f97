//! An HTTP relay in front of the bucket, which counts requests and misbehaves on demand.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::server::{KEY_ID, REGION, SECRET};
use super::xml::xml_texts;
use crate::{Endpoint, Ports};

type Answer = Response<Full<Bytes>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// 503 SlowDown.
    Throttle,
    /// 500 InternalError.
    Fail,
    /// 409 ConditionalRequestConflict, which S3 gives to a conditional put that meets another request. It stores nothing.
    Conflict,
    /// 501 NotImplemented.
    NotImplemented,
    Delay(Duration),
    /// Silence, and the bucket never sees the request. The connection closes once the relay is mended.
    Hang,
    /// The bucket gets the request once the relay is mended, even if its sender has gone.
    Hold,
    /// The bucket does it, and the connection closes with no reply.
    LoseReply,
    /// Nothing listens.
    Refuse,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub requests: u64,
    /// Requests that met a fault.
    pub faulted: u64,
    /// PUTs that wait under [`Fault::Hold`], or are on their way from there.
    pub held_writes: u64,
    /// Listings that had a further page.
    pub cut_listings: u64,
    pub bytes_read: u64,
}

pub struct BucketRelay {
    acceptor: JoinSet<()>,
    _ports: Ports,
    address: SocketAddr,
    shared: Arc<Shared>,
}

struct Shared {
    bucket: Endpoint,
    /// With how many requests it takes to meet it once.
    fault: watch::Sender<Option<(Fault, u64)>>,
    /// The next puts in this folder meet these.
    for_puts: Mutex<(&'static str, Vec<Fault>)>,
    page_size: Mutex<Option<usize>>,
    counts: Mutex<Counts>,
}

impl BucketRelay {
    pub(super) async fn to(bucket: Endpoint) -> Self {
        let shared = Shared {
            bucket,
            fault: Default::default(),
            for_puts: Mutex::default(),
            page_size: Mutex::default(),
            counts: Mutex::default(),
        };
        let mut ports = Ports::claim();
        let mut relay = Self { acceptor: JoinSet::new(), address: ports.take(), _ports: ports, shared: shared.into() };
        relay.mend().await;
        relay
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Always give a node all of them: with no credentials it would ask the cloud's metadata address.
    pub fn variables(&self) -> [(&'static str, String); 4] {
        [
            ("AWS_ENDPOINT_URL", format!("http://{}", self.address)),
            ("AWS_ACCESS_KEY_ID", KEY_ID.to_owned()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.to_owned()),
            ("AWS_REGION", REGION.to_owned()),
        ]
    }

    pub fn counts(&self) -> Counts {
        *self.shared.counts.lock()
    }

    /// Every request meets `fault`, until the relay is mended.
    pub async fn cause(&mut self, fault: Fault) {
        self.shared.fault.send_replace(Some((fault, 1)));
        if fault == Fault::Refuse {
            self.acceptor.shutdown().await;
        }
    }

    pub fn cause_once_in(&self, requests: u64, fault: Fault) {
        assert_ne!(fault, Fault::Refuse, "a closed port refuses everyone");
        self.shared.fault.send_replace(Some((fault, requests)));
    }

    /// The next `puts` of objects whose names contain `folder` meet `fault`, and no other request does.
    pub fn cause_for_puts(&self, folder: &'static str, puts: usize, fault: Fault) {
        *self.shared.for_puts.lock() = (folder, vec![fault; puts]);
    }

    pub async fn mend(&mut self) {
        self.shared.fault.send_replace(None);
        if self.acceptor.is_empty() {
            let listener = TcpListener::bind(self.address).await.expect("the relay's port is claimed");
            self.acceptor.spawn(accept(listener, self.shared.clone()));
        }
    }

    pub fn list_in_pages_of(&self, objects: usize) {
        *self.shared.page_size.lock() = Some(objects);
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    loop {
        let (stream, _) = listener.accept().await.expect("the relay accepts a connection");
        connections.spawn(serve(stream, shared.clone()));
        while connections.try_join_next().is_some() {}
    }
}

async fn serve(stream: TcpStream, shared: Arc<Shared>) {
    let service = service_fn(|request: Request<Incoming>| async {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        // A task of its own, since a request that has been sent outlives its sender.
        tokio::spawn(shared.clone().answer(head, body)).await?
    });
    // A connection that fails, on purpose or because a node was killed, is the node's to report.
    let _ = stream.set_nodelay(true);
    let _ = http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
}

impl Shared {
    async fn answer(self: Arc<Self>, head: Parts, body: Bytes) -> Result<Answer> {
        match self.count_and_choose_fault(&head) {
            None => self.pass_on(&head, body).await,
            Some(Fault::Throttle) => refusal(503, "SlowDown"),
            Some(Fault::Fail) => refusal(500, "InternalError"),
            Some(Fault::Conflict) => refusal(409, "ConditionalRequestConflict"),
            Some(Fault::NotImplemented) => refusal(501, "NotImplemented"),
            Some(Fault::Delay(delay)) => {
                tokio::time::sleep(delay).await;
                self.pass_on(&head, body).await
            }
            Some(Fault::Hold) => {
                let writes = u64::from(head.method == "PUT");
                self.counts.lock().held_writes += writes;
                self.mended().await;
                let answer = self.pass_on(&head, body).await;
                self.counts.lock().held_writes -= writes;
                answer
            }
            Some(Fault::LoseReply) => self.pass_on(&head, body).await.and_then(|_| bail!("lost on purpose")),
            Some(Fault::Hang | Fault::Refuse) => {
                self.mended().await;
                bail!("dropped on purpose")
            }
        }
    }

    fn count_and_choose_fault(&self, head: &Parts) -> Option<Fault> {
        let mut counts = self.counts.lock();
        counts.requests += 1;
        let (folder, faults) = &mut *self.for_puts.lock();
        let fault = faults.pop_if(|_| head.method == "PUT" && head.uri.path().contains(*folder)).or_else(|| {
            let (fault, once_in) = (*self.fault.borrow())?;
            counts.requests.is_multiple_of(once_in).then_some(fault)
        })?;
        counts.faulted += 1;
        Some(fault)
    }

    async fn mended(&self) {
        self.fault.subscribe().wait_for(Option::is_none).await.expect("the relay holds a sender");
    }

    async fn pass_on(&self, head: &Parts, body: Bytes) -> Result<Answer> {
        let is_listing = head.uri.query().is_some_and(|query| query.contains("list-type="));
        let target = match *self.page_size.lock() {
            // moto takes the first of two.
            Some(size) if is_listing => head.uri.to_string().replacen('?', &format!("?max-keys={size}&"), 1),
            _ => head.uri.to_string(),
        };
        let mut call = self.bucket.call(head.method.clone(), &target).body(body);
        for (name, value) in head.headers.iter().filter(|(name, _)| is_end_to_end(name.as_str())) {
            call = call.header(name.as_str(), value.to_str()?);
        }
        let reply = call.send().await?;
        let mut counts = self.counts.lock();
        counts.bytes_read += reply.body.len() as u64;
        counts.cut_listings += u64::from(is_listing && xml_texts(&reply.text(), "IsTruncated").eq(["true"]));
        let headers = reply.headers.iter().filter(|(name, _)| is_end_to_end(name.as_str()));
        let answer = headers.fold(Response::builder(), |answer, (name, value)| answer.header(name, value));
        Ok(answer.status(reply.status).body(Full::new(reply.body))?)
    }
}

fn is_end_to_end(header: &str) -> bool {
    !["connection", "transfer-encoding"].contains(&header)
}

fn refusal(status: u16, code: &str) -> Result<Answer> {
    let body = format!("<Error><Code>{code}</Code><Message>On purpose.</Message></Error>");
    Ok(Response::builder().status(status).header("Content-Type", "application/xml").body(body.into())?)
}
