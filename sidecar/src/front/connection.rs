//! One HTTP connection: what it is waiting for, and the watch that ends it when its caller stalls.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use peerfill_node::peer::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::admission::{Permit, Wait};
use super::departure::{Awaited, Departure};

/// hyper doubles its buffer whenever a read fills it, so reads stay below this.
const MAX_READ_BYTES: usize = (32 << 10) - 1;
/// Up to here, a copy costs less than `writev`, which goes through the file layer where `send` does not.
const JOINED_REPLY_BYTES: usize = 2 << 10;
/// Once a head has the first size, the buffer that it needs next and the one that it outgrew take the second more.
const LARGE_HEAD_STEPS: [(usize, usize); 3] = [(8 << 10, 48 << 10), (24 << 10, 48 << 10), (48 << 10, 96 << 10)];

const LOOK_EVERY: Duration = Duration::from_secs(10);
/// For a head that never ends, or a reply that is never read.
pub(super) const STALLED: Duration = Duration::from_secs(30);
/// Longer than clients keep an idle connection, so that they close it first.
pub(super) const IDLE: Duration = Duration::from_secs(15 * 60);
/// How long a connection that was accepted just before the port closed has to send its first request.
pub(super) const FIRST_REQUEST_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Activity {
    /// Rises with each request and each write.
    progress: AtomicU32,
    is_handling: AtomicBool,
    /// What the request has announced.
    body_bytes: AtomicU64,
    may_grant: AtomicBool,
    /// A reply has begun, and more of its body is to come.
    is_streaming: AtomicBool,
    is_waiting_on_caller: AtomicBool,
    /// From a request or a write until the next flush is over.
    owes_bytes: AtomicBool,
    is_closing: AtomicBool,
}

/// Marks its connection as streaming until it is dropped.
pub(super) struct Streaming(Arc<Activity>);

impl Drop for Streaming {
    fn drop(&mut self) {
        self.0.is_streaming.store(false, Relaxed);
        // hyper drops a body before it writes the last piece.
        self.0.owes_bytes.store(true, Relaxed);
    }
}

/// Why a connection has gone without progress for too long.
#[derive(Debug, PartialEq)]
pub(super) enum Silence {
    Idle,
    Stalled,
}

impl Activity {
    pub(super) fn begin_streaming(self: &Arc<Self>) -> Streaming {
        self.is_streaming.store(true, Relaxed);
        Streaming(self.clone())
    }

    /// A route calls this before it waits, if its reply may grant the caller a lock or a fill lease.
    pub(super) fn expect_grant(&self) {
        self.may_grant.store(true, Relaxed);
    }

    fn awaited(&self) -> Option<Awaited> {
        if !self.is_handling.load(Relaxed) {
            return self.is_streaming.load(Relaxed).then_some(Awaited::RestOfReply);
        }
        Some(if self.may_grant.load(Relaxed) { Awaited::Grant } else { Awaited::Reply })
    }

    pub(super) fn begin_request(&self, body_bytes: u64) {
        self.body_bytes.store(body_bytes, Relaxed);
        self.may_grant.store(false, Relaxed);
        self.set_handling(true);
    }

    /// Once the reply's head is ready.
    pub(super) fn end_request(&self) {
        self.set_handling(false);
    }

    fn set_handling(&self, is_handling: bool) {
        self.is_handling.store(is_handling, Relaxed);
        self.owes_bytes.store(true, Relaxed);
        self.advance();
    }

    pub(super) fn has_sent_all(&self) -> bool {
        !self.owes_bytes.load(Relaxed)
    }

    pub(super) fn begin_closing(&self) {
        self.is_closing.store(true, Relaxed);
    }

    pub(super) fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    /// Only the connection's own task calls this, so it needs no atomic addition.
    fn advance(&self) {
        self.progress.store(self.progress.load(Relaxed).wrapping_add(1), Relaxed);
        self.is_waiting_on_caller.store(false, Relaxed);
    }

    pub(super) fn has_had_a_request(&self) -> bool {
        self.progress.load(Relaxed) > 0
    }

    /// Returns when the connection is to be closed. One slow timer does this, so that a request sets none.
    pub(super) async fn silence(&self) -> Silence {
        let mut seen = 0;
        let mut still = Duration::ZERO;
        let mut waiting = Duration::ZERO;
        while still < IDLE && waiting < STALLED {
            tokio::time::sleep(LOOK_EVERY).await;
            let progress = self.progress.load(Relaxed);
            if std::mem::replace(&mut seen, progress) != progress || self.is_handling.load(Relaxed) {
                still = Duration::ZERO;
                waiting = Duration::ZERO;
            } else {
                still += LOOK_EVERY;
                waiting += if self.is_waiting_on_caller.load(Relaxed) { LOOK_EVERY } else { Duration::ZERO };
            }
        }
        if waiting < STALLED { Silence::Idle } else { Silence::Stalled }
    }
}

pub(super) struct Watched {
    pub stream: Stream,
    /// Was read and put back, and comes before the stream.
    unread: Bytes,
    activity: Arc<Activity>,
    pub permit: Arc<Permit>,
    head_bytes: usize,
    /// How many of [`LARGE_HEAD_STEPS`] are paid for. hyper keeps a buffer that has grown.
    large_head_steps: usize,
    /// All that has been read, until the first request is being answered.
    first_bytes: Option<u64>,
    departure: Departure,
    /// The status of hyper's own reply to a head that it could not parse, which was held back.
    pub bad_head: Option<StatusCode>,
}

