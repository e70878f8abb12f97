//! Keeping the disk's [`Chronicle`] and journal, and waking the entries that they vouch for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included};

use peerfill_crds::Membership;

use super::chronicle::{Change, Chronicle, Term};
use super::frame::Event;
use super::{Disk, State};
use crate::ring::{Slot, SlotSet};
use crate::store::lower::group_in;

pub const BYTES_A_CHANGE: usize = 56;
const CHANGES_A_PAGE: usize = 8192;

#[derive(Default)]
pub struct History {
    pub chronicle: Chronicle,
    /// By epoch, each with the segment that records it.
    pub journal: BTreeMap<(u64, Change), u32>,
    /// The chronicle has news that can wait a moment, or that must be in the log before the next write.
    pub has_news: bool,
    pub is_urgent: bool,
    /// The node's list, while that is older than the chronicle's last.
    behind: Option<Term>,
}

impl History {
    pub fn prune_journal(&mut self) {
        let chronicle = &self.chronicle;
        self.journal.retain(|(epoch, _), _| chronicle.term(*epoch).is_some_and(|term| term.is_journaled));
    }

    fn begin(&mut self, term: Term) {
        if self.chronicle.begin(term) {
            (self.has_news, self.is_urgent) = (true, true);
            self.prune_journal();
        }
    }
}

impl State {
    pub(super) fn save_chronicle(&mut self) {
        (self.history.has_news, self.history.is_urgent) = (false, false);
        self.log.append(&Event::Chronicle(Box::new(self.history.chronicle.clone())), None);
    }

    pub(super) fn journal(&mut self, epoch: u64, change: Change) {
        let place = self.log.append(&Event::Changed { epoch, change }, None);
        self.history.journal.insert((epoch, change), place.start.segment);
    }

    /// The ring's epochs have started again, so the chronicle is of another ring.
    fn start_afresh(&mut self) {
        if let Some(term) = self.history.behind.take() {
            tracing::warn!(
                epoch = term.epoch,
                "the disk is from a later epoch than the ring is in, so its entries are dropped"
            );
            self.log.append(&Event::Lost, None);
            self.index.remove_where(Slot::all(self.index.slot_count()), |_| true);
            let chronicle = &mut self.history.chronicle;
            (chronicle.since, chronicle.terms, chronicle.marks) = Default::default();
            self.history.journal.clear();
            self.history.begin(term);
            self.save_chronicle();
        }
    }
}

impl Disk {
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn cluster(&self) -> Option<String> {
        self.state.lock().history.chronicle.cluster.clone()
    }

    /// Comes before anything is done under the list.
    pub fn note_list(&self, list: &Membership) {
        let (history, term) = (&mut self.state.lock().history, Term::of(list));
        if list.members.is_empty() {
            return;
        }
        history.behind = None;
        if history.chronicle.leads_to(&term) {
            history.chronicle.cluster = list.cluster.clone().or(history.chronicle.cluster.take());
            history.begin(term);
        } else {
            history.behind = Some(term);
        }
    }

    /// `None` while the node's list is older than its disk.
    pub fn chronicle(&self) -> Option<Chronicle> {
        let history = &self.state.lock().history;
        history.behind.is_none().then(|| history.chronicle.clone())
    }

    /// Stops waiting for a list as new as the disk.
    pub fn start_afresh(&self) {
        self.change(State::start_afresh);
    }

    pub fn witness(&self, epoch: u64, name: &str, disk: u64) {
        let history = &mut self.state.lock().history;
        history.has_news |= history.behind.is_none() && history.chronicle.witness(epoch, name, disk);
    }

    /// The node holds a lease, and serves these slots in this epoch.
    pub fn mark(&self, epoch: u64, claimed: &SlotSet) {
        self.change(|state| {
            let slots = claimed.without(&state.index.slots_with(true));
            if state.history.behind.is_none() && state.history.chronicle.mark(epoch, &slots) {
                state.save_chronicle();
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
                    .chronicle
                    .terms
                    .iter_mut()
                    .filter(|term| term.epoch <= oldest)
                    .for_each(|term| term.is_journaled = false);
                history.prune_journal();
                history.is_urgent = true;
            }
            let is_wanted = history.chronicle.term(epoch).is_some_and(|term| term.is_journaled)
                && !history.journal.contains_key(&(epoch, change));
            // After a fault the log may have no chronicle at all, and without one no entry would wake.
            if history.is_urgent || history.has_news && !state.log.is_failing {
                state.save_chronicle();
            }
            if is_wanted {
                state.journal(epoch, change);
            }
        });
    }

    /// The next of an epoch's changes that bear on these slots, and none at their end. `None` if it cannot say.
    pub fn changes(&self, epoch: u64, slots: &SlotSet, after: Option<Change>) -> Option<Vec<Change>> {
        let state = self.state.lock();
        state.history.chronicle.term(epoch).filter(|term| term.is_journaled)?;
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
                    if state.index.get(*hash).is_some_and(|item| item.is_dormant) {
                        state.remove(*hash);
                    }
                }),
            }
        }
        for group in tags.iter().copied().filter_map(group_in) {
            self.drop_where(slots, |item| item.is_dormant && item.group == group).await;
        }
        if !tags.is_empty() {
            self.drop_each(slots, |index, slot| {
                index
                    .tagged(slot, |tag| tags.contains(&tag))
                    .filter(|item| item.is_dormant)
                    .map(|item| item.hash)
                    .collect()
            })
            .await;
        }
    }

    pub async fn drop_dormant(&self, slots: &SlotSet) {
        self.drop_where(slots, |item| item.is_dormant).await;
    }

    pub fn has_dormant(&self) -> bool {
        self.state.lock().index.dormant > 0
    }

    pub fn is_dormant(&self, hash: u64) -> bool {
        self.state.lock().index.get(hash).is_some_and(|item| item.is_dormant)
    }

    pub fn dormant_slots(&self) -> SlotSet {
        self.state.lock().index.slots_with(true)
    }

    /// The node will hear of no more writes to the slot.
    pub fn put_to_sleep(&self, slot: Slot) {
        self.state.lock().index.set_dormant(slot, true);
    }

    pub fn wake_slot(&self, slot: Slot) {
        let index = &mut self.state.lock().index;
        let before = index.dormant;
        index.set_dormant(slot, false);
        self.metrics.revived.inc_by((before - index.dormant) as u64);
    }

    /// A holder has said that this version is the current one.
    pub fn wake(&self, hash: u64, version: u64) {
        self.state.lock().index.change(hash, |item| {
            if item.is_dormant && item.version == version {
                item.is_dormant = false;
                self.metrics.revived.inc();
            }
        });
    }
}
