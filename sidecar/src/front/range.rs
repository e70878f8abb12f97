//! `Range`, by RFC 9110 section 14.

use std::ops::Range;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// A header that is malformed or asks for several ranges is ignored, as the RFC allows.
pub(super) fn wanted(header: &[u8], length: u64) -> Wanted {
    let number = |text: &str| {
        (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().unwrap_or(u64::MAX))
    };
    let bounds = str::from_utf8(header).ok().and_then(|text| text.split_once('='));
    let bounds = bounds
        .filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))
        .and_then(|(_, range)| range.trim().split_once('-'));
    let range = match bounds.map(|(first, last)| (first, number(first), last, number(last))) {
        Some(("", _, _, Some(1..))) if length == 0 => return Wanted::Whole,
        Some(("", _, _, Some(suffix))) => length.saturating_sub(suffix)..length,
        Some((_, Some(first), "", _)) => first..length,
        Some((_, Some(first), _, Some(last))) if first <= last => first..last.saturating_add(1).min(length),
        _ => return Wanted::Whole,
    };
    if range.is_empty() { Wanted::Unsatisfiable } else { Wanted::Part(range) }
}

#[cfg(test)]
mod tests {
    use super::Wanted::*;
    use super::*;

    #[test]
    fn each_form_of_range_is_clipped_refused_or_ignored() {
        for (header, expected) in [
            ("bytes=2-4", Part(2..5)),
            ("Bytes=8-", Part(8..10)),
            ("bytes=-3", Part(7..10)),
            ("bytes=-99", Part(0..10)),
            ("bytes=9-99999999999999999999999", Part(9..10)),
            ("bytes=10-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=4-2", Whole),
            ("bytes=0-1,4-5", Whole),
            ("bytes=-", Whole),
            ("lines=0-1", Whole),
        ] {
            assert_eq!(wanted(header.as_bytes(), 10), expected, "{header}");
        }
    }
}
