//! What a caller is told, in whichever of the three protocols.

use peerfill_node::rmw::item::ItemInfo;
use peerfill_store::failure::Failure;

use super::request::Rejection;

/// Clients choose their features by the number, and libmemcached refuses one below 1.
pub(crate) const VERSION: &str = "1.6.0-peerfill";
/// libmemcached reads an error into a buffer of about a kilobyte.
const MAX_MESSAGE_BYTES: usize = 900;

#[derive(Clone, Copy, Debug)]
pub enum Answer<'a> {
    Item(ItemInfo),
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

pub(super) fn shortened(message: &str) -> &[u8] {
    &message.as_bytes()[..message.floor_char_boundary(MAX_MESSAGE_BYTES)]
}
