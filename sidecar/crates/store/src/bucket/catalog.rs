//! What the bucket holds, as its log says. docs/internals/storage.md describes it, and later releases must read it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::listing::Listing;
use super::part::Part;
use crate::slots::SlotSet;

/// One object of the log. Its parts take effect in the order of these fields.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Commit {
    pub cluster: Option<String>,
    /// Random, for each process.
    pub writer: u64,
    /// The root that the log now starts from.
    pub root: RootName,
    /// The writer owns these slots from here on.
    pub fence: SlotSet,
    /// The writer is going to make the next root.
    pub collects: bool,
    pub purges: Vec<u64>,
    pub drops: Vec<u64>,
    /// Ids and lengths.
    pub packs: BTreeMap<u64, u32>,
    pub puts: Vec<Listing>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RootName {
    /// 0 for an empty one, which has no object.
    pub id: u64,
    /// The last commit that it stands for.
    pub through: u64,
}

/// A root's contents, and then what commits have made of them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Catalog {
    /// The index, by hash.
    pub parts: Vec<Part>,
    /// What has changed since it was made.
    pub recent: BTreeMap<u64, Option<Listing>>,
    pub purged: BTreeSet<u64>,
    /// The hashes and ids of objects whose listings have left `recent`.
    pub replaced: BTreeSet<(u64, u64)>,
    pub packs: BTreeMap<u64, PackUse>,
    /// By writer.
    pub owners: BTreeMap<u64, SlotSet>,
    pub has_dropped: bool,
    pub first_expiry: Option<u64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct PackUse {
    pub length: u32,
    /// When it was committed, or the index was made.
    pub live: u32,
}

impl Catalog {
    pub(super) fn part_for(&self, hash: u64) -> Option<Part> {
        self.parts[..self.parts.partition_point(|part| part.first <= hash)].last().copied()
    }

    pub(super) fn note_expiry(&mut self, listing: &Listing) {
        self.first_expiry = self.first_expiry.into_iter().chain(listing.until).min();
    }

    fn set(&mut self, hash: u64, listing: Option<Listing>) {
        let old = self.recent.insert(hash, listing).flatten();
        self.replaced.extend(old.and_then(|old| old.alone).map(|(id, _)| (hash, id)));
    }

    pub(super) fn apply(&mut self, commit: Commit) {
        if !commit.fence.is_empty() {
            self.owners.values_mut().for_each(|slots| *slots = slots.without(&commit.fence));
            let own = self.owners.entry(commit.writer).or_default();
            *own = own.union(&commit.fence);
            self.owners.retain(|_, slots| !slots.is_empty());
        }
        let purges = BTreeSet::from_iter(commit.purges);
        let mut drops = commit.drops;
        self.has_dropped |= !purges.is_empty() || !drops.is_empty();
        if !purges.is_empty() {
            drops.extend(
                self.recent.values().flatten().filter(|it| it.has_any(|tag| purges.contains(tag))).map(|it| it.hash),
            );
        }
        self.purged.extend(purges);
        drops.into_iter().for_each(|hash| self.set(hash, None));
        self.packs.extend(commit.packs.into_iter().map(|(id, length)| (id, PackUse { length, live: 0 })));
        for listing in commit.puts {
            self.note_expiry(&listing);
            self.packs.entry(listing.pack).and_modify(|pack| pack.live = pack.live.saturating_add(listing.length));
            self.set(listing.hash, Some(listing));
        }
    }

    /// Entries' worth of memory.
    pub(super) fn weight(&self) -> usize {
        self.recent.len() + self.purged.len() + self.replaced.len()
    }
}
