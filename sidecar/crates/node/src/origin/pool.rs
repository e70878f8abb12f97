//! Connections to origins. hyper-util's pool does not say whether a failed request went on a reused connection, which
//! is what decides whether it may be sent again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::PROXY_AUTHORIZATION;
use http::uri::{self, Scheme};
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use peerfill_store::Reservation;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::credentials::Authority;
use super::early_reply::ReadsOn;
use super::forward_proxy::ForwardProxy;
use super::socket::AckLimit;
use super::transport::{AnyError, ProxyFault, Transport, is_https};

const MAX_IDLE: usize = 64;
/// An older connection takes no further request, as only a new one sees a change of DNS or of a Service's selector. It is
/// also shorter than the time after which load balancers and NATs forget an idle connection without closing it.
pub(super) const MAX_AGE: Duration = Duration::from_secs(30);
/// Also the limit on a reply's head.
const MAX_BUFFER_BYTES: usize = 64 << 10;

pub(super) type Upload = UnsyncBoxBody<Bytes, AnyError>;

pub(super) struct Pool {
    /// One for each connection that may yet be opened.
    permits: Arc<Semaphore>,
    idle: Mutex<VecDeque<(Connection, Instant)>>,
    transport: Transport,
}

pub(super) struct Connection {
    server: Server,
    sender: SendRequest<Upload>,
    /// If the requests go to a forward proxy, and not through its tunnel: its variable and its credentials.
    proxy: Option<(&'static str, Option<HeaderValue>)>,
    ack_limit: AckLimit,
    opened: Instant,
    _memory: Reservation,
}

impl Connection {
    /// The request has its whole URL. See [`AckLimit`] for the limit.
    pub(super) async fn send(
        &mut self,
        mut request: Request<Upload>,
        ack_limit: Option<Duration>,
    ) -> Result<Response<Incoming>, AnyError> {
        match &self.proxy {
            Some((_, Some(credentials))) => _ = request.headers_mut().insert(PROXY_AUTHORIZATION, credentials.clone()),
            Some((_, None)) => {}
            None => *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default(),
        }
        self.ack_limit.set(ack_limit);
        self.sender.ready().await?;
        let response = self.sender.send_request(request).await?;
        match self.proxy {
            Some((variable, _)) if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Err(ProxyFault(format!("the proxy in {variable} returned {}", response.status())).into())
            }
            _ => Ok(response),
        }
    }

    fn is_reusable(&self) -> bool {
        !self.sender.is_closed() && self.opened.elapsed() < MAX_AGE
    }
}

#[derive(PartialEq, Eq)]
pub(super) struct Server(Option<Scheme>, Option<uri::Authority>, Option<u64>);

impl Server {
    pub(super) fn of(url: &Uri, ca: Option<&Authority>) -> Self {
        Self(url.scheme().cloned(), url.authority().cloned(), ca.map(|ca| ca.fingerprint))
    }
}

impl Pool {
    pub(super) fn new(most_connections: usize) -> Self {
        let permits = Arc::new(Semaphore::new(most_connections.min(Semaphore::MAX_PERMITS)));
        Self { permits, idle: Mutex::default(), transport: Transport::default() }
    }

    /// Leave to open one more connection.
    pub(super) async fn permit(&self, patience: Duration) -> Option<OwnedSemaphorePermit> {
        if self.permits.available_permits() == 0 {
            self.close_idle();
        }
        timeout(patience, self.permits.clone().acquire_owned()).await.ok()?.ok()
    }

    /// One that is not ready may still be sending an upload that the origin answered early.
    pub(super) fn take_idle(&self, server: &Server, used_within: Duration) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|(connection, _)| connection.is_reusable());
        let newest = idle.iter().rposition(|(connection, since)| {
            connection.server == *server && connection.sender.is_ready() && since.elapsed() < used_within
        })?;
        idle.remove(newest).map(|(connection, _)| connection)
    }

    /// Takes a connection whose reply has been read to its end. It is closed if a request may be waiting for its permit.
    pub(super) fn put_back(&self, connection: Connection) {
        if self.permits.available_permits() == 0 || !connection.is_reusable() {
            return;
        }
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back((connection, Instant::now()));
    }

    pub(super) fn close_idle(&self) {
        self.idle.lock().clear();
    }

    pub(super) fn close_idle_to(&self, server: &Server) {
        self.idle.lock().retain(|(connection, _)| connection.server != *server);
    }

    pub(super) async fn connect(
        &self,
        url: &Uri,
        ca: Option<&Authority>,
        proxy: Option<&ForwardProxy>,
        permit: OwnedSemaphorePermit,
        memory: Reservation,
    ) -> Result<Connection, AnyError> {
        let ack_limit = AckLimit::default();
        let stream = match proxy {
            Some(proxy) => self.transport.open_through(proxy, url, ca, ack_limit.clone()).await?,
            None => self.transport.open(url, ca, ack_limit.clone()).await?,
        };
        let (sender, connection) = Builder::new()
            .max_buf_size(MAX_BUFFER_BYTES)
            // RFC 9112 sections 5.1 and 5.2 have a proxy mend both, and hyper passes them on mended.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(ReadsOn(TokioIo::new(stream)))
            .await?;
        tokio::spawn(connection.map(|_| drop(permit)));
        let proxy = proxy.filter(|_| !is_https(url)).map(|proxy| (proxy.variable, proxy.authorization.clone()));
        Ok(Connection {
            server: Server::of(url, ca),
            sender,
            proxy,
            ack_limit,
            opened: Instant::now(),
            _memory: memory,
        })
    }
}
