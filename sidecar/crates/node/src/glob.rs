//! Patterns for keys: `*` is any bytes, `?` any one, `[a-z]` and `[^a-z]` one of a set, and `\` makes the next plain.

use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::MAX_KEY_BYTES;

#[derive(Clone, Debug)]
pub struct Glob(Vec<Piece>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    AnyRun,
    Plain(u8),
    /// Ranges, with both ends in them.
    Set {
        ranges: Box<[(u8, u8)]>,
        is_negated: bool,
    },
}

fn bad(cause: &str) -> Failure {
    FailureKind::BadInput
        .because(format!("the glob {cause}; use a pattern such as user:*, with a \\ before a literal * ? [ or \\"))
}

/// Takes one byte as it is, whether or not a backslash is before it.
fn plain(rest: &mut &[u8]) -> Option<u8> {
    match *rest.split_off_first()? {
        b'\\' => rest.split_off_first().copied(),
        byte => Some(byte),
    }
}

fn takes(rest: &mut &[u8], byte: u8) -> bool {
    rest.first() == Some(&byte) && rest.split_off_first().is_some()
}

/// What follows a `[`.
fn set(rest: &mut &[u8]) -> Option<Piece> {
    let is_negated = takes(rest, b'^') || takes(rest, b'!');
    let mut ranges = Vec::new();
    while !takes(rest, b']') {
        let low = plain(rest)?;
        let high = if !rest.starts_with(b"-]") && takes(rest, b'-') { plain(rest)? } else { low };
        ranges.push((low <= high).then_some((low, high))?);
    }
    (!ranges.is_empty()).then(|| Piece::Set { ranges: ranges.into(), is_negated })
}

impl Piece {
    fn fits(&self, byte: u8) -> bool {
        match self {
            Self::AnyRun => false,
            Self::Plain(plain) => *plain == byte,
            Self::Set { ranges, is_negated } => {
                ranges.iter().any(|(low, high)| (*low..=*high).contains(&byte)) != *is_negated
            }
        }
    }
}

impl Glob {
    pub fn parse(mut rest: &[u8]) -> Result<Self, Failure> {
        if !(1..=MAX_KEY_BYTES).contains(&rest.len()) {
            return Err(bad("is not 1 to 1,024 bytes"));
        }
        let mut pieces = Vec::new();
        while !rest.is_empty() {
            pieces.push(if takes(&mut rest, b'*') {
                Piece::AnyRun
            } else if takes(&mut rest, b'?') {
                Piece::Set { ranges: Box::default(), is_negated: true }
            } else if takes(&mut rest, b'[') {
                set(&mut rest).ok_or_else(|| bad("has a character class that is empty, reversed or not closed"))?
            } else {
                Piece::Plain(plain(&mut rest).ok_or_else(|| bad("ends in a backslash"))?)
            });
        }
        Ok(Self(pieces))
    }

    /// Only the last `*` is ever tried again, so the work is at most the two lengths' product.
    pub fn matches(&self, key: &[u8]) -> bool {
        let mut piece = 0;
        let mut at = 0;
        let mut last_run = None;
        while let Some(byte) = key.get(at) {
            match self.0.get(piece) {
                Some(Piece::AnyRun) if piece + 1 == self.0.len() => return true,
                Some(Piece::AnyRun) => {
                    piece += 1;
                    last_run = Some((piece, at));
                }
                Some(one) if one.fits(*byte) => {
                    piece += 1;
                    at += 1;
                }
                _ => {
                    let Some((after_run, run_end)) = &mut last_run else { return false };
                    *run_end += 1;
                    piece = *after_run;
                    at = *run_end;
                }
            }
        }
        self.0[piece..].iter().all(|piece| *piece == Piece::AnyRun)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn each_form_means_what_the_manual_says() {
        for (glob, matching, other) in [
            ("user:*", "user:a/b", "use"),
            ("*.json", ".json", "a.jsonl"),
            ("a?c", "abc", "ac"),
            ("[a-cx]1", "x1", "d1"),
            ("[^a-c]", "d", "b"),
            ("[!a]", "b", "a"),
            ("[a-]", "-", "b"),
            (r"[\]]", "]", r"\"),
            (r"a\*", "a*", "ab"),
        ] {
            let parsed = Glob::parse(glob.as_bytes()).unwrap();
            assert!(parsed.matches(matching.as_bytes()) && !parsed.matches(other.as_bytes()), "{glob}");
        }
        for glob in ["", "[", "[]", "[a", "[b-a]", "[a-", "a\\", &"a".repeat(1025)] {
            assert_eq!(Glob::parse(glob.as_bytes()).unwrap_err().kind, FailureKind::BadInput, "{glob}");
        }
    }

    fn by_trying_everything(pieces: &[Piece], key: &[u8]) -> bool {
        match pieces.split_first() {
            None => key.is_empty(),
            Some((Piece::AnyRun, rest)) => (0..=key.len()).any(|at| by_trying_everything(rest, &key[at..])),
            Some((one, rest)) => {
                key.first().is_some_and(|byte| one.fits(*byte) && by_trying_everything(rest, &key[1..]))
            }
        }
    }

    #[test]
    fn any_text_is_refused_or_matches_as_an_exhaustive_search_does() {
        let mut random = StdRng::seed_from_u64(1);
        let mut matched = 0;
        let mut text = |bytes: &[u8]| -> Vec<u8> {
            (0..random.random_range(0..8)).map(|_| *bytes.choose(&mut random).unwrap()).collect()
        };
        for _ in 0..30_000 {
            let glob = text(b"aab***?[]^-\\");
            let key = text(b"aab-");
            if let Ok(parsed) = Glob::parse(&glob) {
                assert_eq!(parsed.matches(&key), by_trying_everything(&parsed.0, &key), "{glob:?} {key:?}");
                matched += usize::from(parsed.matches(&key));
            }
        }
        assert!(matched > 1000, "{matched}");
    }
}
