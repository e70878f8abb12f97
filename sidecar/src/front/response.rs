//! Responses that carry no value: refusals, JSON and bare statuses.

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::header::{ALLOW, CONTENT_RANGE, CONTENT_TYPE, ETAG, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use peerfill_node::command::version_etag;
use peerfill_store::failure::Failure;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::body::{Body, Chunk};
use super::code::Code;

pub(super) const X_TTL: HeaderName = HeaderName::from_static("x-ttl");
pub(super) const X_TAGS: HeaderName = HeaderName::from_static("x-tags");
pub(super) const X_CACHE: HeaderName = HeaderName::from_static("x-cache");
pub(super) const X_LEASE: HeaderName = HeaderName::from_static("x-lease");
pub(super) const X_LEASE_TOKEN: HeaderName = HeaderName::from_static("x-lease-token");

pub(super) type HttpResponse = Response<Body>;

/// A [`Failure`], or a fault that only HTTP has.
pub(super) struct Refusal {
    code: Code,
    message: String,
    header: Option<(HeaderName, HeaderValue)>,
}

impl Refusal {
    pub(super) fn new(code: Code, message: impl Into<String>) -> Self {
        let is_temporary = code.status() == StatusCode::SERVICE_UNAVAILABLE;
        Self {
            code,
            message: message.into(),
            header: is_temporary.then(|| (RETRY_AFTER, HeaderValue::from_static("1"))),
        }
    }

    pub(super) fn wrong_method(allowed: &'static str) -> Self {
        Self::new(Code::MethodNotAllowed, format!("this route does not support that method; use {allowed}"))
            .with(ALLOW, allowed)
    }

    pub(super) fn unless(method: &Method, allowed: &'static str) -> Result<(), Self> {
        if method == allowed { Ok(()) } else { Err(Self::wrong_method(allowed)) }
    }

    pub(super) fn unless_reading(method: &Method) -> Result<(), Self> {
        if matches!(*method, Method::GET | Method::HEAD) { Ok(()) } else { Err(Self::wrong_method("GET, HEAD")) }
    }

    pub(super) fn no_route(routes: &str) -> Self {
        Self::new(Code::NoRoute, format!("there is no such route; this port has {routes}"))
    }

    pub(super) fn absent() -> Self {
        Self::new(Code::NotFound, "there is no value for this key")
    }

    pub(super) fn leased(token: u64) -> Self {
        let message = "there is no value for this key; compute it, and PUT it with this X-Lease-Token";
        Self::new(Code::Leased, message).with(X_LEASE_TOKEN, format!("{token:016x}"))
    }

    pub(super) fn beyond(length: u64) -> Self {
        let message = format!("the range is outside the value's {length} bytes; request a range within the value");
        Self::new(Code::RangeNotSatisfiable, message).with(CONTENT_RANGE, format!("bytes */{length}"))
    }

    pub(super) fn with(self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        Self { header: value.try_into().ok().map(|value| (name, value)), ..self }
    }

    /// The bytes of a reply that ends its connection, for a caller that hyper does not serve.
    pub(super) fn into_last_reply(self) -> Vec<u8> {
        let body = json!({"code": self.code, "error": self.message}).to_string();
        let status = self.code.status();
        let length = body.len();
        let header = self.header.and_then(|(name, value)| Some(format!("{name}: {}\r\n", value.to_str().ok()?)));
        let head = format!("HTTP/1.1 {status}\r\ncontent-type: application/json\r\n{}", header.unwrap_or_default());
        format!("{head}connection: close\r\ncontent-length: {length}\r\n\r\n{body}").into()
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::new(failure.kind.into(), failure.message)
    }
}

pub(super) fn refusal(refusal: Refusal) -> HttpResponse {
    refusal_with(refusal, Map::new())
}

/// With more fields beside the code and the cause.
pub(super) fn refusal_with(refusal: Refusal, mut fields: Map<String, Value>) -> HttpResponse {
    fields.insert("code".to_owned(), json!(refusal.code));
    fields.insert("error".to_owned(), refusal.message.into());
    let mut response = with_status(refusal.code.status(), json(&fields));
    response.headers_mut().extend(refusal.header);
    response
}

pub(super) fn with_status(status: StatusCode, mut response: HttpResponse) -> HttpResponse {
    *response.status_mut() = status;
    response
}

pub(super) fn empty(status: StatusCode) -> HttpResponse {
    assemble(status, HeaderMap::new(), Body::Whole(None))
}

pub(super) fn text(content_type: &'static str, body: impl Into<Bytes>) -> HttpResponse {
    let mut response = Response::new(Body::Whole(Some(Chunk::Owned(body.into()))));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub(super) fn streamed(content_type: &'static str, chunks: impl Stream<Item = Bytes> + Send + 'static) -> HttpResponse {
    let chunks = chunks.map(|bytes| Ok(Chunk::Owned(bytes))).boxed();
    let mut response = Response::new(Body::Streamed { chunks, length: None });
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub(super) fn json(value: &impl Serialize) -> HttpResponse {
    text("application/json", serde_json::to_vec(value).unwrap_or_default())
}

pub(super) fn set(headers: &mut HeaderMap, name: HeaderName, value: &[u8]) {
    if let Ok(value) = HeaderValue::from_bytes(value) {
        headers.insert(name, value);
    }
}

pub(super) fn written(version: u64) -> HttpResponse {
    let mut response = empty(StatusCode::NO_CONTENT);
    set(response.headers_mut(), ETAG, &version_etag(version));
    response
}

pub(super) fn assemble(status: StatusCode, headers: HeaderMap, body: Body) -> HttpResponse {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}
