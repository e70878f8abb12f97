//! From an HTTP request to a command.

use std::borrow::Cow;
use std::time::Duration;

use http::header::{CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE, IF_MATCH, IF_NONE_MATCH, RANGE, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Request, Version};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use peerfill_crds::Span;
use peerfill_node::caching::members;
use peerfill_node::command::{Awaits, Condition, EntityTags, KeyCommand};
use peerfill_node::{Api, LONGEST_FILL_LEASE};
use peerfill_store::failure::Failure;
use peerfill_store::failure::FailureKind::{BadInput, FillLeaseLost, TooLarge};
use peerfill_store::key::Key;
use peerfill_store::{Budget, Field, IncomingValue, Purpose, Record, RecordHead, Room, join_tags};
use percent_encoding::percent_decode;
use tokio::time::timeout;

use super::code::Code;
use super::response::{Refusal, X_LEASE, X_LEASE_TOKEN, X_TAGS, X_TTL};

pub(super) const MAX_HEAD_BYTES: usize = 64 << 10;
const BODY_SILENCE: Duration = Duration::from_secs(30);
/// How long a body that is refused is still read, since most clients look at the reply only once they have sent it.
const DISCARD_TIME: Duration = Duration::from_secs(2);

pub(super) fn check_head<B>(request: &Request<B>) -> Result<(), Failure> {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let headers: usize = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    if target + headers > MAX_HEAD_BYTES {
        return Err(TooLarge.because("the request line and headers are over 64 KiB; send fewer or shorter headers"));
    }
    Ok(())
}

/// hyper undoes `chunked` alone, and would pass a body on that is still in another coding: RFC 9112 section 6.1.
pub(super) fn check_coding(headers: &HeaderMap) -> Result<(), Refusal> {
    if members(headers, TRANSFER_ENCODING).all(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
        return Ok(());
    }
    Err(Refusal::new(
        Code::NotImplemented,
        "`chunked` is the only supported Transfer-Encoding; use Content-Encoding for compression",
    ))
}

/// Decodes once. A stray `%` is refused, as it would give one key two spellings and hide a missing encoding.
pub(super) fn decode(text: &str) -> Result<Cow<'_, [u8]>, Failure> {
    if !text.contains('%') {
        return Ok(text.as_bytes().into());
    }
    let is_escape =
        |after: &str| after.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    if !text.split('%').skip(1).all(is_escape) {
        return Err(BadInput.because("a `%` is not followed by two hex digits; write a literal one as %25"));
    }
    Ok(percent_decode(text.as_bytes()).into())
}

/// A range needs the length, and so does HTTP/1.0, in which nothing else tells a whole body from a cut one.
pub(super) fn awaits(head: &Parts) -> Awaits {
    if head.headers.contains_key(RANGE) || head.version < Version::HTTP_11 { Awaits::Length } else { Awaits::Head }
}

pub(super) fn fill_lease_ttl(headers: &HeaderMap) -> Result<Option<Duration>, Failure> {
    match duration(headers, X_LEASE, "X-Lease")? {
        Some(ttl) if ttl.is_zero() || ttl > LONGEST_FILL_LEASE => Err(BadInput
            .because("X-Lease is the time allowed for computing the value; it must be more than 0 and at most 1h")),
        ttl => Ok(ttl),
    }
}

fn fill_lease_token(headers: &HeaderMap) -> Result<Option<u64>, Failure> {
    let parse = |token: &http::HeaderValue| {
        let number = token.to_str().ok().and_then(|text| u64::from_str_radix(text, 16).ok());
        number.ok_or_else(|| {
            FillLeaseLost.because(
                "X-Lease-Token is not a valid lease token, so nothing was written; send it exactly as the GET returned \
                 it",
            )
        })
    };
    headers.get(X_LEASE_TOKEN).map(parse).transpose()
}

pub(super) async fn put(
    api: &Api,
    key: &Key<'_>,
    headers: &HeaderMap,
    mut body: Incoming,
) -> Result<KeyCommand, Failure> {
    let put = read_put(api, key, headers, &mut body).await;
    if put.is_err() {
        discard(headers, &mut body).await;
    }
    put
}