impl Watched {
    pub(super) fn new(stream: Stream, activity: Arc<Activity>, permit: Arc<Permit>) -> Self {
        Self {
            stream,
            unread: Bytes::new(),
            activity,
            permit,
            head_bytes: 0,
            large_head_steps: 0,
            first_bytes: Some(0),
            departure: Departure::default(),
            bad_head: None,
        }
    }

    pub(super) fn activity(&self) -> &Activity {
        &self.activity
    }

    /// Leaves hyper the bytes that the shortcut read and did not answer. They begin with a request.
    pub(super) fn put_back(&mut self, bytes: Bytes) {
        self.head_bytes = 0;
        self.unread = bytes;
    }

    /// How many bytes at the start of a write are not to be sent, if any.
    fn withhold(&mut self, bytes: &[u8]) -> Option<usize> {
        if self.departure.note_write() {
            return Some(1);
        }
        // The shortcut's replies are all 200s, and any other reply follows a request.
        let is_unasked = self.activity.has_sent_all() && self.activity.awaited().is_none();
        let status =
            bytes.get(9..12).filter(|status| is_unasked && bytes.starts_with(b"HTTP/") && status[0] == b'4')?;
        self.bad_head = Some(StatusCode::from_bytes(status).ok()?);
        Some(bytes.len())
    }

    fn wrote(&mut self, result: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.head_bytes = 0;
        self.first_bytes = None;
        self.activity.owes_bytes.store(true, Relaxed);
        match result {
            Poll::Ready(_) => {
                self.activity.advance();
                self.permit.note_write();
            }
            Poll::Pending => {
                self.activity.is_waiting_on_caller.store(true, Relaxed);
                self.permit.wait(Wait::Progress);
            }
        }
        result
    }

    /// Once all that could be written has been.
    fn tell_permit(&mut self) {
        if self.activity.awaited().is_none() {
            self.permit.wait(if self.head_bytes == 0 { Wait::NextRequest } else { Wait::Progress });
        } else if self.first_bytes.take().is_some_and(|bytes| bytes < self.activity.body_bytes.load(Relaxed)) {
            // A proxy reads on only once it has reached the origin. By then a whole burst would have been admitted.
            self.permit.wait(Wait::Progress);
        } else {
            self.permit.note_request();
        }
    }

    fn read_some(&mut self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.split_to(length));
        } else if buffer.remaining() <= MAX_READ_BYTES {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        } else {
            let mut part = ReadBuf::new(buffer.initialize_unfilled_to(MAX_READ_BYTES));
            ready!(Pin::new(&mut self.stream).poll_read(context, &mut part))?;
            let length = part.filled().len();
            buffer.advance(length);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let is_head = !self.activity.is_handling.load(Relaxed);
        if let Some((_, more)) =
            LARGE_HEAD_STEPS.get(self.large_head_steps).filter(|it| is_head && self.head_bytes >= it.0)
        {
            self.permit.try_grow(*more).then_some(()).ok_or(io::ErrorKind::OutOfMemory)?;
            self.large_head_steps += 1;
        }
        let before = buffer.filled().len();
        if self.read_some(context, buffer)?.is_pending() {
            // Within a request hyper reads only its body, except with TLS, where it also looks for the connection's end.
            if !is_head && matches!(self.stream, Stream::Left(_)) {
                self.permit.wait(Wait::Progress);
            }
            return Poll::Pending;
        }
        let length = buffer.filled().len() - before;
        self.permit.note_read(length);
        self.first_bytes = self.first_bytes.map(|bytes| bytes + length as u64);
        if is_head {
            self.head_bytes += length;
            self.activity.is_waiting_on_caller.store(true, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let result = match self.withhold(bytes) {
            Some(count) => Poll::Ready(Ok(count)),
            None => Pin::new(&mut self.stream).poll_write(context, bytes),
        };
        self.wrote(result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [head, body] = slices
            && head.len() + body.len() <= JOINED_REPLY_BYTES
        {
            let mut joined = [0; JOINED_REPLY_BYTES];
            let length = head.len() + body.len();
            joined[..head.len()].copy_from_slice(head);
            joined[head.len()..length].copy_from_slice(body);
            return self.poll_write(context, &joined[..length]);
        }
        let result = match slices.first().and_then(|first| self.withhold(first)) {
            Some(count) => Poll::Ready(Ok(count)),
            None => Pin::new(&mut self.stream).poll_write_vectored(context, slices),
        };
        self.wrote(result)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.activity.owes_bytes.store(false, Relaxed);
        self.tell_permit();
        // hyper flushes whenever it waits, and reads nothing while it answers a caller that may half-close.
        let Self { stream, departure, activity, .. } = &mut *self;
        Poll::Ready(match (stream, activity.awaited()) {
            (Stream::Left(socket), Some(awaited)) => departure.check(socket, awaited, context),
            _ => Ok(()),
        })
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.bad_head.is_some() { Poll::Ready(Ok(())) } else { Pin::new(&mut self.stream).poll_shutdown(context) }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stalled_caller_is_cut_off_long_before_an_idle_one_and_a_slow_load_never() {
        let activity = Activity::default();
        let began = Instant::now();
        assert_eq!((activity.silence().await, began.elapsed()), (Silence::Idle, IDLE));
        activity.is_waiting_on_caller.store(true, Relaxed);
        assert_eq!((activity.silence().await, began.elapsed()), (Silence::Stalled, IDLE + STALLED));
        activity.begin_request(0);
        assert!(timeout(IDLE * 2, activity.silence()).await.is_err());
    }
}
