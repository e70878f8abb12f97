//! Accepting connections while there is memory for them, and closing a port.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use peerfill_node::metrics::losses::Dropped;
use peerfill_node::{Api, Drain};
use peerfill_store::{Purpose, Reservation};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::code::Code;
use super::connection::{CONNECTION_BYTES, TLS_BYTES};
use super::conversation;
use super::memcached::{self, MemcachedFront};
use super::port::{HttpFront, Port};
use super::response::Refusal;

/// Refused callers that are given time to send their request, so that they see the 503 and not a reset.
const MAX_BEING_REFUSED: usize = 256;
const REFUSAL_TIME: Duration = Duration::from_secs(1);
const NO_ROOM: &str = "this node has as many connections as its memory allows; reuse connections, or raise `memory`";

/// What answers a listener's connections.
#[derive(Clone)]
pub(crate) enum Front {
    Http(Arc<HttpFront>),
    Memcached(Arc<MemcachedFront>),
}

/// Makes the last reply to a caller that is not let in, from the first bytes that it sent.
type LastReply = fn(&[u8]) -> Vec<u8>;

impl Front {
    pub(crate) fn http(api: &Api, drain: &Drain, port: Port) -> Self {
        Self::Http(Arc::new(HttpFront { api: api.clone(), drain: drain.clone(), port }))
    }

    pub(crate) fn memcached(api: &Api, drain: &Drain, group: String) -> Self {
        Self::Memcached(Arc::new(MemcachedFront::new(api.clone(), drain.clone(), group)))
    }

    /// Returns once its drain has begun.
    pub(crate) async fn serve(self, listener: TcpListener) {
        let (api, drain) = match &self {
            Self::Http(front) => (&front.api, &front.drain),
            Self::Memcached(front) => (&front.api, &front.drain),
        };
        let being_refused = Arc::new(Semaphore::new(MAX_BEING_REFUSED));
        while let Some(accepted) = drain.begun.run_until_cancelled(listener.accept()).await {
            let stream = match accepted {
                Ok((stream, _)) => stream,
                Err(error) => {
                    let port = listener.local_addr().map(|address| address.port()).ok();
                    tracing::warn!(port, %error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            peerfill_node::peer::tune(&stream);
            peerfill_node::peer::show_progress(&stream);
            if let Some(memory) = self.reserve_connection(api) {
                match self.clone() {
                    Self::Http(front) => drain.requests.spawn(conversation::converse(stream, memory, front)),
                    Self::Memcached(front) => drain.requests.spawn(memcached::converse(stream, memory, front)),
                };
                continue;
            }
            api.metrics().losses.count_connection(Dropped::NoRoom);
            if let Some(reply) = self.no_room_reply()
                && let Ok(permit) = being_refused.clone().try_acquire_owned()
            {
                tokio::spawn(timeout(REFUSAL_TIME, refuse(stream, reply)).map(|_| drop(permit)));
            }
        }
    }

    fn reserve_connection(&self, api: &Api) -> Option<Reservation> {
        let port = match self {
            Self::Http(front) => Some(&front.port),
            Self::Memcached(_) => None,
        };
        let purpose = match port {
            // Probes and peers get in when apps have taken all the connections that they may.
            Some(Port::Peer(_) | Port::Admin(_)) => Purpose::Load,
            _ => Purpose::Connection,
        };
        let tls_bytes = if port.and_then(Port::tls).is_some() { TLS_BYTES } else { 0 };
        api.budget().try_reserve(CONNECTION_BYTES + tls_bytes, purpose)
    }

    /// `None` with TLS, as there is no memory for a handshake either.
    fn no_room_reply(&self) -> Option<LastReply> {
        match self {
            Self::Http(front) if front.port.tls().is_some() => None,
            Self::Http(_) => Some(|_| Refusal::new(Code::Unavailable, NO_ROOM).into_last_reply()),
            Self::Memcached(_) => Some(|start| memcached::refusal(start, NO_ROOM)),
        }
    }
}

async fn refuse(mut stream: TcpStream, reply: LastReply) -> std::io::Result<()> {
    let mut unread = [0; 512];
    if let length @ 1.. = stream.read(&mut unread).await? {
        stream.write_all(&reply(&unread[..length])).await?;
        while stream.read(&mut unread).await? > 0 {}
    }
    Ok(())
}
