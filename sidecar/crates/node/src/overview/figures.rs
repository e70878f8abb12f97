//! Numbers, written for people.

use std::time::Duration;

pub(super) const UNKNOWN: &str = "-";

pub(super) fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { UNKNOWN.to_owned() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

pub(super) fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

pub(super) fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let amount = bytes as f64 / (1_u64 << (10 * power)) as f64;
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    let places = power > 0 && amount < 10.0;
    format!("{amount:.*} {unit}", usize::from(places))
}

pub(super) fn roughly(seconds: u64) -> String {
    let units = [(Duration::from_hours(24), 'd'), (Duration::from_hours(1), 'h'), (Duration::from_mins(1), 'm')];
    let unit = units.into_iter().find(|(unit, _)| seconds >= 2 * unit.as_secs());
    unit.map_or(format!("{seconds}s"), |(unit, letter)| format!("{}{letter}", seconds / unit.as_secs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_written_for_people() {
        assert_eq!([0, 999, 1000, 1_020_003].map(grouped), ["0", "999", "1,000", "1,020,003"]);
        assert_eq!([0, 1023, 1536, 256 << 20, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "256 MiB", "16 EiB"]);
        assert_eq!([119, 120, 7200, 200_000].map(roughly), ["119s", "2m", "2h", "2d"]);
    }
}
