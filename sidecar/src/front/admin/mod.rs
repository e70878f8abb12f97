//! Probes, metrics and the status page. They show no key and no value.

mod page;

use http::Method;
use peerfill_node::api::GetOverview;
use peerfill_node::{Api, Readiness};
use serde_json::json;

use super::code::Code;
use super::response::{self, HttpResponse, Refusal};

pub(super) async fn handle(
    api: &Api,
    readiness: Readiness,
    method: &Method,
    path: &str,
) -> Result<HttpResponse, Refusal> {
    if !matches!(path, "/" | "/status") {
        return probe(api, readiness, method, path).await;
    }
    Refusal::unless_reading(method)?;
    let overview = Box::pin(api.execute(GetOverview::Recent)).await;
    let _slice = api.time_slice().await;
    Ok(page::respond(&overview))
}

/// What the app API has too.
pub(super) async fn probe(
    api: &Api,
    readiness: Readiness,
    method: &Method,
    path: &str,
) -> Result<HttpResponse, Refusal> {
    let response = match path {
        "/health" => Ok(response::json(&json!({"status": "ok"}))),
        "/ready" => match api.readiness(readiness) {
            Ok(()) => Ok(response::json(&json!({"status": "ready"}))),
            Err(cause) => Err(Refusal::new(Code::Unavailable, cause)),
        },
        "/metrics" => {
            let _slice = api.time_slice().await;
            let (text, content_type) = api.metrics_text()?;
            Ok(response::text(content_type, text))
        }
        _ => return Err(Refusal::no_route("the status page at /, /health, /ready and /metrics")),
    };
    Refusal::unless_reading(method).and(response)
}
