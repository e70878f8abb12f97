//! `Cache-Status`, by RFC 9211.

use std::fmt::{self, Display};

use http::{HeaderMap, HeaderValue, StatusCode};
use peerfill_node::command::{Cause, Fetched, Found};
use peerfill_store::clock::seconds_rounded_up;

use crate::front::response::X_CACHE;

/// How a request was handled.
#[derive(Default)]
pub struct Handling {
    /// Why the origin was asked. `None` is a hit.
    forwarded: Option<&'static str>,
    origin_status: Option<u16>,
    /// Seconds of freshness, below zero when stale.
    ttl: Option<i128>,
    stored: bool,
    collapsed: bool,
    detail: Option<&'static str>,
}

impl Handling {
    pub fn hit(found: &Found) -> Self {
        let ttl = match found.stale_for() {
            Some(stale_for) => Some(-i128::from(seconds_rounded_up(stale_for))),
            None => found.fresh_for().map(|left| seconds_rounded_up(left).into()),
        };
        Self { ttl, forwarded: found.loaded.then_some("miss"), ..Self::default() }
    }

    pub fn fetched(fetched: &Fetched) -> Self {
        let Fetched { ref found, cause, origin_status, collapsed, stored, .. } = *fetched;
        let forwarded = Some(match cause {
            Cause::Cold => "uri-miss",
            Cause::Variant => "vary-miss",
            Cause::Stale => "stale",
            Cause::Request => "request",
        });
        let ttl = Self::hit(found).ttl.filter(|_| stored || !found.loaded);
        Self { forwarded, origin_status, ttl, stored, collapsed, detail: None }
    }

    pub fn passed(is_read: bool, status: StatusCode, is_purge_pending: bool) -> Self {
        Self {
            forwarded: Some(if is_read { "bypass" } else { "method" }),
            origin_status: Some(status.as_u16()),
            detail: is_purge_pending.then_some("purge-pending"),
            ..Self::default()
        }
    }

    pub fn is_stored(&self) -> bool {
        self.stored
    }

    /// Ours goes after those of caches that are nearer the origin.
    pub fn mark(&self, headers: &mut HeaderMap, x_cache: HeaderValue) {
        if let Ok(value) = HeaderValue::try_from(self.to_string()) {
            headers.append("cache-status", value);
        }
        headers.insert(X_CACHE, x_cache);
    }
}

impl Display for Handling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("peerfill")?;
        flag(f, "hit", self.forwarded.is_none())?;
        parameter(f, "fwd", self.forwarded)?;
        parameter(f, "fwd-status", self.origin_status)?;
        parameter(f, "ttl", self.ttl)?;
        flag(f, "stored", self.stored)?;
        flag(f, "collapsed", self.collapsed)?;
        parameter(f, "detail", self.detail)
    }
}

fn flag(f: &mut fmt::Formatter<'_>, name: &str, is_set: bool) -> fmt::Result {
    if is_set { write!(f, "; {name}") } else { Ok(()) }
}

fn parameter(f: &mut fmt::Formatter<'_>, name: &str, value: Option<impl Display>) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(f, "; {name}={value}"))
}
