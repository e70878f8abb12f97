//! Loads from an origin.

mod freshness;
mod http;
mod pool;

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use peerfill_crds::Group;

pub use self::http::HttpOrigin;
use crate::failure::Failure;
use crate::store::Record;

pub trait Origin: Send + Sync {
    /// Gives a value only when it has come whole.
    fn load<'a>(&'a self, group: &'a Group, key: &'a [u8]) -> BoxFuture<'a, Result<Loaded, Failure>>;

    /// A value of any size, as it comes. `None` when the origin has none.
    fn stream<'a>(&'a self, group: &'a Group, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Streamed>, Failure>>;
}

pub enum Loaded {
    Value {
        record: Record,
        /// `None` is for ever, and zero a value that may not be stored.
        ttl: Option<Duration>,
    },
    Absent,
    /// Larger than `maxValueSize`.
    Oversized,
}

pub struct Streamed {
    /// Its value is empty.
    pub described: Record,
    pub length: Option<u64>,
    pub chunks: BoxStream<'static, Result<Bytes, Failure>>,
}
