//! One connection, from its first byte to its close.
//!
//! A command that has begun goes on while the socket is waited for, so a slow caller holds up no write.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use peerfill_node::metrics::losses::Dropped;
use peerfill_node::rmw::item::{ItemRmw, head_with_flags};
use peerfill_node::{Api, Drain};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{IncomingValue, Purpose, Record, Room};
use tokio::net::TcpStream;
use tokio::task::coop::consume_budget;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::backlog::Backlog;
use super::flush::DelayedFlush;
use super::look_ahead::look_ahead;
use super::noreply::NoreplyWrites;
use super::pipeline::Pipeline;
use super::protocol::{Answer, Block, Form, Order, Parser, Rejection, Request};
use super::replies::Replies;
use super::wire::{Input, Output};
use super::{noreply, run, stats};
use crate::front::admission::{Permit, Wait};
use crate::front::connection::STALLED;

/// How long a port that is closing still takes requests. A caller does not know that its `noreply` write is unread.
const LAST_REQUESTS_TIME: Duration = Duration::from_millis(100);
/// Closing with bytes unread resets the connection, and the caller may then lose the last answers.
const LINGER: Duration = Duration::from_millis(100);
/// tokio lets other tasks run after 128 steps, and counts a read as one. A single read may bring thousands of requests.
const REQUESTS_A_STEP: u64 = 8;
/// Fewer unread bytes are likely to be a single request, which would be parsed twice for nothing.
const LOOK_AHEAD_FROM_BYTES: usize = 200;
const NARROW_AFTER: Duration = Duration::from_secs(1);

/// What every connection of one memcached port shares.
pub(crate) struct MemcachedFront {
    pub(in crate::front) api: Api,
    pub(in crate::front) drain: Drain,
    group: String,
    delayed_flush: DelayedFlush,
}

impl MemcachedFront {
    pub(in crate::front) fn new(api: Api, drain: Drain, group: String) -> Self {
        Self { api, drain, group, delayed_flush: DelayedFlush::default() }
    }
}

struct Session<'a> {
    delayed_flush: &'a DelayedFlush,
    api: &'a Api,
    group: &'a str,
    parser: Parser,
    input: Input<'a>,
    pipeline: Pipeline,
    noreply: NoreplyWrites,
    replies: Replies<'a>,
    draining: Pin<Box<WaitForCancellationFutureOwned>>,
    closes_at: Option<Instant>,
}

/// For a caller who is not let in, and has sent these bytes.
pub(crate) fn refusal(start: &[u8], cause: &str) -> Vec<u8> {
    let mut out = Vec::new();
    Form::guessed_from(start).write(&mut out, &[], Answer::Failed(&FailureKind::Unavailable.because(cause)));
    out
}

pub(in crate::front) async fn converse(mut stream: TcpStream, permit: &Permit, front: Arc<MemcachedFront>) {
    let api = &front.api;
    let (reading, writing) = stream.split();
    let _open = api.metrics().fronts.memcached.open_connection();
    let backlog = Mutex::new(Backlog::new((api.settings().memory().0 / 4) as usize));
    let mut session = Session {
        delayed_flush: &front.delayed_flush,
        api,
        group: &front.group,
        parser: Parser::default(),
        input: Input::new(reading, api, permit, &backlog),
        pipeline: Pipeline::default(),
        noreply: NoreplyWrites::default(),
        replies: Replies::new(api, Output::new(writing, api, permit, &backlog)),
        // A token of its own, so that connections do not contend for one lock at every read.
        draining: Box::pin(front.drain.begun.child_token().cancelled_owned()),
        closes_at: None,
    };
    let served = session.serve().await;
    if served.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
        api.metrics().losses.count_connection(Dropped::Stalled);
    }
    // The connection's memory covers the first of them, and a node that stops waits for the connection.
    Box::pin(session.noreply.finish()).await;
    if served.is_ok() && session.replies.output.close().await.is_ok() {
        let discard = async {
            while session.input.fill(Wait::Progress).await.is_ok() {
                session.input.take_up_to(u64::MAX);
            }
        };
        let _ = timeout(LINGER, discard).await;
    }
}

