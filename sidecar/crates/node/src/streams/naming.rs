//! Putting the name of a stream in place of a large value, and the other way round.

use std::sync::Arc;

use peerfill_crds::Member;
use peerfill_store::failure::Failure;
use peerfill_store::{Field, Record, RecordHead};

use super::handle::{RemoteValue, StreamHandle};
use super::table::{Source, Streams};
use crate::command::{Cause, Fetched, Found, Outcome, Reply, StreamName};
use crate::metrics::losses::LeftBehind;
use crate::peer::{LONGEST_SENT_WHOLE, Response};

/// The stream that a peer's record names, and the length of its value.
pub(crate) fn stream_in(record: &Record) -> Option<(u64, u64)> {
    let (id, length) = record.field(Field::Stream)?.split_first_chunk()?;
    Some((u64::from_le_bytes(*id), u64::from_le_bytes(length.try_into().ok()?)))
}

pub(super) fn with_stream(mut head: RecordHead, id: u64, length: u64) -> Result<RecordHead, Failure> {
    head.add(Field::Stream, &[id.to_le_bytes(), length.to_le_bytes()].concat()).map(|()| head)
}

pub(super) fn naming_stream(record: &Record, id: u64) -> Result<Record, Failure> {
    Ok(Record::inline(with_stream(record.to_head(), id, record.length())?, &[]))
}

/// A peer's record, with the value that it names.
pub(crate) fn with_remote_value(streams: &Arc<Streams>, sender: &Arc<Member>, record: &Record) -> Record {
    let Some((id, length)) = stream_in(record) else { return record.clone() };
    let handle = StreamHandle::new(streams, &StreamName { sender: Some(sender.clone()), id, length: Some(length) });
    Record::with_streamed_value(record.head_without(Field::Stream), Arc::new(RemoteValue { handle, length }))
}

/// A caller reads a value that is not in memory as it does one that is still arriving.
pub(crate) fn as_stream_if_streamed(streams: &Streams, outcome: Outcome) -> Outcome {
    as_stream_if(streams, outcome?, |record| record.streamed().is_some())
}

/// So does a peer read a large one, as it may have less memory than this node.
pub(crate) fn as_stream_if_large(streams: &Streams, outcome: Outcome) -> Outcome {
    as_stream_if(streams, outcome?, |record| record.value().len() > LONGEST_SENT_WHOLE)
}

fn as_stream_if(streams: &Streams, reply: Reply, is_wanted: fn(&Record) -> bool) -> Outcome {
    let mut fetched = match reply {
        Reply::Value(found) if is_wanted(&found.record) => {
            Fetched { found, cause: Cause::Cold, origin_status: None, collapsed: false, stored: true, stream: None }
        }
        Reply::Fetched(fetched) if is_wanted(&fetched.found.record) => fetched,
        reply => return Ok(reply),
    };
    let without_value = Record::inline(fetched.found.record.to_head(), &[]);
    let record = std::mem::replace(&mut fetched.found.record, without_value);
    let length = record.length();
    fetched.stream = Some(streams.try_open(Source::Whole(record), Some(length))?);
    Ok(Reply::Fetched(fetched))
}

/// Makes an answer to a peer fit to be sent. A value that gets no stream is left out, which costs a miss.
pub(crate) fn name_streamed_values(streams: &Streams, response: &mut Response, caller: &str) {
    let name = |found: &mut Found| {
        if found.record.streamed().is_some() {
            let id = streams.try_open(Source::Whole(found.record.clone()), None).ok()?.id;
            streams.assign(id, caller);
            found.record = naming_stream(&found.record, id).ok()?;
        }
        Some(())
    };
    let mut is_left_out = false;
    match response {
        Response::Outcome(Ok(Reply::Fetched(Fetched { stream: Some(stream), .. }))) => {
            streams.assign(stream.id, caller)
        }
        Response::Outcome(Ok(Reply::Value(found))) => is_left_out = name(found).is_none(),
        Response::Batch(batch) | Response::Changes { batch, .. } => {
            let left_out = batch.entries.extract_if(.., |moved| name(&mut moved.found).is_none());
            left_out.for_each(|_| streams.env.metrics.losses.count_entry(LeftBehind::NoRoom));
        }
        _ => {}
    }
    if is_left_out {
        *response = Response::Nothing;
    }
}
