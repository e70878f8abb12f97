//! Accepting connections, having them admitted, and closing a port.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use peerfill_node::metrics::losses::Dropped;
use peerfill_node::{Api, Drain};
use peerfill_store::metrics::count_and_may_log;
use prometheus_client::metrics::counter::Counter;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::admission::{Admission, CONNECTION_BYTES, Permit, PortKind, Wait};
use super::code::Code;
use super::connection::{FIRST_REQUEST_TIME, IDLE};
use super::conversation;
use super::memcached::{self, MemcachedFront};
use super::port::{HttpFront, Port};
use super::response::Refusal;

const TLS_BYTES: usize = 16 << 10;
/// How long a refused caller has to send the rest of its request, so that it sees the 503 and not a reset.
const REFUSAL_TIME: Duration = Duration::from_secs(1);
const NO_ROOM: &str = "this node has reached its connection limit, which depends on its memory and its open file \
                       limit; reuse connections, or raise `memory` or `ulimit -n`";

/// What answers a listener's connections.
#[derive(Clone)]
pub(crate) enum Front {
    Http(Arc<HttpFront>),
    Memcached(Arc<MemcachedFront>),
}

impl Front {
    pub(crate) fn http(api: &Api, drain: &Drain, port: Port) -> Self {
        Self::Http(Arc::new(HttpFront { api: api.clone(), drain: drain.clone(), port }))
    }

    pub(crate) fn memcached(api: &Api, drain: &Drain, group: String) -> Self {
        Self::Memcached(Arc::new(MemcachedFront::new(api.clone(), drain.clone(), group)))
    }

    fn parts(&self) -> (&Api, &Drain, PortKind) {
        match self {
            Self::Http(front) => (&front.api, &front.drain, front.port.kind()),
            Self::Memcached(front) => (&front.api, &front.drain, PortKind::Memcached),
        }
    }

    /// Returns once its drain has begun.
    pub(crate) async fn serve(self, listener: TcpListener, admission: Arc<Admission>) {
        let (_, drain, kind) = self.parts();
        let failures = Counter::default();
        let accept = async || {
            admission.make_room_to_accept(kind).await;
            listener.accept().await
        };
        while let Some(accepted) = drain.begun.run_until_cancelled(accept()).await {
            match accepted {
                Ok((stream, _)) => _ = drain.requests.spawn(self.clone().attend(stream, Permit::new(&admission, kind))),
                Err(error) => {
                    if count_and_may_log(&failures) {
                        let port = listener.local_addr().map(|address| address.port()).ok();
                        tracing::warn!(port, %error, "cannot accept a connection");
                    }
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// The large futures are boxed, so that a connection which sends nothing takes little memory.
    async fn attend(self, stream: TcpStream, permit: Permit) {
        peerfill_node::peer::tune(&stream);
        peerfill_node::peer::show_progress(&stream);
        if self.await_first_bytes(&stream, &permit).await {
            Box::pin(self.admit(stream, Arc::new(permit))).await;
        }
    }

    /// Says whether any came.
    async fn await_first_bytes(&self, stream: &TcpStream, permit: &Permit) -> bool {
        let (api, drain, kind) = self.parts();
        let given_up = async {
            let is_closing = timeout(IDLE, drain.begun.cancelled()).await.is_ok();
            if !is_closing && kind == PortKind::Memcached {
                drain.begun.cancelled().await;
            }
            sleep(FIRST_REQUEST_TIME).await;
        };
        let mut first = [0];
        tokio::select! {
            biased;
            // `readable` would not do, as tokio takes a new socket to be so.
            peeked = stream.peek(&mut first) => matches!(peeked, Ok(1..)),
            reason = permit.revoked() => {
                // tokio may not have heard of them yet.
                let has_bytes = rustix::io::ioctl_fionread(stream).is_ok_and(|bytes| bytes > 0);
                if !has_bytes {
                    api.metrics().losses.count_connection(reason);
                }
                has_bytes
            }
            () = given_up => false,
        }
    }

    async fn admit(&self, stream: TcpStream, permit: Arc<Permit>) {
        let losses = &self.parts().0.metrics().losses;
        let has_tls = matches!(self, Self::Http(front) if front.port.tls().is_some());
        if !permit.admit(CONNECTION_BYTES + if has_tls { TLS_BYTES } else { 0 }).await {
            losses.count_connection(Dropped::NoRoom);
            // With TLS there is no memory for a handshake either.
            if !has_tls {
                let _ = Box::pin(timeout(REFUSAL_TIME, self.refuse(stream, &permit))).await;
            }
            return;
        }
        let conversation: BoxFuture<'_, ()> = match self.clone() {
            Self::Http(front) => Box::pin(conversation::converse(stream, permit.clone(), front)),
            Self::Memcached(front) => Box::pin(memcached::converse(stream, &permit, front)),
        };
        // In a `FuturesUnordered`, it is polled when it is woken, and not at every request.
        let mut revoked = FuturesUnordered::from_iter([permit.revoked()]);
        tokio::select! {
            biased;
            () = conversation => {}
            Some(reason) = revoked.next() => losses.count_connection(reason),
        }
    }

    async fn refuse(&self, mut stream: TcpStream, permit: &Permit) -> std::io::Result<()> {
        let mut unread = [0; 512];
        let length @ 1.. = stream.read(&mut unread).await? else { return Ok(()) };
        let reply = match self {
            Self::Http(_) => Refusal::new(Code::Unavailable, NO_ROOM).into_last_reply(),
            Self::Memcached(_) => memcached::refusal(&unread[..length], NO_ROOM),
        };
        stream.write_all(&reply).await?;
        permit.wait(Wait::Progress);
        let discard = async { while let Ok(1..) = stream.read(&mut unread).await {} };
        tokio::select! { biased; () = discard => {}, _ = permit.revoked() => {} }
        Ok(())
    }
}
