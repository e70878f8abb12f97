//! Keeping the disk's [`OwnershipHistory`] and journal, and waking the entries that they vouch for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included};

use peerfill_crds::Membership;

use super::frame::Event;
use super::ownership_history::{Change, EpochRecord, OwnershipHistory};
use super::{Disk, State};
use crate::lower::group_in;
use crate::slots::{Slot, SlotSet};

pub const BYTES_A_CHANGE: usize = 56;
const CHANGES_A_PAGE: usize = 8192;

#[derive(Default)]
pub struct History {
    pub ownership_history: OwnershipHistory,
    /// By epoch, each with the segment that records it.
    pub journal: BTreeMap<(u64, Change), u32>,
    /// The chronicle has news that can wait a moment, or that must be in the log before the next write.
    pub has_news: bool,
    pub is_urgent: bool,
    /// The node's list, while that is older than the chronicle's last.
    behind: Option<EpochRecord>,
}

impl History {
    pub fn prune_journal(&mut self) {
        let ownership_history = &self.ownership_history;
        self.journal.retain(|(epoch, _), _| ownership_history.record(*epoch).is_some_and(|record| record.is_journaled));
    }

    fn begin(&mut self, record: EpochRecord) {
        if self.ownership_history.begin(record) {
            (self.has_news, self.is_urgent) = (true, true);
            self.prune_journal();
        }
    }
}

impl State {
    pub(super) fn save_ownership_history(&mut self) {
        (self.history.has_news, self.history.is_urgent) = (false, false);
        self.log.append(&Event::OwnershipHistory(Box::new(self.history.ownership_history.clone())), None);
    }

    pub(super) fn journal(&mut self, epoch: u64, change: Change) {
        let place = self.log.append(&Event::Changed { epoch, change }, None);
        self.history.journal.insert((epoch, change), place.start.segment);
    }

    /// The ring's epochs have started again, so the chronicle is of another ring.
    fn start_afresh(&mut self) {
        if let Some(record) = self.history.behind.take() {
            tracing::warn!(
                epoch = record.epoch,
                "the disk is from a later epoch than the ring is in, so its entries are dropped"
            );
            self.log.append(&Event::Lost, None);
            self.index.remove_where(Slot::all(self.index.slot_count()), |_| true);
            let ownership_history = &mut self.history.ownership_history;
            (ownership_history.since, ownership_history.epochs, ownership_history.marks) = Default::default();
            self.history.journal.clear();
            self.history.begin(record);
            self.save_ownership_history();
        }
    }
}

impl Disk {
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn cluster(&self) -> Option<String> {
        self.state.lock().history.ownership_history.cluster.clone()
    }

    /// Comes before anything is done under the list.
    pub fn note_membership(&self, membership: &Membership) {
        let (history, record) = (&mut self.state.lock().history, EpochRecord::of(membership));
        if membership.members.is_empty() {
            return;
        }
        history.behind = None;
        if history.ownership_history.leads_to(&record) {
            history.ownership_history.cluster = membership.cluster.clone().or(history.ownership_history.cluster.take());
            history.begin(record);
        } else {
            history.behind = Some(record);
        }
    }

    /// `None` while the node's list is older than its disk.
    pub fn ownership_history(&self) -> Option<OwnershipHistory> {
        let history = &self.state.lock().history;
        history.behind.is_none().then(|| history.ownership_history.clone())
    }

    /// Stops waiting for a list as new as the disk.
    pub fn start_afresh(&self) {
        self.change(State::start_afresh);
    }

    pub fn witness(&self, epoch: u64, name: &str, disk: u64) {
        let history = &mut self.state.lock().history;
        history.has_news |= history.behind.is_none() && history.ownership_history.witness(epoch, name, disk);
    }

    /// The node holds a lease, and serves these slots in this epoch.
    pub fn mark(&self, epoch: u64, claimed: &SlotSet) {
        self.change(|state| {
            let slots = claimed.without(&state.index.slots_with(true));
            if state.history.behind.is_none() && state.history.ownership_history.mark(epoch, &slots) {
                state.save_ownership_history();
            }
        });
    }

