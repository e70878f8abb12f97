//! An origin that speaks HTTP/1.1, with or without TLS.

use std::error::Error;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, ETAG, HOST, LAST_MODIFIED, USER_AGENT};
use http::{HeaderMap, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Empty};
use hyper::body::{Body, Incoming};
use peerfill_crds::Group;
use tokio::time::{Instant, timeout};

use super::freshness::time_to_live;
use super::pool::{AnyError, Connection, Pool};
use super::{Loaded, Origin, Streamed};
use crate::failure::{Failure, FailureKind};
use crate::store::{Budget, Field, Purpose, Record, RecordHead, join_tags};

/// A connection's buffers while a small value comes through them, its task and the load's.
const CONNECTION_BYTES: usize = 24 << 10;
const TLS_BYTES: usize = 32 << 10;
/// What its buffers grow by for a long body.
const LONG_BODY_BYTES: usize = 128 << 10;
/// A 404's body up to this size is read, to keep the connection.
const MAX_DRAINED_BYTES: u64 = 8 << 10;

pub struct HttpOrigin {
    pool: Pool,
    budget: Budget,
    max_value_bytes: usize,
}

/// A reply whose body is still to be read.
struct Opened {
    headers: HeaderMap,
    body: Incoming,
    connection: Connection,
    silence: Duration,
}

impl Opened {
    async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            match timeout(self.silence, self.body.frame()).await.map_err(|_| timed_out(self.silence))? {
                None => return Ok(None),
                Some(Err(error)) => return Err(failed("cut its reply short", &error)),
                Some(Ok(frame)) => {
                    if let Ok(chunk) = frame.into_data() {
                        return Ok(Some(chunk));
                    }
                }
            }
        }
    }
}

impl HttpOrigin {
    pub fn new(budget: Budget, max_value_bytes: usize) -> Self {
        Self { pool: Pool::default(), budget, max_value_bytes }
    }

    /// `None` when the origin has no such value.
    async fn open(&self, group: &Group, key: &[u8]) -> Result<Option<Opened>, Failure> {
        let Some(template) = &group.origin else { return Ok(None) };
        let url = template.url_for(key).map_err(|error| FailureKind::BadInput.because(error.to_string()))?;
        let (response, connection) = self.send(&url, group.timeout(), template.is_https()).await?;
        let (parts, body) = response.into_parts();
        let mut opened = Opened { headers: parts.headers, body, connection, silence: group.timeout() };
        match parts.status {
            StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION | StatusCode::NO_CONTENT => Ok(Some(opened)),
            StatusCode::NOT_FOUND | StatusCode::GONE => {
                if opened.body.size_hint().exact().is_some_and(|length| length <= MAX_DRAINED_BYTES) {
                    opened.silence = Duration::from_millis(10);
                    while let Ok(Some(_)) = opened.chunk().await {}
                    if opened.body.is_end_stream() {
                        self.pool.give_back(opened.connection);
                    }
                }
                Ok(None)
            }
            status => {
                let advice = if status.is_redirection() {
                    "redirects are not followed, so set `origin` to their target"
                } else {
                    "see its log"
                };
                Err(FailureKind::OriginFailed.because(format!("the origin answered {status}; {advice}")))
            }
        }
    }

    async fn send(
        &self,
        url: &Uri,
        silence: Duration,
        is_https: bool,
    ) -> Result<(Response<Incoming>, Connection), Failure> {
        let request = Request::get(url.path_and_query().map_or("/", |target| target.as_str()))
            .header(HOST, url.authority().map_or("", |authority| authority.as_str()))
            .header(USER_AGENT, concat!("peerfill/", env!("CARGO_PKG_VERSION")))
            .body(Empty::new())
            .map_err(|error| failed("has an invalid URL", &error))?;
        if let Some(mut connection) = self.pool.take_idle(url) {
            match timeout(silence, connection.send(request.clone())).await.map_err(|_| timed_out(silence))? {
                Ok(response) => return Ok((response, connection)),
                Err(error) if error.is_parse() => return Err(failed("does not speak HTTP", &error)),
                // The origin closed it for being idle just as the request left. RFC 9112 section 9.3.1 allows a retry.
                Err(_) => {}
            }
        }
        let mut memory = self.reserve(CONNECTION_BYTES + if is_https { TLS_BYTES } else { 0 }).await?;
        memory.touch(usize::MAX);
        let afresh = async {
            let mut connection = self.pool.connect(url, memory).await?;
            Ok::<_, AnyError>((connection.send(request).await?, connection))
        };
        timeout(silence, afresh)
            .await
            .map_err(|_| timed_out(silence))?
            .map_err(|error| failed("gave no reply", &*error))
    }

