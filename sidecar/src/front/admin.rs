//! Probes and metrics. They show no key and no value.

use http::{Method, StatusCode};
use serde_json::json;

use super::Front;
use super::response::{self, HttpResponse, Refusal};
use crate::failure::Failure;

pub fn handle(front: &Front, method: &Method, path: &str) -> Result<HttpResponse, Refusal> {
    let response = match path {
        "/health" => Ok(response::json(&json!({"status": "ok"}))),
        "/ready" => match front.node.readiness(front.must_be_listed) {
            Ok(()) => Ok(response::json(&json!({"status": "ready"}))),
            Err(cause) => Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, cause)),
        },
        "/metrics" => {
            front.node.refresh_gauges();
            let text = front.node.metrics.encode().map_err(|_| Failure::panicked())?;
            Ok(response::text("application/openmetrics-text; version=1.0.0; charset=utf-8", text))
        }
        _ => return Err(Refusal::no_route("/health, /ready and /metrics")),
    };
    Refusal::unless_reading(method).and(response)
}
