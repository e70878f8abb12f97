//! The limits on connections, and making room within them.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use peerfill_store::{Budget, Purpose, Reservation};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::table::{List, PortKind, Table};

/// hyper's two buffers, the task, and a small value on its way through.
pub(in crate::front) const CONNECTION_BYTES: usize = 16 << 10;
/// A port's new connections that wait for their callers may displace one part in this many of the cache.
const NEW_SHARE: usize = 40;
/// Each port has this many connections even when other ports have taken all that apps may.
const GUARANTEED: usize = 16;
const MOST_ADMITTED_AT_ADMIN: usize = 32;
const MOST_UNADMITTED_AT_ADMIN: usize = 256;

/// A connection that has waited for less than this is only between two packets, or two requests.
const IDLE_AFTER: Duration = Duration::from_millis(200);
/// How long a caller waits for such a one to turn out idle.
const PATIENCE: Duration = Duration::from_millis(250);
/// If closing this many has made no room, it is requests that have taken the memory.
const MOST_CLOSED_FOR_ONE: usize = 4;
const LOOK_AGAIN: Duration = Duration::from_millis(10);

/// How many descriptors connections to this node may take.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionLimits {
    pub(crate) admin: usize,
    /// All other ports together.
    pub(crate) shared: usize,
}

pub(crate) struct Admission {
    pub(super) budget: Budget,
    limits: ConnectionLimits,
    table: Mutex<Table>,
    /// For each port, held by the one connection that is making room.
    making_room: [tokio::sync::Mutex<()>; PortKind::COUNT],
    /// Woken when a connection has closed, been admitted, or turned out to be busy.
    pub(super) changed: Notify,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shortage {
    /// The port has its share of new connections that wait.
    OfShare,
    /// Of memory or descriptors.
    OfRoom,
}

/// What memory allows on the apps' ports.
pub(in crate::front) fn most_connections(budget: &Budget) -> usize {
    Purpose::Connection.share_of(budget.ledger().capacity()) / CONNECTION_BYTES
}

impl Admission {
    pub(crate) fn new(budget: &Budget, limits: ConnectionLimits) -> Self {
        let making_room = Default::default();
        Self { budget: budget.clone(), limits, table: Mutex::default(), making_room, changed: Notify::new() }
    }

    pub(super) fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    /// Returns once the port may accept another connection. Until then, callers wait in the kernel's queue.
    pub(in crate::front) async fn make_room_to_accept(&self, port: PortKind) {
        loop {
            let changed = self.changed.notified();
            if self.has_room_to_accept(port) {
                return;
            }
            let _ = timeout(LOOK_AGAIN, changed).await;
        }
    }

    /// If not, it asks the oldest connection that has sent nothing to close.
    fn has_room_to_accept(&self, port: PortKind) -> bool {
        let mut table = self.table();
        let own = table.port(port);
        let most = match port {
            PortKind::Admin => MOST_UNADMITTED_AT_ADMIN.min(self.limits.admin / 2),
            _ if self.is_kept_small(port) => (most_connections(&self.budget) / 3).max(GUARANTEED),
            _ => most_connections(&self.budget).max(GUARANTEED),
        };
        let crowded: &[_] = if own.accepted - own.admitted > most {
            &[port]
        } else if port != PortKind::Admin && table.total(|port| port.accepted) > self.limits.shared {
            &PortKind::SHARING
        } else {
            return true;
        };
        // The newest one's first bytes are most likely on their way.
        let oldest = table.idlest(crowded, &[List::Unadmitted]);
        if let Some(oldest) = oldest.filter(|oldest| table.port(oldest.port).count(List::Unadmitted) > 1) {
            table.ask_to_close(oldest);
        }
        false
    }

    /// Apps may keep idle connections in memory that no entry needs. Anybody in the cluster can reach the other ports.
    fn is_kept_small(&self, port: PortKind) -> bool {
        let ledger = self.budget.ledger();
        port.is_control() || !ledger.has_room_for(ledger.capacity() / NEW_SHARE)
    }

    pub(super) fn is_over_share(&self, table: &Table, port: PortKind) -> bool {
        table.port(port).bytes(List::New) >= self.budget.ledger().capacity() / NEW_SHARE && self.is_kept_small(port)
    }

    fn try_admit(&self, port: PortKind, bytes: usize) -> Result<Reservation, Shortage> {
        let mut table = self.table();
        if self.is_over_share(&table, port) {
            return Err(Shortage::OfShare);
        }
        let admitted = table.port(port).admitted;
        let has_priority = port.is_control() || admitted < GUARANTEED;
        // The last eighth of the descriptors is for connections that wait to be admitted or refused.
        let has_descriptor = match port {
            PortKind::Admin => admitted < MOST_ADMITTED_AT_ADMIN.min(self.limits.admin / 2),
            _ => table.total(|port| port.admitted) < self.limits.shared / 8 * if has_priority { 7 } else { 6 },
        };
        if !has_descriptor {
            return Err(Shortage::OfRoom);
        }
        table.port_mut(port).admitted += 1;
        // To reserve may evict, which is not done under this lock.
        drop(table);
        let purpose = if has_priority { Purpose::Control } else { Purpose::Connection };
        self.budget.try_reserve(bytes, purpose).ok_or_else(|| {
            self.table().port_mut(port).admitted -= 1;
            Shortage::OfRoom
        })
    }

    /// Counts the connection as admitted, and returns its memory. `None` if no idle one can make room for it.
    pub(super) async fn admit(&self, port: PortKind, bytes: usize) -> Option<Reservation> {
        if let Ok(memory) = self.try_admit(port, bytes) {
            return Some(memory);
        }
        let deadline = Instant::now() + PATIENCE;
        let _turn = self.making_room[port as usize].lock().await;
        let mut closed = 0;
        loop {
            let changed = self.changed.notified();
            let shortage = match self.try_admit(port, bytes) {
                Ok(memory) => return Some(memory),
                Err(shortage) => shortage,
            };
            let is_late = Instant::now() >= deadline;
            match self.close_idlest(port, shortage, is_late) {
                _ if shortage == Shortage::OfShare => {}
                Some(true) if closed < MOST_CLOSED_FOR_ONE => closed += 1,
                Some(false) if !is_late => {}
                // A probe is worth the wait for another's request to end.
                None if port == PortKind::Admin && !is_late => {}
                _ => return None,
            }
            let _ = timeout(LOOK_AGAIN, changed).await;
        }
    }

    /// Says whether the idlest was idle enough to be closed. `None` if no connection is waiting for its caller.
    fn close_idlest(&self, port: PortKind, shortage: Shortage, is_late: bool) -> Option<bool> {
        let mut table = self.table();
        let idlest = match (shortage, port) {
            (Shortage::OfShare, _) | (_, PortKind::Admin) => table.idlest(&[port], &[List::New]),
            (Shortage::OfRoom, _) => table.idlest(&PortKind::SHARING, &[List::Reused, List::New]),
        }?;
        let may_close =
            idlest.since.elapsed() >= IDLE_AFTER || port == PortKind::Admin || is_late && shortage == Shortage::OfShare;
        if may_close {
            table.ask_to_close(idlest);
        }
        Some(may_close)
    }
}
