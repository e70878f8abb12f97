//! A socket to an origin, whose time limit for acknowledgements can change after hyper has taken it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// How long the other machine may leave what is sent unacknowledged, before the connection fails as timed out. That
/// tells a dead machine from a slow program, whose kernel acknowledges at once.
#[derive(Clone, Default)]
pub(super) struct AckLimit(Arc<AtomicU64>);

impl AckLimit {
    /// It holds from the next write on.
    pub(super) fn set(&self, limit: Option<Duration>) {
        self.0.store(limit.unwrap_or_default().as_millis() as u64, Relaxed);
    }
}

pub(super) struct Socket {
    stream: TcpStream,
    limit: AckLimit,
    millis_in_force: u64,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, limit: AckLimit) -> Self {
        Self { stream, limit, millis_in_force: 0 }
    }

    fn for_writing(&mut self) -> Pin<&mut TcpStream> {
        let millis = self.limit.0.load(Relaxed);
        if std::mem::replace(&mut self.millis_in_force, millis) != millis {
            // Zero is the kernel's own limit.
            #[cfg(target_os = "linux")]
            let _ = socket2::SockRef::from(&self.stream).set_tcp_user_timeout(Some(Duration::from_millis(millis)));
        }
        Pin::new(&mut self.stream)
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, into)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.for_writing().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.for_writing().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
