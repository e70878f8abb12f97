//! Closures in the place of origins, so that their loads get single flight, TTLs, caps and stale values as any do.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use http::header::CACHE_CONTROL;
use http::{HeaderMap, StatusCode};
use peerfill_node::origin::{HttpOrigin, Load, Loaded, Loading, Origin, OriginRequest, Upstream};
use peerfill_store::failure::{Failure, FailureKind};
use tokio::time::timeout;

use super::error::BoxError;
use super::value::Value;

/// The `origin` of a group that has a loader. Nothing dials it. Stored values carry its hash, so it must not change.
pub(super) const ORIGIN: &str = "http://loader.invalid/?{key}";

pub(super) type Loader = Arc<dyn Fn(Bytes) -> BoxFuture<'static, Result<Option<Value>, BoxError>> + Send + Sync>;

pub(super) struct Loaders {
    pub by_group: BTreeMap<String, Loader>,
    pub others: HttpOrigin,
}

impl Origin for Loaders {
    fn load<'a>(&'a self, upstream: &'a Upstream, load: Load<'a>) -> Result<Loading<'a>, Failure> {
        let Some(loader) = self.by_group.get(&upstream.group.name) else { return self.others.load(upstream, load) };
        let key = Bytes::copy_from_slice(load.key);
        Ok(Box::pin(async move {
            let patience = upstream.group.timeout();
            let loading = AssertUnwindSafe(async { loader(key).await });
            let loaded = timeout(patience, loading.catch_unwind()).await.map_err(|_| {
                let cause = format!("the loader took over {patience:?}; check it, or raise the group's `timeout`");
                FailureKind::OriginTimedOut.because(cause)
            })?;
            let opened = loaded.unwrap_or_else(|_| Err("it panicked".into())).and_then(reply);
            opened.map_err(|cause| FailureKind::OriginFailed.because(format!("the loader failed: {cause:.500}")))
        }))
    }

    fn pass<'a>(&'a self, upstream: &'a Upstream, request: OriginRequest) -> Loading<'a> {
        if self.by_group.contains_key(&upstream.group.name) {
            let cause = "the group has a loader, which accepts only keys; the proxy needs a group with an `origin`";
            return Box::pin(std::future::ready(Err(FailureKind::OriginFailed.because(cause))));
        }
        self.others.pass(upstream, request)
    }
}

fn reply(value: Option<Value>) -> Result<Loaded, BoxError> {
    let mut headers = HeaderMap::new();
    let Some(value) = value else {
        return Ok(Loaded {
            status: StatusCode::NOT_FOUND,
            headers,
            tags: None,
            length: Some(0),
            body: stream::empty().boxed(),
        });
    };
    if let Some(ttl) = value.ttl {
        headers.insert(CACHE_CONTROL, format!("max-age={}", ttl.as_secs()).try_into()?);
    }
    let tags = Some(value.joined_tags()?);
    let length = Some(value.bytes.len() as u64);
    // In pieces, as from a socket, since one that is too large to keep passes through a small window.
    let bytes = value.bytes;
    let piece = 32 << 10;
    let pieces =
        (0..bytes.len()).step_by(piece).map(move |start| Ok(bytes.slice(start..bytes.len().min(start + piece))));
    Ok(Loaded { status: StatusCode::OK, headers, tags, length, body: stream::iter(pieces).boxed() })
}
