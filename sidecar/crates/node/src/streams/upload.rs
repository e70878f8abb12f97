//! A written value that is too large for the node that its caller reached. That node sends it to the key's owner piece by
//! piece, and then the write names it. Should the key move meanwhile, the value is read back and sent on.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use peerfill_crds::Member;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{
    Field, IncomingValue, Length, PIECE_BYTES, Purpose, Record, RecordHead, Room, StreamSink, StreamedValue,
    ValueBuffer,
};

use super::handle::{RemoteValue, StreamHandle};
use super::naming::{naming_stream, stream_in, with_stream};
use super::table::{Source, Streams};
use crate::command::StreamName;
use crate::peer::{KeyName, Request, Response};

struct Uploader {
    streams: Arc<Streams>,
    owner: Arc<Member>,
    key: KeyName,
    piece: Option<ValueBuffer>,
    handle: Option<StreamHandle>,
    length: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    More,
    Last,
}

fn broken() -> Failure {
    FailureKind::Unavailable
        .because("the key's owner could not receive the whole value, so nothing was written; send it again")
}

impl Uploader {
    async fn send(&mut self, head: RecordHead, part: Part) -> Result<(), Failure> {
        let bytes = match self.piece.take() {
            Some(piece) => piece.finish(head),
            None => Record::inline(head, &[]),
        };
        let upload = Request::Upload {
            key: self.key.clone(),
            stream: self.handle.as_ref().map(|handle| handle.id),
            is_last: part == Part::Last,
            bytes,
        };
        match self.streams.rpc.call_member(&self.owner, upload).await {
            Some(Response::Uploaded { stream: id }) => {
                let name = StreamName { sender: Some(self.owner.clone()), id, length: None };
                self.handle.get_or_insert_with(|| StreamHandle::new(&self.streams, &name));
                Ok(())
            }
            Some(Response::Outcome(Err(failure))) => Err(failure),
            _ => Err(broken()),
        }
    }
}

impl StreamSink for Uploader {
    /// In an empty first piece, whose head names a stream of that length. The first release ignores the head.
    fn announce(&mut self, length: u64) -> BoxFuture<'_, Result<(), Failure>> {
        Box::pin(async move { self.send(with_stream(RecordHead::new(&[]), 0, length)?, Part::More).await })
    }

    fn append<'a>(&'a mut self, mut bytes: &'a [u8]) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            self.length += bytes.len() as u64;
            while !bytes.is_empty() {
                let budget = &self.streams.env.budget;
                let piece = match &mut self.piece {
                    Some(piece) => piece,
                    None => self.piece.insert(ValueBuffer::new(budget, Length::Exactly(PIECE_BYTES), Purpose::Value)?),
                };
                let (taken, rest) = bytes.split_at(bytes.len().min(PIECE_BYTES - piece.bytes().len()));
                piece.append(taken).await?;
                bytes = rest;
                if piece.bytes().len() == PIECE_BYTES {
                    self.send(RecordHead::new(&[]), Part::More).await?;
                }
            }
            Ok(())
        })
    }

    fn finish(mut self: Box<Self>) -> BoxFuture<'static, Result<Arc<dyn StreamedValue>, Failure>> {
        Box::pin(async move {
            self.send(RecordHead::new(&[]), Part::Last).await?;
            Ok(Arc::new(RemoteValue { handle: self.handle.ok_or_else(broken)?, length: self.length }) as _)
        })
    }
}

/// A sink that sends the key's value to its owner.
pub(crate) fn uploader(streams: &Arc<Streams>, owner: &Arc<Member>, key: &Key<'_>) -> Box<dyn StreamSink> {
    Box::new(Uploader {
        streams: streams.clone(),
        owner: owner.clone(),
        key: streams.env.name_of(key),
        piece: None,
        handle: None,
        length: 0,
    })
}

