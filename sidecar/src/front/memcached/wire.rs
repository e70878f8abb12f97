//! A connection's two buffers. They are small, and widen while its caller is busy and memory is plentiful.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Buf;
use futures_util::future::join;
use parking_lot::Mutex;
use peerfill_node::Api;
use peerfill_node::metrics::losses::Dropped;
use peerfill_store::{Budget, Purpose, Reservation};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::backlog::{Ahead, Backlog};
use super::protocol::MAX_LINE_BYTES;
use crate::front::admission::{Permit, Wait};
use crate::front::connection::STALLED;

const NARROW_BYTES: usize = MAX_LINE_BYTES;
const WIDE_BYTES: usize = 64 << 10;
/// The most that an answer takes without its value.
const ANSWER_BYTES: usize = 2 << 10;
/// A longer value goes to the socket straight from the store.
const COPIED_VALUE_BYTES: usize = 16 << 10;
/// Buffers widen while connections take less than one part in this many, so that they keep no new caller out.
const WIDENING_SHARE: usize = 4;
/// A caller that takes no answer for this long is taken to be sending still.
const READ_AHEAD_AFTER: Duration = Duration::from_millis(100);
/// How long answers wait for those after them. A busy pipeline would otherwise cost a system call for each.
const FLUSH_AFTER: Duration = Duration::from_millis(1);

struct Buffer {
    bytes: Vec<u8>,
    widened: Option<Reservation>,
}

impl Buffer {
    fn new() -> Self {
        Self { bytes: Vec::with_capacity(NARROW_BYTES), widened: None }
    }

    fn spare(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    fn try_widening(&mut self, budget: &Budget) {
        let ledger = budget.ledger();
        if self.widened.is_none()
            && ledger.connections() < ledger.capacity() / WIDENING_SHARE
            && let Some(mut memory) = budget.try_reserve(WIDE_BYTES, Purpose::Connection)
        {
            memory.touch(usize::MAX);
            self.bytes.reserve_exact(WIDE_BYTES - self.bytes.len());
            self.widened = Some(memory);
        }
    }

    /// It must be empty.
    fn narrow(&mut self) {
        if self.widened.is_some() {
            *self = Self::new();
        }
    }
}

pub(super) struct Input<'a> {
    socket: ReadHalf<'a>,
    api: &'a Api,
    permit: &'a Permit,
    backlog: &'a Mutex<Backlog>,
    buffer: Buffer,
    taken: usize,
}

impl<'a> Input<'a> {
    pub(super) fn new(socket: ReadHalf<'a>, api: &'a Api, permit: &'a Permit, backlog: &'a Mutex<Backlog>) -> Self {
        Self { socket, api, permit, backlog, buffer: Buffer::new(), taken: 0 }
    }

    pub(super) fn unread(&self) -> &[u8] {
        &self.buffer.bytes[self.taken..]
    }

    /// `read` shortens the unread bytes by those that it takes.
    pub(super) fn take<'b, T>(&'b mut self, read: impl FnOnce(&mut &'b [u8]) -> T) -> T {
        let mut unread = &self.buffer.bytes[self.taken..];
        let result = read(&mut unread);
        self.taken = self.buffer.bytes.len() - unread.len();
        result
    }

    pub(super) fn take_up_to(&mut self, most: u64) -> &[u8] {
        self.take(|unread| unread.split_off(..most.min(unread.len() as u64) as usize).unwrap_or_default())
    }

    /// Reads once more. Nothing is lost if it is dropped.
    pub(super) async fn fill(&mut self, wait: Wait) -> io::Result<()> {
        if self.buffer.spare() == 0 {
            self.buffer.try_widening(self.api.budget());
        }
        self.buffer.bytes.drain(..std::mem::take(&mut self.taken));
        let read_ahead = self.backlog.lock().move_to(&mut self.buffer.bytes);
        self.permit.wait(wait);
        let length = if read_ahead > 0 { read_ahead } else { self.socket.read_buf(&mut self.buffer.bytes).await? };
        self.permit.note_read(length);
        self.api.metrics().fronts.memcached.stats.bytes_read.inc_by(length as u64);
        if length == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    pub(super) fn is_wide(&self) -> bool {
        self.buffer.widened.is_some()
    }

    pub(super) fn narrow(&mut self) {
        if self.unread().is_empty() {
            self.buffer.bytes.drain(..std::mem::take(&mut self.taken));
            self.buffer.narrow();
        }
    }
}

pub(super) struct Output<'a> {
    socket: WriteHalf<'a>,
    api: &'a Api,
    permit: &'a Permit,
    backlog: &'a Mutex<Backlog>,
    buffer: Buffer,
    flush_at: Option<Instant>,
    caller_has_left: bool,
}

