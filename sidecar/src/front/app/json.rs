//! Request bodies in JSON.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use http::Request;
use hyper::body::Incoming;
use peerfill_crds::document;
use peerfill_node::Api;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{Record, RecordHead, Room};
use serde::de::{self, DeserializeOwned, IgnoredAny, MapAccess, SeqAccess};
use serde::{Deserialize, Deserializer};

use crate::front::request::{discard, read_body};

const SMALL_BODY_BYTES: usize = 4 << 10;
/// A parser's message may quote all of a field.
const LONGEST_CAUSE: usize = 400;

pub(super) async fn read(api: &Api, request: Request<Incoming>, room: Room) -> Result<Record, Failure> {
    let (head, mut body) = request.into_parts();
    let read = read_body(api.budget(), RecordHead::new(&[]), &mut body, room).await;
    if read.is_err() {
        discard(&head.headers, &mut body).await;
    }
    read
}

/// A body of a few fields. `example` is one that would do.
pub(super) async fn read_fields<T: DeserializeOwned>(
    api: &Api,
    request: Request<Incoming>,
    example: &str,
) -> Result<T, Failure> {
    let body = read(api, request, Room::in_memory(SMALL_BODY_BYTES, "send only the route's fields")).await?;
    parse(body.value(), example)
}

/// An empty body has no fields. A body may be a file, so it may have a byte-order mark or be UTF-16.
pub(super) fn parse<T: DeserializeOwned>(body: &[u8], example: &str) -> Result<T, Failure> {
    let bad = |cause: &str| {
        let cause = &cause[..cause.floor_char_boundary(LONGEST_CAUSE)];
        FailureKind::BadInput
            .because(format!("the body is not valid for this route ({cause}); send JSON such as {example}"))
    };
    let text = match body {
        [b'{', 1..=u8::MAX, ..] => Cow::Borrowed(body),
        _ => document::to_text(body).ok_or_else(|| bad("it is not UTF-8 or UTF-16 text"))?.into_bytes().into(),
    };
    let text = match text.trim_ascii() {
        [] => b"{}",
        text @ [b'{', ..] => text,
        _ => return Err(bad("it is not an object")),
    };
    let mut parser = serde_json::Deserializer::from_slice(text);
    let parsed = serde_path_to_error::deserialize(&mut parser).map_err(|error| bad(&explain(&error)))?;
    parser.end().map(|()| parsed).map_err(|error| bad(&error.to_string()))
}

fn explain(error: &serde_path_to_error::Error<serde_json::Error>) -> String {
    // serde gives the names only as text: "unknown field `a`, expected `b` or `c`".
    let message = error.inner().to_string();
    let names = message.strip_prefix("unknown field `").and_then(|names| names.rsplit_once("`, expected "));
    match names.and_then(|(wrong, known)| document::nearest(wrong, known.split('`').skip(1).step_by(2))) {
        Some(nearest) => format!("unknown field {:?}; did you mean {nearest:?}?", error.path().to_string()),
        None => error.to_string(),
    }
}

/// A list, or with pairs an object, of which no more than one past `MOST` is kept in memory.
pub(super) struct Few<T, const MOST: usize>(Vec<T>);

impl<T, const MOST: usize> Few<T, MOST> {
    pub(super) fn or_too_many(self, cause: &str) -> Result<Vec<T>, Failure> {
        if self.0.len() > MOST { Err(FailureKind::TooLarge.because(cause)) } else { Ok(self.0) }
    }
}

struct Visitor<T, const MOST: usize>(PhantomData<T>);

impl<'de, const MOST: usize> de::Visitor<'de> for Visitor<String, MOST> {
    type Value = Few<String, MOST>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of strings")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let kept =
            std::iter::from_fn(|| list.next_element().transpose()).take(MOST + 1).collect::<Result<Vec<_>, _>>()?;
        while kept.len() > MOST && list.next_element::<IgnoredAny>()?.is_some() {}
        Ok(Few(kept))
    }
}

impl<'de, T: Deserialize<'de>, const MOST: usize> de::Visitor<'de> for Visitor<(String, T), MOST> {
    type Value = Few<(String, T), MOST>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let kept =
            std::iter::from_fn(|| object.next_entry().transpose()).take(MOST + 1).collect::<Result<Vec<_>, _>>()?;
        while kept.len() > MOST && object.next_entry::<IgnoredAny, IgnoredAny>()?.is_some() {}
        Ok(Few(kept))
    }
}

impl<'de, T, const MOST: usize> Deserialize<'de> for Few<T, MOST>
where
    Visitor<T, MOST>: de::Visitor<'de, Value = Self>,
{
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Visitor(PhantomData))
    }
}
