//! A member's picture of the bucket, and the changes that it owes to it. It does no I/O itself.

use std::collections::BTreeMap;

use super::catalog::{Catalog, RootName};
use super::objects::Unfit;
use super::queue::UploadQueue;
use crate::clock::Moment;
use crate::slots::{Slot, SlotSet};

const STAMPS: usize = 1024;

/// What the node may do in the bucket now.
#[derive(Clone, Default)]
pub struct Standing {
    pub round: u64,
    pub cluster: Option<String>,
    pub claimed: SlotSet,
    pub quorum_lease_until: Moment,
    /// A peer does without this bucket, so its writes are not recorded here.
    pub is_apart: bool,
}

/// The bucket's log, as far as this member has read it.
#[derive(Default)]
pub(super) struct LogView {
    pub catalog: Catalog,
    /// The last commit in `catalog`, and the root that it started from.
    pub head: u64,
    pub root: RootName,
    pub root_seen: Moment,
    pub collector_seen: Option<Moment>,
    /// A root that this node has made, and the one that it is to replace.
    pub new_root: Option<(RootName, RootName)>,
    /// What it is to make one of.
    pub to_collect: Option<(Catalog, RootName, u64)>,
}

#[derive(Default)]
pub(super) struct Fences {
    /// Claimed slots whose former owners can commit no more, so that `catalog` has the last word on them.
    pub fenced: SlotSet,
    pub fencing: SlotSet,
    /// Claimed slots that another writer has fenced since.
    pub deposed: SlotSet,
}

/// The removals that are owed to the bucket.
#[derive(Default)]
pub(super) struct Removals {
    /// The removals up to this one are in the bucket, and somebody waits for those up to that one.
    pub recorded: u64,
    pub awaited: u64,
    /// Hashes and tags, with their tickets. Until they are committed, they hide what the bucket has.
    pub drops: BTreeMap<u64, u64>,
    pub purges: BTreeMap<u64, u64>,
    pub drops_since: Option<Moment>,
}

#[derive(Default)]
pub(super) struct State {
    pub log: LogView,
    pub fences: Fences,
    pub removals: Removals,
    pub queue: UploadQueue,
    pub standing: Standing,
    pub owes_reset: bool,
    /// Rises when what was owed is given up.
    pub incarnation: u64,
    /// Each change takes the next.
    pub ticket: u64,
    pub failing_since: Option<Moment>,
    /// Why the bucket is refused. It then also counts as failing.
    pub unfit: Option<Unfit>,
    pub must_catch_up: bool,
    stamps: Vec<u32>,
    common_stamp: u64,
}

impl State {
    /// Changes whenever the answer for this hash may have.
    pub(super) fn stamp(&self, hash: u64) -> u64 {
        self.common_stamp + self.stamps.get(hash as usize % STAMPS).copied().map_or(0, u64::from)
    }

    pub(super) fn touch(&mut self, hash: u64) {
        self.stamps.resize(STAMPS, 0);
        self.stamps[hash as usize % STAMPS] = self.stamps[hash as usize % STAMPS].wrapping_add(1);
    }

    pub(super) fn touch_all(&mut self) {
        self.common_stamp += 1 << 32;
    }

    pub(super) fn next_ticket(&mut self) -> u64 {
        self.ticket += 1;
        self.ticket
    }

    pub(super) fn owe_drop(&mut self, hash: u64, now: Moment) {
        let ticket = self.next_ticket();
        self.removals.drops.insert(hash, ticket);
        self.removals.drops_since.get_or_insert(now);
    }

    /// Whether waiting for uploads is in vain.
    pub(super) fn is_stuck(&self) -> bool {
        self.queue.is_stalled || self.failing_since.is_some()
    }

    /// An awaited upload outlasts its slot's claim, until the log names another owner.
    pub(super) fn give_up_lost_slots(&mut self, writer: u64, slot_count: usize) {
        let claimed = self.standing.claimed.clone();
        let in_log = self.log.catalog.owners.get(&writer).cloned();
        self.queue.give_up_uploads(|upload| {
            let slot = Slot::of(upload.listing.hash, slot_count);
            !(claimed.contains(slot) || upload.is_awaited && in_log.as_ref().is_some_and(|own| own.contains(slot)))
        });
    }

    pub(super) fn may_send(&self, slot: Slot) -> bool {
        // An upload whose slot is not claimed is one that `give_up_lost_slots` has spared.
        self.may_read(slot) || !self.standing.claimed.contains(slot) && !self.owes_reset
    }

    pub(super) fn may_read(&self, slot: Slot) -> bool {
        self.fences.fenced.contains(slot) && !self.owes_reset && !self.standing.is_apart
    }

    pub(super) fn will_read(&self, slot: Slot) -> bool {
        self.standing.claimed.contains(slot) && !self.fences.deposed.contains(slot) && !self.standing.is_apart
    }

    pub(super) fn stand(&mut self, standing: Standing, writer: u64, slot_count: usize) {
        if standing.round != self.standing.round {
            self.fences.deposed = SlotSet::default();
        }
        let has_lost_slots = !self.standing.claimed.without(&standing.claimed).is_empty();
        self.standing = standing;
        if self.standing.is_apart {
            self.queue.give_up_uploads(|_| true);
        }
        if self.standing.is_apart || has_lost_slots {
            let claimed = &self.standing.claimed;
            self.fences.fenced = self.fences.fenced.intersection(claimed);
            self.fences.fencing = self.fences.fencing.intersection(claimed);
            self.give_up_lost_slots(writer, slot_count);
            self.touch_all();
        }
    }

    /// Another node may have written to these slots, so what is owed to them is older than it seems.
    pub(super) fn disown(&mut self, is_lost: impl Fn(u64) -> bool) {
        self.removals.drops.retain(|hash, _| !is_lost(*hash));
        self.queue.give_up_uploads(|upload| is_lost(upload.listing.hash));
        self.incarnation += 1;
        self.touch_all();
    }

    /// The claimed slots that this member is yet to fence.
    pub(super) fn to_fence(&self) -> SlotSet {
        self.standing.claimed.without(&self.fences.fenced).without(&self.fences.deposed)
    }
}
