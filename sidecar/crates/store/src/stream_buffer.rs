//! A value that is read while it arrives.
//!
//! It is kept whole, in memory or in a file, for as long as it may be stored, so no reader holds anything up. Past that,
//! only a window on it is kept: the origin is read as fast as the readers go, and one that keeps the others waiting is
//! dropped.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::budget::{READ_BUFFER_BYTES, next_capacity};
use super::{Blocks, Budget, Purpose, Record, RecordHead, Reservation, Room, StreamedValue};
use crate::failure::Failure;

pub const SMALLEST_WINDOW: usize = 256 << 10;
const LARGEST_WINDOW: usize = 8 << 20;
/// A reader may keep others waiting for this long, and for a tenth of the time that it has been reading.
const PATIENCE: Duration = Duration::from_millis(300);
const LOOK_AGAIN: Duration = Duration::from_millis(20);

pub struct StreamBuffer {
    budget: Budget,
    state: Mutex<State>,
    grew: Notify,
    was_read: Notify,
}

#[derive(Default)]
struct State {
    bytes: VecDeque<u8>,
    memory: Option<Reservation>,
    /// Where in the value `bytes` begins, and where it ends.
    start: u64,
    filled: u64,
    /// A reader that has the last byte of an announced length is done, so that byte waits until the value is stored.
    length: Option<u64>,
    whole: Option<Record>,
    /// Has the beginning of the value, which may have left the window.
    behind: Option<Arc<dyn StreamedValue>>,
    end: Option<Result<(), Failure>>,
    readers: BTreeMap<u64, Place>,
    last_reader: u64,
    is_abandoned: bool,
}

#[derive(Default)]
struct Place {
    offset: u64,
    held_up: Duration,
}

/// Why a reader gets no more.
#[derive(Debug, PartialEq, Eq)]
pub enum Cut {
    /// What it wants has left the window.
    Lagged,
    Failed(Failure),
}

impl StreamBuffer {
    pub fn new(budget: Budget) -> Arc<Self> {
        Arc::new(Self { budget, state: Mutex::default(), grew: Notify::new(), was_read: Notify::new() })
    }

    /// How much of the value has come.
    pub fn filled(&self) -> u64 {
        self.state.lock().filled
    }

    /// `None` once the value's beginning has gone.
    pub fn reader(self: &Arc<Self>) -> Option<Reader> {
        let mut state = self.state.lock();
        (state.has_all() && !state.is_abandoned).then(|| {
            let id = state.last_reader + 1;
            state.last_reader = id;
            state.readers.insert(id, Place::default());
            Reader { stream_buffer: self.clone(), id }
        })
    }

    pub fn end(&self, outcome: Result<(), Failure>) {
        let mut state = self.state.lock();
        if outcome.is_err() {
            (state.bytes, state.memory, state.behind) = Default::default();
        }
        state.end = Some(outcome);
        self.grew.notify_waiters();
    }
}

pub struct Reader {
    stream_buffer: Arc<StreamBuffer>,
    id: u64,
}

impl Reader {
    /// Up to `most` bytes, or `None` at the end. What lies before `offset` may then be dropped.
    pub async fn read_at(&self, offset: u64, most: usize) -> Result<Option<Record>, Cut> {
        let stream_buffer = &self.stream_buffer;
        let (count, streamed) = loop {
            let grew = stream_buffer.grew.notified();
            {
                let mut state = stream_buffer.state.lock();
                let ready = state.ready_at(offset)?.min(most as u64) as usize;
                state.readers.get_mut(&self.id).ok_or(Cut::Lagged)?.offset = offset;
                stream_buffer.was_read.notify_one();
                match ready {
                    0 if state.end.is_some() => return Ok(None),
                    0 => {}
                    _ if offset < state.start => break (ready, state.behind.clone().ok_or(Cut::Lagged)?),
                    _ => return Ok(Some(state.piece(offset, ready, &stream_buffer.budget))),
                }
            }
            grew.await;
        };
        streamed.read_at(offset, count).await.map(Some).map_err(|_| Cut::Lagged)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.stream_buffer.state.lock().readers.remove(&self.id);
        self.stream_buffer.was_read.notify_one();
    }
}

impl State {
    fn ready_at(&self, offset: u64) -> Result<u64, Cut> {
        let visible = match &self.end {
            Some(Err(failure)) => return Err(Cut::Failed(failure.clone())),
            _ if (self.length_behind()..self.start).contains(&offset) => return Err(Cut::Lagged),
            None if Some(self.filled) == self.length => self.filled.saturating_sub(1),
            _ => self.filled,
        };
        Ok(visible.saturating_sub(offset))
    }

    fn length_behind(&self) -> u64 {
        self.behind.as_ref().map_or(0, |streamed| streamed.length())
    }

    fn has_all(&self) -> bool {
        self.start <= self.length_behind()
    }

