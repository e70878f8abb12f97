//! A value on its way in, which stays in memory if it is small enough, and otherwise is streamed to a sink.

use peerfill_crds::Size;

use crate::budget::{Budget, Purpose};
use crate::failure::{Failure, FailureKind};
use crate::head::RecordHead;
use crate::record::Record;
use crate::streamed::{Pieces, StreamSink};
use crate::value_buffer::{Length, ValueBuffer};

/// A value of unknown length goes to its sink once it takes one part in this many of the capacity.
const UNKNOWN_LENGTH_SHARE: usize = 5;

/// How large a value may be, and where it then goes.
pub struct Room {
    pub in_memory: usize,
    pub most: u64,
    /// For one between the two.
    pub sink: Option<Box<dyn StreamSink>>,
    /// What to do about one that is larger.
    pub advice: &'static str,
}

impl Room {
    pub fn in_memory(most: usize, advice: &'static str) -> Self {
        Self { in_memory: most, most: most as u64, sink: None, advice }
    }

    fn check(&self, length: u64) -> Result<(), Failure> {
        if length > self.most {
            let cause = format!("the body is over the limit of {}; {}", Size(self.most), self.advice);
            return Err(FailureKind::TooLarge.because(cause));
        }
        if length > self.in_memory as u64 && self.sink.is_none() {
            let cause = "the value is too large for memory, and the tier that would store it is failing; retry";
            return Err(FailureKind::Unavailable.because(cause));
        }
        Ok(())
    }
}

pub struct IncomingValue {
    room: Room,
    /// `None` once the value has gone to the sink.
    buffer: Option<ValueBuffer>,
    filled: u64,
}

impl IncomingValue {
    /// `expected` is the announced length, or 0 if there is none.
    pub async fn new(budget: &Budget, mut room: Room, expected: u64, purpose: Purpose) -> Result<Self, Failure> {
        room.check(expected)?;
        // A value of unknown length that outgrows its buffer still holds that while it moves to the sink's own.
        if expected == 0 && room.sink.is_some() {
            room.in_memory = room.in_memory.min(budget.ledger().capacity() / UNKNOWN_LENGTH_SHARE);
        }
        let length = if expected == 0 { Length::AtMost(room.in_memory) } else { Length::Exactly(expected as usize) };
        let buffer = match &mut room.sink {
            Some(sink) if expected > room.in_memory as u64 => sink.announce(expected).await.map(|()| None)?,
            _ => Some(ValueBuffer::new(budget, length, purpose)?),
        };
        Ok(Self { room, buffer, filled: 0 })
    }

    /// The same record, where the room would have it.
    pub async fn copy(budget: &Budget, record: &Record, room: Room) -> Result<Record, Failure> {
        let mut incoming = Self::new(budget, room, record.length(), Purpose::PeersValue).await?;
        let mut pieces = Pieces::of(record);
        while let Some(piece) = pieces.next().await? {
            incoming.append(piece.value()).await?;
        }
        incoming.finish(record.to_head()).await
    }

    pub async fn append(&mut self, chunk: &[u8]) -> Result<(), Failure> {
        self.filled += chunk.len() as u64;
        self.room.check(self.filled)?;
        if let Some(buffer) = self.buffer.as_mut().filter(|_| self.filled <= self.room.in_memory as u64) {
            return buffer.append(chunk).await;
        }
        let sink = self.room.sink.as_mut().ok_or_else(Failure::panicked)?;
        if let Some(buffer) = self.buffer.take() {
            sink.append(buffer.bytes()).await?;
        }
        sink.append(chunk).await
    }

    pub async fn finish(self, head: RecordHead) -> Result<Record, Failure> {
        match self.buffer {
            Some(buffer) => Ok(buffer.finish(head)),
            None => {
                Ok(Record::with_streamed_value(head, self.room.sink.ok_or_else(Failure::panicked)?.finish().await?))
            }
        }
    }
}
