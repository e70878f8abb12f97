//! A lowered `ttl` or `negativeTtl`, applied to values that took their lifetime from it. Stored entries are never
//! rewritten: each is shortened as it is read, so the rule holds in every tier and after a restart.

use std::time::Duration;

use peerfill_store::{Budget, CacheMeta, Kind, Millis, is_absence};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::freshness::jitter;
use super::variants;
use crate::found::Found;
use crate::origin::{Upstream, group_ttl};

/// What is left of the value, fresh and then stale, if the group's lowest time since its load makes that less than its own.
pub(super) fn shorter_ttl(found: &Found, meta: &CacheMeta, upstream: &Upstream, unix_now: Millis) -> Option<Duration> {
    let given = found.record.group_time()?;
    let is_absence = is_absence(meta.status());
    // Until the time is lowered no clocks are compared, so a skew between members costs nothing.
    let group = &upstream.group;
    let times = [group_ttl(group, is_absence), upstream.raises.lowest_since(given.loaded_unix, is_absence)];
    let ttl =
        times.into_iter().flatten().min().filter(|ttl| given.ttl == Millis(0) || Millis::from(*ttl) < given.ttl)?;
    let luck = xxh3_64_with_seed(found.record.key(), given.loaded_unix.0) as f64 / u64::MAX as f64;
    let age = unix_now.duration().saturating_sub(given.loaded_unix.duration());
    let left = (ttl - jitter(group, ttl, luck)).saturating_add(meta.kept_stale.duration()).saturating_sub(age);
    found.ttl.is_none_or(|own| left < own).then_some(left)
}

/// Returns whether it changed.
pub(crate) fn shorten(found: &mut Found, upstream: &Upstream, unix_now: Millis) -> bool {
    let shorter = found.record.meta().and_then(|meta| shorter_ttl(found, &meta, upstream, unix_now));
    found.ttl = shorter.or(found.ttl);
    shorter.is_some()
}

