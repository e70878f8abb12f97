//! The classic text commands.

use peerfill_node::rmw::item::{Action, Count, Expiry, ItemRmw, Presence, Retrieval, decimal};
use peerfill_store::failure::FailureKind;

use super::answer::{Answer, VERSION, shortened};
use super::request::{Block, Head, Order, Rejection, Request, Topic};
use super::words::{Clock, Words, expiry, number, push_number};

pub(super) const PLAIN: Form = Form { verb: Verb::Other, is_quiet: false };

pub(super) const BAD_FLAGS: &str = "bad command line format; the flags must be a number from 0 to 4294967295";
pub(super) const BAD_LENGTH: &str = "bad command line format; send the value's length in bytes";
pub(super) const BAD_CAS: &str = "bad command line format; send the CAS value exactly as it was returned";
pub(super) const BAD_DELTA: &str = "invalid numeric delta argument; use a number from 0 to 18446744073709551615";
pub(super) const NOT_A_NUMBER: &str = "cannot increment or decrement non-numeric value";
const BAD_DELETE: &str = "bad command line format; write delete KEY [noreply]";
const BAD_LEVEL: &str = "bad command line format; write verbosity NUMBER [noreply]";
const HTTP: &str = "this port speaks memcached's protocols; send HTTP to the app API";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form {
    verb: Verb,
    /// The caller reads nothing, so even an error would be taken for the next request's answer.
    is_quiet: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Get,
    Gets,
    Store,
    Delete,
    Count,
    Touch,
    Stats,
    Other,
}

/// `get`, `gets`, `gat` or `gats`, up to its keys.
#[derive(Clone, Copy, Debug)]
pub(super) struct GetLine {
    verb: Verb,
    touch: Option<Expiry>,
}

impl GetLine {
    /// The one that these bytes begin with, and its length.
    pub(super) fn beginning(bytes: &[u8], clock: Clock<'_>) -> Option<(Self, usize)> {
        let mut rest = bytes;
        let mut word = || {
            let start = rest.iter().position(|byte| *byte != b' ')?;
            let length = rest[start..].iter().position(|byte| matches!(byte, b' ' | b'\n'))?;
            let (word, after) = rest[start..].split_at(length);
            rest = after;
            (rest[0] == b' ').then_some(word)
        };
        let (verb, touches) = match word()? {
            b"get" => (Verb::Get, false),
            b"gets" => (Verb::Gets, false),
            b"gat" => (Verb::Get, true),
            b"gats" => (Verb::Gets, true),
            _ => return None,
        };
        let touch = if touches { Some(expiry(word()?, clock).ok()?) } else { None };
        Some((Self { verb, touch }, bytes.len() - rest.len() + 1))
    }

    pub(super) fn form(self) -> Form {
        Form { verb: self.verb, is_quiet: false }
    }

    pub(super) fn of(self, key: &[u8]) -> Request<'_> {
        about(key, Action::Retrieval(Retrieval { touch: self.touch, wants_value: true, ..Retrieval::default() }))
    }
}

fn about(key: &[u8], action: Action) -> Request<'_> {
    Request::Item(key.into(), Order { rmw: ItemRmw { action, cas: None }, block: None })
}

pub(super) fn with_line_end(length: u64) -> u64 {
    length.saturating_add(2)
}

pub(super) fn parse<'a>(name: &[u8], words: Words<'a>, clock: Clock<'_>) -> Head<'a, Form> {
    let (verb, needed) = match name {
        b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" => (Verb::Store, 1),
        b"delete" => (Verb::Delete, 1),
        b"incr" | b"decr" => (Verb::Count, 1),
        b"touch" => (Verb::Touch, 1),
        b"flush_all" | b"verbosity" => (Verb::Other, 0),
        b"stats" => (Verb::Stats, usize::MAX),
        _ => (Verb::Other, usize::MAX),
    };
    let (words, is_quiet) = words.without_noreply(needed);
    let (request, rest) = match verb {
        Verb::Store => storage(name, words, clock),
        _ => (other(name, words, clock), 0),
    };
    Head { form: Form { verb, is_quiet }, request, rest }
}

fn storage<'a>(name: &[u8], words: Words<'a>, clock: Clock<'_>) -> (Result<Request<'a>, Rejection>, u64) {
    let parts = match name {
        b"cas" => words.exactly().map(|[key, flags, time, length, cas]| ([key, flags, time, length], Some(cas))),
        _ => words.exactly().map(|parts| (parts, None)),
    };
    let Some(([key, flags, time, length], cas)) = parts else {
        // With a space in its key, the line still ends in its length.
        let length = words.skip(4).last().filter(|_| name != b"cas").and_then(decimal);
        return (Err(Rejection::Unknown), length.map_or(0, with_line_end));
    };
    let request = || {
        let block = Block { flags: number(flags, BAD_FLAGS)?, length: number(length, BAD_LENGTH)? };
        let expiry = expiry(time, clock)?;
        let store = |when| Action::Store { when, expiry, takes_older: false };
        let action = match name {
            b"add" => store(Presence::Absent),
            b"replace" => store(Presence::Present),
            b"append" | b"prepend" => Action::Join { at_end: name == b"append", create: None },
            _ => store(Presence::Any),
        };
        let cas = cas.map(|cas| number(cas, BAD_CAS)).transpose()?;
        Ok(Request::Item(key.into(), Order { rmw: ItemRmw { action, cas }, block: Some(block) }))
    };
    (request(), decimal(length).map_or(0, with_line_end))
}

