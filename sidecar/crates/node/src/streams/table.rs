//! The streams that this node has open. Each caller, on whichever node, pulls its own a piece at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{Cut, IncomingValue, PIECE_BYTES, Purpose, Reader, Record, Reservation};
use tokio::time::timeout;

use crate::base::Base;
use crate::command::StreamName;
use crate::env::Env;
use crate::peer::Response;
use crate::rpc::Rpc;

/// A caller may have left just as its stream was opened.
const FIRST_READ_WITHIN: Duration = Duration::from_secs(5);
const NEXT_READ_WITHIN: Duration = Duration::from_secs(60);
/// An upload holds memory, so its sender gets less time while other requests wait for some.
const NEXT_PIECE_WITHIN: Duration = Duration::from_secs(2);
/// The longest that a call for a piece waits, so that none outlives its caller by much.
const WAIT: Duration = Duration::from_millis(500);
const STREAM_BYTES: usize = 512;

pub(crate) struct Streams {
    pub(super) env: Arc<Env>,
    pub(super) rpc: Arc<Rpc>,
    open: Mutex<BTreeMap<u64, Stream>>,
    /// Each caller that may yet get a stream holds a clone.
    expected: Arc<()>,
}

#[derive(Clone)]
pub(super) enum Source {
    Load(Arc<Reader>),
    Whole(Record),
    /// Its caller is still sending it. `None` after a fault.
    Upload(Arc<tokio::sync::Mutex<Option<IncomingValue>>>),
}

struct Stream {
    source: Source,
    /// The node that may read it. `None` is this one.
    caller: Option<String>,
    used: Moment,
    was_read: bool,
    _memory: Reservation,
}

impl Streams {
    pub(crate) fn new(base: &Base, rpc: &Arc<Rpc>) -> Self {
        Self { env: base.env.clone(), rpc: rpc.clone(), open: Mutex::default(), expected: Arc::default() }
    }

    /// A caller holds this while it waits for a load, since it may yet need a stream.
    pub(crate) fn expect_caller(&self) -> Arc<()> {
        self.expected.clone()
    }

    /// A caller that has paused for long, or died, is not worth staying for.
    pub(crate) fn are_wanted(&self) -> bool {
        let now = self.env.now();
        Arc::strong_count(&self.expected) > 1
            || self.open.lock().values().any(|stream| now < stream.used + FIRST_READ_WITHIN)
    }

    pub(crate) fn tidy(&self) {
        let now = self.env.now();
        let is_memory_wanted = self.env.budget.ledger().has_waiters();
        let patience = |stream: &Stream| match &stream.source {
            Source::Upload(value) if is_memory_wanted && value.try_lock().is_ok() => NEXT_PIECE_WITHIN,
            _ if stream.was_read => NEXT_READ_WITHIN,
            _ => FIRST_READ_WITHIN,
        };
        self.open.lock().retain(|_, stream| now < stream.used + patience(stream));
    }

    pub(super) fn note_use(&self, id: u64) {
        self.open.lock().entry(id).and_modify(|stream| stream.used = self.env.now());
    }

    /// For a load that is still running.
    pub(crate) async fn open_load(&self, reader: Reader, length: Option<u64>) -> Result<StreamName, Failure> {
        let memory = self.env.budget.reserve(STREAM_BYTES, Purpose::Load).await?;
        Ok(self.add(Source::Load(Arc::new(reader)), length, memory))
    }

    pub(super) fn try_open(&self, source: Source, length: Option<u64>) -> Result<StreamName, Failure> {
        let budget = &self.env.budget;
        let memory = budget.try_reserve(STREAM_BYTES, Purpose::Load).ok_or_else(|| budget.no_room())?;
        Ok(self.add(source, length, memory))
    }

    fn add(&self, source: Source, length: Option<u64>, _memory: Reservation) -> StreamName {
        let id = self.env.next_id();
        self.open.lock().insert(id, Stream { source, caller: None, used: self.env.now(), was_read: false, _memory });
        StreamName { sender: None, id, length }
    }

