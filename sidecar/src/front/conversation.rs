//! The requests of one HTTP connection, each run so that whatever goes wrong in it fails that one alone.

use std::convert::Infallible;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{Either, ready};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::{Request, Version};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use peerfill_node::metrics::losses::Dropped;
use peerfill_node::peer::{Role, Stream};
use peerfill_node::trace::Trace;
use peerfill_store::failure::Failure;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::admission::{Permit, Wait};
use super::connection::{Activity, FIRST_REQUEST_TIME, Silence, Watched};
use super::port::{HttpFront, Port};
use super::request::{MAX_HEAD_BYTES, check_coding, check_head};
use super::request_log::Line;
use super::response::{self, HttpResponse, Refusal};
use super::shortcut::Shortcut;
use super::{admin, app, ending, peer_port, proxy};

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);

async fn identify(stream: TcpStream, front: &HttpFront) -> Option<(Stream, Role)> {
    let Some(tls) = front.port.tls() else { return Some((Stream::Left(stream), Role::Member)) };
    let identified = timeout(HANDSHAKE_TIME, Box::pin(tls.accept(stream))).await.ok().and_then(Result::ok);
    if identified.is_none() {
        front.api.metrics().fronts.failed_handshakes.inc();
    }
    identified
}

#[derive(Clone, Copy)]
struct Caller {
    address: IpAddr,
    role: Role,
}

#[derive(PartialEq)]
enum Watch {
    Closing,
    Stalled,
}

pub(super) async fn converse(stream: TcpStream, permit: Arc<Permit>, front: Arc<HttpFront>) {
    let Ok(address) = stream.peer_addr().map(|address| address.ip()) else { return };
    permit.wait(Wait::Progress);
    let Some((stream, role)) = identify(stream, &front).await else { return };
    let caller = Caller { address, role };
    let activity = Arc::new(Activity::default());
    let mut stream = Watched::new(stream, activity.clone(), permit);
    let closing = async {
        front.drain.begun.cancelled().await;
        if !activity.has_had_a_request() {
            sleep(FIRST_REQUEST_TIME).await;
        }
        activity.begin_closing();
        Watch::Closing
    };
    let silence = async {
        if activity.silence().await == Silence::Stalled {
            front.api.metrics().losses.count_connection(Dropped::Stalled);
        }
        Watch::Stalled
    };
    // In a `FuturesUnordered`, the two watches are polled when they are woken, and not at every request.
    let watches = [Either::Left(closing), Either::Right(silence)];
    let mut watches = FuturesUnordered::from_iter(watches);
    if let Some(shortcut) = Shortcut::of(&front) {
        let mut answering = pin!(shortcut.answer_hits(&mut stream));
        loop {
            tokio::select! {
                biased;
                outcome = &mut answering => if outcome.is_ok() { break } else { return },
                Some(watch) = watches.next() => if watch == Watch::Stalled || activity.has_sent_all() { return },
            }
        }
    }
    // Boxed, so that a connection which stays on the shortcut takes no memory for hyper.
    Box::pin(through_hyper(stream, &front, caller, &activity, &mut watches)).await;
}

/// Serves the rest of the connection.
async fn through_hyper(
    stream: Watched,
    front: &Arc<HttpFront>,
    caller: Caller,
    activity: &Arc<Activity>,
    watches: &mut FuturesUnordered<impl Future<Output = Watch>>,
) {
    // Both are of the last request.
    let had_body = AtomicBool::new(false);
    let was_http_1_0 = AtomicBool::new(false);
    let service = service_fn(|request: Request<Incoming>| {
        had_body.store(!request.body().is_end_stream(), Relaxed);
        was_http_1_0.store(request.version() < Version::HTTP_11, Relaxed);
        respond(front, caller, activity, request)
    });
    // Twice the limit, so that `check_head` decides on a head that is near it.
    let mut connection = http1::Builder::new()
        .max_buf_size(2 * MAX_HEAD_BYTES)
        .half_close(front.port.tls().is_none())
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    let may_be_cut_short = loop {
        tokio::select! {
            biased;
            outcome = &mut connection => break outcome.is_err(),
            Some(watch) = watches.next() => match watch {
                Watch::Closing => Pin::new(&mut connection).graceful_shutdown(),
                Watch::Stalled => break true,
            },
        }
    };
    // An upgraded connection has no parts, and goes on in a task of its own.
    let Some(parts) = connection.into_parts() else { return };
    let mut watched = parts.io.into_inner();
    let may_still_send = match watched.bad_head {
        Some(status) => ending::refuse_head(&mut watched.stream, status).await.is_ok(),
        None if may_be_cut_short => {
            if was_http_1_0.load(Relaxed) {
                ending::reset_when_dropped(&watched.stream);
            }
            false
        }
        None => had_body.load(Relaxed),
    };
    if may_still_send {
        front.drain.begun.run_until_cancelled(ending::linger(&mut watched.stream)).await;
    }
}

fn respond<'a>(
    front: &'a Arc<HttpFront>,
    caller: Caller,
    activity: &'a Arc<Activity>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<HttpResponse, Infallible>> + 'a {
    activity.begin_request(request.body().size_hint().lower());
    let access = front.port.access();
    let web_origin = access.and_then(|access| access.web_origin(&request));
    let logged = front.port.logs_requests().then(|| Line::begin(caller.address, &request));
    let response = match catch_unwind(AssertUnwindSafe(|| answer_at_once(front, &request))) {
        Ok(Some(response)) => Either::Left(ready(response)),
        Ok(None) => Either::Right(isolated(Box::pin(route(front, caller, activity, request)))),
        Err(_) => Either::Left(ready(response::refusal(Failure::panicked().into()))),
    };
    response.map(move |mut response| {
        logged.inspect(|line| line.finish(&response));
        if let Some(access) = access {
            access.mark(web_origin, &mut response);
        }
        activity.end_request();
        Ok(response.map(|body| body.holding(|| activity.begin_streaming())))
    })
}

/// A refusal of access, or a hit. Neither needs a future to be allocated.
fn answer_at_once(front: &HttpFront, request: &Request<Incoming>) -> Option<HttpResponse> {
    front.port.access()?.screen(request).or_else(|| match front.port {
        Port::App(_) => app::answer_hit(&front.api, request),
        _ => None,
    })
}

async fn route(
    front: &Arc<HttpFront>,
    caller: Caller,
    activity: &Activity,
    request: Request<Incoming>,
) -> Result<HttpResponse, Refusal> {
    check_head(&request)?;
    check_coding(request.headers())?;
    match &front.port {
        Port::App(port) => {
            let trace = Trace::of(request.headers());
            Trace::during(trace, pin!(app::handle(front, port, activity, request))).await
        }
        Port::Peer(port) => {
            let trace = Trace::of(request.headers());
            Trace::during(trace, pin!(peer_port::handle(front, port, caller.role, activity, request))).await
        }
        Port::Proxy(port) => proxy::handle(front, &port.group, caller.address, request).await,
        Port::Admin(readiness) => admin::handle(&front.api, *readiness, request.method(), request.uri().path()).await,
    }
}

fn isolated(handler: impl Future<Output = Result<HttpResponse, Refusal>>) -> impl Future<Output = HttpResponse> {
    let outcome = AssertUnwindSafe(handler).catch_unwind();
    outcome.map(|it| it.unwrap_or_else(|_| Err(Failure::panicked().into())).unwrap_or_else(response::refusal))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_in_a_handler_is_a_500() {
        assert_eq!(isolated(async { panic!("a planted bug") }).await.status(), 500);
    }
}
