//! An origin that speaks HTTP/1.1, with or without TLS.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{HOST, TRANSFER_ENCODING, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Empty, StreamBody};
use hyper::body::{Body, Incoming};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{Budget, Charge, Length, Purpose, Reservation};
use tokio::time::timeout;

use super::forward_proxy::ForwardProxies;
use super::load::{Load, Loaded, Loading, Origin, OriginRequest};
use super::pool::{Connection, MAX_AGE, Pool, Server, Upload};
use super::transport::{AnyError, ProxyFault, is_https, root_cause};
use super::upstream::Upstream;
use crate::headers::members;

/// A connection's buffers while a small value comes through them, its task and the load's.
const CONNECTION_BYTES: usize = 24 << 10;
const TLS_BYTES: usize = 32 << 10;
/// What the buffers of both connections grow by, for a long body that is passed through.
pub(crate) const LONG_BODY_BYTES: usize = 256 << 10;
/// A request that cannot be sent twice takes a connection only this soon after its last use, before any origin
/// closes it for being idle.
const SURELY_OPEN: Duration = Duration::from_millis(500);
/// A request that can be sent twice leaves a reused connection whose other end has not acknowledged it in this time, or
/// in half of the group's `timeout`. It allows for three retransmissions.
const ACK_TIME: Duration = Duration::from_secs(2);
/// Longer than an acknowledgement is delayed on purpose.
const LEAST_ACK_TIME: Duration = Duration::from_millis(500);
const COMPRESSIONS: [&str; 5] = ["compress", "deflate", "gzip", "x-compress", "x-gzip"];

pub struct HttpOrigin {
    pool: Arc<Pool>,
    proxies: ForwardProxies,
    budget: Budget,
}

struct Reading {
    body: Incoming,
    connection: Option<Connection>,
    pool: Arc<Pool>,
    silence: Duration,
}

impl Reading {
    async fn next_chunk(mut self) -> Result<Option<(Bytes, Self)>, Failure> {
        loop {
            let frame = timeout(self.silence, self.body.frame()).await.map_err(|_| timed_out(self.silence))?;
            let frame = frame.transpose().map_err(|error| failed("sent a truncated response", &error))?;
            self.put_back_if(frame.is_none() || self.body.is_end_stream());
            match frame.map(|frame| frame.into_data()) {
                None => return Ok(None),
                Some(Ok(chunk)) => return Ok(Some((chunk, self))),
                Some(Err(_trailers)) => {}
            }
        }
    }

    fn put_back_if(&mut self, has_ended: bool) {
        if let Some(connection) = self.connection.take_if(|_| has_ended) {
            self.pool.put_back(connection);
        }
    }
}

impl HttpOrigin {
    /// `most_connections` is for all origins together. Further requests wait for one, up to their group's `timeout`.
    pub fn new(budget: Budget, most_connections: usize, proxies: ForwardProxies) -> Self {
        Self { pool: Arc::new(Pool::new(most_connections)), proxies, budget }
    }

    /// A caller's body, charged for as it passes. Each piece sets `has_moved`.
    fn upload(&self, body: Incoming, has_moved: Arc<AtomicBool>) -> Upload {
        let charge = Charge::new(&self.budget, Length::AtMost(LONG_BODY_BYTES), Purpose::Value);
        let next_frame = async |(mut body, mut charge, passed): (Incoming, Charge, usize)| {
            let Some(frame) = body.frame().await.transpose()? else { return Ok::<_, AnyError>(None) };
            let passed = LONG_BODY_BYTES.min(passed + frame.data_ref().map_or(0, Bytes::len));
            charge.cover(passed).await.map_err(|failure| failure.message)?;
            Ok(Some((frame, (body, charge, passed))))
        };
        let frames = stream::try_unfold((body, charge, 0), next_frame);
        StreamBody::new(frames.inspect(move |_| has_moved.store(true, Relaxed))).boxed_unsync()
    }