    async fn reserve(&self, bytes: usize) -> Result<crate::store::Reservation, Failure> {
        if let Some(reservation) = self.budget.try_reserve(bytes, Purpose::Load) {
            return Ok(reservation);
        }
        self.pool.close_idle();
        self.budget.reserve(bytes, Purpose::Load).await
    }

    async fn load_whole(&self, group: &Group, key: &[u8]) -> Result<Loaded, Failure> {
        let Some(mut opened) = self.open(group, key).await? else { return Ok(Loaded::Absent) };
        let (ttl, headed) = (time_to_live(&opened.headers, group.ttl, SystemTime::now()), Instant::now());
        let announced = opened.body.size_hint().lower();
        if announced > self.max_value_bytes as u64 {
            return Ok(Loaded::Oversized);
        }
        let mut value = self.budget.buffer(announced as usize, self.max_value_bytes, Purpose::Value).await?;
        while let Some(chunk) = opened.chunk().await? {
            if value.filled() + chunk.len() > self.max_value_bytes {
                return Ok(Loaded::Oversized);
            }
            value.append(&chunk).await?;
        }
        let (head, is_storable) = describe(key, &opened.headers);
        self.pool.give_back(opened.connection);
        // A slow body ages the origin's freshness. Under a second is within the precision that it was given in.
        let aged = Duration::from_secs(headed.elapsed().as_secs());
        let ttl = if is_storable { ttl.map(|ttl| ttl.saturating_sub(aged)) } else { Some(Duration::ZERO) };
        Ok(Loaded::Value { record: value.finish(head), ttl })
    }
}

impl Origin for HttpOrigin {
    fn load<'a>(&'a self, group: &'a Group, key: &'a [u8]) -> BoxFuture<'a, Result<Loaded, Failure>> {
        Box::pin(async move {
            match self.load_whole(group, key).await {
                // With `eviction: none`, a read is not to fail because its value cannot be kept.
                Err(failure) if failure.kind == FailureKind::Full => Ok(Loaded::Oversized),
                loaded => loaded,
            }
        })
    }

    fn stream<'a>(&'a self, group: &'a Group, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Streamed>, Failure>> {
        Box::pin(async move {
            // Its own buffers, and as much again in the caller's connection.
            let buffers = self.reserve(2 * LONG_BODY_BYTES).await?;
            let Some(opened) = self.open(group, key).await? else { return Ok(None) };
            let (described, length) =
                (Record::inline(describe(key, &opened.headers).0, &[]), opened.body.size_hint().exact());
            let next = async |(mut opened, buffers): (Opened, _)| {
                Ok(opened.chunk().await?.map(|chunk| (chunk, (opened, buffers))))
            };
            Ok(Some(Streamed { described, length, chunks: stream::try_unfold((opened, buffers), next).boxed() }))
        })
    }
}

/// The headers that are kept with a value, and whether they all fit. If not, a purge could miss it, so it is not stored.
fn describe(key: &[u8], headers: &HeaderMap) -> (RecordHead, bool) {
    let lines = ["surrogate-key", "cache-tag"].into_iter().flat_map(|name| headers.get_all(name));
    let tags = join_tags(lines.flat_map(|line| line.as_bytes().split(|byte| b", \t".contains(byte))));
    let kept = [
        (CONTENT_TYPE, Field::ContentType),
        (CONTENT_ENCODING, Field::ContentEncoding),
        (ETAG, Field::ETag),
        (LAST_MODIFIED, Field::LastModified),
    ];
    let fields = kept.into_iter().filter_map(|(name, field)| Some((field, headers.get(name)?.as_bytes())));
    let (mut head, mut all_fit) = (RecordHead::new(key), tags.is_ok());
    for (field, value) in fields.chain(tags.as_deref().ok().map(|tags| (Field::Tags, tags))) {
        all_fit &= head.add(field, value).is_ok();
    }
    (head, all_fit)
}

fn timed_out(silence: Duration) -> Failure {
    FailureKind::OriginTimedOut
        .because(format!("the origin was silent for {silence:?}; check it, or raise the group's `timeout`"))
}

fn failed(what: &str, error: &(dyn Error + 'static)) -> Failure {
    let cause = std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error);
    FailureKind::OriginFailed
        .because(format!("the origin {what} ({cause}); check that it is up and that `origin` names it"))
}
