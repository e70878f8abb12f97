//! From the head of an origin's reply to the head of a record, and what is to become of it.

use std::time::{Duration, SystemTime};

use http::header::{
    AGE, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, COOKIE, DATE, ETAG, EXPIRES, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, LAST_MODIFIED, RETRY_AFTER,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use peerfill_crds::Group;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{CacheMeta, Field, GroupTime, Kind, Proxied, Record, RecordHead, is_absence, join_tags};

use super::freshness::{Freshness, Rules, jitter};
use super::vary::Selector;
use super::verdict::Miss;
use crate::headers::{add_headers, headers_of, remove_hop_by_hop};
use crate::origin::group_ttl;

/// A stale value with a validator is kept for as long as it was fresh, and at least this long, to be revalidated.
const KEPT_FOR_REVALIDATION: Duration = Duration::from_secs(600);
const TAG_HEADERS: [&str; 2] = ["surrogate-key", "cache-tag"];

/// One request to the origin.
pub(crate) struct Exchange<'a> {
    pub key: &'a [u8],
    pub group: &'a Group,
    pub source: u32,
    pub proxied: Option<&'a HeaderMap>,
    pub(crate) miss: &'a Miss,
    /// The reply's, if its origin states them apart from its headers.
    pub(crate) tags: Option<Vec<u8>>,
    /// Whether a stale value is revalidated.
    pub(crate) is_conditional: bool,
    /// From 0 to 1: how much of `ttlJitter` applies.
    pub(crate) luck: f64,
}

#[derive(Clone)]
pub(crate) struct Described {
    /// With no value.
    pub record: Record,
    /// Its time fresh and stale together. `None` is for ever.
    pub ttl: Option<Duration>,
    pub sharing: Sharing,
    pub keep: Keep,
    /// The limit that keeps it from being stored, if one does.
    pub(crate) past_limit: Option<Unstored>,
}

/// What the callers get that waited for another's request.
#[derive(Clone)]
pub(crate) enum Sharing {
    All,
    /// That the origin failed, and nothing that it said to the first.
    Only(Record),
    /// The request's cookie alone kept it from being shared, so those without one can still load together.
    NothingForACookie,
    Nothing,
}

impl Described {
    pub(crate) fn is_for_one(&self) -> bool {
        self.keep != Keep::Entry && !matches!(self.sharing, Sharing::All)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Keep {
    Entry,
    /// A note that the key's callers are not to wait for each other.
    Unshared,
    /// Nothing, and what was stored goes too.
    Nothing,
    /// Whatever was stored.
    Former,
}

/// Why a load's value was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unstored {
    /// The origin's headers, or the group's times, say so.
    Uncacheable,
    /// The key was changed or moved meanwhile, or a fallback owner made the load.
    Superseded,
    Tags,
    Vary,
    TooLarge,
    NoRoom,
}

impl Exchange<'_> {
    /// The headers that make the request a revalidation.
    pub(crate) fn validators(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        let stale = self.miss.stale.as_ref().filter(|_| self.is_conditional).map(|found| &found.record);
        [(IF_NONE_MATCH, Field::ETag), (IF_MODIFIED_SINCE, Field::LastModified)]
            .into_iter()
            .filter_map(move |(name, field)| Some((name, HeaderValue::from_bytes(stale?.field(field)?).ok()?)))
    }

    /// The stored value that a reply of this status confirms.
    pub(crate) fn confirmed_by(&self, status: StatusCode) -> Option<&Record> {
        let stale = self.miss.stale.as_ref().filter(|_| status == StatusCode::NOT_MODIFIED)?;
        self.validators().next().map(|_| &stale.record)
    }

    /// A 304 with another strong tag speaks of other bytes than those stored, by RFC 9111 section 4.3.4.
    pub(crate) fn confirms_another(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let stored = self.confirmed_by(status).and_then(|stale| stale.field(Field::ETag));
        stored.zip(headers.get(ETAG)).is_some_and(|(stored, named)| {
            !named.as_bytes().starts_with(b"W/") && named != stored.strip_prefix(b"W/").unwrap_or(stored)
        })
    }

