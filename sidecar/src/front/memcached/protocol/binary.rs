//! The binary protocol. Integers are big-endian.
//!
//! ```text
//! packet = magic (1), opcode (1), key's length (2), extras' length (1), 0 (1), status (2),
//!          body's length (4), opaque (4), CAS (8), extras, key, value
//! ```

use bytes::{Buf, BufMut};
use peerfill_node::rmw::item::{Action, Count, Expiry, ItemRmw, Presence, Retrieval};
use peerfill_store::failure::FailureKind;
use peerfill_store::key::MAX_KEY_BYTES;

use super::answer::{Answer, VERSION, shortened};
use super::request::{Block, Head, Order, Rejection, Request, Topic};
use super::text::NOT_A_NUMBER;
use super::words::{Clock, expiry_in};

pub(super) const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
const HEADER_BYTES: usize = 24;
/// In place of a counter's expiry.
const DO_NOT_CREATE: u32 = u32::MAX;
const LONGEST_VALUE: u64 = u32::MAX as u64 - MAX_KEY_BYTES as u64 - 4;

const OUT_OF_STEP: Rejection = Rejection::Fatal(
    "invalid request header; start it with 0x80, and include the extras and the key in the body length",
);
const LONG_KEY: Rejection = Rejection::Malformed("the key is over 1,024 bytes; shorten it or hash it");
const WRONG_PARTS: Rejection =
    Rejection::Malformed("the extras, key or value do not match the opcode; send only the parts that it expects");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form {
    opcode: u8,
    opaque: [u8; 4],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Get { touches: bool, returns_key: bool },
    Store(Presence),
    Join { at_end: bool },
    Delete,
    Count { is_down: bool },
    Touch,
    Flush,
    Stats,
    Version,
    Verbosity,
    Noop,
    Quit,
    Unknown,
}

#[derive(Clone, Copy)]
enum Status {
    Fine = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    UnknownCommand = 0x81,
    OutOfMemory = 0x82,
    Internal = 0x84,
    TryAgain = 0x86,
}

pub(super) fn parse<'a>(input: &mut &'a [u8], clock: Clock<'_>) -> Option<Head<'a, Form>> {
    let (header, body) = input.split_at_checked(HEADER_BYTES)?;
    let form = Form::of(header);
    let head = |request, rest| Some(Head { form, request, rest });
    let key_length = usize::from((&header[2..]).get_u16());
    let extras_length = usize::from(header[4]);
    let body_length = u64::from((&header[8..]).get_u32());
    let cas = (&header[16..]).get_u64();
    let value_length = body_length.checked_sub((extras_length + key_length) as u64);
    let Some(value_length) = value_length.filter(|_| header[0] == REQUEST) else { return head(Err(OUT_OF_STEP), 0) };
    if key_length > MAX_KEY_BYTES {
        *input = body;
        return head(Err(LONG_KEY), body_length);
    }
    let (parts, rest) = body.split_at_checked(extras_length + key_length)?;
    let (extras, key) = parts.split_at(extras_length);
    *input = rest;
    head(request(form.verb(), extras, key, value_length, Some(cas).filter(|cas| *cas != 0), clock), value_length)
}

fn request<'a>(
    verb: Verb,
    mut extras: &[u8],
    key: &'a [u8],
    length: u64,
    cas: Option<u64>,
    clock: Clock<'_>,
) -> Result<Request<'a>, Rejection> {
    let item = |action, block| Request::Item(key.into(), Order { rmw: ItemRmw { action, cas }, block });
    let retrieval =
        |touch, wants_value| item(Action::Retrieval(Retrieval { touch, wants_value, ..Retrieval::default() }), None);
    Ok(match (verb, extras.len(), key.len(), length) {
        (Verb::Get { touches: false, .. }, 0, 1.., 0) => retrieval(None, true),
        (Verb::Get { touches: true, .. } | Verb::Touch, 4, 1.., 0) => {
            retrieval(Some(expiry_in(extras.get_u32(), clock)), verb != Verb::Touch)
        }
        (Verb::Store(when), 8, 1.., _) => {
            let flags = extras.get_u32();
            let expiry = expiry_in(extras.get_u32(), clock);
            let when = if cas.is_some() { Presence::Any } else { when };
            item(Action::Store { when, expiry, takes_older: false }, Some(Block { flags, length }))
        }
        (Verb::Join { at_end }, 0, 1.., _) => {
            item(Action::Join { at_end, create: None }, Some(Block { flags: 0, length }))
        }
        (Verb::Delete, 0, 1.., 0) => item(Action::Delete, None),
        (Verb::Count { is_down }, 20, 1.., 0) => {
            let delta = extras.get_u64();
            let initial = extras.get_u64();
            let seconds = extras.get_u32();
            let create = (seconds != DO_NOT_CREATE).then(|| (initial, expiry_in(seconds, clock)));
            item(Action::Count(Count { delta, is_down, create, touch: None }), None)
        }
        (Verb::Flush, 0, 0, 0) => Request::Flush(Expiry::Never),
        (Verb::Flush, 4, 0, 0) => Request::Flush(expiry_in(extras.get_u32(), clock)),
        (Verb::Stats, 0, _, 0) => Request::Stats(Topic::named(key)?),
        (Verb::Version, 0, 0, 0) => Request::Version,
        (Verb::Noop, 0, 0, 0) | (Verb::Verbosity, 4, 0, 0) => Request::Noop,
        (Verb::Quit, 0, 0, 0) => Request::Quit,
        (Verb::Unknown, ..) => return Err(Rejection::Unknown),
        _ => return Err(WRONG_PARTS),
    })
}

