//! Probes, metrics and the status page. They show no key and no value.

mod page;

use http::Method;
use peerfill_store::failure::Failure;
use prometheus_client::encoding::prometheus_text;
use serde_json::json;

use super::Front;
use super::code::Code;
use super::response::{self, HttpResponse, Refusal};

pub async fn handle(front: &Front, method: &Method, path: &str) -> Result<HttpResponse, Refusal> {
    if !matches!(path, "/" | "/status") {
        return probe(front, method, path);
    }
    Refusal::unless_reading(method)?;
    Ok(page::respond(&*Box::pin(front.node.shared_overview()).await))
}

/// What the app API has too.
pub fn probe(front: &Front, method: &Method, path: &str) -> Result<HttpResponse, Refusal> {
    let response = match path {
        "/health" => Ok(response::json(&json!({"status": "ok"}))),
        "/ready" => match front.node.readiness(front.must_be_in_ring) {
            Ok(()) => Ok(response::json(&json!({"status": "ready"}))),
            Err(cause) => Err(Refusal::new(Code::Unavailable, cause)),
        },
        "/metrics" => {
            front.node.refresh_gauges();
            let text = front.node.metrics.encode().map_err(|_| Failure::bug("the metrics could not be written"))?;
            Ok(response::text(prometheus_text::CONTENT_TYPE, text))
        }
        _ => return Err(Refusal::no_route("the status page at /, /health, /ready and /metrics")),
    };
    Refusal::unless_reading(method).and(response)
}
