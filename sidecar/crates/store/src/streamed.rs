//! Values that are too large to hold. They are written and read a piece at a time, in a file, an object or a peer.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::failure::Failure;
use crate::record::{Record, StreamedValue};

pub const PIECE_BYTES: usize = 256 << 10;

/// Where a streamed value is made. One that is dropped unfinished leaves nothing that could be read.
pub trait StreamSink: Send + Sync {
    /// Comes before the first bytes of a value whose length is known, which may then be refused early.
    fn announce(&mut self, _length: u64) -> BoxFuture<'_, Result<(), Failure>> {
        Box::pin(async { Ok(()) })
    }

    fn append<'a>(&'a mut self, bytes: &'a [u8]) -> BoxFuture<'a, Result<(), Failure>>;

    /// Whether it can be read before its end.
    fn is_readable(&self) -> bool {
        false
    }

    /// If so, what has been appended, but for the last `Blocks::HELD_BACK` bytes.
    fn so_far(&self) -> Option<Arc<dyn StreamedValue>> {
        None
    }

    fn finish(self: Box<Self>) -> BoxFuture<'static, Result<Arc<dyn StreamedValue>, Failure>>;
}

/// A record's value from its start to its end, wherever it is.
pub(crate) struct Pieces<'a> {
    record: &'a Record,
    offset: u64,
}

impl<'a> Pieces<'a> {
    pub(crate) fn of(record: &'a Record) -> Self {
        Self { record, offset: 0 }
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Record>, Failure> {
        let piece = self.record.piece(self.offset, PIECE_BYTES).await?;
        self.offset += piece.as_ref().map_or(0, Record::length);
        Ok(piece)
    }
}

pub async fn copy_to(record: &Record, mut sink: Box<dyn StreamSink>) -> Result<Arc<dyn StreamedValue>, Failure> {
    sink.announce(record.length()).await?;
    let mut pieces = Pieces::of(record);
    while let Some(piece) = pieces.next().await? {
        sink.append(piece.value()).await?;
    }
    sink.finish().await
}
