//! What a node asks of an origin, and what it gets back.

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use http::{HeaderMap, Request, StatusCode};
use hyper::body::Incoming;
use peerfill_store::failure::Failure;

use super::upstream::Upstream;
use crate::trace::Trace;

/// A request to an origin. Nothing is sent until it is polled, which is once the group's `maxLoads` allows it.
pub type Loading<'a> = BoxFuture<'a, Result<Loaded, Failure>>;

/// A proxied request that is not for the cache, with a whole URL and the caller's body.
pub type OriginRequest = Request<Option<Incoming>>;

pub trait Origin: Send + Sync {
    /// The error is for a key that this origin cannot be asked for.
    fn load<'a>(&'a self, upstream: &'a Upstream, load: Load<'a>) -> Result<Loading<'a>, Failure>;

    fn pass<'a>(&'a self, upstream: &'a Upstream, request: OriginRequest) -> Loading<'a>;
}

/// One key that is to be loaded.
pub struct Load<'a> {
    /// For a proxied request, its target.
    pub key: &'a [u8],
    /// `If-None-Match` and `If-Modified-Since` for the stale value, if there is one. An origin may ignore them.
    pub(crate) validators: HeaderMap,
    /// The caller's headers, if the request came to the proxy.
    pub proxied: Option<&'a HeaderMap>,
    pub trace: Option<&'a Trace>,
}

/// A reply whose body is still to be read. Every origin states freshness and absence as HTTP does, so that one
/// set of caching rules serves them all.
pub struct Loaded {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// As `join_tags` makes them, from an origin that is not HTTP. Unlike those in a header, they may have spaces.
    pub tags: Option<Vec<u8>>,
    pub length: Option<u64>,
    pub body: BoxStream<'static, Result<Bytes, Failure>>,
}

impl Loaded {
    /// Keeps `guard` until the body is dropped.
    pub(crate) fn holding(self, guard: impl Send + 'static) -> Self {
        Self { body: self.body.inspect(move |_| _ = &guard).boxed(), ..self }
    }
}
