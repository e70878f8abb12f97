//! Far values between nodes. A message names a stream in place of the value, and its receiver pulls that.

use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use peerfill_crds::Member;
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;
use peerfill_store::{Field, IncomingValue, Purpose, Record, RecordHead, Room, StreamedValue};

use super::Node;
use super::load::{Arriving, Handle, Source};
use crate::command::{Cause, Found, Outcome, Read, Reply, StreamName};
use crate::metrics::losses::LeftBehind;
use crate::peer::Response;
use crate::ring::Peer;

/// A quarter of the least `memory`, which any node can receive in one message.
pub(super) const LONGEST_SENT_WHOLE: usize = 8 << 20;

/// A value that a peer keeps for this node, until this is dropped.
pub(super) struct AtPeer {
    pub handle: Handle,
    pub length: u64,
}

impl StreamedValue for AtPeer {
    fn length(&self) -> u64 {
        self.length
    }

    fn read_at(&self, offset: u64, most: usize) -> BoxFuture<'_, Result<Record, Failure>> {
        Box::pin(self.handle.whole_piece(offset, most))
    }
}

/// The last far value that a transfer fetched, by hash and version, in case it must ask for that again.
#[derive(Default)]
pub(super) struct LastFarValue(Option<((u64, u64), Record)>);

/// The stream that a peer's record names, and the length of its value.
pub(super) fn stream_in(record: &Record) -> Option<(u64, u64)> {
    let (id, length) = record.field(Field::Stream)?.split_first_chunk()?;
    Some((u64::from_le_bytes(*id), u64::from_le_bytes(length.try_into().ok()?)))
}

pub(super) fn with_stream(mut head: RecordHead, id: u64, length: u64) -> Result<RecordHead, Failure> {
    head.add(Field::Stream, &[id.to_le_bytes(), length.to_le_bytes()].concat()).map(|()| head)
}

pub(super) fn naming_stream(record: &Record, id: u64) -> Result<Record, Failure> {
    Ok(Record::inline(with_stream(record.to_head(), id, record.length())?, &[]))
}

impl Node {
    /// A caller reads a far value as it does one that is still arriving.
    pub(super) fn streamed(&self, reply: Reply) -> Outcome {
        self.streamed_if(reply, |record| record.streamed().is_some())
    }

    /// So does a peer read a large one, as it may have less memory than this node.
    pub(super) fn streamed_if_large(&self, outcome: Outcome) -> Outcome {
        self.streamed_if(outcome?, |record| record.value().len() > LONGEST_SENT_WHOLE)
    }

    fn streamed_if(&self, reply: Reply, is_wanted: fn(&Record) -> bool) -> Outcome {
        let mut fetched = match reply {
            Reply::Value(found) if is_wanted(&found.record) => {
                let (cause, origin_status, stream) = (Cause::Cold, None, None);
                crate::command::Fetched { found, cause, origin_status, collapsed: false, stored: true, stream }
            }
            Reply::Fetched(fetched) if is_wanted(&fetched.found.record) => fetched,
            reply => return Ok(reply),
        };
        let described = Record::inline(fetched.found.record.to_head(), &[]);
        let record = std::mem::replace(&mut fetched.found.record, described);
        fetched.stream = Some(self.try_open_stream(Source::Whole(record.clone()), Some(record.length()))?);
        Ok(Reply::Fetched(fetched))
    }

    /// The value that a read gave, in memory, even if it came as a stream. `None` if the key has none.
    pub async fn whole_value(self: &Arc<Self>, key: &Key<'static>, reply: Reply) -> Result<Option<Found>, Failure> {
        let (found, stream) = match reply {
            Reply::Value(found) => (found, None),
            Reply::Fetched(fetched) => (fetched.found, fetched.stream),
            _ => return Ok(None),
        };
        let arriving = stream.map(|stream| Arriving::new(self, key, &Read::whole(), &found.record, stream));
        let Some(arriving) = arriving.filter(|_| !found.record.is_absence()) else {
            return Ok(Some(found).filter(|found| !found.record.is_absence()));
        };
        let advice = "stream it with GET /cache/{key}, or raise `memory`, of which a value may take about a third";
        let most = (self.budget.ledger().capacity() / 2).max((self.settings.memory().0 / 4) as usize);
        let room = Room::in_memory(most, advice);
        let mut value = IncomingValue::new(&self.budget, room, arriving.length().unwrap_or(0), Purpose::Value).await?;
        let mut pieces = arriving.pieces(0..u64::MAX);
        while let Some(piece) = pieces.try_next().await? {
            value.append(piece.value()).await?;
        }
        Ok(Some(Found { record: value.finish(found.record.to_head()).await?, ..found }))
    }

    /// What cannot be named is left out, which costs a miss.
    pub(super) fn name_far_values(&self, response: &mut Response, caller: &str) {
        let name = |found: &mut Found| {
            if found.record.streamed().is_some() {
                let id = self.try_open_stream(Source::Whole(found.record.clone()), None).ok()?.id;
                self.streams.give_to(id, caller);
                found.record = naming_stream(&found.record, id).ok()?;
            }
            Some(())
        };
        let mut is_left_out = false;
        match response {
            Response::Outcome(Ok(Reply::Value(found))) => name(found).unwrap_or_else(|| is_left_out = true),
            Response::Batch(batch) | Response::Changes { batch, .. } => {
                let left_out = batch.entries.extract_if(.., |moved| name(&mut moved.found).is_none());
                left_out.for_each(|_| self.metrics.losses.count_entry(LeftBehind::NoRoom));
            }
            _ => {}
        }
        if is_left_out {
            *response = Response::Nothing;
        }
    }

    /// A peer's record, with the value that it names.
    pub(super) fn far_at(self: &Arc<Self>, sender: &Arc<Member>, record: &Record) -> Record {
        let Some((id, length)) = stream_in(record) else { return record.clone() };
        let handle = Handle::new(self, &StreamName { sender: Some(sender.clone()), id, length: Some(length) });
        Record::with_streamed_value(record.head_without(Field::Stream), Arc::new(AtPeer { handle, length }))
    }

    /// The record in the form in which this node's tiers keep one of its size.
    pub(super) async fn fit(&self, key: &Key<'_>, record: &Record) -> Result<Record, Failure> {
        if self.tiers.can_take(record, self.groups().policy(key.group)) {
            return Ok(record.clone());
        }
        match IncomingValue::copy(&self.budget, record, self.room_for(key)).await {
            // Memory alone may still take it.
            Err(_) if record.streamed().is_none() && self.tiers.disk.as_ref().is_some_and(|disk| !disk.is_strict()) => {
                Ok(record.clone())
            }
            copied => copied,
        }
    }

    /// A peer's record, fitted. If that fails it is as it came, and is not kept.
    pub(super) async fn fetch_once(
        self: &Arc<Self>,
        from: &Peer,
        key: &Key<'_>,
        found: &Found,
        fetched: &mut LastFarValue,
    ) -> Record {
        let (name, at_peer) = ((key.hash, found.version), self.far_at(&from.member, &found.record));
        if let Some((_, record)) = fetched.0.as_ref().filter(|(known, _)| *known == name) {
            return record.clone();
        }
        let record = self.fit(key, &at_peer).await.unwrap_or_else(|_| found.record.clone());
        if at_peer.streamed().is_some() || record.streamed().is_some() {
            fetched.0 = Some((name, record.clone()));
        }
        record
    }
}