impl Form {
    pub fn of(header: &[u8]) -> Self {
        let opaque = header.get(12..).and_then(<[u8]>::first_chunk).copied();
        Self { opcode: header.get(1).copied().unwrap_or_default(), opaque: opaque.unwrap_or_default() }
    }

    fn verb(self) -> Verb {
        match self.opcode {
            0x00 | 0x09 => Verb::Get { touches: false, returns_key: false },
            0x0c | 0x0d => Verb::Get { touches: false, returns_key: true },
            0x1d | 0x1e => Verb::Get { touches: true, returns_key: false },
            0x23 | 0x24 => Verb::Get { touches: true, returns_key: true },
            0x01 | 0x11 => Verb::Store(Presence::Any),
            0x02 | 0x12 => Verb::Store(Presence::Absent),
            0x03 | 0x13 => Verb::Store(Presence::Present),
            0x04 | 0x14 => Verb::Delete,
            0x05 | 0x15 => Verb::Count { is_down: false },
            0x06 | 0x16 => Verb::Count { is_down: true },
            0x07 | 0x17 => Verb::Quit,
            0x08 | 0x18 => Verb::Flush,
            0x0e | 0x19 => Verb::Join { at_end: true },
            0x0f | 0x1a => Verb::Join { at_end: false },
            0x0a => Verb::Noop,
            0x0b => Verb::Version,
            0x10 => Verb::Stats,
            0x1b => Verb::Verbosity,
            0x1c => Verb::Touch,
            _ => Verb::Unknown,
        }
    }

    /// A quiet get says nothing of a miss, and any other nothing of success.
    fn is_quiet(self) -> bool {
        matches!(self.opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }

    pub fn write(self, out: &mut Vec<u8>, key: &[u8], answer: Answer<'_>) -> bool {
        let verb = self.verb();
        let key = if matches!(verb, Verb::Get { returns_key: true, .. }) { key } else { &[] };
        match (verb, answer) {
            (Verb::Get { .. }, Answer::Item(item)) if item.length <= LONGEST_VALUE => {
                self.push(out, Status::Fine, item.cas, [&item.flags.to_be_bytes(), key, &[]], item.length as u32);
                return true;
            }
            (Verb::Get { .. }, Answer::Item(_)) => {
                self.push_error(out, Status::TooLarge, "a packet can hold at most 4Gi; read this value over HTTP");
            }
            (Verb::Get { .. }, Answer::Missing) if self.is_quiet() => {}
            (_, Answer::Missing) if !key.is_empty() => self.push(out, Status::NotFound, 0, [&[], key, &[]], 0),
            (_, Answer::Item(_) | Answer::Done) if self.is_quiet() => {}
            (Verb::Touch, Answer::Item(item)) => {
                self.push(out, Status::Fine, item.cas, [&item.flags.to_be_bytes(), &[], &[]], 0);
            }
            (Verb::Count { .. }, Answer::Item(item)) => self.push_value(out, item.cas, &item.number.to_be_bytes()),
            (_, Answer::Item(item)) => self.push_value(out, item.cas, &[]),
            (_, Answer::Done) => self.push_value(out, 0, &[]),
            (_, Answer::Version) => self.push_value(out, 0, VERSION.as_bytes()),
            (_, Answer::Stat(name, value)) => {
                self.push(out, Status::Fine, 0, [&[], name.as_bytes(), value.as_bytes()], 0)
            }
            (_, Answer::Missing)
            | (Verb::Store(Presence::Present), Answer::NotStored)
            | (Verb::Stats, Answer::Rejected(Rejection::Unknown)) => {
                self.push_error(out, Status::NotFound, "Not found")
            }
            (_, Answer::Differs) | (Verb::Store(_), Answer::NotStored) => {
                self.push_error(out, Status::Exists, "Exists")
            }
            (_, Answer::NotStored) => self.push_error(out, Status::NotStored, "Not stored"),
            (_, Answer::NotANumber) => self.push_error(out, Status::NotANumber, NOT_A_NUMBER),
            (_, Answer::Failed(failure)) => self.push_error(out, status_of(failure.kind), &failure.message),
            (_, Answer::Rejected(Rejection::Unknown)) => {
                self.push_error(out, Status::UnknownCommand, "Unknown command")
            }
            (_, Answer::Rejected(Rejection::Malformed(cause) | Rejection::Fatal(cause))) => {
                self.push_error(out, Status::Invalid, cause);
            }
        }
        false
    }

    fn push_value(self, out: &mut Vec<u8>, cas: u64, value: &[u8]) {
        self.push(out, Status::Fine, cas, [&[], &[], value], 0);
    }

    fn push_error(self, out: &mut Vec<u8>, status: Status, message: &str) {
        self.push(out, status, 0, [&[], &[], shortened(message)], 0);
    }

    fn push(self, out: &mut Vec<u8>, status: Status, cas: u64, [extras, key, value]: [&[u8]; 3], to_follow: u32) {
        out.put_slice(&[RESPONSE, self.opcode]);
        out.put_u16(key.len() as u16);
        out.put_slice(&[extras.len() as u8, 0]);
        out.put_u16(status as u16);
        out.put_u32((extras.len() + key.len() + value.len()) as u32 + to_follow);
        out.put_slice(&self.opaque);
        out.put_u64(cas);
        [extras, key, value].into_iter().for_each(|part| out.put_slice(part));
    }
}

fn status_of(kind: FailureKind) -> Status {
    match kind {
        FailureKind::BadInput | FailureKind::KeyTooLong => Status::Invalid,
        FailureKind::TooLarge => Status::TooLarge,
        FailureKind::Full => Status::OutOfMemory,
        FailureKind::Internal => Status::Internal,
        _ => Status::TryAgain,
    }
}
