//! From the members' ownership histories, which unverified slots can be brought up to date, and who must be asked for
//! that.

use std::collections::BTreeMap;

use peerfill_crds::{Member, Membership};
use peerfill_store::disk::{EpochRecord, OwnershipHistory};
use peerfill_store::slots::SlotSet;

use crate::ring::{Geometry, Ring};

pub(super) struct RecoveryPlanner<'a> {
    pub(super) own: &'a OwnershipHistory,
    /// Those that answered. `None` has no disk.
    pub(super) others: &'a BTreeMap<String, Option<OwnershipHistory>>,
    pub(super) geometry: Geometry,
}

/// A slot that is in neither set awaits a member that may yet come.
#[derive(Default)]
pub(super) struct RecoveryPlan {
    /// Current, but for the changes that the questions bring.
    pub(super) sure: SlotSet,
    pub(super) hopeless: SlotSet,
    pub(super) questions: Vec<Question>,
}

pub(super) struct Question {
    pub(super) member: String,
    pub(super) epoch: u64,
    pub(super) slots: SlotSet,
}

enum Account {
    NothingMissed,
    Journaled,
    Awaited,
    Lost,
}

impl RecoveryPlanner<'_> {
    fn epochs(&self, epoch: u64) -> impl Iterator<Item = &EpochRecord> {
        self.others.values().flatten().chain([self.own]).filter_map(move |history| history.record(epoch))
    }

    /// What each witness saw the member run on.
    fn disks_of(&self, member: &str, epoch: u64) -> impl Iterator<Item = &Vec<u64>> {
        self.epochs(epoch).filter_map(move |record| record.members.get(member))
    }

    /// For an epoch that the member was in the ring for, and that is later than the slots' mark.
    fn account_of(&self, member: &str, epoch: u64) -> Account {
        let ran_only_on = |disk| self.disks_of(member, epoch).flatten().all(|seen| *seen == disk);
        match self.others.get(member) {
            // Its own writes replace unverified entries as they are made.
            _ if member == self.own.name => {
                if ran_only_on(self.own.disk) {
                    Account::NothingMissed
                } else {
                    Account::Lost
                }
            }
            None => Account::Awaited,
            Some(Some(theirs)) if theirs.since.is_some_and(|since| since <= epoch) && ran_only_on(theirs.disk) => {
                match theirs.record(epoch) {
                    None => Account::NothingMissed,
                    Some(record) if record.is_journaled => Account::Journaled,
                    Some(_) => Account::Lost,
                }
            }
            Some(_) => Account::Lost,
        }
    }

    /// The member owns `slots` now, in `epoch`.
    pub(super) fn plan(&self, slots: &SlotSet, mut epoch: u64) -> RecoveryPlan {
        let marked = self.own.marks.values().fold(SlotSet::default(), |all, marked| all.union(marked));
        let mut plan = RecoveryPlan { hopeless: slots.without(&marked), ..RecoveryPlan::default() };
        // It goes back through the epochs, and each slot is followed as far as its mark.
        let mut open = slots.intersection(&marked);
        loop {
            let reached = self.own.marks.get(&epoch).map(|marked| marked.intersection(&open)).unwrap_or_default();
            let ran_elsewhere_since = self.disks_of(&self.own.name, epoch).any(|disks| {
                disks.iter().skip_while(|it| **it != self.own.disk && **it != u64::MAX).any(|it| *it != self.own.disk)
                    || disks.last().is_some_and(|last| *last != self.own.disk)
            });
            let verdict = if ran_elsewhere_since { &mut plan.hopeless } else { &mut plan.sure };
            *verdict = verdict.union(&reached);
            let passed = self.own.marks.range(epoch..).fold(SlotSet::default(), |all, (_, marked)| all.union(marked));
            plan.hopeless = plan.hopeless.union(&open.intersection(&passed).without(&reached));
            open = open.without(&passed);
            let Some(record) = self.epochs(epoch).next().filter(|_| !open.is_empty()) else { break };
            let members = record.members.keys().map(|name| Member::new(name, "")).collect();
            let ring = Ring::new(Membership { members, ..Membership::default() }, 1, self.geometry);
            for member in record.members.keys() {
                let slots = ring.owned_by(member).intersection(&open);
                match self.account_of(member, epoch) {
                    _ if slots.is_empty() => {}
                    Account::NothingMissed => {}
                    Account::Journaled => plan.questions.push(Question { member: member.clone(), epoch, slots }),
                    Account::Awaited => open = open.without(&slots),
                    Account::Lost => {
                        open = open.without(&slots);
                        plan.hopeless = plan.hopeless.union(&slots);
                    }
                }
            }
            let Some(previous) = record.previous.filter(|previous| *previous < epoch) else { break };
            epoch = previous;
        }
        plan.questions.retain(|question| !question.slots.intersection(&plan.sure).is_empty());
        plan
    }
}