    async fn send(
        &self,
        upstream: &Upstream,
        request: OriginRequest,
    ) -> Result<(Response<Incoming>, Connection), Failure> {
        let credentials = upstream.credentials()?;
        let silence = upstream.group.timeout();
        let (mut head, mut upload) = request.into_parts();
        let server = Server::of(&head.uri, credentials.ca.as_ref());
        if let Some(host) = head.uri.authority().and_then(|authority| HeaderValue::try_from(authority.as_str()).ok()) {
            head.headers.insert(HOST, host);
        }
        head.headers.extend(credentials.headers.clone());
        let url = &head.uri;

        let may_repeat = upload.is_none() && head.method.is_safe();
        let has_moved = Arc::<AtomicBool>::default();
        let mut request = || {
            let body = match upload.take() {
                Some(body) => self.upload(body, has_moved.clone()),
                None => Empty::new().map_err(|never| match never {}).boxed_unsync(),
            };
            Request::from_parts(head.clone(), body)
        };
        if let Some(mut idle) = self.pool.take_idle(&server, if may_repeat { MAX_AGE } else { SURELY_OPEN }) {
            let ack_limit = may_repeat.then(|| (silence / 2).clamp(LEAST_ACK_TIME, ACK_TIME));
            match until_silent(silence, &has_moved, idle.send(request(), ack_limit)).await? {
                Ok(response) => return Ok((response, idle)),
                Err(error) if !may_repeat || !is_lost_connection(&error) => return Err(no_reply(&*error)),
                // Its machine is gone, and each other connection to it would take as long to find that out.
                Err(error) if is_unacknowledged(&error) => self.pool.close_idle_to(&server),
                // The origin closed it for being idle just as the request left. RFC 9112 section 9.3.1 allows a retry.
                Err(_) => {}
            }
        }
        let proxy = timeout(silence, self.proxies.for_origin(url)).await.map_err(|_| timed_out(silence))??;
        let permit = self.pool.permit(silence).await.ok_or_else(no_descriptor)?;
        let tls_sessions = usize::from(is_https(url)) + usize::from(proxy.is_some_and(|proxy| is_https(&proxy.url)));
        let memory = self.reserve(CONNECTION_BYTES + tls_sessions * TLS_BYTES).await?;
        let afresh = async {
            let mut connection = self.pool.connect(url, credentials.ca.as_ref(), proxy, permit, memory).await?;
            Ok::<_, AnyError>((connection.send(request(), None).await?, connection))
        };
        let outcome = until_silent(silence, &has_moved, afresh).await;
        let name_the_proxy = |failure: Failure| match proxy {
            Some(proxy) => {
                failure.kind.because(format!("{}, or check the proxy in {}", failure.message, proxy.variable))
            }
            None => failure,
        };
        outcome.map_err(name_the_proxy)?.map_err(|error| no_reply(&*error))
    }

    async fn reserve(&self, bytes: usize) -> Result<Reservation, Failure> {
        let mut memory = match self.budget.try_reserve(bytes, Purpose::Load) {
            Some(memory) => memory,
            None => {
                self.pool.close_idle();
                self.budget.reserve(bytes, Purpose::Load).await?
            }
        };
        memory.touch(usize::MAX);
        Ok(memory)
    }
}

