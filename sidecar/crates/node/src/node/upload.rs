//! A written value that is too large for the node that its caller reached. That node sends it to the key's owner piece by
//! piece, and then the write names it. Should the key move meanwhile, the value is read back and sent on.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use peerfill_crds::Member;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{
    Field, IncomingValue, PIECE_BYTES, Purpose, Record, RecordHead, Room, StreamSink, StreamedValue, ValueBuffer,
};

use super::Node;
use super::load::{Handle, Source};
use super::streamed::{AtPeer, LONGEST_SENT_WHOLE, naming_stream, stream_in, with_stream};
use crate::command::StreamName;
use crate::peer::{KeyName, Request, Response};

struct Uploader {
    node: Arc<Node>,
    owner: Arc<Member>,
    key: KeyName,
    piece: Option<ValueBuffer>,
    handle: Option<Handle>,
    length: u64,
}

fn broken() -> Failure {
    FailureKind::Unavailable
        .because("the key's owner could not take the whole value, so nothing was written; send it again")
}

impl Uploader {
    async fn send(&mut self, head: RecordHead, is_last: bool) -> Result<(), Failure> {
        let bytes = match self.piece.take() {
            Some(piece) => piece.finish(head),
            None => Record::inline(head, &[]),
        };
        let upload = Request::Upload {
            key: self.key.clone(),
            stream: self.handle.as_ref().map(|handle| handle.id),
            is_last,
            bytes,
        };
        match self.node.call_sender(&self.owner, upload).await {
            Some(Response::Uploaded { stream: id }) => {
                let name = StreamName { sender: Some(self.owner.clone()), id, length: None };
                self.handle.get_or_insert_with(|| Handle::new(&self.node, &name));
                Ok(())
            }
            Some(Response::Outcome(Err(failure))) => Err(failure),
            _ => Err(broken()),
        }
    }
}

impl StreamSink for Uploader {
    /// In an empty first piece, whose head names a stream of that length. The first release passes over the head.
    fn announce(&mut self, length: u64) -> BoxFuture<'_, Result<(), Failure>> {
        Box::pin(async move { self.send(with_stream(RecordHead::new(&[]), 0, length)?, false).await })
    }

    fn append<'a>(&'a mut self, mut bytes: &'a [u8]) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            self.length += bytes.len() as u64;
            while !bytes.is_empty() {
                let piece = match &mut self.piece {
                    Some(piece) => piece,
                    None => self.piece.insert(self.node.budget.buffer(PIECE_BYTES, PIECE_BYTES, Purpose::Value).await?),
                };
                let (taken, rest) = bytes.split_at(bytes.len().min(PIECE_BYTES - piece.bytes().len()));
                piece.append(taken).await?;
                bytes = rest;
                if piece.bytes().len() == PIECE_BYTES {
                    self.send(RecordHead::new(&[]), false).await?;
                }
            }
            Ok(())
        })
    }

    fn finish(mut self: Box<Self>) -> BoxFuture<'static, Result<Arc<dyn StreamedValue>, Failure>> {
        Box::pin(async move {
            self.send(RecordHead::new(&[]), true).await?;
            Ok(Arc::new(AtPeer { handle: self.handle.ok_or_else(broken)?, length: self.length }) as _)
        })
    }
}

impl Node {
    fn uploader(self: &Arc<Self>, owner: &Arc<Member>, key: &Key<'_>) -> Box<dyn StreamSink> {
        let (node, owner, key) = (self.clone(), owner.clone(), self.name_of(key));
        Box::new(Uploader { node, owner, key, piece: None, handle: None, length: 0 })
    }

    /// Where a caller's value goes. `length` is what it announced. The key's owner says how large it may be, since a
    /// client may have less memory than its members, and no disk.
    pub fn room_to_write(self: &Arc<Self>, key: &Key<'_>, length: Option<u64>) -> Room {
        let (limits, view, most) = (self.limits(key.group), self.view.load(), self.settings.max_value_size().0);
        if length.unwrap_or(most) <= limits.in_memory as u64 {
            return limits;
        }
        match view.ring.owner(self.slot_of(key)).and_then(|owner| view.peers.get(owner)) {
            Some(owner) => Room {
                in_memory: limits.in_memory.min(LONGEST_SENT_WHOLE),
                most,
                sink: Some(self.uploader(&owner.member, key)),
                advice: "store less, or raise `maxValueSize`",
            },
            None => self.room_for(key),
        }
    }

    /// The record to send to this owner, and what keeps its value there.
    pub(super) async fn uploaded_to(
        self: &Arc<Self>,
        owner: &Arc<Member>,
        key: &Key<'_>,
        record: &Record,
    ) -> Result<(Record, Arc<AtPeer>), Failure> {
        let is_there =
            |value: &Arc<AtPeer>| value.handle.sender.as_ref().is_some_and(|sender| sender.name == owner.name);
        let value = match record.streamed_as::<AtPeer>().filter(is_there) {
            Some(value) => value,
            None => {
                let streamed = record.copy_to(self.uploader(owner, key)).await?;
                Record::with_streamed_value(record.to_head(), streamed).streamed_as().ok_or_else(Failure::panicked)?
            }
        };
        Ok((naming_stream(record, value.handle.id)?, value))
    }

    pub(super) async fn answer_upload(
        &self,
        key: &Key<'_>,
        from: &str,
        stream: Option<u64>,
        bytes: &Record,
        is_last: bool,
    ) -> Result<u64, Failure> {
        let id = match stream {
            Some(id) => id,
            None => {
                let announced = stream_in(bytes).map_or(0, |(_, length)| length);
                let incoming = IncomingValue::new(&self.budget, self.room_for(key), announced, Purpose::Value).await?;
                let id = self.try_open_stream(Source::Upload(Arc::new(Some(incoming).into())), None)?.id;
                self.streams.give_to(id, from);
                id
            }
        };
        let Some(Source::Upload(place)) = self.streams.source(id, Some(from), self.clock.now()) else {
            return Err(broken());
        };
        let mut place = place.lock().await;
        // It is put back only after a success, so no value goes on with a piece missing.
        let mut incoming = place.take().filter(|_| !bytes.is_missing()).ok_or_else(broken)?;
        incoming.append(bytes.value()).await?;
        match is_last {
            true => self.streams.replace(id, Source::Whole(incoming.finish(RecordHead::new(&[])).await?)),
            false => *place = Some(incoming),
        }
        Ok(id)
    }

    /// Gives a written record the value that it names, if it names one.
    pub(super) fn take_upload(&self, record: &mut Record, from: &str) -> Result<(), Failure> {
        if record.field(Field::Stream).is_none() {
            return Ok(());
        }
        let (id, length) = stream_in(record).ok_or_else(broken)?;
        match self.streams.source(id, Some(from), self.clock.now()) {
            Some(Source::Whole(value)) if value.length() == length => {
                *record = value.with_head(record.head_without(Field::Stream))
            }
            _ => return Err(broken()),
        }
        Ok(())
    }
}
