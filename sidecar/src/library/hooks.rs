//! A program's own functions, called as things happen to keys.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use peerfill_node::{Admin, events};

/// What a hook is told.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Event<'a> {
    /// What happened.
    pub kind: EventKind,
    /// The group's name.
    pub group: &'a str,
    /// The key that it happened to.
    pub key: &'a [u8],
}

/// `Hit` and `Miss` are told where [`Group::get`](crate::Group::get) was called, and the rest at the key's owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// A stored value was served.
    Hit,
    /// The caller waited for a load, or there is no value.
    Miss,
    /// A value was written or loaded.
    Set,
    /// The key was deleted, or purged from memory.
    Delete,
    /// Its time ran out in memory.
    Expire,
    /// It left memory to make room. A lower tier may still have it.
    Evict,
}

type Hook = Box<dyn Fn(Event<'_>) + Send + Sync>;

#[derive(Default)]
pub(super) struct Hooks(pub Vec<Hook>);

impl Hooks {
    pub(super) fn tell(&self, group: &str, key: &[u8], kind: EventKind) {
        for hook in &self.0 {
            let event = Event { kind, group, key };
            // It may be in the middle of a write, which must be finished. The panic has been printed.
            let _ = catch_unwind(AssertUnwindSafe(|| hook(event)));
        }
    }

    pub(super) fn listen_to(self: Arc<Self>, admin: &Admin) {
        if self.0.is_empty() {
            return;
        }
        admin.listen(Box::new(move |group, key, kind| {
            let kind = match kind {
                events::EventKind::Set => EventKind::Set,
                events::EventKind::Delete => EventKind::Delete,
                events::EventKind::Expire => EventKind::Expire,
                events::EventKind::Evict => EventKind::Evict,
            };
            self.tell(group, key, kind);
        }));
    }
}
