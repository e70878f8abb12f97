//! Connections to origins. hyper-util's pool does not say whether a failed request went on a reused connection, which
//! is what decides whether it may be sent again.

use std::collections::VecDeque;
use std::error::Error;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::uri::{Authority, Scheme};
use http::{Request, Response, Uri};
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use parking_lot::Mutex;
use tokio::time::Instant;
use tower_service::Service;

use crate::store::Reservation;

const MAX_IDLE: usize = 64;
/// Shorter than the time after which load balancers and NATs forget a connection without closing it.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
/// Also the limit on a reply's head.
const MAX_BUFFER_BYTES: usize = 64 << 10;

pub type AnyError = Box<dyn Error + Send + Sync>;

#[derive(Default)]
pub struct Pool {
    idle: Mutex<VecDeque<(Connection, Instant)>>,
    /// Made at the first https origin, since the roots take memory.
    tls: OnceLock<Result<Arc<rustls::ClientConfig>, String>>,
}

pub struct Connection {
    server: (Option<Scheme>, Option<Authority>),
    sender: SendRequest<Empty<Bytes>>,
    _memory: Reservation,
}

impl Connection {
    pub async fn send(&mut self, request: Request<Empty<Bytes>>) -> hyper::Result<Response<Incoming>> {
        self.sender.ready().await?;
        self.sender.send_request(request).await
    }
}

fn server_of(url: &Uri) -> (Option<Scheme>, Option<Authority>) {
    (url.scheme().cloned(), url.authority().cloned())
}

impl Pool {
    pub fn take_idle(&self, url: &Uri) -> Option<Connection> {
        let (mut idle, server) = (self.idle.lock(), server_of(url));
        idle.retain(|(connection, since)| !connection.sender.is_closed() && since.elapsed() < MAX_IDLE_TIME);
        let newest = idle.iter().rposition(|(connection, _)| connection.server == server)?;
        idle.remove(newest).map(|(connection, _)| connection)
    }

    /// Takes a connection whose reply has been read to its end.
    pub fn give_back(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back((connection, Instant::now()));
    }

    pub fn close_idle(&self) {
        self.idle.lock().clear();
    }

    pub async fn connect(&self, url: &Uri, memory: Reservation) -> Result<Connection, AnyError> {
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        let sender = match url.scheme() == Some(&Scheme::HTTPS) {
            true => handshake(self.with_tls(tcp)?.call(url.clone()).await?).await?,
            false => handshake(tcp.call(url.clone()).await?).await?,
        };
        Ok(Connection { server: server_of(url), sender, _memory: memory })
    }

    fn with_tls(&self, tcp: HttpConnector) -> Result<HttpsConnector<HttpConnector>, String> {
        let config = self.tls.get_or_init(|| {
            let mut roots = rustls::RootCertStore::empty();
            if roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs).0 == 0 {
                return Err("no CA certificate was found; install ca-certificates or set SSL_CERT_FILE".to_owned());
            }
            let builder = rustls::ClientConfig::builder_with_provider(crate::peer::crypto_provider());
            let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
            Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
        });
        let config = rustls::ClientConfig::clone(&*config.clone()?);
        Ok(HttpsConnectorBuilder::new().with_tls_config(config).https_only().enable_http1().wrap_connector(tcp))
    }
}

async fn handshake<S>(stream: S) -> hyper::Result<SendRequest<Empty<Bytes>>>
where
    S: hyper::rt::Read + hyper::rt::Write + Unpin + Send + 'static,
{
    let (sender, connection) = Builder::new().max_buf_size(MAX_BUFFER_BYTES).handshake(stream).await?;
    tokio::spawn(connection);
    Ok(sender)
}