    /// A write or a purge that the node makes as an owner.
    pub fn note_change(&self, epoch: u64, change: Change) {
        self.change(|state| {
            state.start_afresh();
            let history = &mut state.history;
            let is_full = history.journal.len() * BYTES_A_CHANGE >= self.limits.journal;
            if is_full && let Some(((oldest, _), _)) = history.journal.first_key_value() {
                let oldest = *oldest;
                history
                    .ownership_history
                    .epochs
                    .iter_mut()
                    .filter(|record| record.epoch <= oldest)
                    .for_each(|record| record.is_journaled = false);
                history.prune_journal();
                history.is_urgent = true;
            }
            let is_wanted = history.ownership_history.record(epoch).is_some_and(|record| record.is_journaled)
                && !history.journal.contains_key(&(epoch, change));
            // After a fault the log may have no chronicle at all, and without one no entry would wake.
            if history.is_urgent || history.has_news && !state.log.is_failing {
                state.save_ownership_history();
            }
            if is_wanted {
                state.journal(epoch, change);
            }
        });
    }

    /// The next of an epoch's changes that bear on these slots, and none at their end. `None` if it cannot say.
    pub fn changes(&self, epoch: u64, slots: &SlotSet, after: Option<Change>) -> Option<Vec<Change>> {
        let state = self.state.lock();
        state.history.ownership_history.record(epoch).filter(|record| record.is_journaled)?;
        let start = after.map_or(Included((epoch, Change::Tag(0))), |after| Excluded((epoch, after)));
        let changes =
            state.history.journal.range((start, Included((epoch, Change::Key(u64::MAX))))).map(|(key, _)| key.1);
        let bears_on = |change: &Change| match change {
            Change::Tag(_) => true,
            Change::Key(hash) => slots.contains(Slot::of(*hash, state.index.slot_count())),
        };
        Some(changes.filter(bears_on).take(CHANGES_A_PAGE).collect())
    }

    /// Drops the dormant entries that these changes may have replaced.
    pub async fn drop_changed(&self, slots: &SlotSet, changes: &[Change]) {
        let mut tags = BTreeSet::new();
        for change in changes {
            match change {
                Change::Tag(tag) => _ = tags.insert(*tag),
                Change::Key(hash) => self.change(|state| {
                    if state.index.get(*hash).is_some_and(|item| item.is_unverified) {
                        state.remove(*hash);
                    }
                }),
            }
        }
        for group in tags.iter().copied().filter_map(group_in) {
            self.drop_where(slots, |item| item.is_unverified && item.group == group).await;
        }
        if !tags.is_empty() {
            self.drop_each(slots, |index, slot| {
                index
                    .tagged(slot, |tag| tags.contains(&tag))
                    .filter(|item| item.is_unverified)
                    .map(|item| item.hash)
                    .collect()
            })
            .await;
        }
    }

    pub async fn drop_unverified(&self, slots: &SlotSet) {
        self.drop_where(slots, |item| item.is_unverified).await;
    }

    pub fn has_unverified(&self) -> bool {
        self.state.lock().index.unverified > 0
    }

    pub fn is_unverified(&self, hash: u64) -> bool {
        self.state.lock().index.get(hash).is_some_and(|item| item.is_unverified)
    }

    pub fn unverified_slots(&self) -> SlotSet {
        self.state.lock().index.slots_with(true)
    }

    /// The node will hear of no more writes to the slot.
    pub fn mark_unverified(&self, slot: Slot) {
        self.state.lock().index.set_unverified(slot, true);
    }

    pub fn verify_slot(&self, slot: Slot) {
        let index = &mut self.state.lock().index;
        let before = index.unverified;
        index.set_unverified(slot, false);
        self.metrics.verified.inc_by((before - index.unverified) as u64);
    }

    /// A holder has said that this version is the current one.
    pub fn verify(&self, hash: u64, version: u64) {
        self.state.lock().index.change(hash, |item| {
            if item.is_unverified && item.version == version {
                item.is_unverified = false;
                self.metrics.verified.inc();
            }
        });
    }
}
