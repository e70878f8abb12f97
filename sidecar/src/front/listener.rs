//! Accepting connections while there is memory for them, and closing a port.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use peerfill_node::metrics::losses::Dropped;
use peerfill_store::Purpose;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::code::Code;
use super::connection::{CONNECTION_BYTES, TLS_BYTES};
use super::conversation::converse;
use super::response::Refusal;
use super::{Front, Port, memcached};

/// Refused callers that are given time to send their request, so that they see the 503 and not a reset.
const MAX_BEING_REFUSED: usize = 256;
const REFUSAL_TIME: Duration = Duration::from_secs(1);
pub(super) const NO_ROOM: &str =
    "this node has as many connections as its memory allows; reuse connections, or raise `memory`";

pub async fn serve(listener: TcpListener, front: Arc<Front>) {
    let being_refused = Arc::new(Semaphore::new(MAX_BEING_REFUSED));
    // Probes and peers get in when apps have taken all the connections that they may.
    let purpose = if matches!(front.port, Port::Peer | Port::Admin) { Purpose::Load } else { Purpose::Connection };
    let bytes = CONNECTION_BYTES + if front.tls.is_some() { TLS_BYTES } else { 0 };
    while let Some(accepted) = front.drain.begun.run_until_cancelled(listener.accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(port = ?front.port, %error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        peerfill_node::peer::tune(&stream);
        peerfill_node::peer::show_progress(&stream);
        if let Some(memory) = front.api.budget().try_reserve(bytes, purpose) {
            match front.port {
                Port::Memcached { .. } => {
                    front.drain.requests.spawn(memcached::converse(stream, memory, front.clone()))
                }
                _ => front.drain.requests.spawn(converse(stream, memory, front.clone())),
            };
            continue;
        }
        front.api.metrics().losses.count_connection(Dropped::NoRoom);
        if let Ok(turn) = being_refused.clone().try_acquire_owned()
            && front.tls.is_none()
        {
            let refusal = if matches!(front.port, Port::Memcached { .. }) { memcached::refusal } else { http_refusal };
            tokio::spawn(timeout(REFUSAL_TIME, refuse(stream, refusal)).map(|_| drop(turn)));
        }
    }
}

fn http_refusal(_request: &[u8]) -> Vec<u8> {
    Refusal::new(Code::Unavailable, NO_ROOM).into_last_reply()
}

async fn refuse(mut stream: TcpStream, refusal: fn(&[u8]) -> Vec<u8>) -> std::io::Result<()> {
    let mut unread = [0; 512];
    if let length @ 1.. = stream.read(&mut unread).await? {
        stream.write_all(&refusal(&unread[..length])).await?;
        while stream.read(&mut unread).await? > 0 {}
    }
    Ok(())
}
