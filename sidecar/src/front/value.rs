//! The response that carries a value, or the part of it that was asked for.

use std::ops::Range;

use http::header::{
    ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH,
    IF_RANGE, LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use peerfill_node::command::Found;
use peerfill_store::Field;
use peerfill_store::clock::seconds_rounded_up;
use peerfill_store::failure::{Failure, FailureKind};

use super::body::{Body, Content};
use super::range::{self, Wanted};
use super::request::entity_tags;
use super::response::{HttpResponse, Refusal, X_CACHE, X_TAGS, X_TTL, assemble, set};

/// Where a response's headers are put.
pub(super) trait Head {
    /// Leaves out a value that no header may have.
    fn put(&mut self, name: HeaderName, value: &[u8]);
    fn put_static(&mut self, name: HeaderName, value: &'static str);
    fn put_number(&mut self, name: HeaderName, number: u64);
}

impl Head for HeaderMap {
    fn put(&mut self, name: HeaderName, value: &[u8]) {
        set(self, name, value);
    }

    fn put_static(&mut self, name: HeaderName, value: &'static str) {
        self.insert(name, HeaderValue::from_static(value));
    }

    fn put_number(&mut self, name: HeaderName, number: u64) {
        self.insert(name, number.into());
    }
}

fn freshness(found: &Found) -> &'static str {
    if found.loaded {
        "MISS"
    } else if found.is_served_stale() {
        "STALE"
    } else {
        "HIT"
    }
}

pub(super) fn x_cache(found: &Found) -> HeaderValue {
    HeaderValue::from_static(freshness(found))
}

/// The app API's headers.
pub(super) fn describe(found: &Found) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(6);
    describe_in(&mut headers, found, freshness(found));
    headers
}

pub(super) fn describe_in(head: &mut impl Head, found: &Found, x_cache: &'static str) {
    match found.record.field(Field::ContentType) {
        Some(content_type) => head.put(CONTENT_TYPE, content_type),
        None => head.put_static(CONTENT_TYPE, "application/octet-stream"),
    }
    for (name, field) in
        [(CONTENT_ENCODING, Field::ContentEncoding), (LAST_MODIFIED, Field::LastModified), (X_TAGS, Field::Tags)]
    {
        if let Some(value) = found.record.field(field) {
            head.put(name, value);
        }
    }
    head.put_static(X_CACHE, x_cache);
    found.with_etag(|etag| head.put(ETAG, etag));
    if let Some(left) = found.fresh_for() {
        head.put_number(X_TTL, seconds_rounded_up(left));
    }
}

pub(super) fn whole(method: &Method, asked: &HeaderMap, found: Found) -> Result<HttpResponse, Refusal> {
    respond(method, asked, &found, Content::Whole(found.record.clone()))
}

/// The app API's response. It applies the request's conditions in the order of RFC 9110 section 13.2.2.
pub(super) fn respond(
    method: &Method,
    asked: &HeaderMap,
    found: &Found,
    content: Content,
) -> Result<HttpResponse, Refusal> {
    if found.record.is_absence() {
        return Err(Refusal::absent().with(X_CACHE, x_cache(found)));
    }
    let headers = describe(found);
    if !asked.keys().any(|name| [IF_MATCH, IF_NONE_MATCH, RANGE].contains(name)) {
        return Ok(serve(method, StatusCode::OK, headers, content, None));
    }
    if found.with_etag(|etag| is_known(asked, etag))? {
        return Ok(assemble(StatusCode::NOT_MODIFIED, headers, Body::Whole(None)));
    }
    let part = wanted_part(method, asked, &headers, content.length())?;
    Ok(serve(method, StatusCode::OK, headers, content, part))
}

fn is_known(asked: &HeaderMap, etag: &[u8]) -> Result<bool, Failure> {
    if entity_tags(asked, IF_MATCH)?.is_some_and(|tags| !tags.match_strongly(etag)) {
        return Err(
            FailureKind::PreconditionFailed.because("the value's ETag does not match If-Match; retry without If-Match")
        );
    }
    Ok(entity_tags(asked, IF_NONE_MATCH)?.is_some_and(|tags| tags.match_weakly(etag)))
}

/// `None` is all of it. A part of a value whose length is not known cannot be named, so all of that is sent.
pub(super) fn wanted_part(
    method: &Method,
    asked: &HeaderMap,
    reply: &HeaderMap,
    length: Option<u64>,
) -> Result<Option<Range<u64>>, Refusal> {
    let is_unchanged = asked.get(IF_RANGE).is_none_or(|known| {
        !known.as_bytes().starts_with(b"W/") && [ETAG, LAST_MODIFIED].iter().any(|name| reply.get(name) == Some(known))
    });
    let header = asked.get(RANGE).filter(|_| method == Method::GET && is_unchanged);
    let Some((header, length)) = header.zip(length) else { return Ok(None) };
    match range::wanted(header.as_bytes(), length) {
        Wanted::Whole => Ok(None),
        Wanted::Part(range) => Ok(Some(range)),
        Wanted::Unsatisfiable => Err(Refusal::beyond(length)),
    }
}

pub(super) fn serve(
    method: &Method,
    mut status: StatusCode,
    mut headers: HeaderMap,
    content: Content,
    part: Option<Range<u64>>,
) -> HttpResponse {
    match (content.length(), &part) {
        (Some(length), Some(part)) => {
            status = StatusCode::PARTIAL_CONTENT;
            set(&mut headers, CONTENT_RANGE, format!("bytes {}-{}/{length}", part.start, part.end - 1).as_bytes());
        }
        (Some(length), None) if method == Method::HEAD && status == StatusCode::OK => {
            headers.insert(CONTENT_LENGTH, length.into());
            headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        }
        _ => {}
    }
    assemble(status, headers, content.into_body(part))
}
