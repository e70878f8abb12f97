//! What one subscriber has yet to read.

use std::collections::VecDeque;

use parking_lot::Mutex;
use peerfill_store::{Budget, Purpose, Reservation};
use tokio::sync::Notify;

use super::event::Event;

const MOST_BYTES: usize = 2 << 20;

#[derive(Debug, PartialEq, Eq)]
pub enum Notice {
    Events(Vec<Event>),
    /// So many were dropped here.
    Lost(u64),
    /// This member could not be heard, so nobody can say how many of its events were missed.
    Gap(String),
}

#[derive(Default)]
pub struct Inbox {
    queue: Mutex<Queue>,
    added: Notify,
}

#[derive(Default)]
struct Queue {
    notices: VecDeque<(Notice, Option<Reservation>)>,
    bytes: usize,
}

impl Inbox {
    /// Returns how many there was no room for.
    pub fn add(&self, events: Vec<Event>, budget: &Budget) -> u64 {
        let bytes = events.iter().map(Event::bytes).sum();
        let has_room = bytes > 0 && self.queue.lock().bytes + bytes <= MOST_BYTES;
        let Some(memory) = has_room.then(|| budget.try_reserve(bytes, Purpose::Value)).flatten() else {
            return events.len() as u64;
        };
        let mut queue = self.queue.lock();
        queue.bytes += memory.bytes();
        queue.notices.push_back((Notice::Events(events), Some(memory)));
        self.added.notify_one();
        0
    }

    pub(crate) fn add_lost(&self, count: u64) {
        let notices = &mut self.queue.lock().notices;
        match notices.back_mut() {
            Some((Notice::Lost(before), _)) => *before = before.saturating_add(count),
            _ => notices.push_back((Notice::Lost(count), None)),
        }
        self.added.notify_one();
    }

    pub(crate) fn add_gap(&self, member: &str) {
        let notices = &mut self.queue.lock().notices;
        let gap = Notice::Gap(member.to_owned());
        if notices.iter().all(|(notice, _)| *notice != gap) {
            notices.push_back((gap, None));
            self.added.notify_one();
        }
    }

    pub(crate) fn try_next(&self) -> Option<Notice> {
        let mut queue = self.queue.lock();
        let (notice, memory) = queue.notices.pop_front()?;
        queue.bytes -= memory.map_or(0, |memory| memory.bytes());
        Some(notice)
    }

    pub async fn next(&self) -> Notice {
        loop {
            match self.try_next() {
                Some(notice) => return notice,
                None => self.added.notified().await,
            }
        }
    }
}
