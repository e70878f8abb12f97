//! What a caller asks, in whichever of the three protocols.

use std::borrow::Cow;

use peerfill_node::rmw::item::{Expiry, ItemRmw};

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
    pub(super) fn named(name: &[u8]) -> Result<Self, Rejection> {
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

/// A request's line or header, and the form `F` that its answer is to have.
pub(super) struct Head<'a, F> {
    pub(super) form: F,
    pub(super) request: Result<Request<'a>, Rejection>,
    /// The bytes that follow it, and are skipped if it is rejected.
    pub(super) rest: u64,
}

impl<'a, F> Head<'a, F> {
    pub(super) fn map_form<G>(self, wrap: impl FnOnce(F) -> G) -> Head<'a, G> {
        Head { form: wrap(self.form), request: self.request, rest: self.rest }
    }
}
