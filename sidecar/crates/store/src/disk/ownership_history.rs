//! What a disk remembers of its ring, so that a member which returns can learn what changed while it was away.
//!
//! Only a slot's owner writes to it, so the changes that a member has missed are those that each owner made in each
//! epoch since. While anyone is away, every member keeps a journal of them.

use std::collections::BTreeMap;

use peerfill_crds::Membership;
use serde::{Deserialize, Serialize};

use crate::slots::SlotSet;

const MAX_EPOCHS: usize = 32;
/// Of their members' names and disks, as each history is written and sent whole.
const MAX_EPOCHS_BYTES: usize = 96 << 10;
const DISKS_REMEMBERED: usize = 4;

/// Part of the disk's format and of the peer protocol.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OwnershipHistory {
    pub cluster: Option<String>,
    pub name: String,
    pub disk: u64,
    /// From this epoch on, this member wrote only in the epochs below.
    pub since: Option<u64>,
    /// Oldest first.
    pub epochs: Vec<EpochRecord>,
    /// For each slot, the last epoch in which this member owned it with no entry unverified. An earlier one is safe
    /// too.
    pub marks: BTreeMap<u64, SlotSet>,
}

/// An epoch that the member held.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EpochRecord {
    pub epoch: u64,
    pub previous: Option<u64>,
    /// Each with the disks that it was seen to run on, in order. 0 is none.
    pub members: BTreeMap<String, Vec<u64>>,
    pub is_journaled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Change {
    Tag(#[serde(with = "postcard::fixint::le")] u64),
    Key(#[serde(with = "postcard::fixint::le")] u64),
}

impl EpochRecord {
    pub fn of(membership: &Membership) -> Self {
        let members = membership.members.iter().map(|member| (member.name.clone(), Vec::new())).collect();
        Self {
            epoch: membership.epoch,
            previous: membership.previous_epoch.or(membership.epoch.checked_sub(1)),
            members,
            is_journaled: false,
        }
    }

    fn bytes(&self) -> usize {
        self.members.keys().map(|name| name.len() + 16).sum()
    }
}

impl OwnershipHistory {
    pub fn record(&self, epoch: u64) -> Option<&EpochRecord> {
        self.epochs.iter().find(|record| record.epoch == epoch)
    }

    /// Whether the epoch is the last one here, or comes after it.
    pub(super) fn leads_to(&self, record: &EpochRecord) -> bool {
        self.epochs.last().is_none_or(|last| {
            // A ring of one has epoch 0, and its name does not matter.
            last.epoch < record.epoch
                || last.epoch == record.epoch && (record.epoch == 0 || last.members.keys().eq(record.members.keys()))
        })
    }

    /// Says whether the epoch was new.
    pub(super) fn begin(&mut self, mut record: EpochRecord) -> bool {
        if self.record(record.epoch).is_some() {
            return false;
        }
        let mut earlier = self.epochs.iter().flat_map(|record| record.members.keys());
        record.is_journaled = earlier.any(|name| !record.members.contains_key(name));
        self.epochs.push(record);
        while self.epochs.len() > MAX_EPOCHS
            || self.epochs.len() > 1 && self.epochs.iter().map(EpochRecord::bytes).sum::<usize>() > MAX_EPOCHS_BYTES
        {
            let forgotten = self.epochs.remove(0).epoch;
            self.since = self.since.map(|since| since.max(forgotten + 1));
            self.marks.retain(|epoch, _| *epoch >= forgotten);
        }
        true
    }

    /// Says whether that was news.
    pub(super) fn note_peer_disk(&mut self, epoch: u64, name: &str, disk: u64) -> bool {
        let record = self.epochs.iter_mut().find(|record| record.epoch == epoch);
        let Some(disks) =
            record.and_then(|record| record.members.get_mut(name)).filter(|disks| disks.last() != Some(&disk))
        else {
            return false;
        };
        if disks.len() == DISKS_REMEMBERED {
            // What is forgotten must not pass for a clean record.
            disks.splice(..2, [u64::MAX]);
        }
        disks.push(disk);
        true
    }

    /// Says whether that was news.
    pub(super) fn mark(&mut self, epoch: u64, slots: &SlotSet) -> bool {
        let is_first = self.since.is_none();
        // A process before this one may have written in this epoch, on another disk.
        self.since.get_or_insert(epoch.saturating_add(1));
        let known = self.marks.get(&epoch).cloned().unwrap_or_default();
        if slots.without(&known).is_empty() {
            return is_first;
        }
        self.marks.values_mut().for_each(|marked| *marked = marked.without(slots));
        self.marks.insert(epoch, known.union(slots));
        self.marks.retain(|_, marked| !marked.is_empty());
        true
    }
}