    pub(crate) fn describe(
        &self,
        mut status: StatusCode,
        mut headers: HeaderMap,
        now: SystemTime,
        delay: Duration,
    ) -> Result<Described, Failure> {
        remove_hop_by_hop(&mut headers);
        headers.remove(CONTENT_LENGTH);
        if self.proxied.is_some() && !headers.contains_key(DATE) {
            headers.extend(HeaderValue::try_from(httpdate::fmt_http_date(now)).ok().map(|date| (DATE, date)));
        }
        if let Some(stale) = self.confirmed_by(status) {
            status = stale.status();
            headers = updated(stale, headers);
        }
        let rules = Rules { status, headers: &headers, group: self.group, now };
        match self.proxied {
            None if matches!(status.as_u16(), 200 | 203 | 204 | 404 | 410) => self.describe_load(&rules),
            Some(request) if !(status.is_server_error() && self.miss.is_fallback) => {
                self.describe_proxied(&rules, request, delay)
            }
            _ => Err(refused(status)),
        }
    }

    fn describe_load(&self, rules: &Rules<'_>) -> Result<Described, Failure> {
        let mut head = RecordHead::new(self.key);
        let is_value = !is_absence(rules.status);
        // If its tags do not fit, a purge could miss it.
        let is_storable = self.add_tags(&mut head, rules.headers);
        let freshness = rules.for_load();
        let can_revalidate = is_value && has_validator(rules.headers);
        let (mut meta, ttl) = self.meta(if is_value { Kind::Loaded } else { Kind::Absent }, freshness, can_revalidate);
        let ttl = if is_storable { ttl } else { Some(Duration::ZERO) };
        if is_value {
            // A 304 need not say again how long the value is fresh.
            let is_kept =
                if can_revalidate { |name: &_| name == CACHE_CONTROL || name == EXPIRES } else { |_: &_| false };
            add_headers(&mut head, rules.headers, is_kept).map_err(|_| too_many_headers())?;
        }
        if !is_storable {
            meta.kept_stale = Default::default();
        }
        meta.add_to(&mut head).and(add_group_time(&mut head, rules, freshness))?;
        let (sharing, keep) = match freshness {
            None => (Sharing::Nothing, Keep::Unshared),
            Some(_) if ttl == Some(Duration::ZERO) => (Sharing::All, Keep::Nothing),
            Some(_) => (Sharing::All, Keep::Entry),
        };
        let past_limit = (!is_storable).then_some(Unstored::Tags);
        Ok(Described { record: Record::inline(head, &[]), ttl, sharing, keep, past_limit })
    }

    /// Returns whether they fit.
    fn add_tags(&self, head: &mut RecordHead, headers: &HeaderMap) -> bool {
        let tags = self.tags.clone().map_or_else(|| tags_in(headers), Ok);
        tags.and_then(|tags| head.add(Field::Tags, &tags)).is_ok()
    }

    fn describe_proxied(&self, rules: &Rules<'_>, request: &HeaderMap, delay: Duration) -> Result<Described, Failure> {
        let mut head = RecordHead::new(self.key);
        let status = rules.status;
        let selector = Selector::names_in(rules.headers, request).map(|names| Selector::new(&names, request));
        let past_limit = match &selector {
            _ if !self.add_tags(&mut head, rules.headers) => Some(Unstored::Tags),
            Some(Some(selector)) => head.add(Field::Selector, &selector.0).err().map(|_| Unstored::Vary),
            _ => None,
        };
        let is_storable = past_limit.is_none() && selector.is_some();
        let freshness_for = |request| rules.for_proxy(request, delay).filter(|_| is_storable);
        let freshness = freshness_for(request);
        let anonymous = HeaderMap::new();
        // Those who waited through the delay would gain nothing by asking again.
        let may_share = |it: Freshness| {
            it.lifetime.is_some_and(|fresh| it.age.saturating_sub(delay) < fresh + it.while_revalidating)
        };
        let is_shared = freshness.is_some_and(may_share);
        let is_for_a_cookie =
            !is_shared && request.contains_key(COOKIE) && freshness_for(&anonymous).is_some_and(may_share);
        let unix_now = rules.now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let reply = Proxied {
            status: status.as_u16(),
            born_unix: unix_now.saturating_sub(freshness.map(|it| it.age).unwrap_or_default()).into(),
            must_revalidate: freshness.is_none_or(|it| it.must_revalidate),
            is_unshared: !is_shared,
        };
        let (meta, ttl) = self.meta(Kind::Proxied(reply), freshness, has_validator(rules.headers));
        add_headers(&mut head, rules.headers, |_| true)
            .and(meta.add_to(&mut head))
            .and(add_group_time(&mut head, rules, freshness))
            .map_err(|_| too_many_headers())?;

        // One caller's cookie or bad request, or the origin's bad moment, says nothing of the URL's other replies.
        let is_error = status.as_u16() >= 400 && !is_absence(status);
        let keep = match ttl {
            _ if is_for_a_cookie || is_error && !is_shared => Keep::Former,
            Some(Duration::ZERO) if is_shared || is_absence(status) => Keep::Nothing,
            Some(Duration::ZERO) => Keep::Unshared,
            _ => Keep::Entry,
        };
        let sharing = if is_shared {
            Sharing::All
        } else if status.is_server_error() {
            let mut bare = RecordHead::new(self.key);
            add_headers_named(&mut bare, rules.headers, RETRY_AFTER).and(meta.add_to(&mut bare))?;
            Sharing::Only(Record::inline(bare, &[]))
        } else if is_for_a_cookie {
            Sharing::NothingForACookie
        } else {
            Sharing::Nothing
        };
        Ok(Described { record: Record::inline(head, &[]), ttl, sharing, keep, past_limit })
    }

