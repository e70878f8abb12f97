//! A port that answers one HTTP request a connection, to a bounded number of callers.

use std::collections::VecDeque;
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
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// Further connections wait their turn. One that has sent nothing takes none, so idle ones keep no probe out.
const MAX_BEING_ANSWERED: usize = 32;
/// Past this, the oldest is closed.
const MAX_CONNECTIONS: usize = 384;
/// For a whole connection, which serves one request: an idle one would hold a permit, and race with its own closing.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// A content type and a body, or a status and its cause.
pub(crate) type Answer = Result<(&'static str, String), (StatusCode, String)>;

pub(crate) async fn listen<Handling>(
    port: u16,
    handle: impl Fn(TcpStream) -> Handling + Send + Sync + 'static,
) -> anyhow::Result<()>
where
    Handling: Future<Output = anyhow::Result<()>> + Send + 'static,
{
    // The first takes both families, where the kernel has IPv6.
    let addresses: [SocketAddr; 2] = [(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()];
    let listener = TcpListener::bind(&addresses[..]).await.with_context(|| format!("cannot listen on port {port}"))?;
    let shared = Arc::new((Semaphore::new(MAX_BEING_ANSWERED), handle));
    let mut connections = VecDeque::<JoinHandle<()>>::new();
    loop {
        connections.retain(|connection| !connection.is_finished());
        if connections.len() > MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        match listener.accept().await.and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream)) {
            Ok(stream) => {
                let shared = shared.clone();
                let handling = async move {
                    let (turns, handle) = &*shared;
                    stream.peek(&mut [0]).await?;
                    let _turn = turns.acquire().await?;
                    handle(stream).await
                };
                connections.push_back(tokio::spawn(async move {
                    if let Ok(Err(error)) = timeout(CONNECTION_TIMEOUT, handling).await {
                        tracing::debug!(port, %error, "a request was interrupted");
                    }
                }));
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

#[cfg(test)]
mod tests {
    use peerfill_e2e::{Endpoint, Ports, eventually};

    use super::*;

    #[tokio::test]
    async fn idle_connections_keep_no_caller_waiting() {
        let mut ports = Ports::claim();
        let address = ports.take();
        let answer = |stream| answer_once(stream, async |_| Ok(("text/plain", String::new())));
        tokio::spawn(listen(address.port(), answer));
        eventually("it listens", async || TcpStream::connect(address).await.is_ok()).await;
        let mut idle = Vec::new();
        for _ in 0..MAX_CONNECTIONS + 16 {
            idle.push(TcpStream::connect(address).await.unwrap());
        }
        // Had it waited for them to time out, the newest would be gone too.
        assert_eq!(Endpoint::new(address).get("/").await.status, 200);
        assert!(idle.last().unwrap().try_read(&mut [0]).is_err());
    }
}
