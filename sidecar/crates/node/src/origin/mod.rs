//! Requests to an origin.

mod credentials;
mod early_reply;
mod http;
mod pool;
mod upstream;

use ::http::{HeaderMap, Request, StatusCode};
use bytes::Bytes;
pub use credentials::Secrets;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use hyper::body::Incoming;
use peerfill_store::failure::Failure;
pub use upstream::Upstream;

pub use self::http::HttpOrigin;

/// With a whole URL, and a caller's body if it is passed through.
pub type OriginRequest = Request<Option<Incoming>>;

pub trait Origin: Send + Sync {
    fn open<'a>(&'a self, upstream: &'a Upstream, request: OriginRequest) -> BoxFuture<'a, Result<Opened, Failure>>;
}

/// A reply whose body is still to be read.
pub struct Opened {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub length: Option<u64>,
    pub body: BoxStream<'static, Result<Bytes, Failure>>,
}
