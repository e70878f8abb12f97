//! What a group's settings mean to the tiers.

use peerfill_crds::{Group, TierName};

use crate::clock::Moment;
use crate::entry::Entry;
use crate::lower::GroupPrint;

/// A key's group, as the tiers need it.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub group: &'a Group,
    pub print: GroupPrint,
}

impl Policy<'_> {
    /// `None` if the group leaves the tier out.
    pub(super) fn until(&self, name: TierName, entry: &Entry, now: Moment) -> Option<Moment> {
        let ttl = self.group.tier(name)?.ttl.map(|span| span.0).filter(|ttl| !ttl.is_zero());
        Some(entry.expires.min(now.expiry(ttl)))
    }

    pub(super) fn uses(&self, name: TierName) -> bool {
        self.group.tier(name).is_some()
    }
}
