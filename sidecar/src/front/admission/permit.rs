//! One connection's place among those that the node keeps.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_node::metrics::losses::Dropped;
use peerfill_store::{Purpose, Reservation};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::controller::Admission;
use super::table::{List, Place, PortKind, Waiter};

/// The socket's registration, and a task that only waits.
const UNADMITTED_BYTES: usize = 1 << 10;
/// A caller that has sent less than this since it began to wait has made no progress. So a trickle hides nothing.
const PROGRESS_BYTES: usize = 16 << 10;
const REUSED_AFTER_REPLIES: u8 = 2;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// memcached's clients fail a request on a connection that was closed, so one of theirs must be idle for this long.
const MEMCACHED_IDLE_AFTER: Duration = Duration::from_secs(60);
/// A request that has stalled may hold much memory, so it gets only this long while another waits for some.
const STALLED_UNDER_PRESSURE: Duration = Duration::from_secs(2);

/// What a connection is waiting for its caller to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::front) enum Wait {
    NextRequest,
    /// To send the rest of a request, or to read a reply.
    Progress,
}

/// Only the connection's own task uses it.
pub(in crate::front) struct Permit {
    admission: Arc<Admission>,
    port: PortKind,
    id: u64,
    close: Arc<Notify>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    memory: Vec<Reservation>,
    is_admitted: bool,
    is_kept: bool,
    wait: Option<Wait>,
    /// When it began to wait after its last progress. A reused connection learns this late, to spare each request the clock.
    since: Option<Instant>,
    read_since: usize,
    has_written: bool,
    replies: u8,
    place: Option<Place>,
}

impl Permit {
    /// For a connection that has just been accepted. It is waiting for its first request.
    pub(in crate::front) fn new(admission: &Arc<Admission>, port: PortKind) -> Self {
        static IDS: AtomicU64 = AtomicU64::new(0);
        admission.table().port_mut(port).accepted += 1;
        let id = IDS.fetch_add(1, Relaxed);
        let permit = Self { admission: admission.clone(), port, id, close: Arc::default(), state: Mutex::default() };
        // Without this memory it can still be refused politely, and the count of such connections has its own limit.
        permit.hold(admission.budget.try_reserve(UNADMITTED_BYTES, Purpose::Control));
        permit.wait(Wait::NextRequest);
        permit
    }

    /// Says whether there was any.
    fn hold(&self, memory: Option<Reservation>) -> bool {
        let Some(mut memory) = memory else { return false };
        memory.touch(usize::MAX);
        self.state.lock().memory.push(memory);
        true
    }

    /// At its first bytes. Says whether it may have buffers of this size.
    pub(in crate::front) async fn admit(&self, bytes: usize) -> bool {
        self.note_read(0);
        let Some(memory) = self.admission.admit(self.port, bytes).await else { return false };
        *self.state.lock() = State { is_admitted: true, ..State::default() };
        self.admission.changed.notify_waiters();
        self.hold(Some(memory))
    }

    /// Says whether its buffers may grow by this much.
    pub(in crate::front) fn try_grow(&self, bytes: usize) -> bool {
        let is_new = self.list_of(&self.state.lock()) == List::New;
        let is_over_share = is_new && self.admission.is_over_share(&self.admission.table(), self.port);
        !is_over_share && self.hold(self.admission.budget.try_reserve(bytes, Purpose::Load))
    }

    /// A peer's link is never closed to make room.
    pub(in crate::front) fn keep(&self) {
        let state = &mut self.state.lock();
        state.is_kept = true;
        self.resume(state);
    }

    pub(in crate::front) fn wait(&self, wait: Wait) {
        let state = &mut *self.state.lock();
        if state.is_kept || state.wait == Some(wait) {
            return;
        }
        self.resume(state);
        state.wait = Some(wait);
        if wait == Wait::NextRequest && std::mem::take(&mut state.has_written) {
            state.replies = state.replies.saturating_add(1);
        }
        if self.list_of(state) != List::Reused {
            self.enlist(state);
        }
    }

    /// It has a request that it had read before.
    pub(in crate::front) fn note_request(&self) {
        let state = &mut self.state.lock();
        if state.wait == Some(Wait::NextRequest) {
            state.since = None;
            self.resume(state);
        }
    }

    pub(in crate::front) fn note_read(&self, bytes: usize) {
        let state = &mut self.state.lock();
        state.read_since += bytes;
        if state.wait == Some(Wait::NextRequest) || state.read_since >= PROGRESS_BYTES {
            state.since = None;
            state.read_since = 0;
        }
        self.resume(state);
    }

    pub(in crate::front) fn note_write(&self) {
        let state = &mut self.state.lock();
        state.has_written = true;
        state.since = None;
        self.resume(state);
    }

    fn resume(&self, state: &mut State) {
        state.wait = None;
        state.place.take().map(|place| self.admission.table().remove(place));
    }

    fn list_of(&self, state: &State) -> List {
        let is_idle_memcached = self.port == PortKind::Memcached && state.wait == Some(Wait::NextRequest);
        if !state.is_admitted {
            List::Unadmitted
        } else if is_idle_memcached || state.replies >= REUSED_AFTER_REPLIES && !self.port.is_control() {
            List::Reused
        } else {
            List::New
        }
    }

