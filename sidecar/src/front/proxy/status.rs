//! `Cache-Status`, by RFC 9211.

use http::{HeaderMap, HeaderValue, Method, StatusCode};
use peerfill_node::command::{Cause, Fetched, Found};
use peerfill_store::clock::seconds_rounded_up;

use crate::front::response::X_CACHE;

/// How a request was handled.
#[derive(Default)]
pub(crate) struct Handling {
    /// Why the origin was asked. `None` is a hit.
    forwarded: Option<&'static str>,
    origin_status: Option<u16>,
    /// Seconds of freshness, below zero when stale.
    ttl: Option<i128>,
    stored: bool,
    collapsed: bool,
    detail: Option<&'static str>,
}

/// What became of the stored replies that a passed request outdated, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Purged {
    Done,
    Pending,
    Failed,
}

impl Handling {
    pub(crate) fn hit(found: &Found) -> Self {
        let ttl = match found.stale_for() {
            Some(stale_for) => Some(-i128::from(seconds_rounded_up(stale_for))),
            None => found.fresh_for().map(|left| seconds_rounded_up(left).into()),
        };
        Self { ttl, forwarded: found.loaded.then_some("miss"), ..Self::default() }
    }

    pub(crate) fn fetched(fetched: &Fetched) -> Self {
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

    pub(crate) fn passed(method: &Method, status: StatusCode) -> Self {
        let cause = if matches!(*method, Method::GET | Method::HEAD) { "bypass" } else { "method" };
        Self { forwarded: Some(cause), origin_status: Some(status.as_u16()), ..Self::default() }
    }

    pub(super) fn with_purge(self, purged: Purged) -> Self {
        match purged {
            Purged::Done => self,
            Purged::Pending => Self { detail: Some("purge-pending"), ..self },
            Purged::Failed => Self { detail: Some("purge-failed"), ..self },
        }
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.stored
    }

    /// Ours goes after those of caches that are nearer the origin.
    pub(crate) fn mark(&self, headers: &mut HeaderMap, x_cache: HeaderValue) {
        let mut value = Vec::with_capacity(64);
        self.write(&mut value);
        if let Ok(value) = HeaderValue::try_from(value) {
            headers.append("cache-status", value);
        }
        headers.insert(X_CACHE, x_cache);
    }

    /// Appends the header's value. Every hit comes here, so it avoids `format!`.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let mut put = |name: &str, value: &str| {
            out.extend_from_slice(name.as_bytes());
            out.extend_from_slice(value.as_bytes());
        };
        match self.forwarded {
            None => put("peerfill; hit", ""),
            Some(cause) => put("peerfill; fwd=", cause),
        }
        if let Some(status) = self.origin_status {
            put("; fwd-status=", itoa::Buffer::new().format(status));
        }
        if let Some(ttl) = self.ttl {
            put("; ttl=", itoa::Buffer::new().format(ttl));
        }
        if self.stored {
            put("; stored", "");
        }
        if self.collapsed {
            put("; collapsed", "");
        }
        if let Some(detail) = self.detail {
            put("; detail=", detail);
        }
    }
}
