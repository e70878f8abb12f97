//! A member's picture of the bucket, and the changes that it owes to it. It does no I/O itself.

use std::collections::{BTreeMap, BTreeSet};

use super::alone::AloneValue;
use super::catalog::{Catalog, Listing, Name, RootName};
use crate::clock::Moment;
use crate::slots::{Slot, SlotSet};
use crate::{Entry, Record};

const STAMPS: usize = 1024;
/// Past this many, the sweep finds them.
const MOST_UNLISTED: usize = 4096;
/// An upload's place in the table, and its listing.
const BYTES_AN_UPLOAD: usize = 320;

/// What the node may do now.
#[derive(Clone, Default)]
pub struct Standing {
    pub round: u64,
    pub cluster: Option<String>,
    pub claimed: SlotSet,
    pub quorum_lease_until: Moment,
    /// A peer does without this bucket, so its writes are not recorded here.
    pub is_apart: bool,
}

#[derive(Clone)]
pub struct Upload {
    pub ticket: u64,
    pub queued: Moment,
    pub entry: Entry,
    /// It has its place once it `is_packed`.
    pub listing: Listing,
    pub is_packed: bool,
    /// It is too large to pack, and its own object is yet to be made.
    pub needs_object: bool,
    pub only_if_absent: bool,
    /// A write waits for it, as no other tier has its value. Until that write ends, no other member takes its slot.
    pub is_awaited: bool,
}

impl Upload {
    pub fn bytes(&self) -> usize {
        Self::bytes_of(&self.entry.record)
    }

    /// A far value is not in memory.
    pub fn bytes_of(record: &Record) -> usize {
        record.footprint() + BYTES_AN_UPLOAD
    }
}

#[derive(Default)]
pub struct State {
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

    pub standing: Standing,
    /// Claimed slots whose former owners can commit no more, so that `catalog` has the last word on them.
    pub fenced: SlotSet,
    pub fencing: SlotSet,
    /// Claimed slots that another writer has fenced since.
    pub deposed: SlotSet,
    pub owes_reset: bool,
    /// Rises when what was owed is given up.
    pub incarnation: u64,

    /// Each change takes the next.
    pub ticket: u64,
    /// The removals up to this one are in the bucket, and somebody waits for those up to that one.
    pub recorded: u64,
    pub awaited: u64,
    /// Hashes and tags, with their tickets. Until they are committed, they hide what the bucket has.
    pub drops: BTreeMap<u64, u64>,
    pub purges: BTreeMap<u64, u64>,
    pub drops_since: Option<Moment>,
    pub uploads: BTreeMap<u64, Upload>,
    pub upload_bytes: usize,
    /// Uploads up to this ticket do not wait for company.
    pub hurried: u64,
    /// Nor do those up to this one, since a caller waits for their room.
    pub in_the_way: u64,
    /// Room that has been given to entries which are yet to be put.
    pub reserved_bytes: usize,
    pub finished_uploads: u64,
    /// A caller waited for room for `objectStore.timeout`, and no upload has finished since that wait began.
    pub is_stalled: bool,
    /// When the last awaited upload that was given up had been queued.
    pub last_given_up: Option<Moment>,
    /// What is in a commit that may yet land.
    pub in_doubt: BTreeSet<u64>,
    /// Packs that the log is yet to hear of, even if all their entries have gone meanwhile.
    pub sent_packs: BTreeMap<u64, u32>,
    /// Objects that were made for entries which went before any commit listed them.
    pub unlisted: Vec<Name>,

    pub failing_since: Option<Moment>,
    pub must_catch_up: bool,
    stamps: Vec<u32>,
    common_stamp: u64,
}

impl State {
    /// Changes whenever the answer for this hash may have.
    pub fn stamp(&self, hash: u64) -> u64 {
        self.common_stamp + self.stamps.get(hash as usize % STAMPS).copied().map_or(0, u64::from)
    }

    pub fn touch(&mut self, hash: u64) {
        self.stamps.resize(STAMPS, 0);
        self.stamps[hash as usize % STAMPS] = self.stamps[hash as usize % STAMPS].wrapping_add(1);
    }

    pub fn touch_all(&mut self) {
        self.common_stamp += 1 << 32;
    }

