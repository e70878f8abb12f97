//! The words of a line, and the numbers and times in them.

use std::time::Duration;

use peerfill_node::rmw::item::{Expiry, decimal};
use peerfill_store::Millis;

use super::request::Rejection;

/// Returns the Unix time, which few requests need.
pub(super) type Clock<'a> = &'a (dyn Fn() -> Millis + Sync);

/// A larger number of seconds is a Unix time.
const THIRTY_DAYS: u64 = 30 * 24 * 3600;
const BAD_EXPIRY: Rejection = Rejection::Malformed(
    "invalid exptime argument; use a number of seconds up to 30 days, a Unix time in seconds, or 0 for never",
);

#[derive(Clone, Copy)]
pub(super) struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    pub(super) fn of(line: &'a [u8]) -> Self {
        Self(line.strip_suffix(b"\r").unwrap_or(line))
    }

    /// The last word, if it is `noreply` and not one of the first `needed`, is taken off.
    pub(super) fn without_noreply(self, needed: usize) -> (Self, bool) {
        match self.0.trim_ascii_end().strip_suffix(b"noreply").map(Self) {
            Some(rest) if rest.0.last().is_none_or(|byte| *byte == b' ') && rest.count() >= needed => (rest, true),
            _ => (self, false),
        }
    }

    pub(super) fn exactly<const N: usize>(mut self) -> Option<[&'a [u8]; N]> {
        let words = [(); N].map(|()| self.next().unwrap_or_default());
        (words.last().is_none_or(|last| !last.is_empty()) && self.next().is_none()).then_some(words)
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|byte| *byte != b' ')?..];
        let (word, rest) = rest.split_at(rest.iter().position(|byte| *byte == b' ').unwrap_or(rest.len()));
        self.0 = rest;
        Some(word)
    }
}

pub(super) fn number<T: TryFrom<u64>>(word: &[u8], complaint: &'static str) -> Result<T, Rejection> {
    decimal(word).and_then(|number| number.try_into().ok()).ok_or(Rejection::Malformed(complaint))
}

pub(super) fn expiry(word: &[u8], clock: Clock<'_>) -> Result<Expiry, Rejection> {
    let (digits, is_negative) = word.strip_prefix(b"-").map_or((word, false), |digits| (digits, true));
    match decimal(digits).ok_or(BAD_EXPIRY)? {
        1.. if is_negative => Ok(Expiry::Past),
        seconds => Ok(expiry_in(seconds.try_into().map_err(|_| BAD_EXPIRY)?, clock)),
    }
}

pub(super) fn expiry_in(seconds: u32, clock: Clock<'_>) -> Expiry {
    let time = Duration::from_secs(seconds.into());
    match time.as_secs() {
        0 => Expiry::Never,
        1..=THIRTY_DAYS => Expiry::In(time),
        _ => time.checked_sub(clock().duration()).filter(|left| !left.is_zero()).map_or(Expiry::Past, Expiry::In),
    }
}

pub(super) fn push_number(out: &mut Vec<u8>, before: &[u8], number: u64) {
    out.extend_from_slice(before);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_is_never_seconds_a_unix_time_or_past() {
        let read = |word: &str| expiry(word.as_bytes(), &|| Millis(1_800_000_000_250)).ok();
        assert_eq!(read("0"), Some(Expiry::Never));
        assert_eq!(read("2592000"), Some(Expiry::In(Duration::from_secs(THIRTY_DAYS))));
        assert_eq!(read("1800000010"), Some(Expiry::In(Duration::from_millis(9750))));
        assert_eq!(["-1", "2592001", "1800000000"].map(read), [Some(Expiry::Past); 3]);
        assert_eq!(["", "-", "1.5", "soon", "1800000000000"].map(read), [None; 5]);
    }

    #[test]
    fn noreply_may_also_be_a_key() {
        let split = |line: &'static str| {
            let (words, is_quiet) = Words::of(line.as_bytes()).without_noreply(1);
            (words.count(), is_quiet)
        };
        assert_eq!(split(" k noreply \r"), (1, true));
        assert_eq!(split(" noreply"), (1, false));
        assert_eq!(split(" k xnoreply"), (2, false));
    }
}