fn other<'a>(name: &[u8], words: Words<'a>, clock: Clock<'_>) -> Result<Request<'a>, Rejection> {
    let mut rest = words;
    Ok(match (name, [rest.next(), rest.next(), rest.next()]) {
        // Old clients send a time of 0.
        (b"delete", [Some(key), None | Some(b"0"), None]) => about(key, Action::Delete),
        (b"delete", [Some(_), Some(_), None]) => return Err(Rejection::Malformed(BAD_DELETE)),
        (b"incr" | b"decr", [Some(key), Some(delta), None]) => {
            let delta = number(delta, BAD_DELTA)?;
            let is_down = name == b"decr";
            about(key, Action::Count(Count { delta, is_down, create: None, touch: None }))
        }
        (b"touch", [Some(key), Some(time), None]) => {
            about(key, Action::Retrieval(Retrieval { touch: Some(expiry(time, clock)?), ..Retrieval::default() }))
        }
        // A sound one with keys is a `GetLine`.
        (b"gat" | b"gats", [Some(time), ..]) => return expiry(time, clock).and(Err(Rejection::Unknown)),
        (b"flush_all", [delay, None, _]) => Request::Flush(expiry(delay.unwrap_or(b"0"), clock)?),
        (b"verbosity", [Some(level), None, _]) => number::<u32>(level, BAD_LEVEL).map(|_| Request::Noop)?,
        (b"stats", [topic, None, _]) => Request::Stats(Topic::named(topic.unwrap_or_default())?),
        (b"version", _) => Request::Version,
        (b"quit", _) => Request::Quit,
        // A web page can make a browser send any body to localhost, and that must not be run.
        _ if words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => return Err(Rejection::Fatal(HTTP)),
        _ => return Err(Rejection::Unknown),
    })
}

impl Form {
    pub fn is_in_a_list(self) -> bool {
        matches!(self.verb, Verb::Get | Verb::Gets)
    }

    pub fn is_noreply(self) -> bool {
        self.is_quiet
    }

    pub fn write(self, out: &mut Vec<u8>, key: &[u8], answer: Answer<'_>) -> bool {
        let line: &[u8] = match (self.verb, answer) {
            _ if self.is_quiet => return false,
            (Verb::Get | Verb::Gets, Answer::Missing) => return false,
            (Verb::Get | Verb::Gets, Answer::Item(item)) => {
                out.extend_from_slice(b"VALUE ");
                out.extend_from_slice(key);
                push_number(out, b" ", item.flags.into());
                push_number(out, b" ", item.length);
                if self.verb == Verb::Gets {
                    push_number(out, b" ", item.cas);
                }
                out.extend_from_slice(b"\r\n");
                return true;
            }
            (Verb::Count, Answer::Item(item)) => {
                push_number(out, b"", item.number);
                b""
            }
            (Verb::Delete, Answer::Item(_)) => b"DELETED",
            (Verb::Touch, Answer::Item(_)) => b"TOUCHED",
            (_, Answer::Item(_)) => b"STORED",
            (_, Answer::Missing) => b"NOT_FOUND",
            (_, Answer::Differs) => b"EXISTS",
            (_, Answer::NotStored) => b"NOT_STORED",
            (Verb::Get | Verb::Gets | Verb::Stats, Answer::Done) => b"END",
            (_, Answer::Done) => b"OK",
            (_, Answer::Version) => {
                out.extend_from_slice(b"VERSION ");
                VERSION.as_bytes()
            }
            (_, Answer::Stat(name, value)) => {
                out.extend_from_slice(format!("STAT {name} ").as_bytes());
                value.as_bytes()
            }
            (_, Answer::NotANumber | Answer::Failed(_) | Answer::Rejected(_)) => {
                push_error(out, answer);
                b""
            }
        };
        out.extend_from_slice(line);
        out.extend_from_slice(b"\r\n");
        false
    }
}

/// Clients tell some errors apart by their first words, so those are memcached's.
pub(super) fn push_error(out: &mut Vec<u8>, answer: Answer<'_>) {
    let (start, message) = match answer {
        Answer::NotANumber => ("CLIENT_ERROR ", NOT_A_NUMBER),
        Answer::Rejected(Rejection::Malformed(cause) | Rejection::Fatal(cause)) => ("CLIENT_ERROR ", cause),
        Answer::Failed(failure) => match failure.kind {
            FailureKind::BadInput | FailureKind::KeyTooLong => ("CLIENT_ERROR ", &*failure.message),
            FailureKind::TooLarge => ("SERVER_ERROR object too large for cache: ", &*failure.message),
            FailureKind::Full => ("SERVER_ERROR out of memory storing object: ", &*failure.message),
            _ => ("SERVER_ERROR ", &*failure.message),
        },
        _ => ("ERROR", ""),
    };
    out.extend_from_slice(start.as_bytes());
    out.extend(shortened(message).iter().map(|byte| if byte.is_ascii_control() { b' ' } else { *byte }));
}
