//! The meta commands, whose flags say what to do and what to tell.

use std::borrow::Cow;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use peerfill_node::rmw::item::{Action, Count, Expiry, ItemInfo, ItemRmw, Presence, Retrieval, decimal};
use peerfill_store::clock::seconds_rounded_up;

use super::answer::Answer;
use super::request::{Block, Head, Order, Rejection, Request};
use super::text::{self, BAD_CAS, BAD_DELTA, BAD_FLAGS, BAD_LENGTH};
use super::words::{Clock, Words, expiry, number, push_number};

const MAX_OPAQUE_BYTES: usize = 32;
/// Those that the answer repeats. `h` and `l` are taken and left out, as no key's reads are recorded.
const RETURNED: &[u8; 6] = b"cfkOst";
/// Every command takes these. `P` and `L` are for proxies.
const COMMON: &[u8] = b"bkOqPL";

const BAD_KEY: &str = "error decoding key; with the flag b, write it in padded base64";
const BAD_INITIAL: &str = "invalid numeric initial value; J must be a number from 0 to 18446744073709551615";
const BAD_RECACHE: &str = "bad token in command line format; R must be a number of seconds";
const BAD_SET_MODE: &str = "invalid mode for ms M token; use S, E, R, A or P";
const BAD_COUNT_MODE: &str = "invalid mode for ma M token; use I, +, D or -";
const LONG_OPAQUE: &str = "opaque token too long; use at most 32 bytes";
const REPEATED_FLAG: &str = "duplicate flag; send each flag once";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form {
    verb: Verb,
    is_quiet: bool,
    has_base64_key: bool,
    wants_value: bool,
    /// In the request's order, and then zeros.
    returned: [u8; RETURNED.len()],
    opaque: [u8; MAX_OPAQUE_BYTES],
    opaque_length: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Get,
    Set,
    Delete,
    Count,
    Noop,
}

impl Verb {
    /// Its own flags, and what to say of another.
    fn flags(self) -> (&'static [u8], &'static str) {
        match self {
            Self::Get => (b"cfhlstuvNRT", "invalid flag; mg takes b c f h k l O q s t u v N R T"),
            Self::Set => (b"csCFIMNT", "invalid flag; ms takes b c k O q s C F I M N T"),
            Self::Delete => (b"CIT", "invalid flag; md takes b k O q C I T"),
            Self::Count | Self::Noop => (b"ctvCDJMNT", "invalid flag; ma takes b c k O q t v C D J M N T"),
        }
    }
}

/// A request's flags, once they are known to be its command's and distinct.
struct Flags<'a> {
    words: Words<'a>,
    /// A bit for each letter, counted from `A`.
    given: u64,
}

impl<'a> Flags<'a> {
    fn read(words: Words<'a>, form: &mut Form) -> Result<Self, Rejection> {
        let (known, complaint) = form.verb.flags();
        let mut flags = Self { words, given: 0 };
        let mut returned = 0;
        for letter in words.map(|word| word[0]) {
            if !known.contains(&letter) && !COMMON.contains(&letter) {
                return Err(Rejection::Malformed(complaint));
            }
            if flags.has(letter) {
                return Err(Rejection::Malformed(REPEATED_FLAG));
            }
            flags.given |= 1 << (letter - b'A');
            if RETURNED.contains(&letter) {
                form.returned[returned] = letter;
                returned += 1;
            }
        }
        let opaque = flags.token(b'O').unwrap_or_default();
        form.opaque.get_mut(..opaque.len()).ok_or(Rejection::Malformed(LONG_OPAQUE))?.copy_from_slice(opaque);
        form.opaque_length = opaque.len() as u8;
        form.is_quiet = flags.has(b'q');
        form.has_base64_key = flags.has(b'b');
        form.wants_value = flags.has(b'v');
        Ok(flags)
    }

    fn has(&self, letter: u8) -> bool {
        self.given & 1 << (letter - b'A') != 0
    }

    fn token(&self, letter: u8) -> Option<&'a [u8]> {
        self.has(letter).then_some(self.words)?.find_map(|word| word.strip_prefix(&[letter]))
    }

    fn number<T: TryFrom<u64>>(&self, letter: u8, complaint: &'static str) -> Result<Option<T>, Rejection> {
        self.token(letter).map(|token| number(token, complaint)).transpose()
    }

    fn expiry(&self, letter: u8, clock: Clock<'_>) -> Result<Option<Expiry>, Rejection> {
        self.token(letter).map(|token| expiry(token, clock)).transpose()
    }

    fn action(&self, verb: Verb, clock: Clock<'_>) -> Result<Action, Rejection> {
        let touch = self.expiry(b'T', clock)?;
        let create = self.expiry(b'N', clock)?;
        let store = |when| Action::Store { when, expiry: touch.unwrap_or(Expiry::Usual), takes_older: self.has(b'I') };
        Ok(match verb {
            Verb::Get => {
                let recache_within = self.number(b'R', BAD_RECACHE)?.map(Duration::from_secs);
                Action::Retrieval(Retrieval {
                    touch,
                    create,
                    recache_within,
                    may_win: true,
                    wants_value: self.has(b'v'),
                })
            }
            Verb::Set => match self.token(b'M').unwrap_or(b"S") {
                b"S" | b"s" => store(Presence::Any),
                b"E" | b"e" => store(Presence::Absent),
                b"R" | b"r" => store(Presence::Present),
                b"A" | b"a" => Action::Join { at_end: true, create },
                b"P" | b"p" => Action::Join { at_end: false, create },
                _ => return Err(Rejection::Malformed(BAD_SET_MODE)),
            },
            Verb::Delete if self.has(b'I') => Action::Invalidate { touch },
            Verb::Delete => Action::Delete,
            Verb::Count | Verb::Noop => {
                let is_down = match self.token(b'M').unwrap_or(b"I") {
                    b"I" | b"i" | b"+" => false,
                    b"D" | b"d" | b"-" => true,
                    _ => return Err(Rejection::Malformed(BAD_COUNT_MODE)),
                };
                let delta = self.number(b'D', BAD_DELTA)?;
                let initial = self.number(b'J', BAD_INITIAL)?;
                let create = create.map(|expiry| (initial.unwrap_or(0), expiry));
                Action::Count(Count { delta: delta.unwrap_or(1), is_down, create, touch })
            }
        })
    }
}