    fn piece(&self, offset: u64, count: usize, budget: &Budget) -> Record {
        let (head, from) = (RecordHead::new(&[]), (offset - self.start) as usize);
        if let Some(whole) = &self.whole {
            return whole.part(head, from..from + count);
        }
        // A reader that finds no room goes on in pieces that need none.
        let memory = (!Record::fits_inline(count)).then(|| budget.try_reserve(count, Purpose::PeersValue)).flatten();
        let count = if memory.is_some() { count } else { count.min(Record::INLINE_VALUE_BYTES) };
        let (older, newer) = self.bytes.as_slices();
        let in_older = &older[from.min(older.len())..older.len().min(from + count)];
        let in_newer = &newer[from.saturating_sub(older.len())..][..count - in_older.len()];
        Record::reserved_or_inline(head, [in_older, in_newer].concat(), memory)
    }

    /// Drops what every reader has passed, until at most `keep` bytes are left. Says whether they are.
    fn slide(&mut self, keep: usize) -> bool {
        let wanted = self.filled.saturating_sub(keep as u64);
        if wanted > self.start {
            let slowest = self.readers.values().map(|place| place.offset).min().unwrap_or(wanted);
            let start = wanted.min(slowest.max(self.length_behind())).max(self.start);
            self.bytes.drain(..(start - self.start) as usize);
            self.start = start;
        }
        self.bytes.len() <= keep
    }

    /// If some reader has run out of bytes, the wait is the fault of those that fill the window. One that skips ahead
    /// has had nothing yet, so it is the one to go. Says whether any went.
    fn blame(&mut self, keep: usize, waited: Duration, allowance: Duration) -> bool {
        let (filled, before) = (self.filled, self.readers.len());
        let is_starving = self.readers.values().any(|place| place.offset == filled);
        self.readers.retain(|_, place| {
            let is_in_the_way = is_starving && place.offset < filled.saturating_sub(keep as u64);
            place.held_up += if is_in_the_way || place.offset > filled { waited } else { Duration::ZERO };
            place.held_up <= allowance
        });
        self.readers.len() < before
    }
}

/// The one writer of a spool.
pub struct Filler {
    stream_buffer: Arc<StreamBuffer>,
    /// Its sink is let go once the value is known not to be kept.
    room: Room,
    window: Option<usize>,
    /// The window's own memory, until the readers have left the larger buffer before it.
    narrower: Option<Reservation>,
    began: Instant,
}

impl Filler {
    pub async fn new(stream_buffer: Arc<StreamBuffer>, length: Option<u64>, room: Room) -> Result<Self, Failure> {
        stream_buffer.state.lock().length = length;
        let mut filler = Self { stream_buffer, room, window: None, narrower: None, began: Instant::now() };
        filler.make_room(length.map_or(0, |length| length.try_into().unwrap_or(usize::MAX))).await?;
        Ok(filler)
    }

    fn is_whole(&self) -> bool {
        self.window.is_none()
    }

    /// Whether the origin can be read no faster than the readers go.
    pub fn waits_for_readers(&self) -> bool {
        !self.is_whole() && !self.room.sink.as_ref().is_some_and(|sink| sink.is_readable())
    }

    /// Whether [`Filler::finish`] may yet give a record.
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

