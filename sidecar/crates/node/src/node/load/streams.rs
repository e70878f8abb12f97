//! Values that are still arriving here, or are far. Each caller, on whichever node, pulls its own a piece at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::clock::Moment;
use peerfill_store::failure::Failure;
use peerfill_store::{Cut, IncomingValue, PIECE_BYTES, Purpose, Reader, Record, Reservation};
use tokio::time::timeout;

use crate::command::StreamName;
use crate::node::Node;
use crate::peer::Response;

/// A caller may have left just as its stream was opened.
const FIRST_READ_WITHIN: Duration = Duration::from_secs(5);
const NEXT_READ_WITHIN: Duration = Duration::from_secs(60);
/// The longest that a call for a piece waits, so that none outlives its caller by much.
const WAIT: Duration = Duration::from_millis(500);
const STREAM_BYTES: usize = 512;

#[derive(Default)]
pub struct Streams {
    open: Mutex<BTreeMap<u64, Stream>>,
    /// Each caller that may yet be given a stream holds a clone.
    pub(super) awaited: Arc<()>,
}

#[derive(Clone)]
pub enum Source {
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
    /// A caller that has paused for longer, or died, is not worth staying for.
    pub fn are_wanted(&self, now: Moment) -> bool {
        Arc::strong_count(&self.awaited) > 1
            || self.open.lock().values().any(|stream| now < stream.used + FIRST_READ_WITHIN)
    }

    pub fn tidy(&self, now: Moment) {
        self.open
            .lock()
            .retain(|_, stream| now < stream.used + if stream.was_read { NEXT_READ_WITHIN } else { FIRST_READ_WITHIN });
    }

    pub fn give_to(&self, id: u64, caller: &str) {
        if let Some(stream) = self.open.lock().get_mut(&id) {
            stream.caller = Some(caller.to_owned());
        }
    }

    pub fn end(&self, id: u64, caller: Option<&str>) {
        let mut streams = self.open.lock();
        if streams.get(&id).is_some_and(|stream| stream.caller.as_deref() == caller) {
            streams.remove(&id);
        }
    }

    pub fn replace(&self, id: u64, source: Source) {
        self.open.lock().entry(id).and_modify(|stream| stream.source = source);
    }

    pub fn source(&self, id: u64, caller: Option<&str>, now: Moment) -> Option<Source> {
        let mut streams = self.open.lock();
        let stream = streams.get_mut(&id).filter(|stream| stream.caller.as_deref() == caller)?;
        (stream.used, stream.was_read) = (now, true);
        Some(stream.source.clone())
    }
}

impl Node {
    pub(super) async fn open_stream(&self, reader: Reader, length: Option<u64>) -> Result<StreamName, Failure> {
        let memory = self.budget.reserve(STREAM_BYTES, Purpose::Load).await?;
        Ok(self.list_stream(Source::Load(Arc::new(reader)), length, memory))
    }

    pub(in crate::node) fn try_open_stream(&self, source: Source, length: Option<u64>) -> Result<StreamName, Failure> {
        let memory = self.budget.try_reserve(STREAM_BYTES, Purpose::Load).ok_or_else(|| self.budget.no_room())?;
        Ok(self.list_stream(source, length, memory))
    }

    fn list_stream(&self, source: Source, length: Option<u64>, _memory: Reservation) -> StreamName {
        let (id, used) = (self.next_version(), self.clock.now());
        self.streams.open.lock().insert(id, Stream { source, caller: None, used, was_read: false, _memory });
        StreamName { sender: None, id, length }
    }

    pub(in crate::node) async fn answer_piece(
        &self,
        caller: Option<&str>,
        id: u64,
        offset: u64,
        most: u32,
    ) -> Response {
        let most = (most as usize).clamp(Record::INLINE_VALUE_BYTES, PIECE_BYTES);
        let reader = match self.streams.source(id, caller, self.clock.now()) {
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
            Ok(Err(Cut::Failed(failure))) => Response::Outcome(Err(failure)),
        }
    }
}
