//! How long an origin's reply may be kept, by RFC 9111 for a shared cache.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{AGE, CACHE_CONTROL, DATE, EXPIRES};
use peerfill_crds::Span;

const UNSET_TTL: Duration = Duration::from_secs(300);
/// What section 1.2.2 makes of a number of seconds that is too large.
const MOST_SECONDS: u64 = 1 << 31;

/// `None` is for ever, and zero is not at all.
pub fn time_to_live(headers: &HeaderMap, group_ttl: Option<Span>, now: SystemTime) -> Option<Duration> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let lines: Vec<_> =
        headers.get_all(CACHE_CONTROL).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    let directive = |wanted: &str| {
        lines
            .iter()
            .flat_map(|line| directives(line))
            .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
            .map(|(_, value)| value)
    };

    // With a list of fields, `private` and `no-cache` speak of those alone; treating them as bare is allowed.
    if ["no-store", "no-cache", "private"].into_iter().any(|name| directive(name).is_some()) {
        return Some(Duration::ZERO);
    }
    let date = |text: &str| httpdate::parse_http_date(text).ok();
    let lifetime = match (directive("s-maxage").or_else(|| directive("max-age")), text(EXPIRES)) {
        // Freshness that cannot be read counts as none.
        (Some(value), _) => seconds(value).unwrap_or_default(),
        (None, Some(expires)) => date(expires)
            .and_then(|expires| expires.duration_since(text(DATE).and_then(date).unwrap_or(now)).ok())
            .unwrap_or_default(),
        (None, None) => return Some(group_ttl.map_or(UNSET_TTL, |span| span.0)).filter(|ttl| !ttl.is_zero()),
    };
    let age = text(AGE).and_then(|ages| seconds(ages.split(',').next()?.trim())).unwrap_or_default();
    Some(lifetime.min(Span::MAX).saturating_sub(age))
}

fn seconds(text: &str) -> Option<Duration> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| Duration::from_secs(text.parse().unwrap_or(MOST_SECONDS).min(MOST_SECONDS)))
}

/// Names and values. A comma inside quotes separates nothing.
fn directives(line: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut quoted = false;
    let is_separator = move |character| {
        quoted ^= character == '"';
        character == ',' && !quoted
    };
    line.split(is_separator).map(|directive| {
        let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
        (name.trim(), value.trim().trim_matches('"'))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ttl(headers: &[(&'static str, &str)], group_ttl: Option<u64>) -> Option<u64> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let now = httpdate::parse_http_date("Mon, 01 Jun 2026 12:00:00 GMT").unwrap();
        time_to_live(&headers, group_ttl.map(|seconds| Span(Duration::from_secs(seconds))), now)
            .map(|ttl| ttl.as_secs())
    }

    #[test]
    fn the_groups_time_applies_only_when_the_origin_gives_none() {
        assert_eq!([ttl(&[], None), ttl(&[], Some(7)), ttl(&[], Some(0))], [Some(300), Some(7), None]);
        assert_eq!(ttl(&[("cache-control", "public")], Some(7)), Some(7));
        assert_eq!(ttl(&[("cache-control", "max-age=60")], Some(0)), Some(60));
    }

    #[test]
    fn the_origins_freshness_is_read_as_a_shared_cache_must() {
        let (expires, earlier) = (("expires", "Mon, 01 Jun 2026 12:10:00 GMT"), "Mon, 01 Jun 2026 11:50:00 GMT");
        for (headers, seconds) in [
            (&[("cache-control", "max-age=60, S-MaxAge=\"30\"")][..], 30),
            (&[("cache-control", "public"), ("cache-control", "max-age=60"), expires], 60),
            (&[("cache-control", "max-age=60"), ("age", "45")], 15),
            (&[("cache-control", "max-age=60"), ("age", "99")], 0),
            (&[("cache-control", "x=\"a, no-store\", max-age=5")], 5),
            (&[("cache-control", "max-age=99999999999999999999999")], MOST_SECONDS),
            (&[("cache-control", "max-age=-1")], 0),
            (&[("cache-control", "max-age=60, no-store")], 0),
            (&[("cache-control", "private")], 0),
            (&[expires], 600),
            (&[expires, ("date", earlier)], 1200),
            (&[("expires", earlier)], 0),
            (&[("expires", "0")], 0),
        ] {
            assert_eq!(ttl(headers, Some(7)), Some(seconds), "{headers:?}");
        }
    }
}