/// The entry with the shorter times in place of its own, for a node that is not to know the group's settings. `None` if
/// nothing is left of it.
pub(crate) fn as_near_copy(mut entry: Found, upstream: &Upstream, unix_now: Millis, budget: &Budget) -> Option<Found> {
    let is_left = |found: &Found| found.ttl != Some(Duration::ZERO);
    if entry.record.kind() != Some(Kind::Variants) {
        shorten(&mut entry, upstream, unix_now);
        return Some(entry).filter(is_left);
    }
    let mut all = variants::all(&entry);
    let mut is_shortened = false;
    for variant in &mut all {
        is_shortened |= shorten(variant, upstream, unix_now);
    }
    all.retain(is_left);
    if is_shortened { variants::join(all, usize::MAX, budget) } else { Some(entry) }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::time::SystemTime;

    use http::HeaderMap;
    use peerfill_crds::Settings;
    use peerfill_crds::document::Document;

    use super::*;
    use crate::caching::{Exchange, Miss, Verdict, judge};
    use crate::origin::{Secrets, lowers_ttl};

    const LOADED_AT: Duration = Duration::from_secs(1_700_000_000);

    fn upstream(fields: &str) -> Upstream {
        let mut settings = Settings::parse(format!("groups: [{{{fields}}}]").as_bytes()).unwrap();
        Upstream::new(settings.groups.remove(0), &Secrets::default())
    }

    struct Load<'a> {
        key: &'a [u8],
        status: u16,
        headers: &'a [(&'a str, &'a str)],
        proxied: Option<&'a HeaderMap>,
    }

    const PLAIN: Load<'static> = Load { key: b"k", status: 200, headers: &[], proxied: None };

    impl Load<'_> {
        /// Of a load under the group `then`, read `age` seconds later under the group `now`.
        fn verdict(&self, then: &str, now: &str, age: u64) -> Verdict {
            let Upstream { group, source, .. } = &upstream(then);
            let Self { key, proxied, .. } = *self;
            let miss = &Miss::default();
            let exchange =
                Exchange { key, group, source: *source, proxied, miss, tags: None, is_conditional: true, luck: 0.0 };
            let headers = self.headers.iter().map(|(name, it)| (name.parse().unwrap(), it.parse().unwrap())).collect();
            let at = SystemTime::UNIX_EPOCH + LOADED_AT;
            let described = exchange.describe(self.status.try_into().unwrap(), headers, at, Duration::ZERO).unwrap();
            let age = Duration::from_secs(age);
            let ttl = described.ttl.map(|ttl| ttl - age);
            let found = Found { record: described.record, version: 1, ttl, loaded: false };
            judge(Some(found), proxied, Some(&upstream(now)), (LOADED_AT + age).into())
        }

        fn fresh_for(&self, then: &str, now: &str) -> Option<u64> {
            self.verdict(then, now, 4).usable().unwrap().fresh_for().map(|left| left.as_secs())
        }
    }

    #[test]
    fn a_value_is_fresh_until_the_sooner_of_its_own_expiry_and_the_current_ttl() {
        for (then, now, left) in [
            ("ttl: 1h", "ttl: 10", Some(6)),
            ("", "ttl: 10", Some(6)),
            ("ttl: 0", "ttl: 10", Some(6)),
            ("ttl: 1h", "", Some(296)),
            ("ttl: 10", "ttl: 1h", Some(6)),
            ("ttl: 10", "ttl: 0", Some(6)),
            ("ttl: 10", "ttl: 10, negativeTtl: 1, ttlJitter: 50", Some(6)),
            ("ttl: 0", "ttl: 0", None),
        ] {
            assert_eq!(PLAIN.fresh_for(then, now), left, "{then} to {now}");
        }
    }

    #[test]
    fn only_the_groups_own_times_follow_it() {
        let request = HeaderMap::new();
        for proxied in [None, Some(&request)] {
            for (status, headers, left) in [
                (200, &[][..], 16),
                (200, &[("age", "100")], 16),
                (404, &[], 6),
                (200, &[("cache-control", "max-age=3600")], 3596),
                (404, &[("cache-control", "max-age=3600")], 3596),
            ] {
                let load = Load { status, headers, proxied, ..PLAIN };
                let found = load.fresh_for("ttl: 1h, negativeTtl: 1h", "ttl: 20, negativeTtl: 10");
                assert_eq!(found, Some(left), "{status} {headers:?} {proxied:?}");
            }
        }
        let headers = &[("last-modified", "Thu, 01 Jan 2015 00:00:00 GMT")];
        let guessed = Load { headers, proxied: Some(&request), ..PLAIN };
        assert_eq!(guessed.fresh_for("", "ttl: 10"), Some(24 * 3600 - 4));
    }

    #[test]
    fn a_shortened_value_goes_stale_and_then_is_gone_like_any_other() {
        let request = HeaderMap::new();
        for (ttl, proxied) in [("1h", None), ("0", None), ("1h", Some(&request)), ("0", Some(&request))] {
            let then = format!("ttl: {ttl}, staleWhileRevalidate: 10, staleIfError: 20");
            let stage = |age| match (Load { proxied, ..PLAIN }).verdict(&then, "ttl: 10", age) {
                Verdict::Usable(_) => "fresh",
                Verdict::Stale(_) => "stale",
                Verdict::Miss(miss) if miss.is_fallback => "if error",
                Verdict::Miss(miss) => miss.stale.map_or("gone", |_| "kept"),
            };
            assert_eq!([9, 10, 20, 30].map(stage), ["fresh", "stale", "if error", "gone"], "{ttl} {proxied:?}");
        }
    }

    #[test]
    fn jitter_spreads_the_shorter_times() {
        let left = |key: u8| Load { key: &[key], ..PLAIN }.fresh_for("ttl: 1h", "ttl: 1004, ttlJitter: 10").unwrap();
        let times: BTreeSet<_> = (0..100).map(left).collect();
        assert!(times.len() > 30 && times.iter().all(|left| (899..=1000).contains(left)), "{times:?}");
    }

    #[test]
    fn only_a_shorter_time_counts_as_lowered() {
        let lowers = |(before, after)| lowers_ttl(&upstream(before).group, &upstream(after).group);
        assert_eq!([("ttl: 0", "ttl: 1h"), ("ttl: 1h", ""), ("", "negativeTtl: 0")].map(lowers), [true; 3]);
        assert_eq!([("ttl: 1h", "ttl: 0"), ("", "ttl: 5m"), ("", "negativeTtl: 1m")].map(lowers), [false; 3]);
    }
}