    /// Makes room to keep `needed` bytes whole, or else turns to a window.
    pub async fn make_room(&mut self, needed: usize) -> Result<(), Failure> {
        let (budget, capacity) = (&self.stream_buffer.budget, self.stream_buffer.state.lock().bytes.capacity());
        if needed as u64 > self.room.most {
            self.room.sink = None;
        }
        if !self.is_whole() || needed <= capacity {
            return Ok(());
        }
        let grown = if capacity == 0 { needed } else { next_capacity(capacity, needed, self.room.in_memory) };
        if needed <= self.room.in_memory && Record::fits_inline(grown) {
            self.resize(grown, None);
        } else if needed <= self.room.in_memory
            && let Ok(memory) = budget.reserve(grown + grown.min(READ_BUFFER_BYTES), Purpose::Value).await
        {
            self.resize(grown, Some(memory));
        } else {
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
        }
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

    /// The allocator may copy, so the old reservation stays until the new buffer stands.
    fn resize(&self, capacity: usize, mut memory: Option<Reservation>) {
        let mut state = self.stream_buffer.state.lock();
        let length = state.bytes.len();
        state.bytes.shrink_to(capacity);
        state.bytes.reserve_exact(capacity - length);
        memory.iter_mut().for_each(|memory| memory.touch(length));
        state.memory = memory;
    }

    /// While the value is whole, [`Filler::make_room`] comes first.
    pub async fn append(&mut self, chunk: &[u8]) {
        for part in chunk.chunks(SMALLEST_WINDOW / 2) {
            if let Some(window) = self.window {
                self.spill(part).await;
                self.slide(window - part.len()).await;
                if let Some(memory) = self.narrower.take() {
                    self.resize(window, Some(memory));
                }
            }
            let mut state = self.stream_buffer.state.lock();
            state.bytes.extend(part);
            state.filled += part.len() as u64;
            state.memory.iter_mut().for_each(|memory| memory.touch(part.len()));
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
    pub async fn finish(self, head: RecordHead) -> Option<Record> {
        if !self.is_whole() {
            let streamed = self.room.sink?.finish().await.ok()?;
            self.stream_buffer.state.lock().behind = Some(streamed.clone());
            return Some(Record::with_streamed_value(head, streamed));
        }
        let mut state = self.stream_buffer.state.lock();
        let (bytes, memory) = (std::mem::take(&mut state.bytes), state.memory.take());
        state.whole = Some(Record::reserved_or_inline(head, bytes.into(), memory));
        state.whole.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHUNK: usize = 50_000;

    fn value(length: usize) -> Vec<u8> {
        (0..length).map(|index| (index % 251) as u8).collect()
    }

    async fn fill(
        stream_buffer: &Arc<StreamBuffer>,
        value: &[u8],
        length: Option<u64>,
        limit: usize,
    ) -> Option<Record> {
        let mut filler = Filler::new(stream_buffer.clone(), length, Room::in_memory(limit, "")).await.unwrap();
        for chunk in value.chunks(CHUNK) {
            filler.make_room(filler.filled() as usize + chunk.len()).await.unwrap();
            filler.append(chunk).await;
            tokio::task::yield_now().await;
        }
        let record = filler.finish(RecordHead::new(b"k")).await;
        stream_buffer.end(Ok(()));
        record
    }

    async fn read(reader: Reader, pause: Duration) -> Result<Vec<u8>, Cut> {
        let mut bytes = Vec::new();
        while let Some(piece) = reader.read_at(bytes.len() as u64, 70_000).await? {
            bytes.extend(piece.value());
            tokio::time::sleep(pause).await;
        }
        Ok(bytes)
    }

    #[tokio::test(start_paused = true)]
    async fn every_size_reaches_its_readers_and_is_kept_only_within_the_limit() {
        for (size, is_announced) in [0, 1, 4097, 600_000, 600_001, 3_000_000].map(|n| [(n, true), (n, false)]).concat()
        {
            let (budget, value) = (crate::test_budget(8 << 20), value(size));
            let stream_buffer = StreamBuffer::new(budget.clone());
            let [one, other] =
                [1, 2].map(|millis| read(stream_buffer.reader().unwrap(), Duration::from_millis(millis)));
            let (record, one, other) =
                tokio::join!(fill(&stream_buffer, &value, is_announced.then_some(size as u64), 600_000), one, other);
            assert!(one.unwrap() == value && other.unwrap() == value, "{size}");
            assert_eq!(record.as_ref().map(|record| record.value() == value), (size <= 600_000).then_some(true));
            drop((stream_buffer, record));
            assert_eq!(budget.ledger().held(), 0);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_reader_costs_the_others_its_allowance_once_and_is_dropped() {
        let (stream_buffer, value, began) =
            (StreamBuffer::new(crate::test_budget(8 << 20)), value(5_000_000), Instant::now());
        let (stalled, quick) = (stream_buffer.reader().unwrap(), read(stream_buffer.reader().unwrap(), Duration::ZERO));
        assert!(tokio::join!(fill(&stream_buffer, &value, None, 0), quick).1.unwrap() == value);
        assert!(began.elapsed() < 2 * PATIENCE, "{:?}", began.elapsed());
        assert_eq!(read(stalled, Duration::ZERO).await, Err(Cut::Lagged));
        assert!(stream_buffer.reader().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_reader_alone_sets_the_pace() {
        let (stream_buffer, value) = (StreamBuffer::new(crate::test_budget(8 << 20)), value(2_000_000));
        let slow = read(stream_buffer.reader().unwrap(), Duration::from_secs(5));
        assert!(tokio::join!(fill(&stream_buffer, &value, None, 0), slow).1.unwrap() == value);
    }

    #[tokio::test(start_paused = true)]
    async fn a_reader_that_skips_ahead_gives_way_to_one_that_reads_it_all() {
        let (stream_buffer, value) = (StreamBuffer::new(crate::test_budget(8 << 20)), value(2_000_000));
        let (slow, skipping) =
            (read(stream_buffer.reader().unwrap(), Duration::from_secs(1)), stream_buffer.reader().unwrap());
        let (_, slow, skipped) =
            tokio::join!(fill(&stream_buffer, &value, None, 0), slow, skipping.read_at(1_999_990, 10));
        assert!(slow.unwrap() == value && skipped.err() == Some(Cut::Lagged));
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_byte_waits_for_the_end() {
        let stream_buffer = StreamBuffer::new(crate::test_budget(1 << 20));
        let (reader, mut filler) = (
            stream_buffer.reader().unwrap(),
            Filler::new(stream_buffer.clone(), Some(3), Room::in_memory(9, "")).await.unwrap(),
        );
        filler.append(b"abc").await;
        filler.finish(RecordHead::new(b"k")).await.unwrap();
        assert_eq!(reader.read_at(0, 9).await.unwrap().unwrap().value(), b"ab");
        assert!(timeout(Duration::from_secs(9), reader.read_at(2, 9)).await.is_err());
        stream_buffer.end(Ok(()));
        assert_eq!(reader.read_at(2, 9).await.unwrap().unwrap().value(), b"c");
    }
}