    fn enlist(&self, state: &mut State) {
        let since = *state.since.get_or_insert_with(Instant::now);
        let place = Place { port: self.port, list: self.list_of(state), since, id: self.id };
        let own: usize = state.memory.iter().map(Reservation::bytes).sum();
        // A request that a proxy passes on holds a connection to the origin too.
        let bytes = if self.port == PortKind::Proxy && state.wait == Some(Wait::Progress) { 2 * own } else { own };
        self.admission.table().insert(place, Waiter { bytes, close: self.close.clone() });
        state.place = Some(place);
    }

    /// Returns when the connection is to be closed, and why. Poll the connection first, so that it has read what has come.
    pub(in crate::front) async fn revoked(&self) -> Dropped {
        loop {
            let is_admitted = self.state.lock().is_admitted;
            let asked = self.close.notified();
            let verdict = if !is_admitted {
                asked.await;
                self.answer_asking()
            } else if timeout(LOOK_EVERY, asked).await.is_ok() {
                self.answer_asking()
            } else {
                self.look()
            };
            if let Some(reason) = verdict {
                return reason;
            }
        }
    }

    /// It closes only if it has waited ever since it was asked to.
    fn answer_asking(&self) -> Option<Dropped> {
        let place = self.state.lock().place;
        let is_still_idle = place.is_some_and(|place| !self.admission.table().contains(place));
        if !is_still_idle {
            self.admission.changed.notify_waiters();
        }
        is_still_idle.then_some(Dropped::Idle)
    }

    fn look(&self) -> Option<Dropped> {
        let state = &mut *self.state.lock();
        let wait = state.wait?;
        let waited = state.since.get_or_insert_with(Instant::now).elapsed();
        let is_patient = self.port == PortKind::Memcached && wait == Wait::NextRequest;
        if state.place.is_none() && waited >= if is_patient { MEMCACHED_IDLE_AFTER } else { LOOK_EVERY } {
            self.enlist(state);
        }
        if wait == Wait::Progress && waited >= STALLED_UNDER_PRESSURE && self.admission.budget.ledger().has_waiters() {
            return Some(Dropped::Stalled);
        }
        // The cache may have filled since it was admitted.
        let is_new = self.list_of(state) == List::New && waited >= LOOK_EVERY;
        (is_new && self.admission.is_over_share(&self.admission.table(), self.port)).then_some(Dropped::Idle)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let state = std::mem::take(self.state.get_mut());
        drop(state.memory);
        let mut table = self.admission.table();
        state.place.map(|place| table.remove(place));
        let port = table.port_mut(self.port);
        port.accepted -= 1;
        port.admitted -= usize::from(state.is_admitted);
        drop(table);
        self.admission.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::task::JoinHandle;
    use tokio::time::sleep;

    use super::*;
    use crate::front::admission::{CONNECTION_BYTES, ConnectionLimits};

    /// With descriptors for 48 of the apps' connections.
    fn admission() -> Arc<Admission> {
        Arc::new(Admission::new(&peerfill_store::test_budget(64 << 20), ConnectionLimits { admin: 8, shared: 64 }))
    }

    async fn admitted(admission: &Arc<Admission>, port: PortKind) -> Option<Permit> {
        let permit = Permit::new(admission, port);
        permit.admit(CONNECTION_BYTES).await.then_some(permit)
    }

    /// It waits after so many replies. Its task ends when it is closed.
    async fn idle(admission: &Arc<Admission>, port: PortKind, replies: usize) -> JoinHandle<Dropped> {
        let permit = admitted(admission, port).await.unwrap();
        for _ in 0..replies {
            permit.note_write();
            permit.wait(Wait::NextRequest);
        }
        sleep(Duration::from_millis(1)).await;
        tokio::spawn(async move { permit.revoked().await })
    }

    #[tokio::test(start_paused = true)]
    async fn the_idlest_of_the_flooded_port_goes_first_and_a_pool_stays() {
        let admission = admission();
        let mut others = vec![idle(&admission, PortKind::App, 5).await, idle(&admission, PortKind::Proxy, 5).await];
        sleep(5 * LOOK_EVERY).await;
        let oldest = idle(&admission, PortKind::Proxy, 1).await;
        for _ in 3..48 {
            others.push(idle(&admission, PortKind::Proxy, 1).await);
        }
        assert!(admitted(&admission, PortKind::Proxy).await.is_some());
        assert!(oldest.is_finished() && !others.iter().any(JoinHandle::is_finished));
    }

    #[tokio::test(start_paused = true)]
    async fn busy_connections_get_a_caller_refused_at_once_and_keep_no_other_port_out() {
        let admission = admission();
        let mut busy = Vec::new();
        while let Some(permit) = admitted(&admission, PortKind::App).now_or_never().unwrap() {
            busy.push(permit);
        }
        assert_eq!(busy.len(), 48);
        for port in [PortKind::Proxy, PortKind::Peer, PortKind::Admin] {
            assert!(admitted(&admission, port).await.is_some(), "{port:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn one_that_gets_a_request_as_it_is_asked_to_close_stays() {
        let admission = admission();
        let permit = admitted(&admission, PortKind::App).await.unwrap();
        permit.wait(Wait::NextRequest);
        let place = admission.table().idlest(&[PortKind::App], &[List::New]).unwrap();
        admission.table().ask_to_close(place);
        permit.note_read(100);
        assert!(timeout(10 * LOOK_EVERY, permit.revoked()).await.is_err());
    }
}
