//! Who has a copy of which key. A record outlives its entry's eviction, since the copies do.

use std::collections::BTreeMap;
use std::sync::Arc;

use peerfill_store::clock::Moment;
use peerfill_store::slots::{Slot, SlotSet};

use super::renewal::Invalidation;
use super::session::{SentInvalidation, Session};

#[derive(Default)]
pub(crate) struct Grants {
    /// By key hash. Keys that share one are told apart by [`KeyGrants::key`].
    records: BTreeMap<(Slot, u64), KeyGrants>,
    /// Copies in all the records.
    copies: usize,
    /// Where the next search for room starts.
    hand: Option<Slot>,
}

struct KeyGrants {
    /// Another hash of the key. A second key with the same first hash is not granted.
    key: u32,
    /// Writes that wait for these copies to go. Meanwhile no more are granted, or a hot key's write would never come.
    writers: u32,
    /// Of every value that was granted under this record.
    tags: TagFilter,
    copies: Vec<GrantedCopy>,
}

struct GrantedCopy {
    session: Arc<Session>,
    expires: Moment,
    invalidated: Option<SentInvalidation>,
}

impl GrantedCopy {
    fn is_gone(&self, now: Moment) -> bool {
        now >= self.expires
            || self.session.has_ended(now)
            || self.invalidated.is_some_and(|invalidated| self.session.has_dropped(invalidated, now))
    }
}

/// A Bloom filter of tags, since a purge must find the copies of entries that are gone here.
#[derive(Clone, Copy, Default)]
pub(crate) struct TagFilter(u64);

impl TagFilter {
    pub(crate) fn of<'a>(tags: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let bits = |hash: u64| (0..3).map(move |part| 1 << ((hash >> (6 * part)) & 63));
        Self(tags.into_iter().map(xxhash_rust::xxh3::xxh3_64).flat_map(bits).fold(0, |filter, bit| filter | bit))
    }

    fn may_have(self, wanted: Self) -> bool {
        self.0 & wanted.0 == wanted.0
    }
}

/// Which key a record is for.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    slot: Slot,
    hash: u64,
    key: u32,
}

impl Grants {
    pub(crate) fn place(slot: Slot, hash: u64, key: &[u8]) -> Place {
        Place { slot, hash, key: xxhash_rust::xxh3::xxh3_64_with_seed(key, !hash) as u32 }
    }

    pub(crate) fn copies(&self) -> usize {
        self.copies
    }

    pub(crate) fn is_with(&self, place: Place, session: &Session, now: Moment) -> bool {
        let is_theirs =
            |copy: &GrantedCopy| copy.session.id == session.id && copy.invalidated.is_none() && now < copy.expires;
        self.records.get(&(place.slot, place.hash)).is_some_and(|record| record.copies.iter().any(is_theirs))
    }

    /// Notes a copy, unless a write is waiting.
    pub(crate) fn grant(&mut self, place: Place, session: &Arc<Session>, expires: Moment, tags: TagFilter) -> bool {
        let new = || KeyGrants { key: place.key, writers: 0, tags, copies: Vec::with_capacity(1) };
        let record = self.records.entry((place.slot, place.hash)).or_insert_with(new);
        if record.writers > 0 || record.key != place.key {
            return false;
        }
        record.tags.0 |= tags.0;
        match record.copies.iter_mut().find(|copy| copy.session.id == session.id) {
            Some(copy) => {
                copy.expires = copy.expires.max(expires);
                copy.invalidated = None;
            }
            None => {
                record.copies.push(GrantedCopy { session: session.clone(), expires, invalidated: None });
                self.copies += 1;
            }
        }
        true
    }

    /// The entry has gained tags, whose purge must take the copies that were granted before.
    pub(crate) fn add_tags(&mut self, place: Place, tags: TagFilter) {
        if let Some(record) = self.records.get_mut(&(place.slot, place.hash)) {
            record.tags.0 |= tags.0;
        }
    }

