//! An owner's side of one holder's near lease, and its queue of invalidations.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use peerfill_store::Reservation;
use peerfill_store::clock::Moment;
use peerfill_store::slots::{Slot, SlotSet};
use tokio::sync::Notify;

use super::renewal::{Invalidation, NEAR_LEASE, NEAR_LEASE_MARGIN, Renewal};

/// Past this many unconfirmed invalidations a session is closed, and its holder starts another with no copies.
const MAX_QUEUED_INVALIDATIONS: usize = 512;

pub(crate) struct Session {
    pub id: u64,
    state: Mutex<State>,
    /// Woken by an invalidation, an offer, a confirmation and the end.
    pub changed: Notify,
    _memory: Reservation,
}

#[derive(Default)]
struct State {
    confirmed: u64,
    /// Each with the time by which its write goes ahead.
    queued: VecDeque<(Invalidation, Moment)>,
    /// After this, the holder serves nothing under any near lease granted so far.
    over_at: Moment,
    last_call: Moment,
    is_closed: bool,
    /// For a member that mirrors the replicated groups: slots that may have entries it lacks.
    to_offer: Option<SlotSet>,
}

/// An invalidation that has been queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SentInvalidation {
    number: u64,
    /// No near lease runs past this until the invalidation is confirmed.
    pub(crate) over_at: Moment,
}

/// Who ends a session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Closing {
    /// The holder has said that it has dropped every copy, so no write need wait for it.
    ByHolder,
    /// The holder may still be serving its copies, so its last near lease must run out.
    ByOwner,
}

impl Session {
    pub(crate) fn invalidation(&self, invalidation: Invalidation) -> SentInvalidation {
        let mut state = self.state.lock();
        state.is_closed |= state.queued.len() == MAX_QUEUED_INVALIDATIONS;
        // The call that is open now is about to be granted a near lease.
        let over_at = state.over_at.max(state.last_call + NEAR_LEASE + NEAR_LEASE_MARGIN);
        let number = if state.is_closed {
            u64::MAX
        } else {
            state.queued.push_back((invalidation, over_at));
            state.confirmed + state.queued.len() as u64
        };
        self.changed.notify_waiters();
        SentInvalidation { number, over_at }
    }

    pub(crate) fn has_dropped(&self, invalidated: SentInvalidation, now: Moment) -> bool {
        let state = self.state.lock();
        state.confirmed >= invalidated.number || now >= invalidated.over_at.min(state.over_at)
    }

    /// Whether the holder can never again serve what it was granted.
    pub(crate) fn has_ended(&self, now: Moment) -> bool {
        let state = self.state.lock();
        state.is_closed && now >= state.over_at
    }

    /// How many invalidations have been queued so far, or `None` if nothing may be granted any more.
    pub(crate) fn invalidation_count(&self) -> Option<u64> {
        let state = self.state.lock();
        (!state.is_closed).then(|| state.confirmed + state.queued.len() as u64)
    }

    pub(crate) fn confirm(&self, count: u64, now: Moment) {
        let mut state = self.state.lock();
        let newly = count.saturating_sub(state.confirmed).min(state.queued.len() as u64);
        state.queued.drain(..newly as usize);
        state.confirmed += newly;
        state.last_call = now;
        self.changed.notify_waiters();
    }

    pub(crate) fn has_news(&self) -> bool {
        let state = self.state.lock();
        state.is_closed || !state.queued.is_empty()
    }

    /// Answers a call that came at `called`. No near lease outlasts the owner's quorum lease, which ends at
    /// `quorum_until`.
    pub(crate) fn renew(&self, called: Moment, quorum_until: Moment) -> Option<Renewal> {
        let mut state = self.state.lock();
        // A holder that has died with an invalidation unconfirmed must not make the next write wait again.
        let invalidation_over_at = state.queued.front().map_or(Moment::NEVER, |(_, over_at)| *over_at);
        let until_invalidated = invalidation_over_at.since(called).saturating_sub(NEAR_LEASE_MARGIN);
        let lease = NEAR_LEASE.min(quorum_until.since(called)).min(until_invalidated);
        (!state.is_closed).then(|| {
            state.over_at = state.over_at.max(invalidation_over_at.min(called + lease + NEAR_LEASE_MARGIN));
            let invalidations = state.queued.iter().map(|(invalidation, _)| invalidation.clone()).collect();
            Renewal { session: self.id, after: state.confirmed, invalidations, lease }
        })
    }

