//! A URL's variants are one entry, so that whatever drops, copies or moves it takes them all.
//!
//! A lone variant is a record like any other. Several are the value of a [`Kind::Variants`] record, newest first:
//!
//! ```text
//! variant = milliseconds that it expires before the entry (8), head length (8), value length (8), head, value
//! ```

use std::time::Duration;

use http::HeaderMap;
use http::header::ORIGIN;
use peerfill_store::{Budget, CacheMeta, Field, Kind, Millis, Record, RecordHead, join_tags};

use super::vary::Selector;
use crate::found::Found;
use crate::headers::raw_headers_of;

pub(crate) const MAX_VARIANTS: usize = 16;
const PREFIX_BYTES: usize = 24;

struct Packed {
    expires_early: Duration,
    /// With no value.
    described: Record,
    value: std::ops::Range<usize>,
}

fn unpack(entry: &Found) -> impl Iterator<Item = Packed> {
    let bytes = entry.record.value();
    let mut at = 0_usize;
    let next = move || {
        let number = |index: usize| Some(u64::from_le_bytes(*bytes.get(at + 8 * index..)?.first_chunk()?));
        let early = number(0)?;
        let head_end = (at + PREFIX_BYTES).checked_add(number(1)?.try_into().ok()?)?;
        let end = head_end.checked_add(number(2)?.try_into().ok()?).filter(|end| *end <= bytes.len())?;
        let head = RecordHead::from_wire(bytes[at + PREFIX_BYTES..head_end].to_vec())?;
        at = end;
        Some(Packed {
            expires_early: Millis(early).duration(),
            described: Record::inline(head, &[]),
            value: head_end..end,
        })
    };
    std::iter::from_fn(next).take(MAX_VARIANTS).filter(|packed| Some(packed.expires_early) < entry.ttl)
}

impl Packed {
    fn found_in(self, entry: &Found) -> Found {
        let ttl = entry.ttl.map(|ttl| ttl - self.expires_early);
        Found { record: entry.record.part(self.described.to_head(), self.value), ttl, ..*entry }
    }
}

pub(crate) fn answers(described: &Record, request: &HeaderMap) -> bool {
    let selector = described.field(Field::Selector);
    let suits_its_origin = || {
        Selector::has_origin(Selector::names(selector.unwrap_or_default()))
            || raw_headers_of(described).any(|(name, value)| name == b"access-control-allow-origin" && value == b"*")
    };
    selector.is_none_or(|selector| Selector::selects(selector, request))
        && (!request.contains_key(ORIGIN) || suits_its_origin())
}

/// The variant for this request, or else the names that the newest one varies by.
pub(crate) fn select(entry: Found, request: &HeaderMap) -> Result<Found, Vec<u8>> {
    let names = |record: &Record| Selector::names(record.field(Field::Selector).unwrap_or_default()).to_vec();
    if entry.record.kind() != Some(Kind::Variants) {
        return if answers(&entry.record, request) { Ok(entry) } else { Err(names(&entry.record)) };
    }
    // An origin may leave `Vary` out of its default reply, so the newest with one goes first: RFC 9111 section 4.1.
    let varies = |packed: &Packed| packed.described.field(Field::Selector).is_some();
    let mut answering = unpack(&entry).filter(|packed| answers(&packed.described, request));
    let selected = match answering.next() {
        Some(newest) if !varies(&newest) => answering.find(varies).or(Some(newest)),
        newest => newest,
    };
    selected
        .map(|packed| packed.found_in(&entry))
        .ok_or_else(|| unpack(&entry).next().map(|newest| names(&newest.described)).unwrap_or_default())
}

/// Of a [`Kind::Variants`] entry, newest first.
pub(super) fn all(entry: &Found) -> Vec<Found> {
    unpack(entry).map(|packed| packed.found_in(entry)).collect()
}

/// The entry's variants that are for other requests, and so outlast a new reply to this one.
pub(crate) fn others(entry: &Found, request: &HeaderMap, source: u32) -> Vec<Found> {
    match entry.record.meta().filter(|meta| meta.source == source).map(|meta| meta.kind) {
        Some(Kind::Variants) => unpack(entry)
            .filter(|packed| !answers(&packed.described, request))
            .map(|packed| packed.found_in(entry))
            .collect(),
        Some(Kind::Proxied(_)) if !answers(&entry.record, request) => vec![entry.clone()],
        _ => Vec::new(),
    }
}

