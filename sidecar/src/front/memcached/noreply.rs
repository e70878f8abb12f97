//! The `noreply` writes of one connection that have to wait. Each runs in a task, so the session reads on meanwhile.

use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use peerfill_node::Api;
use peerfill_node::rmw::item::ItemRmw;
use peerfill_store::key::Key;
use peerfill_store::{Purpose, Record, Reservation};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::pipeline::JOB_BYTES;
use super::{replies, run};

const MOST_WRITES: usize = 128;
/// Their values take one part in this many of memory at most. A larger value is written alone.
const VALUES_SHARE: usize = 64;
/// More than one runs only while connections take less than one part in this many, so that no new caller is kept out.
const CONNECTIONS_SHARE: usize = 4;

#[derive(Default)]
pub(super) struct NoreplyWrites {
    shared: Arc<Shared>,
    started: u64,
}

#[derive(Default)]
struct Shared {
    unfinished: Mutex<Vec<Write>>,
    one_has_ended: Notify,
}

struct Write {
    number: u64,
    key_hash: u64,
    rmw: ItemRmw,
    ended: CancellationToken,
    room: Room,
}

/// What one more write may take. The first needs no reservation, as its connection's covers it.
pub(super) struct Room {
    length: u64,
    _memory: Option<Reservation>,
}

/// The writes that a later request may not pass.
pub(super) struct Earlier(Vec<CancellationToken>);

impl Earlier {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) async fn finish(self) {
        // The last is the likeliest to end last, so this is seldom woken twice.
        for ended in self.0.iter().rev() {
            ended.cancelled().await;
        }
    }
}

impl NoreplyWrites {
    pub(super) fn is_empty(&self) -> bool {
        self.shared.unfinished.lock().is_empty()
    }

    pub(super) fn is_writing(&self, key: &Key<'_>) -> bool {
        self.started > 0 && self.shared.unfinished.lock().iter().any(|write| write.key_hash == key.hash)
    }

    pub(super) fn to_await(&self, key: &Key<'_>, rmw: &ItemRmw) -> Earlier {
        let unfinished = self.shared.unfinished.lock();
        let comes_first = |write: &&Write| write.key_hash == key.hash || !run::may_pass_noreply(&write.rmw, rmw);
        Earlier(unfinished.iter().filter(comes_first).map(|write| write.ended.clone()).collect())
    }

    /// For a write with a value of this length.
    pub(super) fn try_room(&self, api: &Api, length: u64) -> Option<Room> {
        let unfinished = self.shared.unfinished.lock();
        let count = unfinished.len();
        let bytes = unfinished.iter().fold(length, |sum, write| sum.saturating_add(write.room.length));
        drop(unfinished);
        if count == 0 {
            return Some(Room { length, _memory: None });
        }
        let ledger = api.budget().ledger();
        let fits = count < MOST_WRITES
            && bytes <= (ledger.capacity() / VALUES_SHARE) as u64
            && ledger.connections() < ledger.capacity() / CONNECTIONS_SHARE;
        let memory = fits.then(|| api.budget().try_reserve(JOB_BYTES, Purpose::Load))??;
        Some(Room { length, _memory: Some(memory) })
    }

    pub(super) async fn room(&self, api: &Api, length: u64) -> Room {
        loop {
            if let Some(room) = self.try_room(api, length) {
                return room;
            }
            self.shared.one_has_ended.notified().await;
            // Writes end in bursts. If the others end first, the next ones go to their owners together.
            tokio::task::yield_now().await;
        }
    }

    /// The write runs once those that it may not pass have ended.
    pub(super) fn start(&mut self, api: &Api, room: Room, key: Key<'static>, rmw: ItemRmw, record: Option<Record>) {
        let earlier = self.to_await(&key, &rmw);
        let key_hash = key.hash;
        let mut running = run::order(api.clone(), key, rmw, record).boxed();
        if earlier.is_empty()
            && let Some(outcome) = (&mut running).now_or_never()
        {
            return replies::count_noreply(api, &rmw, &outcome);
        }
        self.started += 1;
        let number = self.started;
        self.shared.unfinished.lock().push(Write { number, key_hash, rmw, ended: CancellationToken::new(), room });
        let listed = Listed { shared: self.shared.clone(), number };
        let api = api.clone();
        tokio::spawn(async move {
            earlier.finish().await;
            replies::count_noreply(&api, &rmw, &running.await);
            drop(listed);
        });
    }

    pub(super) async fn finish(&self) {
        while !self.is_empty() {
            self.shared.one_has_ended.notified().await;
        }
    }
}

/// Takes its write off the list when it is dropped, also by a panic.
struct Listed {
    shared: Arc<Shared>,
    number: u64,
}

impl Drop for Listed {
    fn drop(&mut self) {
        let mut unfinished = self.shared.unfinished.lock();
        let Ok(place) = unfinished.binary_search_by_key(&self.number, |write| write.number) else { return };
        let write = unfinished.remove(place);
        if unfinished.is_empty() {
            // An idle connection has no memory reserved for the list.
            unfinished.shrink_to_fit();
        }
        drop(unfinished);
        write.ended.cancel();
        self.shared.one_has_ended.notify_one();
    }
}
