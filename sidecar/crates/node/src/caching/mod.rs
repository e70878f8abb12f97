//! The rules of RFC 9111 for a shared cache: what of a reply is kept, for how long, and whom it may answer.
//! Nothing here has a socket or a clock.

mod describe;
mod directives;
mod fields;
mod freshness;
pub mod variants;
mod vary;
mod verdict;

pub use describe::{Described, Exchange, Keep, Sharing};
pub use directives::{Directives, members, parse_date};
pub use fields::{Headers, headers_of, raw_headers_of, remove_hop_by_hop};
pub use vary::Selector;
pub use verdict::{Miss, Verdict, judge};
