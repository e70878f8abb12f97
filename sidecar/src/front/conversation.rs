//! The requests of one HTTP connection, each run so that whatever goes wrong in it fails that one alone.

use std::convert::Infallible;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::Poll;
use std::time::Duration;

use futures_util::future::{Either, poll_fn, ready};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::{Request, StatusCode, Version};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use peerfill_node::metrics::losses::Dropped;
use peerfill_node::peer::{Role, Stream};
use peerfill_node::trace::Trace;
use peerfill_store::Reservation;
use peerfill_store::failure::Failure;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::body::Body;
use super::connection::{Activity, Silence, Watched};
use super::request::{MAX_HEAD_BYTES, check_coding, check_head};
use super::request_log::Line;
use super::response::{self, HttpResponse, Refusal};
use super::shortcut::{Shortcut, is_plain};
use super::{Front, Port, admin, app, ending, peer_port, proxy};

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// How long a connection that was accepted just before the port closed has to send its first request.
const FIRST_REQUEST_TIME: Duration = Duration::from_millis(100);

async fn identify(stream: TcpStream, front: &Front) -> Option<(Stream, Role)> {
    let Some(tls) = &front.tls else { return Some((Stream::Left(stream), Role::Member)) };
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

/// Why hyper has finished with a connection.
enum End {
    /// The connection goes on without it.
    GivenBack,
    Closed,
    /// A reply may have been cut short.
    Broken,
}

pub async fn converse(stream: TcpStream, memory: Reservation, front: Arc<Front>) {
    let Ok(address) = stream.peer_addr().map(|address| address.ip()) else { return };
    let Some((stream, role)) = identify(stream, &front).await else { return };
    let (caller, activity) = (Caller { address, role }, Arc::new(Activity::default()));
    let mut stream = Watched::new(stream, activity.clone(), front.api.budget().clone(), memory);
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
    let (mut watches, mut shortcut) = (FuturesUnordered::from_iter(watches), Shortcut::of(&front));
    loop {
        if let Some(shortcut) = &mut shortcut {
            let mut turn = pin!(shortcut.take_turn(&mut stream));
            loop {
                tokio::select! {
                    biased;
                    outcome = &mut turn => if outcome.is_ok() { break } else { return },
                    Some(watch) = watches.next() => if watch == Watch::Stalled || activity.has_sent_all() { return },
                }
            }
        }
        let awaited = shortcut.as_ref().map(|shortcut| shortcut.awaited);
        match Box::pin(through_hyper(stream, &front, caller, &activity, &mut watches, awaited)).await {
            Some(given_back) => stream = given_back,
            None => return,
        }
    }
}

/// Gives the connection back between two requests, once it has sent a whole value for `awaited` plain ones.
async fn through_hyper(
    stream: Watched,
    front: &Arc<Front>,
    caller: Caller,
    activity: &Arc<Activity>,
    watches: &mut FuturesUnordered<impl Future<Output = Watch>>,
    awaited: Option<u32>,
) -> Option<Watched> {
    let (plain_replies, may_end) = (&AtomicU32::new(0), &AtomicBool::new(false));
    // Both are of the last request.
    let (had_body, was_http_1_0) = (&AtomicBool::new(false), &AtomicBool::new(false));
    let service = service_fn(move |request: Request<Incoming>| {
        activity.set_handling(true);
        activity.set_may_grant(app::may_grant(&request));
        had_body.store(!request.body().is_end_stream(), Relaxed);
        was_http_1_0.store(request.version() < Version::HTTP_11, Relaxed);
        may_end.store(false, Relaxed);
        let (web_origin, awaited) = (front.access.web_origin(&request), awaited.filter(|_| is_plain(&request)));
        let logged = front.request_log.as_ref().map(|log| (log, Line::begin(caller.address, &request)));
        let finish = move |mut response: HttpResponse| {
            logged.into_iter().for_each(|(log, line)| log.finish(*line, &response));
            if let (Some(awaited), StatusCode::OK, Body::Whole(_)) = (awaited, response.status(), response.body()) {
                may_end.store(plain_replies.fetch_add(1, Relaxed) >= awaited - 1, Relaxed);
            }
            front.access.mark(web_origin, &mut response);
            activity.set_handling(false);
            Ok::<_, Infallible>(response.map(|body| body.holding(|| activity.begin_streaming())))
        };
        let response = match catch_unwind(AssertUnwindSafe(|| answer_at_once(front, &request))) {
            Ok(Some(response)) => Either::Left(ready(response)),
            Ok(None) => Either::Right(isolated(Box::pin(handle(front, caller, request)))),
            Err(_) => Either::Left(ready(response::refusal(Failure::panicked().into()))),
        };
        // Not before hyper takes the response, or the connection could be given back with that unsent.
        response.map(finish)
    });
    // Twice the limit, so that `check_head` decides on a head that is near it.
    let mut connection = http1::Builder::new()
        .max_buf_size(2 * MAX_HEAD_BYTES)
        .half_close(front.tls.is_none())
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    let end = loop {
        let ended = poll_fn(|context| match connection.poll_unpin(context) {
            Poll::Pending if may_end.load(Relaxed) && activity.has_sent_all() && !activity.is_closing() => {
                Poll::Ready(End::GivenBack)
            }
            polled => polled.map(|outcome| if outcome.is_ok() { End::Closed } else { End::Broken }),
        });
        tokio::select! {
            biased;
            end = ended => break end,
            Some(watch) = watches.next() => match watch {
                Watch::Closing => std::pin::Pin::new(&mut connection).graceful_shutdown(),
                Watch::Stalled => break End::Broken,
            },
        }
    };
    let parts = connection.into_parts()?;
    let mut watched = parts.io.into_inner();
    match (end, watched.bad_head) {
        (End::GivenBack, _) => {
            watched.put_back(parts.read_buf);
            return Some(watched);
        }
        (_, Some(status)) => ending::refuse_head(&mut watched.stream, status).await.ok()?,
        (End::Closed, _) if had_body.load(Relaxed) => {}
        (End::Broken, _) if was_http_1_0.load(Relaxed) => {
            ending::reset_when_dropped(&watched.stream);
            return None;
        }
        _ => return None,
    }
    front.drain.begun.run_until_cancelled(ending::linger(&mut watched.stream)).await;
    None
}

fn answer_at_once(front: &Front, request: &Request<Incoming>) -> Option<HttpResponse> {
    match front.port {
        // A preflight is the origin's to answer.
        Port::Proxy { .. } => None,
        _ => front.access.screen(request).or_else(|| app::answer_hit(front, request)),
    }
}

async fn handle(front: &Arc<Front>, caller: Caller, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    check_head(&request)?;
    check_coding(request.headers())?;
    match &front.port {
        Port::Proxy { group } => proxy::handle(front, group, caller.address, request).await,
        Port::App => Trace::during(Trace::of(request.headers()), pin!(app::handle(front, request))).await,
        Port::Peer => {
            Trace::during(Trace::of(request.headers()), pin!(peer_port::handle(front, caller.role, request))).await
        }
        Port::Admin => admin::handle(front, request.method(), request.uri().path()).await,
        Port::Memcached { .. } => Err(Failure::bug("a memcached port was given HTTP").into()),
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