pub(super) async fn discard(headers: &HeaderMap, body: &mut Incoming) {
    if !headers.contains_key(http::header::EXPECT) {
        let _ = timeout(DISCARD_TIME, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    }
}

async fn read_put(api: &Api, key: &Key<'_>, headers: &HeaderMap, body: &mut Incoming) -> Result<KeyCommand, Failure> {
    if headers.contains_key(CONTENT_RANGE) {
        return Err(BadInput.because("a PUT replaces the whole value; send it without Content-Range"));
    }
    let ttl = duration(headers, X_TTL, "X-TTL")?;
    let condition = condition(headers)?;
    let token = fill_lease_token(headers)?;
    let mut head = RecordHead::new(&key.bytes);
    for (name, field) in [(CONTENT_TYPE, Field::ContentType), (CONTENT_ENCODING, Field::ContentEncoding)] {
        head.add(field, headers.get(name).map_or(&[], |value| value.as_bytes()))?;
    }
    head.add(
        Field::Tags,
        &join_tags(headers.get_all(X_TAGS).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b',')))?,
    )?;
    let room = api.room_to_write(key, body.size_hint().exact()).await;
    let record = read_body(api.budget(), head, body, room).await?;
    Ok(match token {
        Some(token) => KeyCommand::Fill { record, ttl, condition, token },
        None => KeyCommand::Put { record, ttl, condition },
    })
}

pub(super) async fn read_body(
    budget: &Budget,
    head: RecordHead,
    body: &mut Incoming,
    room: Room,
) -> Result<Record, Failure> {
    let mut value = IncomingValue::new(budget, room, body.size_hint().lower(), Purpose::Value).await?;
    let stalled = |_| BadInput.because("no part of the body arrived for 30s, so nothing was changed; send it again");
    while let Some(frame) = timeout(BODY_SILENCE, body.frame()).await.map_err(stalled)? {
        let frame = frame.map_err(|_| {
            BadInput.because("the body was truncated or malformed, so nothing was changed; send it again")
        })?;
        let Some(chunk) = frame.data_ref() else { continue };
        value.append(chunk).await?;
    }
    value.finish(head).await
}

fn duration(headers: &HeaderMap, name: HeaderName, spelt: &str) -> Result<Option<Duration>, Failure> {
    let mut values = headers.get_all(name).iter();
    let Some(value) = values.next() else { return Ok(None) };
    if values.any(|other| other != value) {
        return Err(BadInput.because(format!("{spelt} is given twice; send it once")));
    }
    let span: Span = String::from_utf8_lossy(value.as_bytes())
        .parse()
        .map_err(|cause| BadInput.because(format!("{spelt}: {cause}")))?;
    Ok(Some(span.0))
}

pub(super) fn condition(headers: &HeaderMap) -> Result<Condition, Failure> {
    Ok(Condition { if_match: entity_tags(headers, IF_MATCH)?, if_none_match: entity_tags(headers, IF_NONE_MATCH)? })
}

/// A tag without quotes is taken as it is, since some origins send such.
pub(super) fn entity_tags(headers: &HeaderMap, name: HeaderName) -> Result<Option<EntityTags>, Failure> {
    if !headers.contains_key(&name) {
        return Ok(None);
    }
    let mut tags = Vec::new();
    for line in headers.get_all(&name) {
        let mut quoted = false;
        let is_separator = |byte: &u8| {
            quoted ^= *byte == b'"';
            *byte == b',' && !quoted
        };
        tags.extend(
            line.as_bytes()
                .split(is_separator)
                .map(<[u8]>::trim_ascii)
                .filter(|tag| !tag.is_empty())
                .map(<[u8]>::to_vec),
        );
    }
    match tags.as_slice() {
        [] => Err(BadInput.because(format!("{name} is empty; set it to a quoted ETag, or to *"))),
        [only] if only == b"*" => Ok(Some(EntityTags::Any)),
        _ => Ok(Some(EntityTags::OneOf(tags))),
    }
}