    pub fn next_ticket(&mut self) -> u64 {
        self.ticket += 1;
        self.ticket
    }

    pub fn owe_drop(&mut self, hash: u64, now: Moment) {
        let ticket = self.next_ticket();
        self.drops.insert(hash, ticket);
        self.drops_since.get_or_insert(now);
    }

    /// Whether waiting for uploads is in vain.
    pub fn is_stuck(&self) -> bool {
        self.is_stalled || self.failing_since.is_some()
    }

    pub fn finish_upload(&mut self, hash: u64) {
        self.take_upload(hash);
        (self.finished_uploads, self.is_stalled) = (self.finished_uploads + 1, false);
    }

    fn take_upload(&mut self, hash: u64) -> Option<Upload> {
        self.uploads.remove(&hash).inspect(|upload| self.upload_bytes -= upload.bytes())
    }

    pub fn forget_upload(&mut self, hash: u64) {
        // An object that came with its record may be listed already.
        let upload = self.take_upload(hash).filter(|upload| upload.entry.record.streamed_as::<AloneValue>().is_none());
        if let Some((id, _)) = upload.and_then(|upload| upload.listing.alone)
            && !self.in_doubt.contains(&hash)
            && self.unlisted.len() < MOST_UNLISTED
        {
            self.unlisted.push(Name::Alone { hash, id });
        }
    }

    pub fn forget_uploads(&mut self, is_unwanted: impl Fn(&Upload) -> bool) {
        let unwanted = self.uploads.values().filter(|upload| is_unwanted(upload)).map(|upload| upload.listing.hash);
        unwanted.collect::<Vec<_>>().into_iter().for_each(|hash| self.forget_upload(hash));
    }

    /// As [`State::forget_uploads`], where no later change replaces them, so the writes that wait for them must fail.
    pub fn give_up_uploads(&mut self, is_unwanted: impl Fn(&Upload) -> bool) {
        let awaited = self.uploads.values().filter(|upload| upload.is_awaited && is_unwanted(upload));
        self.last_given_up = self.last_given_up.max(awaited.map(|upload| upload.queued).max());
        self.forget_uploads(is_unwanted);
    }

    /// An awaited upload outlasts its slot's claim, until the log names another owner.
    pub fn give_up_lost_slots(&mut self, writer: u64, slot_count: usize) {
        let (claimed, in_log) = (self.standing.claimed.clone(), self.catalog.owners.get(&writer).cloned());
        self.give_up_uploads(|upload| {
            let slot = Slot::of(upload.listing.hash, slot_count);
            !(claimed.contains(slot) || upload.is_awaited && in_log.as_ref().is_some_and(|own| own.contains(slot)))
        });
    }

    pub fn may_send(&self, slot: Slot) -> bool {
        // An upload whose slot is not claimed is one that `give_up_lost_slots` has spared.
        self.may_read(slot) || !self.standing.claimed.contains(slot) && !self.owes_reset
    }

    pub fn may_read(&self, slot: Slot) -> bool {
        self.fenced.contains(slot) && !self.owes_reset && !self.standing.is_apart
    }

    pub fn will_read(&self, slot: Slot) -> bool {
        self.standing.claimed.contains(slot) && !self.deposed.contains(slot) && !self.standing.is_apart
    }

    pub fn stand(&mut self, standing: Standing, writer: u64, slot_count: usize) {
        if standing.round != self.standing.round {
            self.deposed = SlotSet::default();
        }
        let has_lost_slots = !self.standing.claimed.without(&standing.claimed).is_empty();
        self.standing = standing;
        if self.standing.is_apart {
            self.give_up_uploads(|_| true);
        }
        if self.standing.is_apart || has_lost_slots {
            let claimed = &self.standing.claimed;
            (self.fenced, self.fencing) = (self.fenced.intersection(claimed), self.fencing.intersection(claimed));
            self.give_up_lost_slots(writer, slot_count);
            self.touch_all();
        }
    }

    /// Another node may have written to these slots, so what is owed to them is older than it seems.
    pub fn disown(&mut self, is_lost: impl Fn(u64) -> bool) {
        self.drops.retain(|hash, _| !is_lost(*hash));
        self.give_up_uploads(|upload| is_lost(upload.listing.hash));
        self.incarnation += 1;
        self.touch_all();
    }
}