impl Origin for HttpOrigin {
    fn load<'a>(&'a self, upstream: &'a Upstream, load: Load<'a>) -> Result<Loading<'a>, Failure> {
        let mut request = Request::new(None);
        if let Some(headers) = load.proxied {
            *request.uri_mut() = upstream.url_at(load.key)?;
            *request.headers_mut() = headers.clone();
        } else {
            *request.uri_mut() = upstream.url_for(load.key)?;
            let agent = HeaderValue::from_static(concat!("peerfill/", env!("CARGO_PKG_VERSION")));
            request.headers_mut().insert(USER_AGENT, agent);
            load.trace.inspect(|trace| trace.add_to(request.headers_mut()));
        }
        load.validators.iter().for_each(|(name, value)| _ = request.headers_mut().append(name, value.clone()));
        Ok(self.pass(upstream, request))
    }

    fn pass<'a>(&'a self, upstream: &'a Upstream, request: OriginRequest) -> Loading<'a> {
        Box::pin(async move {
            // It is large, and is boxed so that a request which waits for its turn does not hold that memory.
            let (response, connection) = Box::pin(self.send(upstream, request)).await?;
            let (head, body) = response.into_parts();
            check_coding(&head.headers)?;
            let length = body.size_hint().exact();
            let is_empty = body.is_end_stream();
            let connection = Some(connection);
            let mut reading = Reading { body, connection, pool: self.pool.clone(), silence: upstream.group.timeout() };
            reading.put_back_if(is_empty);
            let body = stream::try_unfold(reading, Reading::next_chunk).boxed();
            Ok(Loaded { status: head.status, headers: head.headers, tags: None, length, body })
        })
    }
}

/// No request here has `TE`, so none of these may come: RFC 9112 section 7.4. Its bytes would pass for the value.
fn check_coding(headers: &HeaderMap) -> Result<(), Failure> {
    let is_compression =
        |coding: &[u8]| COMPRESSIONS.iter().any(|compression| coding.eq_ignore_ascii_case(compression.as_bytes()));
    if members(headers, TRANSFER_ENCODING).any(is_compression) {
        let cause = "the origin compressed its response with Transfer-Encoding; make it use Content-Encoding";
        return Err(FailureKind::OriginFailed.because(cause));
    }
    Ok(())
}

/// An upload that is still moving is no silence.
async fn until_silent<F: Future>(silence: Duration, has_moved: &AtomicBool, reply: F) -> Result<F::Output, Failure> {
    let mut reply = std::pin::pin!(reply);
    loop {
        match timeout(silence, &mut reply).await {
            Ok(output) => return Ok(output),
            Err(_) if has_moved.swap(false, Relaxed) => {}
            Err(_) => return Err(timed_out(silence)),
        }
    }
}

fn is_lost_connection(error: &AnyError) -> bool {
    error.downcast_ref::<hyper::Error>().is_some_and(|error| !error.is_parse())
}

/// The kernel reports a router's complaint in place of the time-out, if one came.
fn is_unacknowledged(error: &AnyError) -> bool {
    use io::ErrorKind::{HostUnreachable, NetworkUnreachable, TimedOut};
    let kind = root_cause(&**error).downcast_ref().map(io::Error::kind);
    matches!(kind, Some(TimedOut | HostUnreachable | NetworkUnreachable))
}

fn no_descriptor() -> Failure {
    FailureKind::Unavailable
        .because("this node cannot open more connections to origins because of its open file limit; raise `ulimit -n`")
}

fn timed_out(silence: Duration) -> Failure {
    FailureKind::OriginTimedOut
        .because(format!("the origin sent nothing for {silence:?}; check the origin, or raise the group's `timeout`"))
}

fn no_reply(error: &(dyn Error + 'static)) -> Failure {
    if let Some(fault) = error.downcast_ref::<ProxyFault>() {
        return fault.failure();
    }
    match error.downcast_ref::<hyper::Error>() {
        Some(error) if error.is_parse_too_large() => FailureKind::OriginFailed.because(
            "the origin's response has over 64 KiB of headers, or over 100 headers; make it send fewer or shorter \
             headers",
        ),
        Some(error) if error.is_parse() => failed("sent a response that cannot be parsed", error),
        _ => failed("did not respond", error),
    }
}

fn failed(what: &str, error: &(dyn Error + 'static)) -> Failure {
    let cause = root_cause(error);
    FailureKind::OriginFailed
        .because(format!("the origin {what} ({cause}); check that it is up and that `origin` is correct"))
}