impl Session<'_> {
    /// Returns when this side is to close the connection.
    async fn serve(&mut self) -> io::Result<()> {
        let api = self.api;
        let mut requests = 0_u64;
        let mut looked_ahead = 0;
        loop {
            requests += 1;
            if requests.is_multiple_of(REQUESTS_A_STEP) {
                consume_budget().await;
            }
            if looked_ahead == 0 && self.input.unread().len() >= LOOK_AHEAD_FROM_BYTES {
                looked_ahead = look_ahead(api, self.group, self.parser.clone(), self.input.unread());
            }
            looked_ahead = looked_ahead.saturating_sub(1);
            let Some((form, request)) = self.input.take(|unread| self.parser.next(unread, &|| api.unix_now())) else {
                if self.await_request().await? {
                    continue;
                }
                return Ok(());
            };
            let answer = match request {
                Request::Item(key, order) => {
                    let key = api.groups().named_key(self.group, key);
                    let is_next = |key: &&Key<'_>| self.pipeline.is_empty() && !self.noreply.is_writing(key);
                    let hit = key.as_ref().ok().filter(is_next).and_then(|key| {
                        let found = run::hit(api, key, &order.rmw)?;
                        Some((key, found))
                    });
                    if let Some((key, found)) = hit {
                        self.replies.send_stored(&form, &order.rmw, &key.bytes, &found).await?;
                    } else {
                        let key = key.map(|key| key.to_static());
                        self.take_order(form, key, order).await?;
                    }
                    continue;
                }
                Request::EndOfKeys => {
                    if !self.pipeline.try_ending_list() {
                        self.settle().await?;
                        self.replies.end_list(&form).await?;
                    }
                    continue;
                }
                Request::Flush(delay) => {
                    self.finish_all().await?;
                    self.replies.output.flush().await?;
                    let flushed = Box::pin(self.delayed_flush.replace(api, self.group, delay)).await;
                    self.replies.say(&form, flushed.as_ref().map_or_else(Answer::Failed, |()| Answer::Done)).await?;
                    continue;
                }
                Request::Stats(topic) => {
                    self.finish_all().await?;
                    self.replies.output.flush().await?;
                    Box::pin(stats::send(api, self.group, topic, &form, &mut self.replies)).await?;
                    continue;
                }
                Request::Quit => {
                    self.finish_all().await?;
                    return match form {
                        Form::Binary(_) => self.replies.say(&form, Answer::Done).await,
                        _ => Ok(()),
                    };
                }
                Request::Version => Answer::Version,
                Request::Noop => Answer::Done,
                Request::Rejected(rejection) => Answer::Rejected(rejection),
            };
            match answer {
                Answer::Rejected(_) => self.settle().await?,
                _ => self.finish_all().await?,
            }
            self.replies.say(&form, answer).await?;
            if matches!(answer, Answer::Rejected(Rejection::Fatal(_))) {
                return Ok(());
            }
        }
    }

    /// Answers every request that is owed a reply.
    async fn settle(&mut self) -> io::Result<()> {
        self.pipeline.settle(self.api, &mut self.replies).await
    }

    /// Also waits for the `noreply` writes.
    async fn finish_all(&mut self) -> io::Result<()> {
        self.settle().await?;
        if self.noreply.is_empty() {
            return Ok(());
        }
        Box::pin(self.replies.output.flush_during(self.noreply.finish())).await
    }

    /// Waits for the `noreply` writes that this request may not pass.
    async fn await_turn(&mut self, key: &Key<'_>, rmw: &ItemRmw) -> io::Result<()> {
        let earlier = self.noreply.to_await(key, rmw);
        if earlier.is_empty() {
            return Ok(());
        }
        self.settle().await?;
        Box::pin(self.replies.output.flush_during(earlier.finish())).await
    }

    /// Answers all that has come, and reads more. Returns false when the port is closing.
    ///
    /// An idle connection stays, as memcached's clients fail a request on one that was closed.
    async fn await_request(&mut self) -> io::Result<bool> {
        if !self.parser.is_between_requests() {
            return self.await_rest().await.map(|()| true);
        }
        self.settle().await?;
        self.replies.output.flush().await?;
        let is_idle = self.input.unread().is_empty();
        let wait = if is_idle { Wait::NextRequest } else { Wait::Progress };
        while self.closes_at.is_none() {
            let is_wide = self.input.is_wide() || self.replies.output.is_wide();
            let patience = if is_idle { is_wide.then_some(NARROW_AFTER) } else { Some(STALLED) };
            let filled = async {
                match patience {
                    Some(patience) => timeout(patience, self.input.fill(wait)).await,
                    None => Ok(self.input.fill(wait).await),
                }
            };
            tokio::select! {
                biased;
                () = &mut self.draining => self.closes_at = Some(Instant::now() + LAST_REQUESTS_TIME),
                filled = filled => match filled {
                    Err(_) if is_idle => {
                        self.input.narrow();
                        self.replies.output.narrow();
                    }
                    filled => return filled?.map(|()| true),
                },
            }
        }
        match self.closes_at.filter(|deadline| Instant::now() < *deadline) {
            Some(deadline) => {
                timeout_at(deadline, self.input.fill(wait)).await.map_or(Ok(false), |it| it.map(|()| true))
            }
            None => Ok(false),
        }
    }

    /// The same, in the middle of a request.
    async fn await_rest(&mut self) -> io::Result<()> {
        self.settle().await?;
        self.replies.output.flush().await?;
        timeout(STALLED, self.input.fill(Wait::Progress)).await?
    }

    async fn take_order(&mut self, form: Form, key: Result<Key<'static>, Failure>, order: Order) -> io::Result<()> {
        let Order { rmw, block } = order;
        let api = self.api;
        if self.replies.output.caller_has_left() && run::as_read(&rmw).is_some() {
            return Ok(());
        }
        let key = match key {
            Ok(key) => key,
            Err(failure) => {
                block.inspect(|block| self.parser.skip_block(block.length));
                return self.refuse(&form, &rmw, failure).await;
            }
        };
        // Either wait comes before the value is read, so that a connection holds few values at once.
        let noreply_room = if form.is_noreply() {
            Some(self.room_for_noreply(block.map_or(0, |block| block.length)).await?)
        } else {
            self.await_turn(&key, &rmw).await?;
            None
        };
        let record = match block {
            None => None,
            Some(block) => match self.receive(&key, block).await? {
                Ok(record) => Some(record),
                Err(failure) => {
                    self.settle().await?;
                    self.await_turn(&key, &rmw).await?;
                    Box::pin(self.replies.output.flush_during(run::drop_older(api, &key, &rmw, &failure))).await?;
                    return self.refuse(&form, &rmw, failure).await;
                }
            },
        };
        let Some(room) = noreply_room else {
            return self.pipeline.add(api, &mut self.replies, form, key, rmw, record).await;
        };
        if !self.pipeline.lets_start(&key, &rmw) {
            self.settle().await?;
        }
        self.noreply.start(api, room, key, rmw, record);
        Ok(())
    }

    async fn room_for_noreply(&mut self, length: u64) -> io::Result<noreply::Room> {
        if let Some(room) = self.noreply.try_room(self.api, length) {
            return Ok(room);
        }
        self.settle().await?;
        Box::pin(self.replies.output.flush_during(self.noreply.room(self.api, length))).await
    }

    async fn refuse(&mut self, form: &Form, rmw: &ItemRmw, failure: Failure) -> io::Result<()> {
        self.settle().await?;
        self.replies.fail(form, rmw, failure).await
    }

    async fn receive(&mut self, key: &Key<'_>, block: Block) -> io::Result<Result<Record, Failure>> {
        let room = self.room_for_value(key, block.length).await?;
        let record = match self.take_buffered(key, block, &room) {
            Some(record) => Ok(record),
            None => Box::pin(self.receive_in_pieces(key, block, room)).await?,
        };
        while record.is_ok() {
            match self.input.take(|unread| self.parser.end_block(unread)) {
                Some(true) => break,
                Some(false) => {
                    let cause = "bad data chunk; send exactly the declared number of bytes, and then \\r\\n";
                    return Ok(Err(FailureKind::BadInput.because(cause)));
                }
                None => self.await_rest().await?,
            }
        }
        Ok(record)
    }

    /// A value that is passed on in pieces waits here for its owner's failover.
    async fn room_for_value(&mut self, key: &Key<'_>, length: u64) -> io::Result<Room> {
        let mut finding = pin!(self.api.room_to_write(key, Some(length)));
        if let Some(room) = (&mut finding).now_or_never() {
            return Ok(room);
        }
        self.settle().await?;
        Box::pin(self.replies.output.flush_during(finding)).await
    }

    fn take_buffered(&mut self, key: &Key<'_>, block: Block, room: &Room) -> Option<Record> {
        let length = usize::try_from(block.length).ok().filter(|length| *length <= room.in_memory)?;
        let value = self.input.unread().get(..length)?;
        let head = head_with_flags(&key.bytes, block.flags).ok()?;
        let record = if Record::fits_inline(length) {
            Record::inline(head, value)
        } else {
            self.api.budget().try_build(head, length, |bytes| bytes.extend_from_slice(value))?
        };
        self.input.take_up_to(block.length);
        Some(record)
    }

    async fn receive_in_pieces(
        &mut self,
        key: &Key<'_>,
        block: Block,
        room: Room,
    ) -> io::Result<Result<Record, Failure>> {
        self.settle().await?;
        let mut incoming = IncomingValue::new(self.api.budget(), room, block.length, Purpose::Value).await;
        let mut left = block.length;
        while let (Ok(value), 1..) = (&mut incoming, left) {
            if self.input.unread().is_empty() {
                self.await_rest().await?;
            }
            let piece = self.input.take_up_to(left);
            left -= piece.len() as u64;
            if let Err(failure) = value.append(piece).await {
                incoming = Err(failure);
            }
        }
        let record = async { incoming?.finish(head_with_flags(&key.bytes, block.flags)?).await }.await;
        Ok(record.inspect_err(|_| self.parser.skip_block(left)))
    }
}