    pub(crate) fn close(&self, closing: Closing) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.queued = VecDeque::new();
        if closing == Closing::ByHolder {
            state.over_at = Moment::default();
        }
        self.changed.notify_waiters();
    }

    /// Does nothing unless the holder has asked for offers.
    pub(crate) fn offer(&self, slots: impl IntoIterator<Item = Slot>) {
        if let Some(to_offer) = &mut self.state.lock().to_offer {
            to_offer.extend(slots);
            self.changed.notify_waiters();
        }
    }

    /// The first call returns `all`.
    pub(crate) fn take_offers(&self, all: &SlotSet) -> SlotSet {
        self.state.lock().to_offer.replace(SlotSet::default()).unwrap_or_else(|| all.clone())
    }
}

/// Each holds a reservation, so memory bounds them.
#[derive(Default)]
pub(crate) struct Sessions {
    all: RwLock<BTreeMap<u64, Arc<Session>>>,
    /// Those that take offers, apart so that a write does not visit every client.
    mirrors: RwLock<BTreeMap<u64, Arc<Session>>>,
}

impl Sessions {
    pub(crate) fn open(&self, id: u64, memory: Reservation, now: Moment) -> Arc<Session> {
        let state = Mutex::new(State { last_call: now, ..State::default() });
        let session = Arc::new(Session { id, state, changed: Notify::new(), _memory: memory });
        self.all.write().insert(id, session.clone());
        session
    }

    pub(crate) fn get(&self, id: u64) -> Option<Arc<Session>> {
        self.all.read().get(&id).cloned()
    }

    pub(crate) fn count(&self) -> usize {
        self.all.read().len()
    }

    pub(crate) fn add_mirror(&self, session: &Arc<Session>) {
        self.mirrors.write().insert(session.id, session.clone());
    }

    pub(crate) fn offer(&self, slots: impl IntoIterator<Item = Slot> + Clone) {
        self.mirrors.read().values().for_each(|session| session.offer(slots.clone()));
    }

    pub(crate) fn close_all(&self) {
        self.all.read().values().for_each(|session| session.close(Closing::ByOwner));
    }

    /// Closes the sessions of holders that have stopped calling, and forgets those that have ended.
    pub(crate) fn tidy(&self, now: Moment) {
        for table in [&self.all, &self.mirrors] {
            table.write().retain(|_, session| {
                if now > session.state.lock().last_call + NEAR_LEASE * 2 {
                    session.close(Closing::ByOwner);
                }
                !session.has_ended(now)
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use peerfill_store::Purpose;

    use super::*;

    #[test]
    fn a_holder_that_dies_with_its_call_open_is_waited_for_once() {
        let at = |millis: u64| Moment(millis * 1000);
        let memory = peerfill_store::test_budget(1000).try_reserve(1, Purpose::Load).unwrap();
        let session = Sessions::default().open(1, memory, at(0));
        let invalidation = || Invalidation::Slots(SlotSet::default());
        session.renew(at(0), Moment::NEVER).unwrap();
        session.confirm(0, at(400));

        let first = session.invalidation(invalidation());
        assert_eq!(session.renew(at(400), Moment::NEVER).unwrap().lease, NEAR_LEASE);
        // A call that it sent before it died, and that comes late.
        session.confirm(0, at(700));
        session.renew(at(700), Moment::NEVER).unwrap();

        assert!(!session.has_dropped(first, at(1999)));
        assert!(session.has_dropped(first, at(2000)));
        assert!(session.has_dropped(session.invalidation(invalidation()), at(2000)));
    }
}
