//! Accepting connections, and running each request so that whatever goes wrong in it fails that one alone.

use std::convert::Infallible;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, ready};
use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connection::{Activity, CONNECTION_BYTES, TLS_BYTES, Watched};
use super::request::{MAX_HEAD_BYTES, check_head};
use super::response::{self, HttpResponse, Refusal};
use super::{Front, Port, admin, api, memcached, peer_port, proxy};
use crate::failure::Failure;
use crate::peer::{Role, Stream};
use crate::store::{Purpose, Reservation};

/// Refused callers that are given time to send their request, so that they see the 503 and not a reset.
const MAX_BEING_REFUSED: usize = 256;
const REFUSAL_TIME: Duration = Duration::from_secs(1);
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// How long a connection that was accepted just before the port closed has to send its first request.
const FIRST_REQUEST_TIME: Duration = Duration::from_millis(100);
pub(super) const NO_ROOM: &str =
    "this node has as many connections as its memory allows; reuse connections, or raise `memory`";

/// Closes a port, and waits for its requests in progress.
#[derive(Clone, Default)]
pub struct Drain {
    pub(super) begun: CancellationToken,
    pub(super) requests: TaskTracker,
}

impl Drain {
    /// For a port that closes with this one, or sooner.
    pub fn child(&self) -> Self {
        Self { begun: self.begun.child_token(), requests: self.requests.clone() }
    }

    pub fn track<F: Future>(&self, request: F) -> impl Future<Output = F::Output> + use<F> {
        self.requests.track_future(request)
    }

    pub fn begin(&self) {
        self.begun.cancel();
    }

    pub async fn finish(&self) {
        self.begin();
        self.requests.close();
        self.requests.wait().await;
    }
}

pub async fn serve(listener: TcpListener, front: Arc<Front>) {
    let being_refused = Arc::new(Semaphore::new(MAX_BEING_REFUSED));
    // Probes and peers get in when apps have taken all the connections that they may.
    let purpose = if matches!(front.port, Port::Peer | Port::Admin) { Purpose::Load } else { Purpose::Connection };
    let bytes = CONNECTION_BYTES + if front.tls.is_some() { TLS_BYTES } else { 0 };
    while let Some(accepted) = front.drain.begun.run_until_cancelled(listener.accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(port = ?front.port, %error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        crate::peer::tune(&stream);
        if let Some(memory) = front.node.budget.try_reserve(bytes, purpose) {
            match front.port {
                Port::Memcached { .. } => {
                    front.drain.requests.spawn(memcached::converse(stream, memory, front.clone()))
                }
                _ => front.drain.requests.spawn(converse(stream, memory, front.clone())),
            };
        } else if let Ok(turn) = being_refused.clone().try_acquire_owned()
            && front.tls.is_none()
        {
            let refusal = if matches!(front.port, Port::Memcached { .. }) { memcached::refusal } else { http_refusal };
            tokio::spawn(timeout(REFUSAL_TIME, refuse(stream, refusal)).map(|_| drop(turn)));
        }
    }
}

fn http_refusal(_request: &[u8]) -> Vec<u8> {
    let body = format!(r#"{{"error":"{NO_ROOM}"}}"#);
    let head =
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\nconnection: close";
    format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into()
}

async fn refuse(mut stream: TcpStream, refusal: fn(&[u8]) -> Vec<u8>) -> std::io::Result<()> {
    let mut unread = [0; 512];
    if let length @ 1.. = stream.read(&mut unread).await? {
        stream.write_all(&refusal(&unread[..length])).await?;
        while stream.read(&mut unread).await? > 0 {}
    }
    Ok(())
}

async fn identify(stream: TcpStream, front: &Front) -> Option<(Stream, Role)> {
    let Some(tls) = &front.tls else { return Some((Stream::Left(stream), Role::Member)) };
    let identified = timeout(HANDSHAKE_TIME, Box::pin(tls.accept(stream))).await.ok().and_then(Result::ok);
    if identified.is_none() {
        front.node.metrics.failed_handshakes.inc();
    }
    identified
}

async fn converse(stream: TcpStream, memory: Reservation, front: Arc<Front>) {
    let Ok(peer) = stream.peer_addr().map(|address| address.ip()) else { return };
    let Some((stream, role)) = identify(stream, &front).await else { return };
    let activity = Arc::new(Activity::default());
    let (front, watched) = (&front, Watched::new(stream, activity.clone(), front.node.budget.clone(), memory));
    let activity = &*activity;
    let service = service_fn(move |request: Request<Incoming>| {
        activity.set_handling(true);
        let web_origin = front.access.web_origin(&request);
        let finish = move |mut response| {
            front.access.mark(web_origin, &mut response);
            activity.set_handling(false);
            Ok::<_, Infallible>(response)
        };
        match catch_unwind(AssertUnwindSafe(|| answer_at_once(front, &request))) {
            Ok(Some(response)) => Either::Left(ready(finish(response))),
            Ok(None) => Either::Right(Box::pin(isolated(handle(front, role, peer, request)).map(finish))),
            Err(_) => Either::Left(ready(finish(response::refusal(Failure::panicked().into())))),
        }
    });
    // Twice the limit, so that a head somewhat over it gets an error that says so, and not hyper's bare 431.
    let connection =
        http1::Builder::new().max_buf_size(2 * MAX_HEAD_BYTES).serve_connection(TokioIo::new(watched), service);
    let mut connection = std::pin::pin!(connection.with_upgrades());
    let closing = async {
        front.drain.begun.cancelled().await;
        if !activity.has_had_a_request() {
            sleep(FIRST_REQUEST_TIME).await;
        }
    };
    // In a `FuturesUnordered`, the two watches are polled when they are woken, and not at every request.
    let watches = [Either::Left(closing.map(|()| true)), Either::Right(activity.stalled().map(|()| false))];
    let mut watches: futures_util::stream::FuturesUnordered<_> = watches.into_iter().collect();
    loop {
        tokio::select! {
            biased;
            _ = &mut connection => return,
            Some(is_closing) = futures_util::StreamExt::next(&mut watches) => match is_closing {
                true => connection.as_mut().graceful_shutdown(),
                false => return,
            },
        }
    }
}

fn answer_at_once(front: &Front, request: &Request<Incoming>) -> Option<HttpResponse> {
    match front.port {
        // A preflight is the origin's to answer.
        Port::Proxy { .. } => None,
        _ => front.access.screen(request).or_else(|| api::answer_hit(front, request)),
    }
}

async fn handle(
    front: &Arc<Front>,
    role: Role,
    peer: IpAddr,
    request: Request<Incoming>,
) -> Result<HttpResponse, Refusal> {
    check_head(&request)?;
    match &front.port {
        Port::Proxy { group } => proxy::handle(front, group, peer, request).await,
        Port::App => api::handle(front, request).await,
        Port::Peer => peer_port::handle(front, role, request).await,
        Port::Admin => admin::handle(front, request.method(), request.uri().path()),
        Port::Memcached { .. } => Err(Failure::panicked().into()),
    }
}

async fn isolated(handler: impl Future<Output = Result<HttpResponse, Refusal>>) -> HttpResponse {
    let outcome = AssertUnwindSafe(handler).catch_unwind().await;
    outcome.unwrap_or_else(|_| Err(Failure::panicked().into())).unwrap_or_else(response::refusal)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_in_a_handler_is_a_500() {
        assert_eq!(isolated(async { panic!("a planted bug") }).await.status(), 500);
    }
}
