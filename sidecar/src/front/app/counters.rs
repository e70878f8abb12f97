//! `/counters` and `/ratelimit`.

use http::{Request, StatusCode};
use hyper::body::Incoming;
use peerfill_crds::{Algorithm, RateLimit, Span};
use peerfill_node::api::{OnKey, TakeAllowance};
use peerfill_node::command::{KeyCommand, Reply};
use peerfill_node::rmw::Rmw;
use peerfill_node::{Api, Limited};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use serde::Deserialize;
use serde_json::json;

use super::json::read_fields;
use crate::front::allowance;
use crate::front::response::{self, HttpResponse, Refusal};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Count {
    delta: Option<i64>,
    ttl: Option<Span>,
}

/// Unlike the setting, it has no unknown fields.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Limit {
    limit: u32,
    window: Span,
    algorithm: Option<Algorithm>,
}

pub(super) async fn count(api: &Api, key: &Key<'static>, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    Refusal::unless(request.method(), "POST")?;
    let Count { delta, ttl } = read_fields(api, request, r#"{"delta":-2,"ttl":"1m"}"#).await?;
    let rmw = Rmw::Count { delta: delta.unwrap_or(1), ttl: ttl.map(|span| span.0) };
    match api.execute(OnKey(key, KeyCommand::rmw(&key.bytes, rmw))).await? {
        Reply::Counted(value) => Ok(response::json(&json!({"value": value}))),
        _ => Err(Failure::unfitting_reply().into()),
    }
}

pub(super) async fn limit(api: &Api, key: &Key<'static>, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    Refusal::unless(request.method(), "POST")?;
    let Limit { limit, window, algorithm } = read_fields(api, request, r#"{"limit":100,"window":"1m"}"#).await?;
    let rate = RateLimit { limit, window, algorithm };
    rate.check().map_err(|cause| FailureKind::BadInput.because(cause))?;
    let allowance = api.execute(TakeAllowance { key, of: Limited::Key, rate }).await?;
    let allowed = allowance.retry_in.is_none();
    let resets_at = allowance::resets_at(api, &allowance);
    let body = json!({"allowed": allowed, "remaining": allowance.remaining, "limit": limit, "resets_at": resets_at});
    let status = if allowed { StatusCode::OK } else { StatusCode::TOO_MANY_REQUESTS };
    let mut response = response::with_status(status, response::json(&body));
    allowance::describe(response.headers_mut(), limit, &allowance, resets_at);
    Ok(response)
}