    fn meta(&self, kind: Kind, freshness: Option<Freshness>, can_revalidate: bool) -> (CacheMeta, Option<Duration>) {
        let meta = CacheMeta::of(kind, self.source);
        let Some(Freshness { lifetime, age, while_revalidating, if_error, .. }) = freshness else {
            return (meta, Some(Duration::ZERO));
        };
        // A value that is to last for ever has stale times too, in case the group's `ttl` is lowered.
        let to_revalidate =
            if can_revalidate { lifetime.unwrap_or_default().max(KEPT_FOR_REVALIDATION) } else { Duration::ZERO };
        let meta = CacheMeta {
            kept_stale: while_revalidating.max(if_error).max(to_revalidate).into(),
            while_revalidating: while_revalidating.into(),
            if_error: if_error.into(),
            ..meta
        };
        let Some(lifetime) = lifetime else { return (meta, None) };
        let jitter = jitter(self.group, lifetime.saturating_sub(age), self.luck);
        (meta, Some((lifetime + meta.kept_stale.duration()).saturating_sub(age + jitter)))
    }
}

fn add_group_time(head: &mut RecordHead, rules: &Rules<'_>, freshness: Option<Freshness>) -> Result<(), Failure> {
    if !freshness.is_some_and(|it| it.is_the_groups) {
        return Ok(());
    }
    let loaded_unix = rules.now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().into();
    let ttl = group_ttl(rules.group, is_absence(rules.status)).unwrap_or_default().into();
    GroupTime { loaded_unix, ttl }.add_to(head)
}

fn add_headers_named(head: &mut RecordHead, headers: &HeaderMap, name: HeaderName) -> Result<(), Failure> {
    let only = headers.get(&name).map(|value| (name, value.clone())).into_iter().collect();
    add_headers(head, &only, |_| true)
}

fn has_validator(headers: &HeaderMap) -> bool {
    headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED)
}

fn tags_in(headers: &HeaderMap) -> Result<Vec<u8>, Failure> {
    let lines = TAG_HEADERS.into_iter().flat_map(|name| headers.get_all(name));
    join_tags(lines.flat_map(|line| line.as_bytes().split(|byte| b", \t".contains(byte))))
}

/// The stored headers with a 304's over them, by RFC 9111 section 3.2. Those that the stored bytes depend on stay.
fn updated(stale: &Record, mut newer: HeaderMap) -> HeaderMap {
    let mut headers = headers_of(stale);
    let has_tags = |headers: &HeaderMap| TAG_HEADERS.into_iter().any(|name| headers.contains_key(name));
    if !has_tags(&headers) && !has_tags(&newer) {
        let tags = stale.field(Field::Tags).and_then(|tags| HeaderValue::from_bytes(tags).ok());
        headers.extend(tags.map(|tags| (HeaderName::from_static("cache-tag"), tags)));
    }
    headers.remove(AGE);
    newer.remove(CONTENT_ENCODING);
    if headers.contains_key(ETAG) {
        newer.remove(ETAG);
    }
    headers.extend(newer);
    headers
}

fn refused(status: StatusCode) -> Failure {
    let advice = match status.as_u16() {
        300..=399 => "redirects are not followed, so set `origin` to their target",
        401 | 403 => "check the group's `originHeaders`",
        _ => "check the origin's log",
    };
    FailureKind::OriginFailed.because(format!("the origin returned {status}; {advice}"))
}

fn too_many_headers() -> Failure {
    FailureKind::OriginFailed.because("the origin's headers and tags are over 63 KiB; make it send fewer")
}
