//! The writing end of a stream buffer.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::buffer::StreamBuffer;
use crate::blocks::Blocks;
use crate::budget::{Purpose, READ_BUFFER_BYTES};
use crate::failure::Failure;
use crate::head::RecordHead;
use crate::incoming::Room;
use crate::ledger::Reservation;
use crate::record::Record;
use crate::value_buffer::{Charge, Length};

pub const SMALLEST_WINDOW: usize = 256 << 10;

const LARGEST_WINDOW: usize = 8 << 20;

/// A reader may keep others waiting for this long, and for a tenth of the time that it has been reading.
pub(super) const PATIENCE: Duration = Duration::from_millis(300);

const LOOK_AGAIN: Duration = Duration::from_millis(20);

/// The one writer of a stream buffer.
pub struct Filler {
    stream_buffer: Arc<StreamBuffer>,
    /// Its sink is let go once the value is known not to be kept.
    room: Room,
    /// For the value, while it is kept whole.
    charge: Charge,
    window: Option<usize>,
    /// The window's own memory, until the readers have left the larger buffer before it.
    narrower: Option<Reservation>,
    began: Instant,
}

impl Filler {
    pub async fn new(stream_buffer: Arc<StreamBuffer>, length: Option<u64>, room: Room) -> Result<Self, Failure> {
        stream_buffer.state.lock().length = length;
        let announced = length.map(|length| length.try_into().unwrap_or(usize::MAX));
        let length = announced.map_or(Length::AtMost(room.in_memory), Length::Exactly);
        let charge = Charge::new(&stream_buffer.budget, length, Purpose::Value);
        let mut filler = Self { stream_buffer, room, charge, window: None, narrower: None, began: Instant::now() };
        let announced = announced.unwrap_or(0);
        filler.give_up_sink_past_limit(announced);
        if announced > filler.room.in_memory || filler.charge.check_possible().is_err() {
            filler.turn_to_window().await?;
        }
        Ok(filler)
    }

    fn is_whole(&self) -> bool {
        self.window.is_none()
    }

    /// Whether the origin can be read no faster than the readers go.
    pub fn waits_for_readers(&self) -> bool {
        !self.is_whole() && !self.room.sink.as_ref().is_some_and(|sink| sink.is_readable())
    }

    /// Whether [`Filler::finish`] may yet return a record.
    pub fn is_kept(&self) -> bool {
        self.is_whole() || self.room.sink.is_some()
    }

    pub fn filled(&self) -> u64 {
        self.stream_buffer.filled()
    }

    /// Gives up, for good, if the value can be neither kept nor read.
    pub fn is_abandoned(&self, is_to_be_stored: bool) -> bool {
        let mut state = self.stream_buffer.state.lock();
        state.is_abandoned = !(is_to_be_stored && self.is_kept()) && state.readers.is_empty();
        state.is_abandoned
    }

    /// Returns when a reader has read or left.
    pub async fn reader_moved(&self) {
        self.stream_buffer.was_read.notified().await;
    }

    fn give_up_sink_past_limit(&mut self, length: usize) {
        if length as u64 > self.room.most {
            self.room.sink = None;
        }
    }

    /// Makes room to keep `needed` bytes whole, or else turns to a window.
    pub async fn make_room(&mut self, needed: usize) -> Result<(), Failure> {
        self.give_up_sink_past_limit(needed);
        if !self.is_whole() {
            return Ok(());
        }
        let capacity = self.stream_buffer.state.lock().bytes.capacity();
        if needed <= self.room.in_memory
            && let Ok(grown) = self.charge.cover_buffer(capacity, needed).await
        {
            self.resize(grown);
            return Ok(());
        }
        self.turn_to_window().await
    }

    async fn turn_to_window(&mut self) -> Result<(), Failure> {
        let budget = &self.stream_buffer.budget;
        // A sink has buffers of its own to find room for.
        let wide = if self.room.sink.is_some() { 0 } else { self.room.in_memory / 4 };
        let wide = wide.clamp(SMALLEST_WINDOW, LARGEST_WINDOW);
        let (window, memory) = match budget.try_reserve(wide + READ_BUFFER_BYTES, Purpose::Value) {
            Some(memory) => (wide, memory),
            None => (SMALLEST_WINDOW, budget.reserve(SMALLEST_WINDOW + READ_BUFFER_BYTES, Purpose::Load).await?),
        };
        self.window = Some(window);
        self.narrower = Some(memory);
        self.spill_beginning().await;
        Ok(())
    }

    async fn spill_beginning(&mut self) {
        let mut offset = 0;
        while self.room.sink.is_some() && offset < self.filled() {
            let count = (self.filled() - offset).min(Blocks::HELD_BACK as u64) as usize;
            let piece = self.stream_buffer.state.lock().piece(offset, count, &self.stream_buffer.budget);
            self.spill(piece.value()).await;
            offset += piece.length();
        }
    }

    /// If that fails, the value goes on to its readers unstored.
    async fn spill(&mut self, bytes: &[u8]) {
        let Some(sink) = &mut self.room.sink else { return };
        match sink.append(bytes).await {
            Ok(()) => self.stream_buffer.state.lock().behind = sink.so_far(),
            Err(_) => self.room.sink = None,
        }
    }

    fn resize(&self, capacity: usize) {
        let bytes = &mut self.stream_buffer.state.lock().bytes;
        bytes.shrink_to(capacity);
        bytes.reserve_exact(capacity - bytes.len());
    }

    /// The allocator may copy, so the whole value's charge stays until the window is made.
    fn narrow_to(&mut self, window: usize, mut memory: Reservation) {
        self.resize(window);
        let mut state = self.stream_buffer.state.lock();
        memory.touch(state.bytes.len());
        state.memory = Some(memory);
        drop(self.charge.take());
    }

    /// While the value is whole, [`Filler::make_room`] comes first.
    pub async fn append(&mut self, chunk: &[u8]) {
        for part in chunk.chunks(SMALLEST_WINDOW / 2) {
            if let Some(window) = self.window {
                self.spill(part).await;
                self.slide(window - part.len()).await;
                if let Some(memory) = self.narrower.take() {
                    self.narrow_to(window, memory);
                }
            }
            let mut state = self.stream_buffer.state.lock();
            state.bytes.extend(part);
            state.filled += part.len() as u64;
            state.memory.iter_mut().for_each(|memory| memory.touch(part.len()));
            self.charge.touch(part.len());
            self.stream_buffer.grew.notify_waiters();
        }
    }

    async fn slide(&self, keep: usize) {
        while !self.stream_buffer.state.lock().slide(keep) {
            let since = Instant::now();
            let _ = timeout(LOOK_AGAIN, self.stream_buffer.was_read.notified()).await;
            let waited = since.elapsed().min(2 * LOOK_AGAIN);
            if self.stream_buffer.state.lock().blame(keep, waited, PATIENCE + self.began.elapsed() / 10) {
                self.stream_buffer.grew.notify_waiters();
            }
        }
    }

    /// The value, if it was kept. Its readers go on from the record.
    pub async fn finish(mut self, head: RecordHead) -> Option<Record> {
        if !self.is_whole() {
            let streamed = self.room.sink?.finish().await.ok()?;
            self.stream_buffer.state.lock().behind = Some(streamed.clone());
            return Some(Record::with_streamed_value(head, streamed));
        }
        let mut state = self.stream_buffer.state.lock();
        let bytes = std::mem::take(&mut state.bytes);
        state.whole = Some(Record::reserved_or_inline(head, bytes.into(), self.charge.take()));
        state.whole.clone()
    }
}
