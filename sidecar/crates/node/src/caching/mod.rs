//! The rules of RFC 9111 for a shared cache: what of a reply is kept, for how long, and whom it may answer.
//! Nothing here has a socket or a clock.

mod describe;
mod directives;
mod freshness;
mod lowered_ttl;
pub(crate) mod variants;
mod vary;
mod verdict;

pub(crate) use describe::{Described, Exchange, Keep, Sharing, Unstored};
pub use directives::{Directives, parse_date};
pub(crate) use lowered_ttl::{as_near_copy, shorten};
pub(crate) use vary::Selector;
pub(crate) use verdict::{Miss, Verdict, judge};

pub use crate::headers::{headers_of, members, raw_headers_of, remove_hop_by_hop};
