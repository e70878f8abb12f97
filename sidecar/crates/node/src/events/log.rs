//! A member's latest events. The log is open only while somebody polls it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::Reservation;
use peerfill_store::clock::Moment;
use peerfill_store::key::{GroupId, Key};
use tokio::sync::Notify;

use super::event::{Bookmark, Event, EventKind};

/// How long it stays open after a poll.
const LINGERS: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct EventLog {
    is_open: AtomicBool,
    /// Taken after a shard lock or a lock of the memory tier, so nothing that evicts may be done under it.
    open: Mutex<Option<Open>>,
    pub(crate) added: Notify,
}

struct Open {
    id: u64,
    since: Moment,
    until: Moment,
    /// The number of the oldest entry.
    first: u64,
    entries: VecDeque<Arc<Logged>>,
    bytes: usize,
    memory: Reservation,
}

pub(crate) struct Logged {
    pub group: GroupId,
    pub event: Event,
    at: Moment,
}

impl EventLog {
    pub(crate) fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    /// `open` returns an id and the log's memory. It is called only if the log is closed.
    pub(crate) fn keep_open(&self, now: Moment, open: impl FnOnce() -> Option<(u64, Reservation)>) {
        let is_open = self.open.lock().as_mut().map(|log| log.until = now + LINGERS).is_some();
        if !is_open && let Some((id, memory)) = open() {
            let mut log = self.open.lock();
            let until = now + LINGERS;
            log.get_or_insert(Open { id, since: now, until, first: 0, entries: VecDeque::new(), bytes: 0, memory });
            self.is_open.store(true, SeqCst);
        }
    }

    pub(crate) fn close_if_unread(&self, now: Moment) {
        let mut log = self.open.lock();
        if log.take_if(|log| log.until <= now).is_some() {
            self.is_open.store(false, SeqCst);
        }
    }

    pub(crate) fn add(&self, key: &Key<'_>, kind: EventKind, now: Moment) {
        let logged = Arc::new(Logged { group: key.group, event: Event { kind, key: key.bytes.to_vec() }, at: now });
        if let Some(log) = &mut *self.open.lock() {
            log.bytes += logged.event.bytes();
            log.memory.touch(logged.event.bytes());
            log.entries.push_back(logged);
            while log.bytes > log.memory.bytes()
                && let Some(oldest) = log.entries.pop_front()
            {
                log.first += 1;
                log.bytes -= oldest.event.bytes();
            }
        }
        self.added.notify_waiters();
    }

    /// Up to `most` entries from the bookmark, or else from `since`, with where they end and how many were missed.
    pub(crate) fn read(
        &self,
        from: Option<Bookmark>,
        since: Moment,
        most: usize,
    ) -> Option<(Vec<Arc<Logged>>, Bookmark, u64)> {
        let log = self.open.lock();
        let log = log.as_ref()?;
        let wanted = match from.filter(|from| from.log == log.id) {
            Some(from) => from.next,
            None if since <= log.since => 0,
            None => log.first + log.entries.partition_point(|logged| logged.at < since) as u64,
        };
        let start = wanted.saturating_sub(log.first).min(log.entries.len() as u64);
        let entries: Vec<_> = log.entries.range(start as usize..).take(most).cloned().collect();
        let next = Bookmark { log: log.id, next: log.first + start + entries.len() as u64 };
        Some((entries, next, log.first.saturating_sub(wanted)))
    }
}

#[cfg(test)]
mod tests {
    use peerfill_store::Purpose;

    use super::*;

    #[test]
    fn a_reader_that_falls_behind_is_told_how_far_and_an_unread_log_gives_its_memory_back() {
        let log = EventLog::default();
        let budget = peerfill_store::test_budget(1 << 20);
        log.keep_open(Moment(0), || Some((7, budget.try_reserve(970, Purpose::Load)?)));
        let (_, start, _) = log.read(None, Moment(0), 100).unwrap();
        for number in 0..25 {
            let key = Key { hash: 0, group: GroupId(2), bytes: vec![number].into() };
            log.add(&key, EventKind::Set, Moment(number.into()));
        }
        let (entries, next, lost) = log.read(Some(start), Moment(0), 4).unwrap();
        assert_eq!((entries.len(), entries[0].event.key[0], next.next, lost), (4, 15, 19, 15));
        let (entries, _, lost) = log.read(None, Moment(22), 100).unwrap();
        assert_eq!((entries.len(), lost), (3, 0));

        log.close_if_unread(Moment(0) + LINGERS);
        assert_eq!((log.is_open(), budget.ledger().held()), (false, 0));
    }
}
