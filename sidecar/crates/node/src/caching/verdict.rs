//! What a stored entry is good for, to one request.

use std::time::Duration;

use http::HeaderMap;
use peerfill_store::{CacheMeta, Field, Kind, Millis};

use super::directives::Directives;
use super::lowered_ttl::shorter_ttl;
use super::variants;
use super::vary::Selector;
use crate::command::{Cause, Found};
use crate::origin::Upstream;

pub(crate) enum Verdict {
    Usable(Found),
    /// It is served, and is to be refreshed.
    Stale(Found),
    Miss(Miss),
}

#[derive(Clone, Default)]
pub(crate) struct Miss {
    pub cause: Cause,
    /// What a 304 would make fresh again.
    pub(crate) stale: Option<Found>,
    /// Whether `stale` is served if the origin fails.
    pub(crate) is_fallback: bool,
    /// The reply is likely to be for this caller alone.
    pub is_unshared: bool,
    /// The headers that it is likely to vary by.
    pub(crate) varies_by: Vec<u8>,
}

impl Miss {
    pub(crate) fn fallback(self) -> Option<Found> {
        self.stale.filter(|_| self.is_fallback)
    }
}

/// `proxied` is the request's headers, or `None` for the app API. `upstream` is the group as it is now. It is
/// `None` for a near copy, which its owner invalidates when the origin changes or a time is lowered.
pub(crate) fn judge(
    entry: Option<Found>,
    proxied: Option<&HeaderMap>,
    upstream: Option<&Upstream>,
    unix_now: Millis,
) -> Verdict {
    let cold = || Verdict::Miss(Miss::default());
    let Some(entry) = entry else { return cold() };
    let Some(meta) = entry.record.meta() else { return Verdict::Usable(entry) };
    match meta.kind {
        _ if upstream.is_some_and(|upstream| upstream.source != meta.source) => cold(),
        Kind::Unshared => Verdict::Miss(Miss { is_unshared: true, ..Miss::default() }),
        // The proxy asks another URL for the same key.
        Kind::Loaded | Kind::Absent if proxied.is_none() => {
            shortened(entry, &meta, upstream, unix_now).map_or_else(cold, |found| by_time(found, meta))
        }
        Kind::Proxied(_) | Kind::Variants => match variants::select(entry, proxied.unwrap_or(&HeaderMap::new())) {
            Ok(variant) => judge_reply(variant, proxied, upstream, unix_now).unwrap_or_else(cold),
            Err(varies_by) => Verdict::Miss(Miss { cause: Cause::Variant, varies_by, ..Miss::default() }),
        },
        _ => cold(),
    }
}

/// `None` if it would be gone by now, had it been loaded under the group's current times.
fn shortened(found: Found, meta: &CacheMeta, upstream: Option<&Upstream>, unix_now: Millis) -> Option<Found> {
    match upstream.and_then(|upstream| shorter_ttl(&found, meta, upstream, unix_now)) {
        None => Some(found),
        Some(Duration::ZERO) => None,
        ttl => Some(Found { ttl, ..found }),
    }
}

fn by_time(found: Found, meta: CacheMeta) -> Verdict {
    match found.stale_for_under(&meta) {
        None => Verdict::Usable(found),
        Some(stale_for) if stale_for < meta.while_revalidating.duration() => Verdict::Stale(found),
        Some(_) => Verdict::Miss(to_revalidate(found, meta, Cause::Stale)),
    }
}

fn to_revalidate(found: Found, meta: CacheMeta, cause: Cause) -> Miss {
    Miss {
        cause,
        is_fallback: found.stale_for_under(&meta).is_some_and(|stale_for| stale_for < meta.if_error.duration()),
        is_unshared: matches!(meta.kind, Kind::Proxied(reply) if reply.is_unshared),
        varies_by: Selector::names(found.record.field(Field::Selector).unwrap_or_default()).to_vec(),
        stale: Some(found),
    }
}

/// Heeds the request's own `Cache-Control`, by RFC 9111 section 5.2.1.
fn judge_reply(
    found: Found,
    proxied: Option<&HeaderMap>,
    upstream: Option<&Upstream>,
    unix_now: Millis,
) -> Option<Verdict> {
    let meta = found.record.meta()?;
    let Kind::Proxied(reply) = meta.kind else { return None };
    let found = shortened(found, &meta, upstream, unix_now)?;
    let Some(request) = proxied else {
        let is_known = matches!(reply.status, 200 | 203 | 204 | 404 | 410);
        return (is_known && found.stale_for().is_none()).then_some(Verdict::Usable(found));
    };
    let wishes = Directives::of(request);
    let age = unix_now.duration().saturating_sub(reply.born_unix.duration());
    let is_too_old = wishes.has("no-cache")
        || wishes.seconds("max-age").is_some_and(|most| age >= most)
        || wishes.seconds("min-fresh").is_some_and(|least| found.fresh_for().is_some_and(|left| left < least));
    if is_too_old {
        let cause = if found.stale_for().is_some() { Cause::Stale } else { Cause::Request };
        return Some(Verdict::Miss(to_revalidate(found, meta, cause)));
    }
    let tolerated = wishes.seconds_or("max-stale", Duration::MAX).filter(|_| !reply.must_revalidate);
    Some(match by_time(found.clone(), meta) {
        Verdict::Miss(_) if tolerated.is_some() && found.stale_for() <= tolerated => Verdict::Usable(found),
        verdict => verdict,
    })
}

impl Verdict {
    /// What a refresh starts from.
    pub(crate) fn refresh_of(stale: Found) -> Miss {
        let meta = stale.record.meta().unwrap_or_default();
        Miss { is_fallback: true, ..to_revalidate(stale, meta, Cause::Stale) }
    }

    /// The value, if it needs no refresh.
    pub(crate) fn usable(self) -> Option<Found> {
        if let Self::Usable(found) = self { Some(found) } else { None }
    }

    /// The value, also if it may be served only while it is refreshed.
    pub(crate) fn servable(self) -> Option<Found> {
        match self {
            Self::Usable(found) | Self::Stale(found) => Some(found),
            Self::Miss(_) => None,
        }
    }
}
