//! A holder's side: which near lease each slot's copies are under, and which keys are worth a near copy.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use peerfill_store::clock::Moment;
use peerfill_store::key::Key;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{Admission, Entry, Tier};

/// A copy whose answer has been overtaken by more invalidations than this is not kept.
const REMEMBERED_INVALIDATIONS: usize = 256;

/// One session with one owner.
pub(crate) struct NearLease {
    pub session: u64,
    until: AtomicU64,
    /// Held while a copy under this near lease is added or dropped.
    invalidations: Mutex<Invalidations>,
}

#[derive(Default)]
struct Invalidations {
    count: u64,
    /// The last few key hashes, and `None` for whole slots.
    recent: VecDeque<Option<u64>>,
    has_ended: bool,
}

impl NearLease {
    pub(crate) fn invalidation_count(&self) -> u64 {
        self.invalidations.lock().count
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.invalidations.lock().has_ended
    }

    pub(crate) fn extend(&self, until: Moment) {
        if !self.invalidations.lock().has_ended {
            self.until.fetch_max(until.0, SeqCst);
        }
    }

    fn note(&self, hash: Option<u64>, drop_copies: impl FnOnce()) {
        let mut invalidations = self.invalidations.lock();
        drop_copies();
        if invalidations.recent.len() == REMEMBERED_INVALIDATIONS {
            invalidations.recent.pop_front();
        }
        invalidations.recent.push_back(hash);
        invalidations.count += 1;
    }
}

/// Whether this node has a near lease from an owner.
pub(crate) enum LeaseLookup {
    Held(Arc<NearLease>),
    /// An earlier caller is getting one.
    Pending,
    /// This caller is the first to ask, so it must get one.
    MustRequest,
}

pub(crate) struct NearCopies {
    copies: Arc<dyn Tier>,
    by_owner: Mutex<BTreeMap<String, Option<Arc<NearLease>>>>,
    /// Every copy in a slot is under the one near lease that is named here.
    by_slot: Box<[ArcSwapOption<NearLease>]>,
    /// Held while a copy is added, as two near leases may want one slot during a move.
    adding: Mutex<()>,
}

impl NearCopies {
    pub(crate) fn new(copies: Arc<dyn Tier>, slot_count: usize) -> Self {
        Self {
            copies,
            by_owner: Mutex::default(),
            by_slot: Slot::all(slot_count).map(|_| ArcSwapOption::empty()).collect(),
            adding: Mutex::default(),
        }
    }

    pub(crate) fn get(&self, slot: Slot, key: &Key<'_>, now: Moment) -> Option<Entry> {
        let named = self.by_slot[slot.index()].load();
        let near_lease = named.as_ref().filter(|near_lease| now.0 < near_lease.until.load(SeqCst))?;
        self.copies.get(key, now).filter(|_| self.is_under(slot, near_lease))
    }

    pub(crate) fn lease_from(&self, owner: &str) -> LeaseLookup {
        let mut by_owner = self.by_owner.lock();
        match by_owner.get(owner) {
            Some(Some(near_lease)) => LeaseLookup::Held(near_lease.clone()),
            Some(None) => LeaseLookup::Pending,
            None => {
                by_owner.insert(owner.to_owned(), None);
                LeaseLookup::MustRequest
            }
        }
    }

    /// See [`Tier::tidy`].
    pub(crate) fn tidy(&self, now: Moment) -> bool {
        self.copies.tidy(now)
    }

    pub(crate) fn begin(&self, owner: &str, session: u64) -> Arc<NearLease> {
        let near_lease = Arc::new(NearLease { session, until: AtomicU64::new(0), invalidations: Mutex::default() });
        let replaced = self.by_owner.lock().insert(owner.to_owned(), Some(near_lease.clone()));
        replaced.flatten().inspect(|old| self.drop_all(old));
        near_lease
    }

    /// Returns the session that was ended.
    pub(crate) fn end(&self, owner: &str) -> Option<u64> {
        let near_lease = self.by_owner.lock().remove(owner)??;
        self.drop_all(&near_lease);
        Some(near_lease.session)
    }

    fn drop_all(&self, near_lease: &Arc<NearLease>) {
        let mut invalidations = near_lease.invalidations.lock();
        invalidations.has_ended = true;
        near_lease.until.store(0, SeqCst);
        self.clear(near_lease, Slot::all(self.by_slot.len()));
    }

    fn clear(&self, near_lease: &Arc<NearLease>, slots: impl Iterator<Item = Slot>) {
        slots.filter(|slot| self.is_under(*slot, near_lease)).for_each(|slot| self.copies.clear_slot(slot));
    }

    fn is_under(&self, slot: Slot, near_lease: &Arc<NearLease>) -> bool {
        self.by_slot
            .get(slot.index())
            .is_some_and(|named| named.load().as_ref().is_some_and(|named| Arc::ptr_eq(named, near_lease)))
    }

    /// `None` is a key of a group that this node does not have.
    pub(crate) fn invalidate_key(&self, near_lease: &NearLease, key: Option<&Key<'_>>) {
        near_lease.note(key.map(|key| key.hash), || key.into_iter().for_each(|key| self.copies.remove(key)));
    }

    pub(crate) fn invalidate_slots(&self, near_lease: &Arc<NearLease>, slots: &SlotSet) {
        near_lease.note(None, || self.clear(near_lease, slots.iter()));
    }

    /// Keeps a copy that was granted after `invalidation_count` invalidations, unless a later one may have been for it.
    pub(crate) fn add(
        &self,
        near_lease: &Arc<NearLease>,
        invalidation_count: u64,
        slot: Slot,
        key: &Key<'_>,
        entry: Entry,
    ) {
        let invalidations = near_lease.invalidations.lock();
        let since = invalidations.count.saturating_sub(invalidation_count) as usize;
        let spares_it = |hash: &Option<u64>| hash.is_some_and(|hash| hash != key.hash);
        if invalidations.has_ended
            || since > invalidations.recent.len()
            || !invalidations.recent.iter().rev().take(since).all(spares_it)
        {
            return;
        }
        let _adding = self.adding.lock();
        if !self.is_under(slot, near_lease) {
            // In this order, so that no reader takes one owner's copy under another's near lease.
            self.by_slot[slot.index()].store(None);
            self.copies.clear_slot(slot);
            self.by_slot[slot.index()].store(Some(near_lease.clone()));
        }
        if self.copies.put(key, entry, Admission::Wanted).is_err() {
            self.copies.remove(key);
        }
    }
}

/// Recently read keys, each in a place that a later one may take. Only a key that is read twice gets a near copy, so a
/// scan costs its owners no records and the hot keys no room.
pub(crate) struct AdmissionFilter(Box<[AtomicU32]>);

impl AdmissionFilter {
    pub(crate) fn new(places: usize) -> Self {
        Self((0..places).map(|_| AtomicU32::new(0)).collect())
    }

    pub(crate) fn is_repeat(&self, key: &Key<'_>) -> bool {
        let fingerprint = (key.hash >> 32) as u32 | 1;
        self.0[key.hash as usize % self.0.len()].swap(fingerprint, Relaxed) == fingerprint
    }
}
