//! The reading end of a stream, which is on this node or on a peer.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use peerfill_crds::Member;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{PIECE_BYTES, Record, RecordHead, StreamedValue};
use tokio::time::sleep;

use super::table::Streams;
use crate::command::StreamName;
use crate::peer::{Request, Response};

/// Each caller holds a piece or two, and with no network between, a larger one gains nothing.
const LOCAL_PIECE_BYTES: usize = 64 << 10;
/// How often a piece is asked for again when one side has no memory for it. That is for longer than the loads that
/// hold the memory wait for more. To give up sooner would load the value again, on a ring that is short already.
const TRIES_WITHOUT_ROOM: usize = 500;
const AGAIN: Duration = Duration::from_millis(20);

/// Ends its stream when dropped.
pub(crate) struct StreamHandle {
    streams: Arc<Streams>,
    pub(super) id: u64,
    /// `None` is this node.
    pub(super) sender: Option<Arc<Member>>,
}

/// Why a stream ended early.
pub(crate) enum Break {
    /// Its reader fell behind, and the bytes have left the sender's buffer.
    Lagged,
    Lost,
    Failed(Failure),
}

impl StreamHandle {
    pub(crate) fn new(streams: &Arc<Streams>, name: &StreamName) -> Self {
        Self { streams: streams.clone(), id: name.id, sender: name.sender.clone() }
    }

    /// `None` at the end.
    pub(crate) async fn piece(&self, offset: u64, most: u64) -> Result<Option<Record>, Break> {
        let largest = if self.sender.is_none() { LOCAL_PIECE_BYTES } else { PIECE_BYTES };
        let mut asked = most.min(largest as u64) as u32;
        let mut tries = 0;
        while tries < TRIES_WITHOUT_ROOM {
            let response = match &self.sender {
                None => Some(self.streams.answer_piece(None, self.id, offset, asked).await),
                Some(peer) => {
                    self.streams.rpc.call_member(peer, Request::Piece { stream: self.id, offset, most: asked }).await
                }
            };
            match response {
                Some(Response::NotNow) => continue,
                Some(Response::Piece { bytes }) if bytes.is_missing() => asked = 0,
                Some(Response::Piece { bytes }) => return Ok(cut(&bytes, 0, most)),
                Some(Response::Done) => return Ok(None),
                Some(Response::Lagged) => return Err(Break::Lagged),
                Some(Response::Outcome(Err(failure))) if failure.kind == FailureKind::Unavailable => sleep(AGAIN).await,
                Some(Response::Outcome(Err(failure))) => return Err(Break::Failed(failure)),
                _ => break,
            }
            tries += 1;
        }
        Err(Break::Lost)
    }
}

/// Up to `most` bytes of the record's value. `None` past its end.
pub(crate) fn cut(record: &Record, from: usize, most: u64) -> Option<Record> {
    let end = record.value().len().min(from.saturating_add(most.try_into().unwrap_or(usize::MAX)));
    (from < end).then(|| record.part(RecordHead::new(&[]), from..end))
}

impl Drop for StreamHandle {
    fn drop(&mut self) {
        let Some(peer) = self.sender.take() else { return self.streams.end(self.id, None) };
        let rpc = self.streams.rpc.clone();
        let end = Request::EndStream { stream: self.id };
        self.streams.env.spawn(async move { drop(rpc.call_member(&peer, end).await) });
    }
}

/// A whole value that a peer keeps for this node, until this is dropped.
pub(crate) struct RemoteValue {
    pub(super) handle: StreamHandle,
    pub(super) length: u64,
}

impl StreamedValue for RemoteValue {
    fn length(&self) -> u64 {
        self.length
    }

    fn read_at(&self, offset: u64, most: usize) -> BoxFuture<'_, Result<Record, Failure>> {
        Box::pin(async move {
            match self.handle.piece(offset, most as u64).await {
                Ok(Some(piece)) => Ok(piece),
                Err(Break::Failed(failure)) => Err(failure),
                _ => Err(FailureKind::Unavailable.because("the node that had the value stopped sending it; retry")),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;
    use crate::testing::{Fixture, record, text};

    #[tokio::test(start_paused = true)]
    async fn a_stream_outlasts_its_senders_wait_for_memory() {
        let node = Fixture::new(&["a", "b"]);
        let bytes = record(&node.key("default", "b"), "piece");
        let has_room_at = Instant::now() + Duration::from_secs(6);
        node.network.answer(move |_, _| match Instant::now() < has_room_at {
            true => Ok(Response::Outcome(Err(FailureKind::Unavailable.because("no memory")))),
            false => Ok(Response::Piece { bytes: bytes.clone() }),
        });
        let sender = Some(node.view().peers["b"].member.clone());
        let handle = StreamHandle { streams: node.streams(), id: 1, sender };
        assert!(matches!(handle.piece(0, 100).await, Ok(Some(piece)) if text(&piece) == "piece"));
    }
}
