//! Responses that carry no value: refusals, JSON and bare statuses.

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::header::{ALLOW, CONTENT_RANGE, CONTENT_TYPE, ETAG, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use serde::Serialize;

use super::body::{Body, Chunk};
use crate::command::version_etag;
use crate::failure::{Failure, FailureKind};

pub const X_TTL: HeaderName = HeaderName::from_static("x-ttl");
pub const X_TAGS: HeaderName = HeaderName::from_static("x-tags");
pub const X_CACHE: HeaderName = HeaderName::from_static("x-cache");
pub const X_LEASE: HeaderName = HeaderName::from_static("x-lease");
pub const X_LEASE_TOKEN: HeaderName = HeaderName::from_static("x-lease-token");

pub type HttpResponse = Response<Body>;

/// A [`Failure`], or a fault that only HTTP has.
pub struct Refusal {
    status: StatusCode,
    message: String,
    header: Option<(HeaderName, HeaderValue)>,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        let header = (status == StatusCode::SERVICE_UNAVAILABLE).then(|| (RETRY_AFTER, HeaderValue::from_static("1")));
        Self { status, message: message.into(), header }
    }

    pub fn wrong_method(allowed: &'static str) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take that method; use {allowed}"))
            .with(ALLOW, allowed)
    }

    pub fn unless(method: &Method, allowed: &'static str) -> Result<(), Self> {
        if method == allowed { Ok(()) } else { Err(Self::wrong_method(allowed)) }
    }

    pub fn unless_reading(method: &Method) -> Result<(), Self> {
        if matches!(*method, Method::GET | Method::HEAD) { Ok(()) } else { Err(Self::wrong_method("GET, HEAD")) }
    }

    pub fn no_route(routes: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no such route; this port has {routes}"))
    }

    pub fn absent() -> Self {
        Self::new(StatusCode::NOT_FOUND, "there is no value for this key")
    }

    pub fn leased(token: u64) -> Self {
        let message = "there is no value for this key; compute it, and PUT it with this X-Lease-Token";
        Self::new(StatusCode::NOT_FOUND, message).with(X_LEASE_TOKEN, format!("{token:016x}"))
    }

    pub fn beyond(length: u64) -> Self {
        let message = format!("the range lies beyond the value's {length} bytes; ask for one within them");
        Self::new(StatusCode::RANGE_NOT_SATISFIABLE, message).with(CONTENT_RANGE, format!("bytes */{length}"))
    }

    pub fn with(self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        Self { header: value.try_into().ok().map(|value| (name, value)), ..self }
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        let status = match failure.kind {
            FailureKind::BadInput => StatusCode::BAD_REQUEST,
            FailureKind::KeyTooLong => StatusCode::URI_TOO_LONG,
            FailureKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            FailureKind::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            FailureKind::OriginFailed => StatusCode::BAD_GATEWAY,
            FailureKind::OriginTimedOut => StatusCode::GATEWAY_TIMEOUT,
            FailureKind::Unavailable | FailureKind::OutcomeUnknown => StatusCode::SERVICE_UNAVAILABLE,
            FailureKind::Full => StatusCode::INSUFFICIENT_STORAGE,
            FailureKind::LeaseLost | FailureKind::Conflict => StatusCode::CONFLICT,
            FailureKind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, failure.message)
    }
}

pub fn refusal(refusal: Refusal) -> HttpResponse {
    refusal_with(refusal, serde_json::Map::new())
}

/// With more fields beside the cause.
pub fn refusal_with(refusal: Refusal, mut fields: serde_json::Map<String, serde_json::Value>) -> HttpResponse {
    fields.insert("error".to_owned(), refusal.message.into());
    let mut response = with_status(refusal.status, json(&fields));
    response.headers_mut().extend(refusal.header);
    response
}

pub fn with_status(status: StatusCode, mut response: HttpResponse) -> HttpResponse {
    *response.status_mut() = status;
    response
}

pub fn empty(status: StatusCode) -> HttpResponse {
    assemble(status, HeaderMap::new(), Body::Whole(None))
}

pub fn text(content_type: &'static str, body: impl Into<Bytes>) -> HttpResponse {
    let mut response = Response::new(Body::Whole(Some(Chunk::Owned(body.into()))));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn streamed(content_type: &'static str, chunks: impl Stream<Item = Bytes> + Send + 'static) -> HttpResponse {
    let chunks = chunks.map(|bytes| Ok(Chunk::Owned(bytes))).boxed();
    let mut response = Response::new(Body::Streamed { chunks, length: None });
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn json(value: &impl Serialize) -> HttpResponse {
    text("application/json", serde_json::to_vec(value).unwrap_or_default())
}

pub fn set(headers: &mut HeaderMap, name: HeaderName, value: &[u8]) {
    if let Ok(value) = HeaderValue::from_bytes(value) {
        headers.insert(name, value);
    }
}

pub fn written(version: u64) -> HttpResponse {
    let mut response = empty(StatusCode::NO_CONTENT);
    set(response.headers_mut(), ETAG, &version_etag(version));
    response
}

pub fn assemble(status: StatusCode, headers: HeaderMap, body: Body) -> HttpResponse {
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}