impl<'a> Output<'a> {
    pub(super) fn new(socket: WriteHalf<'a>, api: &'a Api, permit: &'a Permit, backlog: &'a Mutex<Backlog>) -> Self {
        Self { socket, api, permit, backlog, buffer: Buffer::new(), flush_at: None, caller_has_left: false }
    }

    /// Answers are then dropped without an error, so that the writes which the caller did send are still made.
    pub(super) fn caller_has_left(&self) -> bool {
        self.caller_has_left
    }

    fn has_room_for(&mut self, bytes: usize) -> bool {
        if self.buffer.spare() < bytes {
            self.buffer.try_widening(self.api.budget());
        }
        self.buffer.spare() >= bytes
    }

    /// Where one answer may be appended.
    pub(super) async fn room(&mut self) -> io::Result<&mut Vec<u8>> {
        if !self.has_room_for(ANSWER_BYTES) {
            self.flush().await?;
        }
        Ok(&mut self.buffer.bytes)
    }

    pub(super) async fn push(&mut self, value: &[u8]) -> io::Result<()> {
        if value.len() <= COPIED_VALUE_BYTES && self.has_room_for(value.len()) {
            self.buffer.bytes.extend_from_slice(value);
            return Ok(());
        }
        self.flush_with(value).await
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        self.flush_with(&[]).await
    }

    /// Waits for `work`, and sends the earlier answers if it is slow. `work` goes on while they are sent.
    pub(super) async fn flush_during<T>(&mut self, work: impl Future<Output = T>) -> io::Result<T> {
        let mut work = pin!(work);
        if self.buffer.bytes.is_empty() {
            return Ok(work.await);
        }
        let deadline = *self.flush_at.get_or_insert_with(|| Instant::now() + FLUSH_AFTER);
        if let Ok(result) = timeout_at(deadline, &mut work).await {
            return Ok(result);
        }
        let (result, flushed) = join(work, Box::pin(self.flush())).await;
        flushed.map(|()| result)
    }

    async fn flush_with(&mut self, value: &[u8]) -> io::Result<()> {
        if !self.caller_has_left {
            match self.send_with(value).await {
                Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => {
                    self.caller_has_left = true;
                }
                sent => sent?,
            }
        }
        self.buffer.bytes.clear();
        self.flush_at = None;
        Ok(())
    }

    async fn send_with(&mut self, value: &[u8]) -> io::Result<()> {
        let mut unsent = Buf::chain(&self.buffer.bytes[..], value);
        self.api.metrics().fronts.memcached.stats.bytes_written.inc_by(unsent.remaining() as u64);
        while unsent.has_remaining() {
            // `send` costs less than `writev`, and only a socket that is full needs a timer.
            match value.is_empty().then(|| self.socket.try_write(unsent.chunk())) {
                Some(Ok(sent)) => unsent.advance(sent),
                Some(Err(error)) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                _ => match timeout(READ_AHEAD_AFTER, self.socket.write_buf(&mut unsent)).await {
                    Ok(sent) => _ = sent?,
                    Err(_) => Box::pin(self.read_until_writable()).await?,
                },
            }
            self.permit.note_write();
        }
        Ok(())
    }

    async fn read_until_writable(&self) -> io::Result<()> {
        let socket = self.socket.as_ref();
        let mut last = Ahead::NothingYet;
        let mut last_read = Instant::now();
        loop {
            self.permit.wait(Wait::Progress);
            let may_read = matches!(last, Ahead::Read(_) | Ahead::NothingYet);
            tokio::select! {
                biased;
                writable = socket.writable() => return writable,
                readable = socket.readable(), if may_read => {
                    readable?;
                    last = self.backlog.lock().read_from(socket, self.api.budget())?;
                    if let Ahead::Read(length) = last {
                        self.permit.note_read(length);
                        last_read = Instant::now();
                    }
                }
                () = sleep_until(last_read + STALLED) => {
                    let reason = if last == Ahead::NoRoom { Dropped::Backlog } else { Dropped::Stalled };
                    self.api.metrics().losses.count_connection(reason);
                    return Err(io::ErrorKind::ConnectionAborted.into());
                }
                // Other requests may have given memory back.
                () = sleep(READ_AHEAD_AFTER), if last == Ahead::NoRoom && last_read.elapsed() < STALLED / 2 => {
                    last = Ahead::NothingYet;
                }
            }
        }
    }

    pub(super) async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        self.socket.shutdown().await
    }

    pub(super) fn is_wide(&self) -> bool {
        self.buffer.widened.is_some()
    }

    /// It must have been flushed.
    pub(super) fn narrow(&mut self) {
        self.buffer.narrow();
    }
}
