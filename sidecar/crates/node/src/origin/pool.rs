//! Connections to origins. hyper-util's pool does not say whether a failed request went on a reused connection, which
//! is what decides whether it may be sent again.

use std::collections::VecDeque;
use std::error::Error;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::uri::{self, Scheme};
use http::{Request, Response, Uri};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use parking_lot::Mutex;
use peerfill_store::Reservation;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tower_service::Service;

use super::credentials::{Authority, trusting};
use super::early_reply::ReadsOn;
use crate::net::show_progress;

const MAX_IDLE: usize = 64;
/// Shorter than the time after which load balancers and NATs forget a connection without closing it.
pub(super) const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
/// Also the limit on a reply's head.
const MAX_BUFFER_BYTES: usize = 64 << 10;

pub(super) type AnyError = Box<dyn Error + Send + Sync>;
pub(super) type Upload = UnsyncBoxBody<Bytes, AnyError>;

pub(super) struct Pool {
    /// One for each connection that may yet be opened.
    permits: Arc<Semaphore>,
    idle: Mutex<VecDeque<(Connection, Instant)>>,
    /// Made at the first https origin, since the roots take memory.
    tls: OnceLock<Option<Arc<rustls::ClientConfig>>>,
}

pub(super) struct Connection {
    server: Server,
    sender: SendRequest<Upload>,
    _memory: Reservation,
}

impl Connection {
    pub(super) async fn send(&mut self, request: Request<Upload>) -> hyper::Result<Response<Incoming>> {
        self.sender.ready().await?;
        self.sender.send_request(request).await
    }
}

#[derive(PartialEq, Eq)]
pub(super) struct Server(Option<Scheme>, Option<uri::Authority>, Option<u64>);

impl Server {
    pub(super) fn of(url: &Uri, ca: Option<&Authority>) -> Self {
        Self(url.scheme().cloned(), url.authority().cloned(), ca.map(|ca| ca.fingerprint))
    }

    pub(super) fn is_https(&self) -> bool {
        self.0 == Some(Scheme::HTTPS)
    }
}

impl Pool {
    pub(super) fn new(most_connections: usize) -> Self {
        let permits = Arc::new(Semaphore::new(most_connections.min(Semaphore::MAX_PERMITS)));
        Self { permits, idle: Mutex::default(), tls: OnceLock::new() }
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
        idle.retain(|(connection, since)| !connection.sender.is_closed() && since.elapsed() < MAX_IDLE_TIME);
        let newest = idle.iter().rposition(|(connection, since)| {
            connection.server == *server && connection.sender.is_ready() && since.elapsed() < used_within
        })?;
        idle.remove(newest).map(|(connection, _)| connection)
    }

    /// Takes a connection whose reply has been read to its end. It is closed if a request may be waiting for its permit.
    pub(super) fn put_back(&self, connection: Connection) {
        if self.permits.available_permits() == 0 {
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

    pub(super) async fn connect(
        &self,
        url: &Uri,
        ca: Option<&Authority>,
        permit: OwnedSemaphorePermit,
        memory: Reservation,
    ) -> Result<Connection, AnyError> {
        let mut tcp = HttpConnector::new();
        let server = Server::of(url, ca);
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        let stream = if server.is_https() {
            self.with_tls(tcp, ca)?.call(url.clone()).await?
        } else {
            MaybeHttpsStream::Http(tcp.call(url.clone()).await?)
        };
        show_progress(match &stream {
            MaybeHttpsStream::Http(plain) => plain.inner(),
            MaybeHttpsStream::Https(tls) => tls.inner().get_ref().0.inner().inner(),
        });
        let (sender, connection) = Builder::new()
            .max_buf_size(MAX_BUFFER_BYTES)
            // RFC 9112 sections 5.1 and 5.2 have a proxy mend both, and hyper passes them on mended.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(ReadsOn(stream))
            .await?;
        tokio::spawn(connection.map(|_| drop(permit)));
        Ok(Connection { server, sender, _memory: memory })
    }

    fn with_tls(&self, tcp: HttpConnector, ca: Option<&Authority>) -> Result<HttpsConnector<HttpConnector>, AnyError> {
        let systems = || self.tls.get_or_init(|| trusting(rustls_native_certs::load_native_certs().certs)).as_ref();
        let config = (ca.map(|ca| &ca.tls).or_else(systems))
            .ok_or("no CA certificate was found; set `originCa`, install ca-certificates or set SSL_CERT_FILE")?;
        let config = rustls::ClientConfig::clone(config);
        Ok(HttpsConnectorBuilder::new().with_tls_config(config).https_only().enable_http1().wrap_connector(tcp))
    }
}
