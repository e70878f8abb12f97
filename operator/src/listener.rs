//! A port that answers one HTTP request a connection, to a bounded number of callers.

use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

/// Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 32;
/// For a whole connection, which serves one request: an idle one would hold a permit, and race with its own closing.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// A content type and a body, or a status and its cause.
pub(crate) type Answer = Result<(&'static str, String), (StatusCode, String)>;

pub(crate) async fn listen<Handling>(port: u16, handle: impl Fn(TcpStream) -> Handling) -> anyhow::Result<()>
where
    Handling: Future<Output = anyhow::Result<()>> + Send + 'static,
{
    // The first takes both families, where the kernel has IPv6.
    let addresses: [SocketAddr; 2] = [(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()];
    let listener = TcpListener::bind(&addresses[..]).await.with_context(|| format!("cannot listen on port {port}"))?;
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let permit = permits.clone().acquire_owned().await?;
        match listener.accept().await.and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream)) {
            Ok(stream) => {
                let handling = timeout(CONNECTION_TIMEOUT, handle(stream));
                tokio::spawn(async move {
                    if let Ok(Err(error)) = handling.await {
                        tracing::debug!(port, %error, "a call broke off");
                    }
                    drop(permit);
                });
            }
            Err(error) => {
                tracing::warn!(port, %error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

pub(crate) async fn answer_once<Answering: Future<Output = Answer>>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    answer: impl Fn(Request<Incoming>) -> Answering,
) -> anyhow::Result<()> {
    let service = service_fn(|request| {
        let answering = answer(request);
        async move {
            let (status, content_type, body) = match answering.await {
                Ok((content_type, body)) => (StatusCode::OK, content_type, body),
                Err((status, cause)) => (status, "text/plain", cause),
            };
            let mut response = Response::new(Full::<Bytes>::from(body));
            *response.status_mut() = status;
            response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
            Ok::<_, Infallible>(response)
        }
    });
    Ok(http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service).await?)
}