    /// Invalidates the key's copies, and returns those to wait for. If there are any, [`Grants::stop_waiting`] must
    /// follow.
    pub(crate) fn invalidate_key(
        &mut self,
        place: Place,
        invalidation: impl Fn() -> Invalidation,
        now: Moment,
    ) -> Vec<(Arc<Session>, SentInvalidation)> {
        let Some(record) = self.records.get_mut(&(place.slot, place.hash)).filter(|record| record.key == place.key)
        else {
            return Vec::new();
        };
        self.copies -= record.copies.len();
        record.copies.retain_mut(|copy| {
            // A session whose near lease is over may be renewed yet, so its copy is invalidated all the same.
            if copy.invalidated.is_none() && !copy.is_gone(now) {
                copy.invalidated = Some(copy.session.invalidation(invalidation()));
            }
            !copy.is_gone(now)
        });
        self.copies += record.copies.len();
        let waits: Vec<_> =
            record.copies.iter().filter_map(|copy| Some((copy.session.clone(), copy.invalidated?))).collect();
        record.writers += u32::from(!waits.is_empty());
        if record.writers == 0 {
            self.records.remove(&(place.slot, place.hash));
        }
        waits
    }

    pub(crate) fn stop_waiting(&mut self, place: Place) {
        if let Some(record) = self.records.get_mut(&(place.slot, place.hash)) {
            record.writers -= 1;
        }
    }

    /// Invalidates every copy in `slots`, with one message to each holder, which `sent` remembers by session.
    pub(crate) fn invalidate_slots(&mut self, slots: &SlotSet, sent: &mut BTreeMap<u64, SentInvalidation>) {
        let copies = self
            .records
            .iter_mut()
            .filter(|((slot, _), _)| slots.contains(*slot))
            .flat_map(|(_, record)| &mut record.copies);
        for copy in copies.filter(|copy| copy.invalidated.is_none()) {
            copy.invalidated = Some(
                *sent
                    .entry(copy.session.id)
                    .or_insert_with(|| copy.session.invalidation(Invalidation::Slots(slots.clone()))),
            );
        }
    }

    /// Invalidates every copy that may have all of these tags, and adds to `waits` the last invalidation of each
    /// holder.
    pub(crate) fn invalidate_tagged(
        &mut self,
        tags: TagFilter,
        waits: &mut BTreeMap<u64, (Arc<Session>, SentInvalidation)>,
    ) {
        let tagged = self.records.iter().filter(|(_, record)| record.tags.may_have(tags));
        let slots = tagged.map(|((slot, _), _)| *slot).collect();
        self.invalidate_slots(&slots, &mut BTreeMap::new());
        for copy in self.records.values().filter(|record| record.tags.may_have(tags)).flat_map(|record| &record.copies)
        {
            if let Some(invalidated) = copy.invalidated {
                let (_, last) = waits.entry(copy.session.id).or_insert_with(|| (copy.session.clone(), invalidated));
                *last = invalidated.max(*last);
            }
        }
    }

    /// Invalidates the next slot in turn. Its hot keys are granted again at once, and the rest leave room.
    pub(crate) fn make_room(&mut self) {
        let mut slots = self.records.keys().map(|(slot, _)| *slot);
        self.hand = slots.clone().find(|slot| Some(*slot) > self.hand).or_else(|| slots.next());
        self.invalidate_slots(&self.hand.into_iter().collect(), &mut BTreeMap::new());
    }

    /// Forgets the copies that are gone, and adds the slots that still have some to `granted`.
    pub(crate) fn tidy(&mut self, now: Moment, granted: &mut SlotSet) {
        self.records.retain(|_, record| {
            record.copies.retain(|copy| !copy.is_gone(now));
            !record.copies.is_empty() || record.writers > 0
        });
        self.copies = self.records.values().map(|record| record.copies.len()).sum();
        granted.extend(self.records.iter().filter(|(_, record)| !record.copies.is_empty()).map(|((slot, _), _)| *slot));
    }
}
