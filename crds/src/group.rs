//! One entry of `groups` in the settings.

use std::ops::RangeInclusive;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{GroupTier, OriginTemplate, RateLimit, SecretKey, Span, Subnet, TierName};

pub const DEFAULT_GROUP: &str = "default";

const MAX_HEADERS: usize = 16;
const MAX_TRUSTED_PROXIES: usize = 64;
const MAX_HEADER_VALUE: usize = 4096;
/// These frame a request or make it conditional, which is the loader's own business.
pub(crate) const RESERVED_HEADERS: [&str; 13] = [
    "connection",
    "content-length",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "keep-alive",
    "range",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// A group: a separate key space with its own origin and caching rules.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Group {
    /// The group's name: up to 63 letters, digits, dots, dashes and underscores, starting with a letter or digit.
    /// Default `default`.
    #[serde(default = "default_group")]
    pub name: String,
    /// The URL to load a value from on a cache miss (read-through). `{key}` is replaced by the percent-encoded key, and
    /// `{+key}` does the same but keeps slashes. If the URL has neither, `/{+key}` is appended. Without an origin, a
    /// miss returns 404.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<OriginTemplate>,
    /// Headers to add to every request to the origin. At most 16.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub origin_headers: Vec<OriginHeader>,
    /// The Secret key that holds the CA certificates, in PEM format, for verifying an https origin. Default: the
    /// system's root certificates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin_ca: Option<SecretKey>,
    /// A loopback port on which every node serves a caching reverse proxy for the origin's host. Default: off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1024, max = 65535))]
    pub proxy_port: Option<u16>,
    /// A rate limit on the group's proxy, for each client IP address, counted across the cluster. Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proxy_limit: Option<RateLimit>,
    /// The IP addresses and CIDR ranges of proxies whose X-Forwarded-For and X-Real-IP headers `proxyLimit` trusts. At
    /// most 64. Default: none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub trusted_proxies: Vec<Subnet>,
    /// A loopback port, such as 11211, on which every node serves the group's keys over the memcached protocols.
    /// Default: off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1024, max = 65535))]
    pub memcached_port: Option<u16>,
    /// Which nodes keep near copies of the group's keys. With near (the default), any node keeps a near copy of the
    /// keys that it reads often. With replicated, every member also keeps every key. With partitioned, there are no
    /// near copies.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// The TTL of a value when neither the origin nor the writer sets one. 0 means that it never expires. Default: 5m
    /// for loaded values, and no expiry for written values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Span>,
    /// Shortens the TTL of each loaded value by a random amount, up to this percentage, so that values that were loaded
    /// together do not expire together. Default 0, maximum 50.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 50))]
    pub ttl_jitter: Option<u8>,
    /// How long a 404 or 410 from the origin is cached (negative caching) when the origin sets no TTL. Default 10s. 0
    /// turns this off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub negative_ttl: Option<Span>,
    /// How long after its TTL a loaded value is still served while one background refresh runs. Default 0s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stale_while_revalidate: Option<Span>,
    /// How long after its TTL a loaded value is still served if the origin fails. Default 0s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stale_if_error: Option<Span>,
    /// How long the origin may send no data before the load fails. Default 30s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
    /// The time limit for a whole load from the origin. Default 1h.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load_timeout: Option<Span>,
    /// How long writes that need an unreachable member wait for a failover, counted from when the member was found to
    /// be unreachable. After that they fail with 503. Default 8s. With 0s, writes never wait.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_wait: Option<Span>,
    /// The maximum number of concurrent requests from each node to the origin. Further loads wait for up to `timeout`.
    /// Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub max_loads: Option<u16>,
    /// The group's weight when groups share the pool of background refreshes, from 1 to 100. Default 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100))]
    pub refresh_weight: Option<u8>,
    /// The maximum number of the group's background refreshes that may be queued on each member. Default 256.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 65535))]
    pub refresh_queue: Option<u16>,
    /// The maximum percentage of a node's cache that the group may use. Above it, the group evicts its own keys.
    /// Default 100.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100))]
    pub memory_share: Option<u8>,
    /// The storage tiers that hold the group's entries, each with an optional TTL. Default: all configured tiers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 3))]
    pub tiers: Vec<GroupTier>,
}

/// A header to send to the origin. Set either `value` or `secret`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct OriginHeader {
    /// The header's name, such as Authorization.
    #[schemars(length(min = 1, max = 128))]
    pub name: String,
    /// The header's value, in plain text. For credentials, use `secret` instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub value: Option<String>,
    /// The Secret key that holds the header's value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<SecretKey>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Near,
    Partitioned,
    Replicated,
}

fn default_group() -> String {
    DEFAULT_GROUP.to_owned()
}

fn or_seconds(span: Option<Span>, seconds: u64) -> Duration {
    span.map_or(Duration::from_secs(seconds), |span| span.0)
}

impl Group {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn mode(&self) -> Mode {
        self.mode.unwrap_or_default()
    }

    pub fn negative_ttl(&self) -> Duration {
        or_seconds(self.negative_ttl, 10)
    }

    pub fn stale_while_revalidate(&self) -> Duration {
        or_seconds(self.stale_while_revalidate, 0)
    }

