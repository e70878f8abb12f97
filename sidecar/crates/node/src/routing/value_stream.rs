//! A caller's side of a value that comes as a stream.
//!
//! One that falls behind, or whose sender goes, reads the key again. It goes on only if the new value has the same
//! validators and length, and begins with the very bytes that the caller has had.

use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{Field, IncomingValue, Purpose, Record, Room};
use xxhash_rust::xxh3::Xxh3;

use super::router::Router;
use crate::command::{Fetched, Found, KeyCommand, Read, Reply, StreamName};
use crate::streams::{Break, StreamHandle, Streams, cut};

const MOST_RESUMPTIONS: usize = 3;

pub struct ValueStream {
    router: Arc<Router>,
    streams: Arc<Streams>,
    key: Key<'static>,
    read: Read,
    /// With no value.
    described: Record,
    length: Option<u64>,
    source: Source,
    resumptions: usize,
}

enum Source {
    Stream(StreamHandle),
    Whole(Record),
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

impl ValueStream {
    pub(crate) fn new(
        router: &Arc<Router>,
        streams: &Arc<Streams>,
        key: &Key<'static>,
        read: &Read,
        described: &Record,
        name: &StreamName,
    ) -> Self {
        Self {
            router: router.clone(),
            streams: streams.clone(),
            key: key.clone(),
            read: read.clone(),
            described: described.clone(),
            length: name.length,
            source: Source::Stream(StreamHandle::new(streams, name)),
            resumptions: 0,
        }
    }

    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Each piece is a record's value. The range may go past the end.
    pub fn pieces(self, range: Range<u64>) -> BoxStream<'static, Result<Record, Failure>> {
        let next = move |(mut this, offset, mut served): (Self, u64, Box<Xxh3>)| async move {
            let piece = loop {
                match this.source.piece(offset, range.end - offset).await {
                    Ok(piece) => break piece,
                    Err(cause) => this.resume(cause, range.start..offset, served.digest128()).await?,
                }
            };
            Ok(piece.map(|piece| {
                served.update(piece.value());
                let offset = offset + piece.value().len() as u64;
                (piece, (this, offset, served))
            }))
        };
        stream::try_unfold((self, range.start, Box::default()), next).boxed()
    }

    /// `digest` is of the bytes that the caller has been `served`.
    async fn resume(&mut self, cause: Break, served: Range<u64>, digest: u128) -> Result<(), Failure> {
        let cannot = || {
            FailureKind::Unavailable
                .because("the load of this value was interrupted, and the value has changed since then; retry")
        };
        match cause {
            Break::Failed(failure) => return Err(failure),
            _ if self.resumptions == MOST_RESUMPTIONS => return Err(cannot()),
            Break::Lagged => self.read.alone = true,
            Break::Lost => {}
        }
        self.resumptions += 1;
        self.router.env.metrics.routing.resumed_streams.inc();
        let reply = self.router.route(&self.key, &KeyCommand::Read(self.read.clone())).await?;
        let (Found { record, .. }, name) = value_in(reply).ok_or_else(cannot)?;
        let length = name.as_ref().map_or(Some(record.value().len() as u64), |name| name.length);
        let is_alike = self.length.is_none_or(|known| Some(known) == length)
            && record.status() == self.described.status()
            && [Field::ETag, Field::LastModified, Field::ContentEncoding]
                .into_iter()
                .all(|field| record.field(field) == self.described.field(field));
        self.source =
            name.map_or(Source::Whole(record), |name| Source::Stream(StreamHandle::new(&self.streams, &name)));
        let mut again = Box::<Xxh3>::default();
        let mut offset = served.start;
        while is_alike && offset < served.end {
            let piece = self.source.piece(offset, served.end - offset).await.ok().flatten().ok_or_else(cannot)?;
            again.update(piece.value());
            offset += piece.value().len() as u64;
        }
        (is_alike && again.digest128() == digest).then_some(()).ok_or_else(cannot)
    }
}

fn value_in(reply: Reply) -> Option<(Found, Option<StreamName>)> {
    match reply {
        Reply::Value(found) => Some((found, None)),
        Reply::Fetched(Fetched { found, stream, .. }) => Some((found, stream)),
        _ => None,
    }
}

/// The value that a read returned, in memory, even if it came as a stream. `None` if the key has none.
pub(crate) async fn whole_value(
    router: &Arc<Router>,
    streams: &Arc<Streams>,
    key: &Key<'static>,
    reply: Reply,
) -> Result<Option<Found>, Failure> {
    let Some((found, name)) = value_in(reply) else { return Ok(None) };
    // It is opened even if it is not read, since to drop it ends the stream at its sender.
    let stream = name.map(|name| ValueStream::new(router, streams, key, &Read::whole(), &found.record, &name));
    if found.record.is_absence() {
        return Ok(None);
    }
    let Some(stream) = stream else { return Ok(Some(found)) };
    let env = &router.env;
    let advice = "stream it with GET /cache/{key}, or raise `memory` (a value may use about a third of it)";
    let most = (env.budget.ledger().capacity() / 2).max((env.settings.memory().0 / 4) as usize);
    let room = Room::in_memory(most, advice);
    let mut value = IncomingValue::new(&env.budget, room, stream.length().unwrap_or(0), Purpose::Value).await?;
    let mut pieces = stream.pieces(0..u64::MAX);
    while let Some(piece) = pieces.try_next().await? {
        value.append(piece.value()).await?;
    }
    Ok(Some(Found { record: value.finish(found.record.to_head()).await?, ..found }))
}
