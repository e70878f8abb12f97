//! Room for what is not an entry: connections, and values on their way in. Entries are evicted to make it.

use std::sync::Arc;
use std::time::Duration;

use crate::failure::{Failure, FailureKind};
use crate::head::RecordHead;
use crate::ledger::{Holder, Ledger, Reservation};
use crate::record::Record;
use crate::tier::Tier;

/// How far a connection's own buffers grow while a long value comes through them.
pub(super) const READ_BUFFER_BYTES: usize = 64 << 10;
/// Buffers leave one part in this many, so that the calls which would empty them can still be taken.
const KEPT_FOR_THE_SMALL: usize = 32;
const PATIENCE: Duration = Duration::from_secs(5);
/// Capacity also returns with no reservation ending, when the overhead falls.
const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// Connections and values each have a share of memory, so that neither starves the other. Within each, what finishes
/// a request may go further than what starts one, so that what was let in can always finish.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Connection,
    /// A connection or a call on behalf of a request that is already in.
    Load,
    /// A probe's or a peer's connection, which must get in when requests have taken all that they may.
    Control,
    /// From an app or an origin.
    Value,
    PeersValue,
}

impl Purpose {
    pub fn share_of(self, capacity: usize) -> usize {
        match self {
            Self::Connection | Self::Value => capacity / 10 * 6,
            Self::Load => capacity / 10 * 8,
            Self::Control => capacity / 10 * 9,
            Self::PeersValue => capacity,
        }
    }

    fn is_value(self) -> bool {
        matches!(self, Self::Value | Self::PeersValue)
    }
}

#[derive(Clone)]
pub struct Budget {
    ledger: Arc<Ledger>,
    tier: Arc<dyn Tier>,
}

impl Budget {
    pub fn new(ledger: Arc<Ledger>, tier: Arc<dyn Tier>) -> Self {
        Self { ledger, tier }
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn try_reserve(&self, bytes: usize, purpose: Purpose) -> Option<Reservation> {
        self.try_reserve_part(bytes, bytes, purpose)
    }

    /// Reserves `bytes`, and only if there would be room for all of `wanted`.
    fn try_reserve_part(&self, bytes: usize, wanted: usize, purpose: Purpose) -> Option<Reservation> {
        let in_use = self.ledger.in_use();
        let connections = self.ledger.connections();
        let capacity = self.ledger.capacity();
        let alike = if purpose.is_value() { in_use.saturating_sub(connections) } else { connections };
        let most = if wanted > READ_BUFFER_BYTES { capacity - capacity / KEPT_FOR_THE_SMALL } else { capacity };
        if alike.saturating_add(wanted) > purpose.share_of(capacity) || in_use.saturating_add(wanted) > most {
            return None;
        }
        let reservation =
            self.ledger.reserve(bytes, if purpose.is_value() { Holder::Value } else { Holder::Connection });
        // Evicted entries may leave their pages resident, which only a measurement shows.
        loop {
            if !self.tier.shed() {
                return None;
            }
            let capacity = self.ledger.capacity();
            self.ledger.measure_after(bytes);
            if self.ledger.capacity() >= capacity {
                return Some(reservation);
            }
        }
    }

    pub async fn reserve(&self, bytes: usize, purpose: Purpose) -> Result<Reservation, Failure> {
        self.reserve_part(bytes, bytes, purpose).await
    }

    /// Reserves `bytes`, once there would be room for all of `wanted`.
    pub(super) async fn reserve_part(
        &self,
        bytes: usize,
        wanted: usize,
        purpose: Purpose,
    ) -> Result<Reservation, Failure> {
        if let Some(reservation) = self.try_reserve_part(bytes, wanted, purpose) {
            return Ok(reservation);
        }
        self.check_possible(wanted, purpose)?;
        let _waiting = self.ledger.waiters.clone();
        let wait = async {
            loop {
                let _ = tokio::time::timeout(LOOK_AGAIN, self.ledger.freed.notified()).await;
                if let Some(reservation) = self.try_reserve_part(bytes, wanted, purpose) {
                    self.ledger.freed.notify_one();
                    return reservation;
                }
            }
        };
        tokio::time::timeout(PATIENCE, wait).await.map_err(|_| busy())
    }

    /// Fails if no wait would bring room for this much.
    pub(super) fn check_possible(&self, bytes: usize, purpose: Purpose) -> Result<(), Failure> {
        let capacity = self.ledger.capacity();
        if !self.tier.evicts() && purpose.is_value() && self.ledger.stored().saturating_add(bytes) > capacity {
            return Err(self.no_room());
        }
        if bytes > purpose.share_of(capacity) { Err(busy()) } else { Ok(()) }
    }

    /// Why a value could not be received or stored.
    pub fn no_room(&self) -> Failure {
        if self.tier.evicts() {
            return busy();
        }
        FailureKind::Full.because("the cache is full and `eviction` is none; delete keys, or raise `memory`")
    }

    /// A record of `bytes` that `fill` writes, if there is room at once.
    pub fn try_build(&self, head: RecordHead, bytes: usize, fill: impl FnOnce(&mut Vec<u8>)) -> Option<Record> {
        let memory = self.try_reserve(bytes, Purpose::PeersValue)?;
        let mut value = Vec::with_capacity(bytes);
        fill(&mut value);
        Some(Record::reserved_or_inline(head, value, Some(memory)))
    }
}

fn busy() -> Failure {
    FailureKind::Unavailable
        .because("the node's memory is fully used by requests in progress; retry, or raise `memory`")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reservation_waits_for_room_and_then_gives_up() {
        let budget = crate::test_budget(1000);
        let first = budget.reserve(400, Purpose::Value).await.unwrap();
        assert_eq!(budget.reserve(400, Purpose::Value).await.err().unwrap().kind, FailureKind::Unavailable);
        let release = async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            drop(first);
        };
        assert!(tokio::join!(budget.reserve(400, Purpose::Value), release).0.is_ok());
    }
}
