//! What one subscriber has yet to read.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use peerfill_store::{Budget, Purpose, Reservation};
use tokio::sync::Notify;

use super::event::Event;

const MOST_BYTES: usize = 2 << 20;
/// All of a node's inboxes together may take one part in this many of its capacity. Those that were empty may take as
/// much again, so that subscribers who do not read cannot crowd out one who does.
const ALL_INBOXES_SHARE: usize = 24;

#[derive(Debug, PartialEq, Eq)]
pub enum Notice {
    Events(Vec<Event>),
    /// So many were dropped here.
    Lost(u64),
    /// This member could not be heard, so nobody can say how many of its events were missed.
    Gap(String),
}

pub struct Inbox {
    /// The bytes in all of the node's inboxes.
    in_all: Arc<AtomicUsize>,
    queue: Mutex<Queue>,
    added: Notify,
}

#[derive(Default)]
struct Queue {
    notices: VecDeque<(Notice, Option<Reservation>)>,
    bytes: usize,
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.in_all.fetch_sub(self.queue.get_mut().bytes, Relaxed);
    }
}

impl Inbox {
    pub(crate) fn new(in_all: Arc<AtomicUsize>) -> Self {
        Self { in_all, queue: Mutex::default(), added: Notify::new() }
    }

    /// Returns how many there was no room for.
    pub fn add(&self, events: Vec<Event>, budget: &Budget) -> u64 {
        let bytes = events.iter().map(Event::bytes).sum();
        let held = self.queue.lock().bytes;
        let most_in_all = budget.ledger().capacity() / ALL_INBOXES_SHARE * if held == 0 { 2 } else { 1 };
        let has_room = bytes > 0 && held + bytes <= MOST_BYTES && self.in_all.load(Relaxed) + bytes <= most_in_all;
        let Some(memory) = has_room.then(|| budget.try_reserve(bytes, Purpose::Value)).flatten() else {
            return events.len() as u64;
        };
        let mut queue = self.queue.lock();
        queue.bytes += bytes;
        self.in_all.fetch_add(bytes, Relaxed);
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
        let bytes = memory.map_or(0, |memory| memory.bytes());
        queue.bytes -= bytes;
        self.in_all.fetch_sub(bytes, Relaxed);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::events::EventKind;

    #[test]
    fn inboxes_that_are_never_read_take_a_small_share_and_leave_room_for_one_that_is() {
        const CAPACITY: usize = 48 << 20;
        let budget = peerfill_store::test_budget(CAPACITY);
        let in_all = Arc::<AtomicUsize>::default();
        let events = || vec![Event { kind: EventKind::Set, key: vec![0; 1000] }; 10];
        let unread = [(); 50].map(|()| Inbox::new(in_all.clone()));
        while unread.iter().filter(|inbox| inbox.add(events(), &budget) == 0).count() > 0 {}
        assert!(budget.ledger().held() <= CAPACITY / ALL_INBOXES_SHARE);
        assert_eq!(Inbox::new(in_all.clone()).add(events(), &budget), 0);
        drop(unread);
        assert_eq!(in_all.load(Relaxed), 0);
    }
}
