//! What the bucket holds, as its log says. docs/formats.md describes it, and later releases must read it as it is.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::lower::{GroupPrint, group_in};
use crate::slots::SlotSet;

pub const FORMAT: u8 = 1;
/// The tag of a listing that does not name its group. It could be of any, so every flush purges it.
pub const NO_GROUP: u64 = 0;

/// One object of the log. Its parts take effect in the order of these fields.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Commit {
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
pub struct RootName {
    /// 0 for an empty one, which has no object.
    pub id: u64,
    /// The last commit that it stands for.
    pub through: u64,
}

/// Where an entry is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub hash: u64,
    pub version: u64,
    /// In Unix microseconds.
    pub until: Option<u64>,
    pub pack: u64,
    pub offset: u32,
    pub length: u32,
    /// The id and length of a value that has an object of its own.
    pub alone: Option<(u64, u64)>,
    pub tags: Vec<u64>,
}

/// A root's contents, and then what commits have made of them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Catalog {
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

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Part {
    pub id: u64,
    /// Its lowest hash.
    pub first: u64,
    pub count: u32,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PackUse {
    pub length: u32,
    /// When it was committed, or the index was made.
    pub live: u32,
}

impl Listing {
    pub fn has_any(&self, tags: impl Fn(&u64) -> bool) -> bool {
        self.tags.iter().any(&tags) || tags(&NO_GROUP) && self.tags.iter().all(|tag| group_in(*tag).is_none())
    }

    pub fn is_over(&self, unix_micros: u64) -> bool {
        self.until.is_some_and(|until| until <= unix_micros)
    }
}

impl Catalog {
    pub fn part_for(&self, hash: u64) -> Option<Part> {
        self.parts[..self.parts.partition_point(|part| part.first <= hash)].last().copied()
    }

    pub fn note_expiry(&mut self, listing: &Listing) {
        self.first_expiry = self.first_expiry.into_iter().chain(listing.until).min();
    }

    fn set(&mut self, hash: u64, listing: Option<Listing>) {
        let old = self.recent.insert(hash, listing).flatten();
        self.replaced.extend(old.and_then(|old| old.alone).map(|(id, _)| (hash, id)));
    }

    pub fn apply(&mut self, commit: Commit) {
        if !commit.fence.is_empty() {
            self.owners.values_mut().for_each(|slots| *slots = slots.without(&commit.fence));
            let own = self.owners.entry(commit.writer).or_default();
            *own = own.union(&commit.fence);
            self.owners.retain(|_, slots| !slots.is_empty());
        }
        let (purges, mut drops) = (BTreeSet::from_iter(commit.purges), commit.drops);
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
    pub fn weight(&self) -> usize {
        self.recent.len() + self.purged.len() + self.replaced.len()
    }
}

/// `format (1), bytes, XXH3 of both (8)`
pub fn seal(fill: impl FnOnce(Vec<u8>) -> Vec<u8>) -> Vec<u8> {
    let mut bytes = fill(vec![FORMAT]);
    bytes.extend_from_slice(&xxh3_64(&bytes).to_le_bytes());
    bytes
}

/// `None` if it is damaged.
pub fn unseal(sealed: &[u8]) -> Result<Option<&[u8]>, String> {
    let sound = sealed.split_last_chunk().filter(|(bytes, sum)| xxh3_64(bytes).to_le_bytes() == **sum);
    match sound.and_then(|(bytes, _)| bytes.split_first()) {
        Some((&FORMAT, bytes)) => Ok(Some(bytes)),
        Some((format, _)) => Err(format!(
            "it has format {format}, and this release reads format {FORMAT}; run a newer release, or give another prefix"
        )),
        None => Ok(None),
    }
}

pub fn encode(document: &impl Serialize) -> Bytes {
    // Nothing in these documents can fail to be encoded.
    seal(|bytes| postcard::to_extend(document, bytes).unwrap_or_default()).into()
}

pub fn decode<T: DeserializeOwned>(sealed: &[u8]) -> Result<Option<T>, String> {
    Ok(unseal(sealed)?.and_then(|bytes| postcard::from_bytes(bytes).ok()))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Name {
    Commit(u64),
    Root(u64),
    Part(u64),
    Pack(u64),
    Alone { hash: u64, id: u64 },
    Group(GroupPrint),
}

impl Name {
    pub const LOG: &str = "log";
    pub const GROUPS: &str = "groups";
    /// Those whose objects only a commit or a root keeps alive.
    pub const OTHER_FOLDERS: [&str; 4] = ["roots", "index", "packs", "values"];

    /// `None` for an object that is not the tier's.
    pub fn parse(text: &str) -> Option<Self> {
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let name = match text.split_once('/')? {
            (Self::LOG, number) => Self::Commit(number.parse().ok().filter(|number| *number < u64::MAX / 2)?),
            ("roots", id) => Self::Root(hex(id)?),
            ("index", id) => Self::Part(hex(id)?),
            ("packs", id) => Self::Pack(hex(id)?),
            (Self::GROUPS, print) => Self::Group(hex(print)?.try_into().ok()?),
            (_, ids) => {
                ids.split_once('-').and_then(|(hash, id)| Some(Self::Alone { hash: hex(hash)?, id: hex(id)? }))?
            }
        };
        Some(name).filter(|name| name.to_string() == text)
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Commit(number) => write!(f, "log/{number:020}"),
            Self::Root(id) => write!(f, "roots/{id:016x}"),
            Self::Part(id) => write!(f, "index/{id:016x}"),
            Self::Pack(id) => write!(f, "packs/{id:016x}"),
            Self::Alone { hash, id } => write!(f, "values/{hash:016x}-{id:016x}"),
            Self::Group(print) => write!(f, "groups/{print:08x}"),
        }
    }
}
