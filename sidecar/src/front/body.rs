//! A response's body: bytes from the store, from a load that is still running, or from an origin.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use hyper::body::{Frame, SizeHint};
use peerfill_node::command::{Found, Read, StreamName};
use peerfill_node::{Api, ValueStream};
use peerfill_store::Record;
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;

pub(crate) enum Body {
    Whole(Option<Chunk>),
    /// An error closes the connection short of the length or the last chunk, which is how HTTP tells of one.
    Streamed {
        chunks: BoxStream<'static, Result<Chunk, Failure>>,
        length: Option<u64>,
    },
}

pub(crate) enum Chunk {
    /// Goes to the socket straight from the store.
    Stored(Record, Range<usize>),
    Owned(Bytes),
}

/// A value's bytes.
pub(super) enum Content {
    Whole(Record),
    Stream(Box<ValueStream>),
}

impl Content {
    pub(super) fn of(api: &Api, key: &Key<'static>, read: &Read, found: &Found, stream: Option<StreamName>) -> Self {
        match stream {
            Some(stream) => Self::Stream(Box::new(api.open_stream(key, read, &found.record, &stream))),
            None => Self::Whole(found.record.clone()),
        }
    }

    pub(super) fn length(&self) -> Option<u64> {
        match self {
            Self::Whole(record) => Some(record.value().len() as u64),
            Self::Stream(stream) => stream.length(),
        }
    }

    /// All of it, or a part that lies within its length.
    pub(super) fn into_body(self, part: Option<Range<u64>>) -> Body {
        let range = part.or(self.length().map(|length| 0..length));
        match (self, range) {
            (_, Some(range)) if range.is_empty() => Body::Whole(None),
            (Self::Whole(record), range) => {
                Body::Whole(range.map(|range| Chunk::Stored(record, range.start as usize..range.end as usize)))
            }
            (Self::Stream(stream), range) => {
                let length = range.as_ref().map(|range| range.end - range.start);
                let whole = |piece: Record| Chunk::Stored(piece.clone(), 0..piece.value().len());
                Body::Streamed { chunks: stream.pieces(range.unwrap_or(0..u64::MAX)).map_ok(whole).boxed(), length }
            }
        }
    }
}

impl Body {
    /// A streamed body keeps what `guard` makes until it is dropped.
    pub(crate) fn holding<G: Send + 'static>(self, guard: impl FnOnce() -> G) -> Self {
        let Self::Streamed { chunks, length } = self else { return self };
        let guard = guard();
        Self::Streamed { chunks: chunks.inspect(move |_| _ = &guard).boxed(), length }
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        match self {
            Self::Stored(_, range) => range.len(),
            Self::Owned(bytes) => bytes.len(),
        }
    }

    fn chunk(&self) -> &[u8] {
        match self {
            Self::Stored(record, range) => &record.value()[range.clone()],
            Self::Owned(bytes) => bytes,
        }
    }

    fn advance(&mut self, count: usize) {
        match self {
            Self::Stored(_, range) => range.start += count,
            Self::Owned(bytes) => bytes.advance(count),
        }
    }
}

impl hyper::body::Body for Body {
    type Data = Chunk;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Chunk>, Failure>>> {
        match &mut *self {
            Self::Whole(chunk) => Poll::Ready(chunk.take().map(|chunk| Ok(Frame::data(chunk)))),
            Self::Streamed { chunks, .. } => chunks.poll_next_unpin(context).map_ok(Frame::data),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(None))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(chunk) => SizeHint::with_exact(chunk.as_ref().map_or(0, Buf::remaining) as u64),
            Self::Streamed { length, .. } => length.map_or_else(SizeHint::new, SizeHint::with_exact),
        }
    }
}
