//! Sizes and durations, as people write them.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A number of bytes, written as a Kubernetes quantity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

const BINARY_SUFFIXES: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
const DECIMAL_SUFFIXES: [&str; 6] = ["k", "M", "G", "T", "P", "E"];

impl Size {
    pub const fn mebibytes(count: u64) -> Self {
        Self(count << 20)
    }
}

fn bytes_per(suffix: &str) -> Option<u128> {
    let power = |suffixes: [&str; 6]| (1..).zip(suffixes).find(|(_, known)| *known == suffix).map(|(power, _)| power);
    if suffix.is_empty() {
        Some(1)
    } else if let Some(power) = power(BINARY_SUFFIXES) {
        Some(1024_u128.pow(power))
    } else if let Some(power) = power(DECIMAL_SUFFIXES) {
        Some(1000_u128.pow(power))
    } else {
        10_u128.checked_pow(suffix.strip_prefix(['e', 'E'])?.parse().ok()?)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (number, suffix) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let refuse = || {
            let initial = suffix.trim().chars().next().map(|c| c.to_ascii_uppercase());
            match BINARY_SUFFIXES.iter().find(|known| known.chars().next() == initial) {
                Some(meant) if !number.is_empty() => format!("{text:?} is not a size; did you mean {number}{meant}?"),
                _ => format!("{text:?} is not a size; use a Kubernetes quantity such as 256Mi or 2Gi"),
            }
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| refuse())?;
        let scaled = digits.checked_mul(bytes_per(suffix).ok_or_else(refuse)?);
        let divisor = u32::try_from(fraction.len()).ok().and_then(|places| 10_u128.checked_pow(places));
        scaled
            .zip(divisor)
            .and_then(|(scaled, divisor)| i64::try_from(scaled.div_ceil(divisor)).ok())
            .map(|bytes| Self(bytes.unsigned_abs()))
            .ok_or_else(|| format!("{text:?} is too large; the maximum size is 7Ei"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = if self.0 == 0 { 0 } else { self.0.trailing_zeros() as usize / 10 };
        let suffix = power.checked_sub(1).map_or("", |index| BINARY_SUFFIXES[index]);
        write!(f, "{}{suffix}", self.0 >> (10 * power))
    }
}

/// A length of time, written as `30s`, `1h30m`, `250ms` or whole seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    /// A century. Sums of spans and clock readings stay far from overflow.
    pub const MAX: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let duration = match text.parse() {
            Ok(seconds) => Duration::from_secs(seconds),
            // `humantime` reads a capital M as months, which nobody means by a cache's `5M`.
            Err(_) => humantime::parse_duration(text).ok().filter(|_| !text.contains('M')).ok_or_else(|| {
                format!("{text:?} is not a duration; use a value such as 30s, 1h30m, 250ms or whole seconds")
            })?,
        };
        if duration > Self::MAX {
            return Err(format!("{text:?} is too long; the maximum duration is 100 years"));
        }
        Ok(Self(duration))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.subsec_nanos(), self.0.subsec_nanos() % 1_000_000) {
            (0, _) => write!(f, "{}s", self.0.as_secs()),
            (_, 0) => write!(f, "{}ms", self.0.as_millis()),
            _ => write!(f, "{}ns", self.0.as_nanos()),
        }
    }
}

/// Both types are a string or a bare number in a document, and a string when written.
macro_rules! written_as_text {
    ($name:ident, $example:literal) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                match serde_json::Value::deserialize(deserializer)? {
                    serde_json::Value::String(text) => text.parse(),
                    serde_json::Value::Number(number) => number.to_string().parse(),
                    other => Err(format!("expected a value such as {}, found {other}", $example)),
                }
                .map_err(de::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({"x-kubernetes-int-or-string": true})
            }
        }
    };
}

written_as_text!(Size, "256Mi");
written_as_text!(Span, "30s");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_kubernetes_quantities() {
        for (text, bytes) in [
            ("0", 0),
            ("1024", 1024),
            ("64Mi", 64 << 20),
            ("1.5Gi", 3 << 29),
            ("2G", 2_000_000_000),
            ("1k", 1000),
            ("12e6", 12_000_000),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn a_size_in_the_wrong_unit_suggests_the_right_one() {
        for text in ["64m", "64MB", "64 mib"] {
            assert!(text.parse::<Size>().unwrap_err().contains("did you mean 64Mi?"), "{text}");
        }
        for text in ["", "-1", "Mi", "1.2.3", "9Ei", "1e99"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_take_units_or_whole_seconds() {
        for (text, millis) in [("30s", 30_000), ("1h30m", 5_400_000), ("250ms", 250), ("7", 7000), ("0", 0)] {
            assert_eq!(text.parse(), Ok(Span(Duration::from_millis(millis))), "{text}");
        }
        for text in ["", "-1", "soon", "1.5", "5M", "18446744073709551615"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_written_reads_back() {
        for bytes in [0, 1, 1000, 1024, 1025, 3 << 29, 1 << 62] {
            assert_eq!(Size(bytes).to_string().parse(), Ok(Size(bytes)));
        }
        for nanos in [0, 1, 250_000_000, 5_400_000_000_000] {
            let span = Span(Duration::from_nanos(nanos));
            assert_eq!(span.to_string().parse(), Ok(span));
        }
    }
}
