//! Headers as a record keeps them, and as they cross the wire.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{AsHeaderName, CONNECTION, CONTENT_ENCODING, CONTENT_TYPE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue};
use peerfill_store::failure::Failure;
use peerfill_store::{Field, Record, RecordHead};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The app API serves these too, so each has a field of its own.
static OWN_FIELDS: [(HeaderName, Field); 4] = [
    (CONTENT_TYPE, Field::ContentType),
    (CONTENT_ENCODING, Field::ContentEncoding),
    (ETAG, Field::ETag),
    (LAST_MODIFIED, Field::LastModified),
];

const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
/// Twice what hyper takes in a message, as a 304 may add its own.
const MAX_HEADERS: usize = 200;

/// A header's members over all of its lines. A comma inside quotes separates nothing.
pub fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| {
        let mut quoted = false;
        let mut escaped = false;
        let is_separator = move |byte: &u8| {
            quoted ^= *byte == b'"' && !escaped;
            escaped = quoted && !escaped && *byte == b'\\';
            *byte == b',' && !quoted
        };
        line.as_bytes().split(is_separator).map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
    })
}

/// Leaves out what speaks of one connection, by RFC 9110 section 7.6.1.
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named: Vec<_> = members(headers, CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    for name in named.iter().map(HeaderName::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// `name:value` and a line feed, for each.
fn encode<'a>(headers: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Vec<u8> {
    headers.flat_map(|(name, value)| [name.as_ref(), &b":"[..], value.as_bytes(), b"\n"]).collect::<Vec<_>>().concat()
}

fn decode(block: &[u8]) -> HeaderMap {
    let block = Bytes::copy_from_slice(block);
    let header = |(name, value)| {
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_maybe_shared(block.slice_ref(value)).ok())
    };
    lines(&block).filter_map(header).collect()
}

fn lines(block: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let colon = |line: &[u8]| line.iter().position(|byte| *byte == b':').filter(|at| *at > 0);
    let lines = block.split(|byte| *byte == b'\n');
    lines.filter_map(move |line| colon(line).map(|at| (&line[..at], &line[at + 1..]))).take(MAX_HEADERS)
}

/// Adds those of [`OWN_FIELDS`], and the others that `is_kept` accepts.
pub(crate) fn add_headers(
    head: &mut RecordHead,
    headers: &HeaderMap,
    is_kept: fn(&HeaderName) -> bool,
) -> Result<(), Failure> {
    let mut others = Vec::new();
    for name in headers.keys() {
        let own = OWN_FIELDS.iter().find(|(own, _)| own == name);
        let mut values = headers.get_all(name).iter();
        if let Some((_, field)) = own
            && head.add(*field, headers[name].as_bytes()).is_ok()
        {
            values.next();
        }
        others.extend(values.filter(|_| is_kept(name)).map(|value| (name, value)));
    }
    head.add(Field::Headers, &encode(others.into_iter()))
}

pub fn headers_of(record: &Record) -> HeaderMap {
    let own = |(name, field)| Some((name, HeaderValue::from_bytes(record.field(field)?).ok()?));
    let mut headers: HeaderMap = OWN_FIELDS.iter().cloned().filter_map(own).collect();
    for (name, value) in &decode(record.field(Field::Headers).unwrap_or_default()) {
        headers.append(name, value.clone());
    }
    headers
}

/// The same, unchecked, and with no allocation.
pub fn raw_headers_of(record: &Record) -> impl Iterator<Item = (&[u8], &[u8])> {
    let own = OWN_FIELDS.iter().filter_map(|(name, field)| Some((name.as_ref(), record.field(*field)?)));
    own.chain(lines(record.field(Field::Headers).unwrap_or_default()))
}

/// A proxied request's headers.
#[derive(Clone, Default)]
pub struct Headers(Arc<HeaderMap>);

impl Headers {
    pub fn bytes(&self) -> usize {
        self.iter()
            .map(|(name, value)| name.as_str().len() + value.len() + size_of::<(HeaderName, HeaderValue)>())
            .sum()
    }
}

impl From<HeaderMap> for Headers {
    fn from(headers: HeaderMap) -> Self {
        Self(Arc::new(headers))
    }
}

impl Deref for Headers {
    type Target = HeaderMap;

    fn deref(&self) -> &HeaderMap {
        &self.0
    }
}

impl Serialize for Headers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&encode(self.iter()))
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Bytes::deserialize(deserializer).map(|block| decode(&block).into())
    }
}

/// Cookies stay out of logs.
impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Headers({})", self.len())
    }
}