/// `None` if it is no meta command.
pub(super) fn parse<'a>(name: &[u8], mut words: Words<'a>, clock: Clock<'_>) -> Option<Head<'a, Form>> {
    let verb = match name {
        b"mg" => Verb::Get,
        b"ms" => Verb::Set,
        b"md" => Verb::Delete,
        b"ma" => Verb::Count,
        b"mn" => Verb::Noop,
        _ => return None,
    };
    let mut form = Form {
        verb,
        is_quiet: false,
        has_base64_key: false,
        wants_value: false,
        returned: Default::default(),
        opaque: Default::default(),
        opaque_length: 0,
    };
    let key = words.next();
    let length = (verb == Verb::Set).then(|| words.next().unwrap_or_default());
    let mut item = || {
        let key = key.ok_or(Rejection::Unknown)?;
        let length = length.map(|length| number(length, BAD_LENGTH)).transpose()?;
        let flags = Flags::read(words, &mut form)?;
        let key = if form.has_base64_key {
            Cow::Owned(BASE64_STANDARD.decode(key).map_err(|_| Rejection::Malformed(BAD_KEY))?)
        } else {
            Cow::Borrowed(key)
        };
        let rmw = ItemRmw { action: flags.action(verb, clock)?, cas: flags.number(b'C', BAD_CAS)? };
        let flags = flags.number(b'F', BAD_FLAGS)?.unwrap_or(0);
        Ok(Request::Item(key, Order { rmw, block: length.map(|length| Block { flags, length }) }))
    };
    let request = if verb == Verb::Noop { Ok(Request::Noop) } else { item() };
    Some(Head { form, request, rest: length.and_then(decimal).map_or(0, text::with_line_end) })
}

impl Form {
    pub fn write(&self, out: &mut Vec<u8>, key: &[u8], answer: Answer<'_>) -> bool {
        let is_get = self.verb == Verb::Get;
        let (code, item) = match answer {
            Answer::Missing if is_get && self.is_quiet => return false,
            Answer::Item(_) if !is_get && self.is_quiet => return false,
            Answer::Item(item) => (if self.wants_value { b"VA" } else { b"HD" }, Some(item)),
            Answer::Missing => (if is_get { b"EN" } else { b"NF" }, None),
            Answer::Differs => (b"EX", None),
            Answer::NotStored => (b"NS", None),
            Answer::Done => (b"MN", None),
            error => {
                text::push_error(out, error);
                out.extend_from_slice(b"\r\n");
                return false;
            }
        };
        out.extend_from_slice(code);
        let given = item.filter(|_| self.wants_value);
        given.inspect(|item| push_number(out, b" ", item.length));
        self.returned.iter().for_each(|letter| self.push_flag(out, *letter, key, item.as_ref()));
        if let Some(marks) = item.filter(|_| is_get).map(|item| item.marks) {
            let flags = [(marks.is_claimed && !marks.is_won, b" Z"), (marks.is_stale, b" X"), (marks.is_won, b" W")];
            flags.iter().filter(|(is_set, _)| *is_set).for_each(|(_, flag)| out.extend_from_slice(*flag));
        }
        out.extend_from_slice(b"\r\n");
        if let Some(item) = given.filter(|_| !is_get) {
            push_number(out, b"", item.number);
            out.extend_from_slice(b"\r\n");
        }
        is_get && given.is_some()
    }

    fn push_flag(&self, out: &mut Vec<u8>, letter: u8, key: &[u8], item: Option<&ItemInfo>) {
        match (letter, item) {
            (b'k', _) if self.has_base64_key => {
                out.extend_from_slice(format!(" k{} b", BASE64_STANDARD.encode(key)).as_bytes());
            }
            (b'k', _) => out.extend(b" k".iter().chain(key)),
            (b'O', _) => out.extend(b" O".iter().chain(&self.opaque[..self.opaque_length.into()])),
            (b'c', Some(item)) => push_number(out, b" c", item.cas),
            (b'f', Some(item)) => push_number(out, b" f", item.flags.into()),
            (b's', Some(item)) => push_number(out, b" s", item.length),
            (b't', Some(ItemInfo { ttl: Some(left), .. })) => push_number(out, b" t", seconds_rounded_up(*left)),
            (b't', Some(_)) => out.extend_from_slice(b" t-1"),
            _ => {}
        }
    }
}
