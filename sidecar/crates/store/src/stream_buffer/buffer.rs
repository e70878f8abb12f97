//! What a stream buffer holds, and its readers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::budget::{Budget, Purpose};
use crate::failure::Failure;
use crate::head::RecordHead;
use crate::ledger::Reservation;
use crate::record::{Record, StreamedValue};

pub struct StreamBuffer {
    pub(super) budget: Budget,
    pub(super) state: Mutex<State>,
    pub(super) grew: Notify,
    pub(super) was_read: Notify,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) bytes: VecDeque<u8>,
    /// The window's.
    pub(super) memory: Option<Reservation>,
    /// Where in the value `bytes` begins, and where it ends.
    start: u64,
    pub(super) filled: u64,
    /// A reader that has the last byte of an announced length is done, so that byte waits until the value is stored.
    pub(super) length: Option<u64>,
    pub(super) whole: Option<Record>,
    /// Has the beginning of the value, which may have left the window.
    pub(super) behind: Option<Arc<dyn StreamedValue>>,
    end: Option<Result<(), Failure>>,
    pub(super) readers: BTreeMap<u64, Place>,
    last_reader: u64,
    pub(super) is_abandoned: bool,
}

#[derive(Default)]
pub(super) struct Place {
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
            state.bytes = VecDeque::new();
            state.memory = None;
            state.behind = None;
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

    pub(super) fn piece(&self, offset: u64, count: usize, budget: &Budget) -> Record {
        let head = RecordHead::new(&[]);
        let from = (offset - self.start) as usize;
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
    pub(super) fn slide(&mut self, keep: usize) -> bool {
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
    pub(super) fn blame(&mut self, keep: usize, waited: Duration, allowance: Duration) -> bool {
        let filled = self.filled;
        let before = self.readers.len();
        let is_starving = self.readers.values().any(|place| place.offset == filled);
        self.readers.retain(|_, place| {
            let is_in_the_way = is_starving && place.offset < filled.saturating_sub(keep as u64);
            place.held_up += if is_in_the_way || place.offset > filled { waited } else { Duration::ZERO };
            place.held_up <= allowance
        });
        self.readers.len() < before
    }
}
