//! The webhook's HTTPS port.

use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::review::Reviewer;

const PORT: u16 = 9443;
/// With [`MAX_BODY`], this bounds the memory that callers can take. Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 32;
/// The API server's own limit on an object.
const MAX_BODY: usize = 3 << 20;
/// For a whole connection, which serves one request: an idle one would hold a place, and race with its own closing.
const PATIENCE: Duration = Duration::from_secs(10);

/// Listens once there is a certificate, so the readiness probe passes only when the API server can call.
pub async fn serve(reviewer: Reviewer, mut tls: watch::Receiver<Option<TlsAcceptor>>) -> anyhow::Result<()> {
    tls.wait_for(Option::is_some).await?;
    // The first takes both families, where the kernel has IPv6.
    let addresses: [SocketAddr; 2] = [(Ipv6Addr::UNSPECIFIED, PORT).into(), (Ipv4Addr::UNSPECIFIED, PORT).into()];
    let listener = TcpListener::bind(&addresses[..]).await.with_context(|| format!("cannot listen on port {PORT}"))?;
    let (reviewer, places) = (Arc::new(reviewer), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    loop {
        let place = places.clone().acquire_owned().await?;
        match listener.accept().await {
            Ok((stream, _)) => {
                let Some(tls) = tls.borrow().clone() else { continue };
                let reviewer = reviewer.clone();
                tokio::spawn(async move {
                    if let Ok(Err(error)) = timeout(PATIENCE, converse(stream, tls, &reviewer)).await {
                        tracing::debug!(%error, "a call to the webhook broke off");
                    }
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "the webhook cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(stream: TcpStream, tls: TlsAcceptor, reviewer: &Reviewer) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    let stream = TokioIo::new(tls.accept(stream).await?);
    let service = service_fn(|request| async move {
        let (status, content_type, body) = match answer(request, reviewer).await {
            Ok(json) => (StatusCode::OK, "application/json", json),
            Err((status, cause)) => (status, "text/plain", cause),
        };
        let mut response = Response::new(Full::<Bytes>::from(body));
        *response.status_mut() = status;
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        Ok::<_, Infallible>(response)
    });
    Ok(http1::Builder::new().keep_alive(false).serve_connection(stream, service).await?)
}

async fn answer(request: Request<Incoming>, reviewer: &Reviewer) -> Result<String, (StatusCode, String)> {
    let bad = |cause: String| (StatusCode::BAD_REQUEST, format!("this is no AdmissionReview of a pod: {cause}"));
    match (request.method(), request.uri().path()) {
        (&Method::GET, "/ready") => Ok("{}".to_owned()),
        (&Method::POST, "/inject") => {
            let body = Limited::new(request.into_body(), MAX_BODY).collect().await;
            let body = body.map_err(|error| bad(error.to_string()))?.to_bytes();
            let review = serde_json::from_slice(&body).map_err(|error| bad(error.to_string()))?;
            Ok(reviewer.answer(review).await.to_string())
        }
        _ => Err((StatusCode::NOT_FOUND, "the routes are POST /inject and GET /ready".to_owned())),
    }
}
