//! Noticing that a caller has left while its request is being answered.
//!
//! A caller that has only closed its sending half, as `nc -N` does, still waits for its reply. TCP shows both as the
//! same end of input. They differ only in what a write does: a caller that has left answers it with a reset. So after
//! the end of input, the reply's first byte is sent early, which is the `H` of `HTTP` whatever the reply will be.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::ReadBuf;
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

/// Most replies are ready by then, and so arrive in one piece.
const USUAL_WAIT: Duration = Duration::from_secs(1);
const SHORT_WAIT: Duration = Duration::from_millis(5);
/// Within a reply, no byte can be sent early. This is longer than an event stream goes without a heartbeat.
const WAIT_WITHIN_A_REPLY: Duration = Duration::from_secs(6);

/// What a connection's caller is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Awaited {
    Reply,
    /// A reply that may grant it a lock or a fill lease, which must not go to a caller that has left.
    Grant,
    RestOfReply,
}

#[derive(Default)]
pub(super) struct Departure(Option<Box<EndOfInput>>);

struct EndOfInput {
    seen: Instant,
    next_look: Pin<Box<Sleep>>,
    was_written_to: bool,
    first_byte_is_sent: bool,
}

impl Departure {
    /// Fails once the caller has left. Call it only when all that was to be written has been.
    pub(super) fn check(&mut self, socket: &TcpStream, awaited: Awaited, context: &mut Context<'_>) -> io::Result<()> {
        let end = match &mut self.0 {
            Some(end) => end,
            None if socket.poll_peek(context, &mut ReadBuf::new(&mut [0]))? != Poll::Ready(0) => return Ok(()),
            None => self.0.insert(Box::new(EndOfInput {
                seen: Instant::now(),
                next_look: Box::pin(sleep(SHORT_WAIT)),
                was_written_to: false,
                first_byte_is_sent: false,
            })),
        };
        // A socket whose input has ended is always readable, so a reset wakes nobody.
        while end.next_look.as_mut().poll(context).is_ready() {
            socket.take_error()?.map_or(Ok(()), Err)?;
            let waited = end.seen.elapsed();
            match awaited {
                _ if end.was_written_to => {}
                Awaited::RestOfReply if waited >= WAIT_WITHIN_A_REPLY => return Err(io::ErrorKind::TimedOut.into()),
                Awaited::Reply if waited >= USUAL_WAIT => end.send_first_byte(socket),
                Awaited::Grant => end.send_first_byte(socket),
                _ => {}
            }
            end.next_look.as_mut().reset(Instant::now() + (waited / 8).clamp(SHORT_WAIT, USUAL_WAIT));
        }
        Ok(())
    }

    /// Comes before each write. True if the write's first byte has been sent already.
    pub(super) fn note_write(&mut self) -> bool {
        self.0.as_mut().is_some_and(|end| {
            end.was_written_to = true;
            std::mem::take(&mut end.first_byte_is_sent)
        })
    }
}

impl EndOfInput {
    fn send_first_byte(&mut self, socket: &TcpStream) {
        self.first_byte_is_sent = socket.try_write(b"H").is_ok();
        self.was_written_to = self.first_byte_is_sent;
    }
}
