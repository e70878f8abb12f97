//! From a reply or a failure to an HTTP response.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::header::{
    ACCEPT_RANGES, ALLOW, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH,
    IF_RANGE, LAST_MODIFIED, RANGE, RETRY_AFTER,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use hyper::body::{Frame, SizeHint};
use serde::Serialize;

use super::range::{self, Wanted};
use super::request::entity_tags;
use crate::command::{Found, version_etag};
use crate::failure::{Failure, FailureKind};
use crate::origin::Streamed;
use crate::store::{Field, Record};

pub const X_TTL: HeaderName = HeaderName::from_static("x-ttl");
pub const X_TAGS: HeaderName = HeaderName::from_static("x-tags");
const X_CACHE: HeaderName = HeaderName::from_static("x-cache");

pub type HttpResponse = Response<Body>;

pub enum Body {
    Whole(Option<Chunk>),
    Streamed(BoxStream<'static, Result<Bytes, Failure>>),
}

pub enum Chunk {
    /// Goes to the socket straight from the store.
    Stored(Record, Range<usize>),
    Owned(Bytes),
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        match self {
            Self::Stored(_, range) => range.len(),
            Self::Owned(bytes) => bytes.len(),
        }
    }

    fn chunk(&self) -> &[u8] {
        match self {
            Self::Stored(record, range) => &record.value()[range.clone()],
            Self::Owned(bytes) => bytes,
        }
    }

    fn advance(&mut self, count: usize) {
        match self {
            Self::Stored(_, range) => range.start += count,
            Self::Owned(bytes) => bytes.advance(count),
        }
    }
}

impl hyper::body::Body for Body {
    type Data = Chunk;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Chunk>, Failure>>> {
        match &mut *self {
            Self::Whole(chunk) => Poll::Ready(chunk.take().map(|chunk| Ok(Frame::data(chunk)))),
            Self::Streamed(chunks) => chunks.poll_next_unpin(context).map_ok(|bytes| Frame::data(Chunk::Owned(bytes))),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(None))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(chunk) => SizeHint::with_exact(chunk.as_ref().map_or(0, Buf::remaining) as u64),
            Self::Streamed(_) => SizeHint::new(),
        }
    }
}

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
        let refusal =
            Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take that method; use {allowed}"));
        Self { header: Some((ALLOW, HeaderValue::from_static(allowed))), ..refusal }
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
            FailureKind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, failure.message)
    }
}

pub fn refusal(refusal: Refusal) -> HttpResponse {
    let mut response = json(&serde_json::json!({"error": refusal.message}));
    *response.status_mut() = refusal.status;
    response.headers_mut().extend(refusal.header);
    response
}

pub fn empty(status: StatusCode) -> HttpResponse {
    let mut response = Response::new(Body::Whole(None));
    *response.status_mut() = status;
    response
}

pub fn text(content_type: &'static str, body: impl Into<Bytes>) -> HttpResponse {
    let mut response = Response::new(Body::Whole(Some(Chunk::Owned(body.into()))));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn json(value: &impl Serialize) -> HttpResponse {
    text("application/json", serde_json::to_vec(value).unwrap_or_default())
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: &[u8]) {
    if let Ok(value) = HeaderValue::from_bytes(value) {
        headers.insert(name, value);
    }
}

pub fn written(version: u64) -> HttpResponse {
    let mut response = empty(StatusCode::NO_CONTENT);
    set(response.headers_mut(), ETAG, &version_etag(version));
    response
}

fn describe(record: &Record, loaded: bool) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(6);
    match record.field(Field::ContentType) {
        Some(content_type) => set(&mut headers, CONTENT_TYPE, content_type),
        None => drop(headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"))),
    }
    for (name, field) in
        [(CONTENT_ENCODING, Field::ContentEncoding), (LAST_MODIFIED, Field::LastModified), (X_TAGS, Field::Tags)]
    {
        if let Some(value) = record.field(field) {
            set(&mut headers, name, value);
        }
    }
    headers.insert(X_CACHE, HeaderValue::from_static(if loaded { "MISS" } else { "HIT" }));
    headers
}

pub fn value(method: &Method, asked: &HeaderMap, found: Found) -> Result<HttpResponse, Refusal> {
    let mut headers = describe(&found.record, found.loaded);
    found.with_etag(|etag| set(&mut headers, ETAG, etag));
    if let Some(ttl) = found.ttl {
        headers.insert(X_TTL, (ttl.as_secs().saturating_add(u64::from(ttl.subsec_nanos() > 0))).into());
    }
    let length = found.record.value().len();
    let (status, range) = match select(method, asked, &found)? {
        None => (StatusCode::NOT_MODIFIED, 0..0),
        Some(Wanted::Whole) => (StatusCode::OK, 0..length),
        Some(Wanted::Part(range)) => {
            set(&mut headers, CONTENT_RANGE, format!("bytes {}-{}/{length}", range.start, range.end - 1).as_bytes());
            (StatusCode::PARTIAL_CONTENT, range)
        }
        Some(Wanted::Unsatisfiable) => {
            let message = format!("the range lies beyond the value's {length} bytes; ask for one within them");
            let header = HeaderValue::try_from(format!("bytes */{length}")).ok().map(|value| (CONTENT_RANGE, value));
            return Err(Refusal { status: StatusCode::RANGE_NOT_SATISFIABLE, message, header });
        }
    };
    if method == Method::HEAD && status == StatusCode::OK {
        headers.insert(CONTENT_LENGTH, length.into());
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }
    let mut response = Response::new(Body::Whole((!range.is_empty()).then(|| Chunk::Stored(found.record, range))));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(response)
}

/// Applies the request's conditions in the order of RFC 9110 section 13.2.2. `None` means not modified.
fn select(method: &Method, asked: &HeaderMap, found: &Found) -> Result<Option<Wanted>, Failure> {
    if !asked.keys().any(|name| [IF_MATCH, IF_NONE_MATCH, RANGE].contains(name)) {
        return Ok(Some(Wanted::Whole));
    }
    found.with_etag(|etag| {
        if entity_tags(asked, IF_MATCH)?.is_some_and(|tags| !tags.match_strongly(etag)) {
            return Err(FailureKind::PreconditionFailed
                .because("the value has another ETag than If-Match gives; ask again without it"));
        }
        if entity_tags(asked, IF_NONE_MATCH)?.is_some_and(|tags| tags.match_weakly(etag)) {
            return Ok(None);
        }
        let is_unchanged = asked.get(IF_RANGE).is_none_or(|tag| tag == etag && !etag.starts_with(b"W/"));
        let header = asked.get(RANGE).filter(|_| method == Method::GET && is_unchanged);
        Ok(Some(header.map_or(Wanted::Whole, |header| range::wanted(header.as_bytes(), found.record.value().len()))))
    })
}

pub fn streamed(streamed: Streamed) -> HttpResponse {
    let mut response = Response::new(Body::Streamed(streamed.chunks));
    let headers = response.headers_mut();
    *headers = describe(&streamed.described, true);
    headers.extend(streamed.length.map(|length| (CONTENT_LENGTH, length.into())));
    if let Some(etag) = streamed.described.field(Field::ETag) {
        set(headers, ETAG, etag);
    }
    response
}
