//! Probes, metrics and the status page. They show no key and no value.

mod page;

use http::Method;
use peerfill_node::api::GetOverview;
use serde_json::json;

use super::Front;
use super::code::Code;
use super::response::{self, HttpResponse, Refusal};

pub async fn handle(front: &Front, method: &Method, path: &str) -> Result<HttpResponse, Refusal> {
    if !matches!(path, "/" | "/status") {
        return probe(front, method, path);
    }
    Refusal::unless_reading(method)?;
    Ok(page::respond(&*Box::pin(front.api.execute(GetOverview::Recent)).await))
}

/// What the app API has too.
pub fn probe(front: &Front, method: &Method, path: &str) -> Result<HttpResponse, Refusal> {
    let response = match path {
        "/health" => Ok(response::json(&json!({"status": "ok"}))),
        "/ready" => match front.api.readiness(front.readiness) {
            Ok(()) => Ok(response::json(&json!({"status": "ready"}))),
            Err(cause) => Err(Refusal::new(Code::Unavailable, cause)),
        },
        "/metrics" => {
            let (text, content_type) = front.api.metrics_text()?;
            Ok(response::text(content_type, text))
        }
        _ => return Err(Refusal::no_route("the status page at /, /health, /ready and /metrics")),
    };
    Refusal::unless_reading(method).and(response)
}
