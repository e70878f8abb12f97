//! How long an origin's reply is fresh, how long it may be used after that, and by whom.

use std::time::{Duration, SystemTime};

use http::header::{AGE, CACHE_CONTROL, COOKIE, DATE, EXPIRES, LAST_MODIFIED, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use peerfill_crds::{Group, Span};
use peerfill_store::is_absence;

use super::directives::{CDN_CACHE_CONTROL, Directives, parse_date, seconds, withholds};
use crate::headers::members;
use crate::origin::group_ttl;

const LONGEST_GUESS: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Freshness {
    /// `None` is for ever.
    pub(crate) lifetime: Option<Duration>,
    pub age: Duration,
    pub while_revalidating: Duration,
    pub if_error: Duration,
    pub must_revalidate: bool,
    /// Whether the lifetime is the group's `ttl` or `negativeTtl`.
    pub is_the_groups: bool,
}

/// What `ttlJitter` takes off this time, with a luck from 0 to 1.
pub(super) fn jitter(group: &Group, time: Duration, luck: f64) -> Duration {
    time.mul_f64(luck * f64::from(group.ttl_jitter.unwrap_or(0)) / 100.0)
}

/// A reply's headers, as they were at `now`.
pub(super) struct Rules<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub group: &'a Group,
    pub now: SystemTime,
}

