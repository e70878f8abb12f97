//! A node's part in other nodes' quorum leases: whose it has renewed, and whom it has agreed to go on without.

use std::collections::BTreeMap;
use std::time::Duration;

use peerfill_crds::MAX_MEMBERS;
use peerfill_store::clock::Moment;

use super::quorum::QUORUM_LEASE_SURELY_OVER;

const MAX_REMEMBERED: usize = 4 * MAX_MEMBERS;

#[derive(Default)]
pub(super) struct Witness {
    renewed: BTreeMap<String, Moment>,
    /// Stands for every name that is not in `renewed`. It starts at the process's start, since the process before
    /// may have renewed anybody's quorum lease.
    renewed_unnamed: Moment,
    voted_out: BTreeMap<String, Moment>,
}

impl Witness {
    /// Notes a heartbeat that is being answered, and returns how long ago its sender was voted out.
    pub(super) fn renew(&mut self, name: &str, now: Moment) -> Option<Duration> {
        if let Some(forgotten) = remember(&mut self.renewed, name, now) {
            self.renewed_unnamed = self.renewed_unnamed.max(forgotten);
        }
        self.voted_out.get(name).map(|when| now.since(*when))
    }

    pub(super) fn may_hold_quorum_lease(&self, name: &str, now: Moment) -> bool {
        now < self.renewed.get(name).copied().unwrap_or(self.renewed_unnamed) + QUORUM_LEASE_SURELY_OVER
    }

    pub(super) fn vote_out(&mut self, name: &str, when: Moment) {
        let latest = self.voted_out.get(name).map_or(when, |earlier| when.max(*earlier));
        remember(&mut self.voted_out, name, latest);
    }
}

/// Returns the time of the oldest name, if it had to go to make room.
fn remember(table: &mut BTreeMap<String, Moment>, name: &str, now: Moment) -> Option<Moment> {
    table.insert(name.to_owned(), now);
    if table.len() <= MAX_REMEMBERED {
        return None;
    }
    let oldest = table.iter().min_by_key(|(_, when)| **when)?.0.clone();
    table.remove(&oldest)
}
