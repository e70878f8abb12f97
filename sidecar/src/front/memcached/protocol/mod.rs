//! From bytes to requests, and from answers to bytes. There is no socket or clock here.

mod binary;
mod meta;
mod parser;
mod text;
mod words;

use std::borrow::Cow;

pub use parser::{MAX_LINE_BYTES, Parser};
use peerfill_node::rmw::item::{Expiry, Facts, ItemRmw};
use peerfill_store::failure::Failure;

/// Clients choose their features by the number, and libmemcached refuses one below 1.
pub const VERSION: &str = "1.6.0-peerfill";
/// libmemcached reads an error into a buffer of about a kilobyte.
const MAX_MESSAGE_BYTES: usize = 900;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request<'a> {
    Item(Cow<'a, [u8]>, Order),
    /// A text `get` comes as a request for each key and then this, so its line may be of any length.
    EndOfKeys,
    Flush(Expiry),
    Stats(Topic),
    Version,
    /// Only its answer matters.
    Noop,
    Quit,
    Rejected(Rejection),
}

/// What is wanted of one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    pub rmw: ItemRmw,
    /// The value that follows the request.
    pub block: Option<Block>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub flags: u32,
    pub length: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    General,
    Settings,
    /// Of memcached's allocator, which has no counterpart here.
    Slabs,
}

impl Topic {
    fn named(name: &[u8]) -> Result<Self, Rejection> {
        match name {
            b"" => Ok(Self::General),
            b"settings" => Ok(Self::Settings),
            b"items" | b"slabs" | b"sizes" => Ok(Self::Slabs),
            _ => Err(Rejection::Unknown),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Unknown,
    /// The cause, and the way out.
    Malformed(&'static str),
    /// Nothing tells where the next request begins, so the connection ends.
    Fatal(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub enum Answer<'a> {
    Item(Facts),
    Missing,
    /// The key has another CAS.
    Differs,
    NotStored,
    NotANumber,
    Failed(&'a Failure),
    Rejected(Rejection),
    /// To a request that names no key.
    Done,
    Version,
    Stat(&'a str, &'a str),
}

/// How a request wants its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Text(text::Form),
    Meta(meta::Form),
    Binary(binary::Form),
}

impl Form {
    /// Returns whether the item's value is to follow, and then [`Form::after_value`].
    pub fn write(&self, out: &mut Vec<u8>, key: &[u8], answer: Answer<'_>) -> bool {
        match self {
            Self::Text(form) => form.write(out, key, answer),
            Self::Meta(form) => form.write(out, key, answer),
            Self::Binary(form) => form.write(out, key, answer),
        }
    }

    pub fn after_value(&self) -> &'static [u8] {
        if matches!(self, Self::Binary(_)) { b"" } else { b"\r\n" }
    }

    /// Whether it is one of several keys that share an end, where alone an error can stand.
    pub fn is_in_a_list(&self) -> bool {
        matches!(self, Self::Text(form) if form.is_in_a_list())
    }

    /// For a caller who has sent only these bytes.
    pub fn guessed_from(start: &[u8]) -> Self {
        match start.first() {
            Some(&binary::REQUEST) => Self::Binary(binary::Form::of(start)),
            _ => text::PLAIN,
        }
    }
}

fn shortened(message: &str) -> &[u8] {
    &message.as_bytes()[..message.floor_char_boundary(MAX_MESSAGE_BYTES)]
}
