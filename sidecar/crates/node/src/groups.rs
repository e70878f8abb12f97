//! The groups that a node has now, by name and by id.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use peerfill_crds::{DEFAULT_GROUP, Group, GroupTier, Mode, Settings, TierName};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key, MAX_GROUP_IDS, MAX_KEY_BYTES};
use peerfill_store::{GroupPrint, Millis, Policy};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::origin::{Secrets, Upstream};

/// By id. No declared group can have such a name.
const NON_EVICTABLE: [&str; 2] = ["/locks", "/limits"];

/// For the hashes of the group's keys.
fn seed_of(name: &str) -> u64 {
    xxh3_64(name.as_bytes())
}

/// How stored data names the group: by the low half of its seed.
pub(crate) fn print_of(name: &str) -> GroupPrint {
    seed_of(name) as GroupPrint
}

#[derive(Clone)]
pub struct Groups {
    /// By id, each with the seed of its keys' hashes.
    groups: Vec<(Arc<Upstream>, u64)>,
    /// The groups that are declared now.
    ids: BTreeMap<String, GroupId>,
    default: GroupId,
}

impl Default for Groups {
    fn default() -> Self {
        let non_evictable = |name: &str| {
            let tiers = vec![GroupTier { name: TierName::Memory, ttl: None }];
            let group = Group { mode: Some(Mode::Partitioned), tiers, ..Group::named(name) };
            (Arc::new(Upstream::new(group, &Secrets::default())), seed_of(name))
        };
        Self { groups: NON_EVICTABLE.map(non_evictable).into(), ids: BTreeMap::new(), default: GroupId::default() }
    }
}

impl Groups {
    /// A group that is declared again gets a new id, as its old entries heard of no write meanwhile.
    pub fn changed_to(&self, settings: &Settings, secrets: &Secrets, unix_now: Millis) -> Self {
        let mut settings = settings.clone();
        let mut changed = Self { ids: BTreeMap::new(), ..self.clone() };
        settings.default_group_mut();
        for group in settings.groups {
            let id = self.ids.get(&group.name).copied().unwrap_or(GroupId(changed.groups.len() as u16));
            changed.ids.insert(group.name.clone(), id);
            let seed = seed_of(&group.name);
            match changed.groups.get_mut(usize::from(id.0)) {
                Some((known, _)) => *known = Arc::new(known.changed_to(group, secrets, unix_now)),
                None => changed.groups.push((Arc::new(Upstream::new(group, secrets)), seed)),
            }
        }
        for (name, id) in &self.ids {
            if !changed.ids.contains_key(name) {
                changed.groups[usize::from(id.0)].0 = Arc::new(self.upstream(*id).removed());
            }
        }
        Self { default: changed.ids[DEFAULT_GROUP], ..changed }
    }

    pub(crate) fn is_within_limit(&self) -> bool {
        self.groups.len() <= MAX_GROUP_IDS
    }

    pub(crate) fn is_declared(&self, id: GroupId) -> bool {
        id.is_non_evictable() || self.ids.get(&self.get(id).name) == Some(&id)
    }

    /// For a request that began before the settings changed.
    pub(crate) fn check_declared(&self, id: GroupId) -> Result<(), Failure> {
        let removed =
            || format!("the group {:?} was just removed from the settings, so nothing was written", self.get(id).name);
        self.is_declared(id).then_some(()).ok_or_else(|| FailureKind::Unavailable.because(removed()))
    }

    pub fn declared(&self) -> impl Iterator<Item = (GroupId, &Upstream)> {
        self.ids.values().map(|id| (*id, &**self.upstream(*id)))
    }

    pub(crate) fn has_any(&self, is_wanted: impl Fn(&Group) -> bool) -> bool {
        self.declared().any(|(_, upstream)| is_wanted(&upstream.group))
    }

    /// A key as a peer names it. One of a non-evictable group begins with its hash, which puts it in the slot of its
    /// caller's key.
    pub fn named_key<'a>(&self, group: &str, bytes: impl Into<Cow<'a, [u8]>>) -> Result<Key<'a>, Failure> {
        let Some(id) = NON_EVICTABLE.iter().position(|name| *name == group) else {
            return self.key(self.id(group)?, bytes);
        };
        let key = self.key(GroupId(id as u16), bytes)?;
        Ok(Key { hash: key.bytes.first_chunk().map_or(key.hash, |hash| u64::from_le_bytes(*hash)), ..key })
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

    pub(crate) fn policy(&self, id: GroupId) -> Policy<'_> {
        let (upstream, seed) = &self.groups[usize::from(id.0)];
        Policy { group: &upstream.group, print: *seed as GroupPrint }
    }

    /// The declared group that stored data names.
    pub(crate) fn with_print(&self, print: GroupPrint) -> Option<GroupId> {
        self.ids.values().copied().find(|id| self.policy(*id).print == print)
    }

    /// In the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().map(|(upstream, _)| &upstream.group)
    }

    pub fn key<'a>(&self, group: GroupId, bytes: impl Into<Cow<'a, [u8]>>) -> Result<Key<'a>, Failure> {
        let bytes = bytes.into();
        match bytes.len() {
            0 => Err(FailureKind::BadInput.because("the key is empty; it must be 1 to 1,024 bytes")),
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
