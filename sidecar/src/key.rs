//! Keys, and the groups that keep them apart.

use std::borrow::Cow;
use std::collections::BTreeMap;

use peerfill_crds::{DEFAULT_GROUP, Group, Settings};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::failure::{Failure, FailureKind};

pub const MAX_KEY_BYTES: usize = 1024;

/// A group's place in this process's settings. Peers know a group by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupId(pub u16);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key<'a> {
    /// The same on every node and in every release: it picks the slot.
    pub hash: u64,
    pub group: GroupId,
    pub bytes: Cow<'a, [u8]>,
}

impl Key<'_> {
    pub fn to_static(&self) -> Key<'static> {
        Key { hash: self.hash, group: self.group, bytes: Cow::Owned(self.bytes.to_vec()) }
    }
}

/// A process keeps this many ids, counting those of groups that were taken out of its settings.
const MAX_GROUP_IDS: usize = 4096;

#[derive(Clone, Default)]
pub struct Groups {
    /// By id, each with the seed of its keys' hashes.
    groups: Vec<(Group, u64)>,
    /// The groups that are declared now.
    ids: BTreeMap<String, GroupId>,
    default: GroupId,
}

impl Groups {
    pub fn new(settings: &Settings) -> Self {
        Self::default().changed_to(settings)
    }

    /// A group that is declared again gets a new id, as its old entries heard of no write meanwhile.
    pub fn changed_to(&self, settings: &Settings) -> Self {
        let (mut settings, mut changed) = (settings.clone(), Self { ids: BTreeMap::new(), ..self.clone() });
        settings.default_group_mut();
        for group in settings.groups {
            let id = self.ids.get(&group.name).copied().unwrap_or(GroupId(changed.groups.len() as u16));
            changed.ids.insert(group.name.clone(), id);
            let seed = xxh3_64(group.name.as_bytes());
            match changed.groups.get_mut(usize::from(id.0)) {
                Some(known) => known.0 = group,
                None => changed.groups.push((group, seed)),
            }
        }
        Self { default: changed.ids[DEFAULT_GROUP], ..changed }
    }

    pub fn is_within_limit(&self) -> bool {
        self.groups.len() <= MAX_GROUP_IDS
    }

    pub fn is_declared(&self, id: GroupId) -> bool {
        self.ids.get(&self.get(id).name) == Some(&id)
    }

    pub fn has_any(&self, is_wanted: impl Fn(&Group) -> bool) -> bool {
        self.ids.values().any(|id| is_wanted(self.get(*id)))
    }

    pub fn named_key<'a>(&self, group: &str, bytes: impl Into<Cow<'a, [u8]>>) -> Result<Key<'a>, Failure> {
        self.key(self.id(group)?, bytes)
    }

    pub fn default_id(&self) -> GroupId {
        self.default
    }

    pub fn id(&self, name: &str) -> Result<GroupId, Failure> {
        self.ids.get(name).copied().ok_or_else(|| {
            FailureKind::BadInput
                .because(format!("there is no group {name:?}; declare it under `groups` in the settings"))
        })
    }

    pub fn get(&self, id: GroupId) -> &Group {
        &self.groups[usize::from(id.0)].0
    }

    /// In the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().map(|(group, _)| group)
    }

    pub fn key<'a>(&self, group: GroupId, bytes: impl Into<Cow<'a, [u8]>>) -> Result<Key<'a>, Failure> {
        let bytes = bytes.into();
        match bytes.len() {
            0 => Err(FailureKind::BadInput.because("the key is empty; give 1 to 1,024 bytes")),
            1..=MAX_KEY_BYTES => {
                Ok(Key { hash: xxh3_64_with_seed(&bytes, self.groups[usize::from(group.0)].1), group, bytes })
            }
            length => {
                Err(FailureKind::KeyTooLong
                    .because(format!("the key is {length} bytes; shorten it to 1,024 or hash it")))
            }
        }
    }
}