/// Sends the value to this owner, unless it is there already. Returns the record that names it, and what keeps it there.
pub(crate) async fn upload_to(
    streams: &Arc<Streams>,
    owner: &Arc<Member>,
    key: &Key<'_>,
    record: &Record,
) -> Result<(Record, Arc<RemoteValue>), Failure> {
    let is_there = |value: &Arc<RemoteValue>| value.handle.sender.as_ref().is_some_and(|it| it.name == owner.name);
    let value = match record.streamed_as::<RemoteValue>().filter(is_there) {
        Some(value) => value,
        None => {
            let uploaded = peerfill_store::copy_to(record, uploader(streams, owner, key)).await?;
            Record::with_streamed_value(record.to_head(), uploaded).streamed_as().ok_or_else(Failure::panicked)?
        }
    };
    Ok((naming_stream(record, value.handle.id)?, value))
}

/// The owner's side: takes one piece, and returns the stream's id. The first piece has no `stream`, and opens one.
pub(crate) async fn accept_upload(
    streams: &Streams,
    room: impl FnOnce() -> Room,
    from: &str,
    stream: Option<u64>,
    bytes: &Record,
    is_last: bool,
) -> Result<u64, Failure> {
    let id = match stream {
        Some(id) => id,
        None => {
            let announced = stream_in(bytes).map_or(0, |(_, length)| length);
            let incoming = IncomingValue::new(&streams.env.budget, room(), announced, Purpose::Value).await?;
            let id = streams.try_open(Source::Upload(Arc::new(Some(incoming).into())), None)?.id;
            streams.assign(id, from);
            id
        }
    };
    let Some(Source::Upload(place)) = streams.source(id, Some(from)) else { return Err(broken()) };
    let mut place = place.lock().await;
    // It is put back only after a success, so no value goes on with a piece missing.
    let mut incoming = place.take().filter(|_| !bytes.is_missing()).ok_or_else(broken)?;
    incoming.append(bytes.value()).await?;
    streams.note_use(id);
    if is_last {
        streams.replace(id, Source::Whole(incoming.finish(RecordHead::new(&[])).await?));
    } else {
        *place = Some(incoming);
    }
    Ok(id)
}

/// Puts the uploaded value into a written record, if that names one.
pub(crate) fn take_upload(streams: &Streams, record: &mut Record, from: &str) -> Result<(), Failure> {
    if record.field(Field::Stream).is_none() {
        return Ok(());
    }
    let (id, length) = stream_in(record).ok_or_else(broken)?;
    match streams.source(id, Some(from)) {
        Some(Source::Whole(value)) if value.length() == length => {
            *record = value.with_head(record.head_without(Field::Stream));
            Ok(())
        }
        _ => Err(broken()),
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::{Fixture, text};

    fn piece(bytes: &str) -> Record {
        Record::inline(RecordHead::new(&[]), bytes.as_bytes())
    }

    async fn upload(node: &Fixture, stream: Option<u64>, bytes: Record, part: Part) -> Result<u64, Failure> {
        accept_upload(&node.streams(), || Room::in_memory(1024, ""), "b", stream, &bytes, part == Part::Last).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_gets_the_value_that_its_own_sender_has_uploaded_whole() {
        let node = Fixture::new(&["a"]);
        let id = upload(&node, None, piece("val"), Part::More).await.unwrap();
        let naming = |length| Record::inline(with_stream(RecordHead::new(b"k"), id, length).unwrap(), &[]);
        assert!(take_upload(&node.streams(), &mut naming(3), "b").is_err());
        upload(&node, Some(id), piece("ue"), Part::Last).await.unwrap();
        assert!(take_upload(&node.streams(), &mut naming(6), "b").is_err());
        assert!(take_upload(&node.streams(), &mut naming(5), "c").is_err());
        let mut written = naming(5);
        take_upload(&node.streams(), &mut written, "b").unwrap();
        assert_eq!(written.key(), b"k");
        assert_eq!(text(&written), "value");
    }

    #[tokio::test(start_paused = true)]
    async fn an_upload_does_not_go_on_after_a_piece_that_could_not_be_received() {
        let node = Fixture::new(&["a"]);
        let id = upload(&node, None, piece("val"), Part::More).await.unwrap();
        assert!(upload(&node, Some(id), Record::default(), Part::More).await.is_err());
        assert!(upload(&node, Some(id), piece("ue"), Part::Last).await.is_err());
    }
}
