//! Opening the stream to an origin: TCP, a forward proxy's tunnel if it has one, and TLS.

use std::error::Error;
use std::future::{Ready, ready};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use http::Uri;
use http::uri::Scheme;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::rt::TokioIo;
use peerfill_store::failure::{Failure, FailureKind};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tower_service::Service;

use super::credentials::{Authority, trusting};
use super::forward_proxy::ForwardProxy;
use super::socket::{AckLimit, Socket};
use crate::connector::{Connector, host_of};
use crate::net::show_progress;

pub(super) type AnyError = Box<dyn Error + Send + Sync>;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

#[derive(Default)]
pub(super) struct Transport {
    connector: Connector,
    /// Made when first needed, since the roots take memory.
    system_tls: OnceLock<Option<Arc<ClientConfig>>>,
}

pub(super) fn is_https(url: &Uri) -> bool {
    url.scheme() == Some(&Scheme::HTTPS)
}

impl Transport {
    pub(super) async fn open(
        &self,
        url: &Uri,
        ca: Option<&Authority>,
        limit: AckLimit,
    ) -> Result<Box<dyn Stream>, AnyError> {
        let stream = self.connector.connect(url).await?;
        show_progress(&stream);
        self.secure(Box::new(Socket::new(stream, limit)), url, ca).await
    }

    /// For an http origin the stream ends at the proxy, as most proxies allow CONNECT only to port 443.
    pub(super) async fn open_through(
        &self,
        proxy: &ForwardProxy,
        url: &Uri,
        ca: Option<&Authority>,
        limit: AckLimit,
    ) -> Result<Box<dyn Stream>, AnyError> {
        let variable = proxy.variable;
        let blame = |what, error: &(dyn Error + 'static)| {
            ProxyFault(format!("the proxy in {variable} {what} ({})", root_cause(error)))
        };
        let stream = self.open(&proxy.url, None, limit).await.map_err(|error| blame("cannot be reached", &*error))?;
        if !is_https(url) {
            return Ok(stream);
        }
        let tunnel = Tunnel::new(proxy.url.clone(), Opened(Some(stream)));
        let mut tunnel = proxy.authorization.iter().cloned().fold(tunnel, Tunnel::with_auth);
        let stream = tunnel.call(url.clone()).await.map_err(|error| blame("did not connect to the origin", &error))?;
        self.secure(stream.into_inner(), url, ca).await
    }

    async fn secure(
        &self,
        stream: Box<dyn Stream>,
        url: &Uri,
        ca: Option<&Authority>,
    ) -> Result<Box<dyn Stream>, AnyError> {
        if !is_https(url) {
            return Ok(stream);
        }
        let systems =
            || self.system_tls.get_or_init(|| trusting(rustls_native_certs::load_native_certs().certs)).as_ref();
        let config = (ca.map(|ca| &ca.tls).or_else(systems))
            .ok_or("no CA certificate was found; set `originCa`, install ca-certificates or set SSL_CERT_FILE")?;
        let name = ServerName::try_from(host_of(url).to_owned())?;
        Ok(Box::new(Box::pin(TlsConnector::from(config.clone()).connect(name, stream)).await?))
    }
}

/// A failure that is the forward proxy's, and not the origin's.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct ProxyFault(pub String);

impl ProxyFault {
    pub(super) fn failure(&self) -> Failure {
        FailureKind::OriginFailed
            .because(format!("{self}; check its address, credentials and rules, or add the origin to NO_PROXY"))
    }
}

pub(super) fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error)
}

/// The connector that [`Tunnel`] asks for, when the connection is already open.
struct Opened(Option<Box<dyn Stream>>);

impl Service<Uri> for Opened {
    type Response = TokioIo<Box<dyn Stream>>;
    type Error = &'static str;
    type Future = Ready<Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        ready(self.0.take().map(TokioIo::new).ok_or("the connection is already in use"))
    }
}