    pub fn stale_if_error(&self) -> Duration {
        or_seconds(self.stale_if_error, 0)
    }

    pub fn timeout(&self) -> Duration {
        or_seconds(self.timeout, 30)
    }

    pub fn load_timeout(&self) -> Duration {
        or_seconds(self.load_timeout, 3600)
    }

    pub fn write_wait(&self) -> Duration {
        or_seconds(self.write_wait, 8)
    }

    pub fn refresh_weight(&self) -> usize {
        self.refresh_weight.map_or(1, usize::from)
    }

    pub fn refresh_queue(&self) -> usize {
        self.refresh_queue.map_or(256, usize::from)
    }

    /// `None` if the group leaves this tier out.
    pub fn tier(&self, name: TierName) -> Option<GroupTier> {
        let chosen = self.tiers.iter().find(|tier| tier.name == name).copied();
        chosen.or(self.tiers.is_empty().then_some(GroupTier { name, ttl: None }))
    }

    /// The ports that it asks every node for, each with its field's name.
    pub fn ports(&self) -> impl Iterator<Item = (&'static str, u16)> {
        let ports = [("proxyPort", self.proxy_port), ("memcachedPort", self.memcached_port)];
        ports.into_iter().filter_map(|(field, port)| Some((field, port?)))
    }

    /// Every Secret value that the group's loads need.
    pub fn secrets(&self) -> impl Iterator<Item = &SecretKey> {
        self.origin_headers.iter().filter_map(|header| header.secret.as_ref()).chain(&self.origin_ca)
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let name = &self.name;
        let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        if !plain || name.len() > 63 || !name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            return Err(format!(
                "groups: {name:?} is not a valid group name; use up to 63 letters, digits, dots, dashes and \
                 underscores, starting with a letter or digit"
            ));
        }
        self.check_limits().and_then(|()| self.check_origin()).map_err(|cause| format!("groups: in {name:?}, {cause}"))
    }

    fn check_limits(&self) -> Result<(), String> {
        for (field, limit) in [("timeout", self.timeout()), ("loadTimeout", self.load_timeout())] {
            if limit.is_zero() {
                return Err(format!("{field} is 0, so every load would time out; omit it to use the default"));
            }
        }
        if self.tiers.iter().enumerate().any(|(at, tier)| self.tiers[..at].iter().any(|other| other.name == tier.name))
        {
            return Err("tiers contains the same tier twice; remove the duplicate".to_owned());
        }
        self.proxy_limit.iter().try_for_each(RateLimit::check).map_err(|cause| format!("proxyLimit.{cause}"))?;
        if self.trusted_proxies.len() > MAX_TRUSTED_PROXIES {
            return Err(format!("trustedProxies has over {MAX_TRUSTED_PROXIES} entries; use fewer, wider ranges"));
        }
        let within = |field: &str, number: Option<u16>, range: RangeInclusive<u16>| match number {
            Some(number) if !range.contains(&number) => {
                Err(format!("{field} is {number}; use a number from {} to {}", range.start(), range.end()))
            }
            _ => Ok(()),
        };
        within("ttlJitter", self.ttl_jitter.map(u16::from), 0..=50)?;
        within("maxLoads", self.max_loads, 1..=u16::MAX)?;
        within("refreshWeight", self.refresh_weight.map(u16::from), 1..=100)?;
        within("memoryShare", self.memory_share.map(u16::from), 1..=100)?;
        self.ports().try_for_each(|(field, port)| within(field, Some(port), 1024..=u16::MAX))
    }

    fn check_origin(&self) -> Result<(), String> {
        if self.proxy_port.is_some() && self.origin.is_none() {
            return Err("proxyPort needs an origin to proxy to; set origin, or remove proxyPort".to_owned());
        }
        if self.origin_ca.is_some() && !self.origin.as_ref().is_some_and(OriginTemplate::is_https) {
            return Err("originCa applies only to an https origin; use an https origin, or remove originCa".to_owned());
        }
        if self.origin_headers.len() > MAX_HEADERS {
            return Err(format!(
                "originHeaders has {} headers; the maximum is {MAX_HEADERS}",
                self.origin_headers.len()
            ));
        }
        self.origin_headers.iter().try_for_each(OriginHeader::check)?;
        self.secrets().try_for_each(SecretKey::check)
    }
}

impl OriginHeader {
    fn check(&self) -> Result<(), String> {
        let name = &self.name;
        let Some(parsed) = HeaderName::try_from(name).ok().filter(|_| name.len() <= 128) else {
            return Err(format!("originHeaders: {name:?} is not a valid header name; use a name such as X-Api-Key"));
        };
        if RESERVED_HEADERS.contains(&parsed.as_str()) {
            return Err(format!("originHeaders: {name} is set by peerfill itself; remove it"));
        }
        match (&self.value, &self.secret) {
            (Some(value), None) if value.len() > MAX_HEADER_VALUE || HeaderValue::try_from(value).is_err() => {
                Err(format!("originHeaders: the value of {name} must be one line of up to {MAX_HEADER_VALUE} bytes"))
            }
            (Some(_), None) | (None, Some(_)) => Ok(()),
            _ => Err(format!("originHeaders: {name} needs either a value or a secret, but not both")),
        }
    }
}
