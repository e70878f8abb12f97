//! Reading `Cache-Control`, `CDN-Cache-Control` and dates.

use std::time::{Duration, SystemTime};

use http::header::{AsHeaderName, CACHE_CONTROL};
use http::{HeaderMap, HeaderValue};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use crate::headers::members;

pub(super) const CDN_CACHE_CONTROL: &str = "cdn-cache-control";
/// What RFC 9111 section 1.2.2 makes of a number of seconds that is too large.
const MOST_SECONDS: u64 = 1 << 31;

/// Whether the header has `private` or `no-store`, however badly it is written.
pub(super) fn withholds(headers: &HeaderMap, name: impl AsHeaderName) -> bool {
    let mut words =
        headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|byte| b",;= \t".contains(byte)));
    words.any(|word| word.eq_ignore_ascii_case(b"private") || word.eq_ignore_ascii_case(b"no-store"))
}

pub(super) fn seconds(text: &[u8]) -> Option<Duration> {
    let digits = str::from_utf8(text).ok().filter(|_| !text.is_empty() && text.iter().all(u8::is_ascii_digit))?;
    Some(Duration::from_secs(digits.parse().unwrap_or(MOST_SECONDS).min(MOST_SECONDS)))
}

/// Any of HTTP's three forms, in any case.
pub fn parse_date(value: &HeaderValue) -> Option<SystemTime> {
    let mut follows_letter = false;
    let capitalise = |letter: char| {
        if std::mem::replace(&mut follows_letter, letter.is_ascii_alphabetic()) {
            letter.to_ascii_lowercase()
        } else {
            letter.to_ascii_uppercase()
        }
    };
    let text: String = value.to_str().ok()?.chars().map(capitalise).collect();
    httpdate::parse_http_date(&text.replace("Gmt", "GMT")).ok()
}

/// Names in lower case, each with its number of seconds if it has one that can be read.
#[derive(Debug, Default)]
pub struct Directives(Vec<(String, Option<Duration>)>);

impl Directives {
    pub fn of(headers: &HeaderMap) -> Self {
        let parse = |member: &[u8]| {
            let (name, value) = member.split_at(member.iter().position(|byte| *byte == b'=').unwrap_or(member.len()));
            let value = value.get(1..).unwrap_or_default().trim_ascii();
            let value = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value);
            (String::from_utf8_lossy(name.trim_ascii()).to_ascii_lowercase(), seconds(value))
        };
        Self(members(headers, CACHE_CONTROL).map(parse).collect())
    }

    /// By RFC 9213, a `CDN-Cache-Control` that is empty or malformed counts as none.
    pub(crate) fn targeted(headers: &HeaderMap) -> Option<Self> {
        let lines: Vec<_> = headers.get_all(CDN_CACHE_CONTROL).iter().map(HeaderValue::as_bytes).collect();
        let dictionary: Dictionary = Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut directives = Vec::new();
        for (name, entry) in &dictionary {
            let item = if let ListEntry::Item(item) = entry { Some(&item.bare_item) } else { None };
            let number = item.and_then(BareItem::as_integer).and_then(|number| u64::try_from(i64::from(number)).ok());
            if number.is_none() && ["max-age", "s-maxage"].contains(&name.as_str()) {
                return None;
            }
            if item.and_then(BareItem::as_boolean) != Some(false) {
                let seconds = number.map(|number| Duration::from_secs(number.min(MOST_SECONDS)));
                directives.push((name.as_str().to_owned(), seconds));
            }
        }
        (!dictionary.is_empty()).then_some(Self(directives))
    }

    /// With a list of fields, `private` and `no-cache` speak of those alone; treating them as bare is allowed.
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(known, _)| known == name)
    }

    /// The first one's. A number that cannot be read counts as `otherwise`.
    pub(crate) fn seconds_or(&self, name: &str, otherwise: Duration) -> Option<Duration> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, seconds)| seconds.unwrap_or(otherwise))
    }

    pub(crate) fn seconds(&self, name: &str) -> Option<Duration> {
        self.seconds_or(name, Duration::ZERO)
    }
}