    /// From now on, only this peer may read or end the stream.
    pub(crate) fn assign(&self, id: u64, caller: &str) {
        if let Some(stream) = self.open.lock().get_mut(&id) {
            stream.caller = Some(caller.to_owned());
        }
    }

    /// `caller` is `None` for this node, here and below.
    pub(crate) fn end(&self, id: u64, caller: Option<&str>) {
        let mut streams = self.open.lock();
        if streams.get(&id).is_some_and(|stream| stream.caller.as_deref() == caller) {
            streams.remove(&id);
        }
    }

    pub(super) fn replace(&self, id: u64, source: Source) {
        self.open.lock().entry(id).and_modify(|stream| stream.source = source);
    }

    pub(super) fn source(&self, id: u64, caller: Option<&str>) -> Option<Source> {
        let mut streams = self.open.lock();
        let stream = streams.get_mut(&id).filter(|stream| stream.caller.as_deref() == caller)?;
        stream.used = self.env.now();
        stream.was_read = true;
        Some(stream.source.clone())
    }

    pub(crate) async fn answer_piece(&self, caller: Option<&str>, id: u64, offset: u64, most: u32) -> Response {
        let most = (most as usize).clamp(Record::INLINE_VALUE_BYTES, PIECE_BYTES);
        let reader = match self.source(id, caller) {
            Some(Source::Load(reader)) => reader,
            Some(Source::Whole(record)) => {
                return match record.piece(offset, most).await {
                    Ok(piece) => piece.map_or(Response::Done, |bytes| Response::Piece { bytes }),
                    Err(_) => Response::Nothing,
                };
            }
            Some(Source::Upload(_)) | None => return Response::Nothing,
        };
        match timeout(WAIT, reader.read_at(offset, most)).await {
            Err(_) => Response::NotNow,
            Ok(Ok(Some(bytes))) => Response::Piece { bytes },
            Ok(Ok(None)) => Response::Done,
            Ok(Err(Cut::Lagged)) => Response::Lagged,
            // The caller would take this failure for a passing lack of memory, and ask again.
            Ok(Err(Cut::Failed(failure))) if failure.kind == FailureKind::Unavailable => Response::Nothing,
            Ok(Err(Cut::Failed(failure))) => Response::Outcome(Err(failure)),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;
    use crate::testing::{Fixture, record, text};

    fn open(node: &Fixture) -> u64 {
        node.streams().try_open(Source::Whole(record(&node.key("default", "a"), "value")), None).unwrap().id
    }

    async fn can_read(node: &Fixture, caller: Option<&str>, id: u64) -> bool {
        matches!(node.streams().answer_piece(caller, id, 0, 100).await, Response::Piece { bytes } if text(&bytes) == "value")
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_peer_that_a_stream_is_for_can_read_or_end_it() {
        let node = Fixture::new(&["a"]);
        let id = open(&node);
        node.streams().assign(id, "b");
        for other in [None, Some("c")] {
            assert!(!can_read(&node, other, id).await);
            node.streams().end(id, other);
        }
        assert!(can_read(&node, Some("b"), id).await);
        node.streams().end(id, Some("b"));
        assert!(!can_read(&node, Some("b"), id).await);
    }

    #[tokio::test(start_paused = true)]
    async fn a_stream_that_was_never_read_ends_sooner_than_one_that_has_paused() {
        let node = Fixture::new(&["a"]);
        let unread = open(&node);
        let paused = open(&node);
        assert!(can_read(&node, None, paused).await);
        sleep(FIRST_READ_WITHIN).await;
        node.streams().tidy();
        assert!(!can_read(&node, None, unread).await);
        assert!(can_read(&node, None, paused).await);
        sleep(NEXT_READ_WITHIN).await;
        node.streams().tidy();
        assert!(!can_read(&node, None, paused).await);
    }
}