impl Rules<'_> {
    /// For the app API, whose requests hold nothing of any user's. `None` when the reply is for one caller alone.
    pub(super) fn for_load(&self) -> Option<Freshness> {
        let directives = Directives::of(self.headers);
        if withholds(self.headers, CACHE_CONTROL) || withholds(self.headers, CDN_CACHE_CONTROL) {
            return None;
        }
        let own = self.own_lifetime(&directives, true);
        let (lifetime, age) = match own {
            Some(lifetime) => (Some(lifetime), self.stated_age()),
            None => (group_ttl(self.group, is_absence(self.status)), Duration::ZERO),
        };
        let freshness = self.with_stale_times(&directives, lifetime, age, !is_absence(self.status));
        Some(Freshness { is_the_groups: own.is_none(), ..freshness })
    }

    /// For the proxy, whose `request` took `delay`. `None` when the reply may not be stored.
    pub(super) fn for_proxy(&self, request: &HeaderMap, delay: Duration) -> Option<Freshness> {
        let targeted = Directives::targeted(self.headers);
        let heeds_expires = targeted.is_none();
        let directives = targeted.unwrap_or_else(|| Directives::of(self.headers));
        let own = self.own_lifetime(&directives, heeds_expires);
        // Only a time that is meant for this cache sets aside what others are forbidden.
        let is_withheld = withholds(self.headers, CDN_CACHE_CONTROL)
            || withholds(self.headers, CACHE_CONTROL) && (heeds_expires || own.is_none());
        let is_forbidden = if directives.has("must-understand") && directives.has("no-store") {
            self.status.canonical_reason().is_none() || directives.has("private")
        } else {
            is_withheld
        };
        let sets_cookie = self.headers.contains_key(SET_COOKIE) || self.headers.contains_key("set-cookie2");
        if is_forbidden || sets_cookie || matches!(self.status.as_u16(), ..200 | 206 | 304) {
            return None;
        }
        // A page made for a cookie is shared only if the origin says so, never on a guess.
        if request.contains_key(COOKIE) && own.is_none_or(|lifetime| lifetime.is_zero()) {
            return None;
        }
        // `Date` has whole seconds, so less than one says nothing.
        let apparent = self.now.duration_since(self.date()).unwrap_or_default();
        let age = Duration::from_secs(apparent.as_secs()).max(self.stated_age() + Duration::from_secs(delay.as_secs()));
        // The group's time counts from now, whatever the origin's clock and pace.
        let configured = || self.configured_lifetime().map(|ttl| if ttl.is_zero() { ttl } else { ttl + age });
        let lifetime = own.or_else(configured).or_else(|| self.guessed_lifetime(&directives))?;
        let takes_groups = !lifetime.is_zero() && self.status.as_u16() < 400;
        let freshness = self.with_stale_times(&directives, Some(lifetime), age, takes_groups);
        Some(Freshness { is_the_groups: own.is_none() && configured().is_some(), ..freshness })
    }

    fn date(&self) -> SystemTime {
        self.headers.get(DATE).and_then(parse_date).unwrap_or(self.now)
    }

    fn stated_age(&self) -> Duration {
        members(self.headers, AGE).next().and_then(seconds).unwrap_or_default()
    }

    /// Freshness that cannot be read counts as none.
    fn own_lifetime(&self, directives: &Directives, heeds_expires: bool) -> Option<Duration> {
        let expires = || {
            let expires = parse_date(self.headers.get(EXPIRES).filter(|_| heeds_expires)?);
            Some(expires.and_then(|expires| expires.duration_since(self.date()).ok()).unwrap_or_default())
        };
        (directives.has("no-cache").then_some(Duration::ZERO))
            .or_else(|| directives.seconds("s-maxage"))
            .or_else(|| directives.seconds("max-age"))
            .or_else(expires)
            .map(|lifetime| lifetime.min(Span::MAX))
    }

    fn configured_lifetime(&self) -> Option<Duration> {
        let group = self.group;
        match self.status.as_u16() {
            200 | 203 | 204 | 300 | 301 | 308 => group.ttl.map(|ttl| if ttl.0.is_zero() { Span::MAX } else { ttl.0 }),
            404 | 410 => group.ttl.or(group.negative_ttl).map(|_| group.negative_ttl()),
            _ => None,
        }
    }

    /// A tenth of the time since it last changed, as RFC 9111 section 4.2.2 suggests.
    fn guessed_lifetime(&self, directives: &Directives) -> Option<Duration> {
        let may_guess = matches!(self.status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501);
        let changed = parse_date(self.headers.get(LAST_MODIFIED)?).filter(|_| may_guess || directives.has("public"))?;
        Some((self.date().duration_since(changed).ok()? / 10).min(LONGEST_GUESS))
    }

    /// `s-maxage` forbids stale use too, but an origin that sends it beside its own stale times means them.
    fn with_stale_times(
        &self,
        directives: &Directives,
        lifetime: Option<Duration>,
        age: Duration,
        takes_groups: bool,
    ) -> Freshness {
        let is_strict =
            ["must-revalidate", "proxy-revalidate", "no-cache"].into_iter().any(|name| directives.has(name));
        let must_revalidate = is_strict || directives.has("s-maxage");
        let time = |name, groups| {
            let groups = (takes_groups && !must_revalidate).then_some(groups);
            directives.seconds(name).or(groups).filter(|_| !is_strict).unwrap_or_default()
        };
        Freshness {
            lifetime,
            age,
            while_revalidating: time("stale-while-revalidate", self.group.stale_while_revalidate()),
            if_error: time("stale-if-error", self.group.stale_if_error()),
            must_revalidate,
            is_the_groups: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use peerfill_crds::Settings;
    use peerfill_crds::document::Document;

    use super::*;

    const CC: &str = "cache-control";
    const CDN: &str = "cdn-cache-control";
    const EXPIRES: (&str, &str) = ("expires", "Mon, 01 Jun 2026 12:10:00 GMT");
    const EARLIER: &str = "Mon, 01 Jun 2026 11:50:00 GMT";

    fn map(headers: &[(&str, &str)]) -> HeaderMap {
        headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    fn with<T>(status: u16, headers: &[(&str, &str)], group: &str, read: impl FnOnce(Rules<'_>) -> T) -> T {
        let settings = Settings::parse(format!("groups: [{{{group}}}]").as_bytes()).unwrap();
        let now = httpdate::parse_http_date("Mon, 01 Jun 2026 12:00:00 GMT").unwrap();
        read(Rules { status: status.try_into().unwrap(), headers: &map(headers), group: &settings.groups[0], now })
    }

    fn left(freshness: Freshness) -> Option<u64> {
        freshness.lifetime.map(|lifetime| lifetime.saturating_sub(freshness.age).as_secs())
    }

    fn loaded(status: u16, headers: &[(&str, &str)], group: &str) -> Option<u64> {
        with(status, headers, group, |rules| left(rules.for_load().unwrap()))
    }

    fn proxied(status: u16, headers: &[(&str, &str)], group: &str) -> Option<u64> {
        with(status, headers, group, |rules| rules.for_proxy(&HeaderMap::new(), Duration::ZERO).and_then(left))
    }

    #[test]
    fn the_groups_time_applies_only_when_the_origin_gives_none() {
        assert_eq!(["", "ttl: 7", "ttl: 0"].map(|group| loaded(200, &[], group)), [Some(300), Some(7), None]);
        assert_eq!(["ttl: 7", "negativeTtl: 3"].map(|group| loaded(410, &[], group)), [Some(10), Some(3)]);
        assert_eq!(loaded(200, &[(CC, "public")], "ttl: 7"), Some(7));
        assert_eq!(loaded(404, &[(CC, "max-age=60")], "ttl: 0"), Some(60));
    }

    #[test]
    fn the_origins_freshness_is_read_as_a_shared_cache_must() {
        for (headers, seconds) in [
            (&[(CC, "max-age=60, S-MaxAge=\"30\"")][..], 30),
            (&[(CC, "public"), (CC, "max-age=60"), EXPIRES], 60),
            (&[(CC, "max-age=60"), ("age", "45, 1")], 15),
            (&[(CC, "max-age=60"), ("age", "99")], 0),
            (&[(CC, "max-age=60"), ("age", "9.5")], 60),
            (&[(CC, r#"x="a\", no-cache", max-age=5"#)], 5),
            (&[(CC, "max-age=99999999999999999999999")], 1 << 31),
            (&[(CC, "max-age=-1")], 0),
            (&[(CC, "max-age=60, no-cache")], 0),
            (&[EXPIRES], 600),
            (&[("expires", "MON, 01 jun 2026 12:10:00 gmt")], 600),
            (&[("expires", EARLIER)], 0),
            (&[("expires", "0")], 0),
        ] {
            assert_eq!([loaded, proxied].map(|left| left(200, headers, "ttl: 7")), [Some(seconds); 2], "{headers:?}");
        }
        assert_eq!([loaded, proxied].map(|left| left(200, &[EXPIRES, ("date", EARLIER)], "")), [Some(1200), Some(600)]);
    }

    #[test]
    fn the_proxy_stores_a_reply_without_freshness_only_by_the_heuristic_or_an_explicit_ttl() {
        let changed = ("last-modified", EARLIER);
        for (status, headers, group, seconds) in [
            (200, &[("etag", "\"1\"")][..], "", None),
            (404, &[], "", None),
            (200, &[changed], "", Some(60)),
            (200, &[changed], "ttl: 7", Some(7)),
            (200, &[("date", EARLIER)], "ttl: 7", Some(7)),
            (404, &[], "ttl: 99", Some(10)),
            (302, &[changed], "ttl: 7", None),
            (302, &[changed, (CC, "public")], "", Some(60)),
            (500, &[], "ttl: 7", None),
        ] {
            assert_eq!(proxied(status, headers, group), seconds, "{status} {headers:?} {group}");
        }
    }

    #[test]
    fn a_well_formed_cdn_header_replaces_the_others() {
        for (cdn, seconds) in
            [("max-age=9, x", Some(9)), ("no-store", None), ("x", None), ("max-age=\"9\"", Some(5)), ("&", Some(5))]
        {
            assert_eq!(proxied(200, &[(CDN, cdn), (CC, "max-age=5"), EXPIRES], ""), seconds, "{cdn}");
        }
    }

    #[test]
    fn what_may_be_personal_is_not_stored() {
        for header in [(CC, "private=\"x\""), (CC, "No-Store"), ("set-cookie", "a=1"), ("set-cookie2", "a=1")] {
            assert_eq!(proxied(200, &[(CC, "max-age=5"), header], "ttl: 7"), None, "{header:?}");
        }
        for headers in [&[(CC, "private; max-age=5")][..], &[(CC, "private"), (CDN, "x")], &[(CDN, "No-Store")]] {
            assert_eq!(proxied(200, headers, "ttl: 7"), None, "{headers:?}");
            assert_eq!(with(200, headers, "", |rules| rules.for_load()), None, "{headers:?}");
        }
        let for_cookie = |headers| {
            with(200, headers, "ttl: 7", |rules| rules.for_proxy(&map(&[("cookie", "a")]), Duration::ZERO).is_some())
        };
        assert_eq!([&[][..], &[(CC, "no-cache")], &[(CC, "max-age=5")]].map(for_cookie), [false, false, true]);
        let understood = [(CC, "max-age=5, no-store, must-understand")];
        assert_eq!([200, 599].map(|status| proxied(status, &understood, "")), [Some(5), None]);
    }

    #[test]
    fn the_origins_stale_times_come_first_and_it_may_forbid_the_groups() {
        for (directives, times) in [
            ("max-age=5", (7, 8)),
            ("max-age=5, stale-while-revalidate=1, stale-if-error=0", (1, 0)),
            ("s-maxage=5, stale-while-revalidate=1", (1, 0)),
            ("max-age=5, must-revalidate, stale-if-error=9", (0, 0)),
            ("no-cache", (0, 0)),
        ] {
            let group = "staleWhileRevalidate: 7, staleIfError: 8";
            let freshness = with(200, &[(CC, directives)], group, |rules| rules.for_load().unwrap());
            assert_eq!((freshness.while_revalidating.as_secs(), freshness.if_error.as_secs()), times, "{directives}");
        }
    }
}
