//! The webhooks' HTTPS port.

use std::sync::Arc;

use anyhow::Context;
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::review::Reviewer;
use crate::listener::{Answer, answer_once, listen};

/// The API server's own limit on an object.
const MAX_BODY: usize = 3 << 20;

/// Listens once there is a certificate, so the readiness probe passes only when the API server can call.
pub(super) async fn serve(
    reviewer: Arc<Reviewer>,
    mut tls: watch::Receiver<Option<TlsAcceptor>>,
    port: u16,
) -> anyhow::Result<()> {
    tls.wait_for(Option::is_some).await?;
    let handle = move |stream| {
        let reviewer = reviewer.clone();
        let tls = tls.borrow().clone();
        async move {
            let stream = tls.context("there is no certificate")?.accept(stream).await?;
            answer_once(stream, move |request| answer(request, reviewer.clone())).await
        }
    };
    listen(port, handle).await
}

async fn answer(request: Request<Incoming>, reviewer: Arc<Reviewer>) -> Answer {
    let json = match (request.method(), request.uri().path()) {
        (&Method::GET, "/ready") => serde_json::json!({}),
        (&Method::POST, "/inject") => reviewer.pod(read(request).await?).await,
        (&Method::POST, "/validate") => reviewer.cluster(read(request).await?).await,
        _ => {
            return Err((
                StatusCode::NOT_FOUND,
                "the routes are POST /inject, POST /validate and GET /ready".to_owned(),
            ));
        }
    };
    Ok(("application/json", json.to_string()))
}

async fn read<Review: DeserializeOwned>(request: Request<Incoming>) -> Result<Review, (StatusCode, String)> {
    let bad = |cause: String| {
        (StatusCode::BAD_REQUEST, format!("the body is not a valid AdmissionReview for this route: {cause}"))
    };
    let body = Limited::new(request.into_body(), MAX_BODY).collect().await.map_err(|error| bad(error.to_string()))?;
    serde_json::from_slice(&body.to_bytes()).map_err(|error| bad(error.to_string()))
}
