//! The groups that a node has now, by name and by id.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use peerfill_crds::{DEFAULT_GROUP, Group, Settings};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::failure::{Failure, FailureKind};
use crate::key::{GroupId, Key, MAX_GROUP_IDS, MAX_KEY_BYTES};
use crate::origin::{Secrets, Upstream};
use crate::store::{GroupPrint, Policy};

#[derive(Clone, Default)]
pub struct Groups {
    /// By id, each with the seed of its keys' hashes.
    groups: Vec<(Arc<Upstream>, u64)>,
    /// The groups that are declared now.
    ids: BTreeMap<String, GroupId>,
    default: GroupId,
}

impl Groups {
    /// A group that is declared again gets a new id, as its old entries heard of no write meanwhile.
    pub fn changed_to(&self, settings: &Settings, secrets: &Secrets) -> Self {
        let (mut settings, mut changed) = (settings.clone(), Self { ids: BTreeMap::new(), ..self.clone() });
        settings.default_group_mut();
        for group in settings.groups {
            let id = self.ids.get(&group.name).copied().unwrap_or(GroupId(changed.groups.len() as u16));
            changed.ids.insert(group.name.clone(), id);
            let seed = xxh3_64(group.name.as_bytes());
            match changed.groups.get_mut(usize::from(id.0)) {
                Some((known, _)) => *known = Arc::new(known.changed_to(group, secrets)),
                None => changed.groups.push((Arc::new(Upstream::new(group, secrets)), seed)),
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

    pub fn declared(&self) -> impl Iterator<Item = (GroupId, &Upstream)> {
        self.ids.values().map(|id| (*id, &**self.upstream(*id)))
    }

    pub fn has_any(&self, is_wanted: impl Fn(&Group) -> bool) -> bool {
        self.declared().any(|(_, upstream)| is_wanted(&upstream.group))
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
        &self.upstream(id).group
    }

    pub fn upstream(&self, id: GroupId) -> &Arc<Upstream> {
        &self.groups[usize::from(id.0)].0
    }

    pub fn policy(&self, id: GroupId) -> Policy<'_> {
        let (upstream, seed) = &self.groups[usize::from(id.0)];
        Policy { group: &upstream.group, print: *seed as GroupPrint }
    }

    /// The declared group that stored data names.
    pub fn with_print(&self, print: GroupPrint) -> Option<GroupId> {
        self.ids.values().copied().find(|id| self.policy(*id).print == print)
    }

    /// In the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().map(|(upstream, _)| &upstream.group)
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
