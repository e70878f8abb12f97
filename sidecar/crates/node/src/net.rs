//! What connections to peers, origins and callers have in common.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

/// Heartbeats watch one connection to a peer. The kernel ends any other that has gone dead for this long.
const DEAD_CONNECTION: Duration = Duration::from_secs(30);

/// Left alone, the kernel takes megabytes for a slow reader and then wakes the writer only when a third has gone. That
/// would look like silence for a minute or more.
const MOST_UNSENT_BYTES: u32 = 128 << 10;

/// Has a write that waits for this connection's reader wake whenever that has read a little.
pub fn show_progress(stream: &TcpStream) {
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(MOST_UNSENT_BYTES);
}

/// Sets what every connection of a node needs. None of it is worth failing for.
pub fn tune(stream: &TcpStream) {
    let socket = SockRef::from(stream);
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(DEAD_CONNECTION / 2).with_interval(DEAD_CONNECTION / 6));
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(DEAD_CONNECTION));
}

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

pub(crate) fn crypto_provider() -> Arc<CryptoProvider> {
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds in seconds with a C compiler alone"
    )]
    Arc::new(rustls::crypto::ring::default_provider())
}
