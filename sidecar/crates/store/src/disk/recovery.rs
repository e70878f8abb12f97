//! What a member needs to use its disk again after it was away: the ownership history, the journal, and the entries
//! that are yet to be verified.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;

use peerfill_crds::Membership;

use super::context::Context;
use super::history::BYTES_A_CHANGE;
use super::ownership_history::{Change, EpochRecord, OwnershipHistory};
use super::state::State;
use super::write;
use crate::lower::group_in;
use crate::slots::{Slot, SlotSet};

const CHANGES_A_PAGE: usize = 8192;

/// It cannot put or read entries.
pub struct Recovery {
    context: Arc<Context>,
}

impl Recovery {
    pub(super) fn new(context: Arc<Context>) -> Self {
        Self { context }
    }

    pub fn id(&self) -> u64 {
        self.context.id
    }

    pub fn cluster(&self) -> Option<String> {
        self.context.state.lock().history.ownership_history.cluster.clone()
    }

    /// Comes before anything is done under the membership.
    pub fn note_membership(&self, membership: &Membership) {
        let history = &mut self.context.state.lock().history;
        let record = EpochRecord::of(membership);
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

    /// `None` while the node's membership is older than its disk.
    pub fn ownership_history(&self) -> Option<OwnershipHistory> {
        let history = &self.context.state.lock().history;
        history.behind.is_none().then(|| history.ownership_history.clone())
    }

    /// Stops waiting for a membership as new as the disk.
    pub fn start_afresh(&self) {
        self.context.change(State::start_afresh);
    }

    pub fn note_peer_disk(&self, epoch: u64, name: &str, disk: u64) {
        let history = &mut self.context.state.lock().history;
        history.has_news |= history.behind.is_none() && history.ownership_history.note_peer_disk(epoch, name, disk);
    }

    /// The node holds its quorum lease, and serves these slots in this epoch.
    pub fn mark(&self, epoch: u64, claimed: &SlotSet) {
        self.context.change(|state| {
            let slots = claimed.without(&state.index.unverified_slots());
            if state.history.behind.is_none() && state.history.ownership_history.mark(epoch, &slots) {
                state.save_ownership_history();
            }
        });
    }

    /// A write or a purge that the node makes as an owner.
    pub fn note_change(&self, epoch: u64, change: Change) {
        self.context.change(|state| {
            state.start_afresh();
            let history = &mut state.history;
            let is_full = history.journal.len() * BYTES_A_CHANGE >= self.context.limits.journal;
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
            // After a fault the log may have no ownership history at all, and without one no entry could be verified.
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
        let state = self.context.state.lock();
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

    /// Drops the unverified entries that these changes may have replaced.
    pub async fn drop_changed(&self, slots: &SlotSet, changes: &[Change]) {
        let mut tags = BTreeSet::new();
        for change in changes {
            match change {
                Change::Tag(tag) => _ = tags.insert(*tag),
                Change::Key(hash) => self.context.change(|state| {
                    if state.index.get(*hash).is_some_and(|item| item.is_unverified) {
                        state.remove(*hash);
                    }
                }),
            }
        }
        for group in tags.iter().copied().filter_map(group_in) {
            write::drop_where(&self.context, slots, |item| item.is_unverified && item.group == group).await;
        }
        if !tags.is_empty() {
            write::drop_each(&self.context, slots, |index, slot| {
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
        write::drop_where(&self.context, slots, |item| item.is_unverified).await;
    }

    pub fn has_unverified(&self) -> bool {
        self.context.state.lock().index.unverified > 0
    }

    pub fn is_unverified(&self, hash: u64) -> bool {
        self.context.state.lock().index.get(hash).is_some_and(|item| item.is_unverified)
    }

    pub fn unverified_slots(&self) -> SlotSet {
        self.context.state.lock().index.unverified_slots()
    }

    /// The node will hear of no more writes to the slot.
    pub(crate) fn mark_unverified(&self, slot: Slot) {
        self.context.state.lock().index.set_unverified(slot, true);
    }

    pub(crate) fn verify_slot(&self, slot: Slot) {
        let index = &mut self.context.state.lock().index;
        let before = index.unverified;
        index.set_unverified(slot, false);
        self.context.metrics.verified.inc_by((before - index.unverified) as u64);
    }

    /// A holder has said that this version is the current one.
    pub(crate) fn verify(&self, hash: u64, version: u64) {
        self.context.state.lock().index.change(hash, |item| {
            if item.is_unverified && item.version == version {
                item.is_unverified = false;
                self.context.metrics.verified.inc();
            }
        });
    }
}
