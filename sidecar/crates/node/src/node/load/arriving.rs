//! A caller's side of a stream.
//!
//! One that falls behind, or whose sender goes, reads the key again. It goes on only if the new value has the same
//! validators and length, and begins with the very bytes that the caller has had.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use peerfill_crds::Member;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{Field, PIECE_BYTES, Record, RecordHead};
use tokio::time::sleep;
use xxhash_rust::xxh3::Xxh3;

use crate::command::{Fetched, KeyCommand, Read, Reply, StreamName};
use crate::node::Node;
use crate::peer::{Request, Response};

const MOST_RESUMPTIONS: usize = 3;
/// Each caller holds a piece or two, and with no network between, a larger one gains nothing.
const LOCAL_PIECE_BYTES: usize = 64 << 10;
/// How often a piece is asked for again when one side has no memory for it.
const TRIES_WITHOUT_ROOM: usize = 50;
const AGAIN: Duration = Duration::from_millis(20);

pub struct Arriving {
    node: Arc<Node>,
    key: Key<'static>,
    read: Read,
    /// With no value.
    described: Record,
    length: Option<u64>,
    source: Source,
    resumptions: usize,
}

enum Source {
    Stream(Handle),
    Whole(Record),
}

/// Ends its stream when dropped.
pub struct Handle {
    node: Arc<Node>,
    pub id: u64,
    /// `None` is this node.
    pub sender: Option<Arc<Member>>,
}

enum Break {
    Lagged,
    Lost,
    Failed(Failure),
}

impl Handle {
    pub fn new(node: &Arc<Node>, name: &StreamName) -> Self {
        Self { node: node.clone(), id: name.id, sender: name.sender.clone() }
    }

    /// For a value that is whole at its sender.
    pub async fn whole_piece(&self, offset: u64, most: usize) -> Result<Record, Failure> {
        match self.piece(offset, most as u64).await {
            Ok(Some(piece)) => Ok(piece),
            Err(Break::Failed(failure)) => Err(failure),
            _ => Err(FailureKind::Unavailable.because("the node that had the value stopped sending it; try again")),
        }
    }

    /// `None` at the end.
    async fn piece(&self, offset: u64, most: u64) -> Result<Option<Record>, Break> {
        let Self { node, id, sender } = self;
        let (is_local, mut tries) = (sender.is_none(), 0);
        let mut asked = most.min(if is_local { LOCAL_PIECE_BYTES } else { PIECE_BYTES } as u64) as u32;
        while tries < TRIES_WITHOUT_ROOM {
            let response = match sender {
                None => Some(node.answer_piece(None, *id, offset, asked).await),
                Some(peer) => node.call_sender(peer, Request::Piece { stream: *id, offset, most: asked }).await,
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

fn cut(record: &Record, from: usize, most: u64) -> Option<Record> {
    let end = record.value().len().min(from.saturating_add(most.try_into().unwrap_or(usize::MAX)));
    (from < end).then(|| record.part(RecordHead::new(&[]), from..end))
}

impl Drop for Handle {
    fn drop(&mut self) {
        let end = Request::EndStream { stream: self.id };
        match self.sender.take() {
            None => self.node.streams.end(self.id, None),
            Some(peer) => self.node.spawn(|node| async move { drop(node.call_sender(&peer, end).await) }),
        }
    }
}

impl Source {
    /// `None` at the end.
    async fn piece(&self, offset: u64, most: u64) -> Result<Option<Record>, Break> {
        match self {
            Self::Whole(record) => Ok(cut(record, offset.try_into().unwrap_or(usize::MAX), most)),
            Self::Stream(_) if most == 0 => Ok(None),
            Self::Stream(handle) => handle.piece(offset, most).await,
        }
    }
}

impl Arriving {
    pub fn new(node: &Arc<Node>, key: &Key<'static>, read: &Read, described: &Record, stream: StreamName) -> Self {
        let (key, read, described, length) = (key.clone(), read.clone(), described.clone(), stream.length);
        let source = Source::Stream(Handle::new(node, &stream));
        Self { node: node.clone(), key, read, described, length, source, resumptions: 0 }
    }

    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Each piece is a record's value. The range may go past the end.
    pub fn pieces(self, range: Range<u64>) -> BoxStream<'static, Result<Record, Failure>> {
        let next = move |(mut arriving, offset, mut given): (Self, u64, Box<Xxh3>)| async move {
            let piece = loop {
                match arriving.source.piece(offset, range.end - offset).await {
                    Ok(piece) => break piece,
                    Err(cause) => arriving.resume(cause, range.start..offset, given.digest128()).await?,
                }
            };
            Ok(piece.map(|piece| {
                given.update(piece.value());
                let offset = offset + piece.value().len() as u64;
                (piece, (arriving, offset, given))
            }))
        };
        stream::try_unfold((self, range.start, Box::default()), next).boxed()
    }

    async fn resume(&mut self, cause: Break, given: Range<u64>, digest: u128) -> Result<(), Failure> {
        let cannot =
            || FailureKind::Unavailable.because("the value's load was lost, and it has changed since; try again");
        match cause {
            Break::Failed(failure) => return Err(failure),
            _ if self.resumptions == MOST_RESUMPTIONS => return Err(cannot()),
            Break::Lagged => self.read.alone = true,
            Break::Lost => {}
        }
        self.resumptions += 1;
        self.node.metrics.resumed_streams.inc();
        let (record, stream) = match self.node.follow(&self.key, &KeyCommand::Read(self.read.clone())).await? {
            Reply::Value(found) => (found.record, None),
            Reply::Fetched(Fetched { found, stream, .. }) => (found.record, stream),
            _ => return Err(cannot()),
        };
        let length = stream.as_ref().map_or(Some(record.value().len() as u64), |stream| stream.length);
        let is_alike = self.length.is_none_or(|known| Some(known) == length)
            && record.status() == self.described.status()
            && [Field::ETag, Field::LastModified, Field::ContentEncoding]
                .into_iter()
                .all(|field| record.field(field) == self.described.field(field));
        self.source = stream.map_or(Source::Whole(record), |stream| Source::Stream(Handle::new(&self.node, &stream)));
        let (mut again, mut offset) = (Box::<Xxh3>::default(), given.start);
        while is_alike && offset < given.end {
            let piece = self.source.piece(offset, given.end - offset).await.ok().flatten().ok_or_else(cannot)?;
            again.update(piece.value());
            offset += piece.value().len() as u64;
        }
        (is_alike && again.digest128() == digest).then_some(()).ok_or_else(cannot)
    }
}