/// One entry of as many of these as fit, first come first. `None` if there are none.
pub(crate) fn join(variants: Vec<Found>, most_bytes: usize, budget: &Budget) -> Option<Found> {
    let first = variants.first()?.clone();
    // A streamed one cannot be packed with others.
    let variants =
        variants.into_iter().filter(|variant| first.record.streamed().is_none() && variant.record.streamed().is_none());
    let mut kept = Vec::new();
    let mut bytes = 0;
    let mut tags = Vec::new();
    for variant in variants.take(MAX_VARIANTS) {
        let size = PREFIX_BYTES + variant.record.head().len() + variant.record.value().len();
        if let Ok(joined) = join_tags(tags.split(|byte| *byte == b',').chain(variant.record.tags()))
            && (kept.is_empty() || bytes + size <= most_bytes)
        {
            bytes += size;
            tags = joined;
            kept.push(variant);
        }
    }
    let pack = || {
        let mut head = RecordHead::new(first.record.key());
        CacheMeta::of(Kind::Variants, first.record.meta()?.source).add_to(&mut head).ok()?;
        head.add(Field::Tags, &tags).ok()?;
        let ttl = kept.iter().filter_map(|variant| variant.ttl).max()?;
        let record = budget.try_build(head, bytes, |value| {
            for Found { record, ttl: own, .. } in &kept {
                // Rounded up, so that no variant gains time by being packed again.
                let early = (ttl - own.unwrap_or(ttl)).as_micros().div_ceil(1000) as u64;
                let numbers = [early, record.head().len() as u64, record.value().len() as u64];
                value.extend(numbers.into_iter().flat_map(u64::to_le_bytes));
                value.extend_from_slice(record.head());
                value.extend_from_slice(record.value());
            }
        })?;
        Some(Found { record, ttl: Some(ttl), ..first })
    };
    (kept.len() > 1).then(pack).flatten().or(Some(first))
}

#[cfg(test)]
mod tests {
    use peerfill_store::Proxied;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn asking(number: usize) -> HeaderMap {
        [("x".parse().unwrap(), number.into())].into_iter().collect()
    }

    fn variant(number: usize) -> Found {
        let mut head = RecordHead::new(b"/");
        let proxied = Proxied { status: 200, born_unix: Millis(0), must_revalidate: false, is_unshared: false };
        CacheMeta::of(Kind::Proxied(proxied), 7).add_to(&mut head).unwrap();
        head.add(Field::Selector, &Selector::new(b"x", &asking(number)).unwrap().0).unwrap();
        head.add(Field::Tags, format!("all,t{number}").as_bytes()).unwrap();
        let record = Record::inline(head, &[number as u8; 1000]);
        let ttl = Duration::from_secs(number as u64);
        Found { record, version: 1, ttl: Some(ttl), loaded: false }
    }

    fn entry_of(numbers: impl IntoIterator<Item = usize>, most_bytes: usize) -> Found {
        let add = |entry: Option<Found>, number| {
            let others = entry.map(|entry| others(&entry, &asking(number), 7)).unwrap_or_default();
            join([vec![variant(number)], others].concat(), most_bytes, &peerfill_store::test_budget(1 << 20))
        };
        numbers.into_iter().fold(None, add).unwrap()
    }

    #[test]
    fn each_variant_keeps_its_own_value_and_time_and_the_entry_has_all_of_their_tags() {
        let entry = Found { ttl: Some(Duration::from_secs(5)), ..entry_of([3, 9, 6, 9], 1 << 20) };
        let selected =
            |number| select(entry.clone(), &asking(number)).map(|found| (found.record.value()[0], found.ttl));
        assert_eq!([9, 6].map(selected), [(9, 5), (6, 2)].map(|(n, left)| Ok((n, Some(Duration::from_secs(left))))));
        assert_eq!([3, 4].map(selected), [Err(b"x".to_vec()), Err(b"x".to_vec())]);
        assert_eq!(entry.record.field(Field::Tags).unwrap(), b"all,t9,t6,t3");
    }

    #[test]
    fn the_oldest_variants_give_way() {
        for (most_bytes, oldest) in [(1 << 20, 15), (3500, 28), (10, 30)] {
            let entry = entry_of(1..=30, most_bytes);
            let kept: Vec<_> = (1..=30).filter(|number| select(entry.clone(), &asking(*number)).is_ok()).collect();
            assert_eq!(kept, Vec::from_iter(oldest..=30));
        }
    }

    #[test]
    fn a_damaged_entry_loses_variants_and_nothing_else() {
        let entry = entry_of(1..4, 1 << 20);
        let mut random = StdRng::seed_from_u64(1);
        let mut lost = 0;
        for _ in 0..2000 {
            let mut value = entry.record.value().to_vec();
            value[random.random_range(0..100)] = random.random();
            let damaged = Found { record: Record::inline(entry.record.to_head(), &value), ..entry };
            lost += usize::from(others(&damaged, &asking(0), 7).len() < 3);
        }
        assert!((1..2000).contains(&lost));
    }
}
