//! What an edit is shown at its key's owner, and what its decision comes to.

use std::ops::ControlFlow::{self, Break, Continue};

use peerfill_store::Record;
use peerfill_store::clock::Moment;
use peerfill_store::key::{GroupId, Key};

use super::Node;
use super::write::Plan;
use crate::command::{Found, Outcome, Read};
use crate::rmw::{Decision, Lifetime, Rmw, RmwInput};

impl Node {
    /// Under the key's gate.
    pub(super) fn plan_edit(
        &self,
        key: &Key<'_>,
        rmw: &Rmw,
        given: &Record,
        held: Option<Found>,
        now: Moment,
    ) -> ControlFlow<Outcome, Plan> {
        let held = self.judge_found(key, held, &Read::default(), now).usable().filter(|it| !it.record.is_absence());
        if key.group == GroupId::LOCKS
            && held.is_none()
            && let Err(failure) = self.check_no_lock_is_lost(self.slot_of(key), now)
        {
            return Break(Err(failure));
        }
        let (version, most_bytes) = (self.next_version(), self.limits(key.group).in_memory);
        match rmw.decide(&RmwInput { held: held.as_ref(), given, version, most_bytes, budget: &self.budget }) {
            Decision::Leave(outcome) => Break(outcome),
            Decision::Delete(reply) => Continue(Plan { version, value: None, reply }),
            Decision::Put { record, lifetime, reply } => {
                let expires = match lifetime {
                    Lifetime::Given(ttl) => self.expiry(key, ttl, now),
                    Lifetime::Kept => now.expiry(held.and_then(|held| held.fresh_for())),
                };
                Continue(Plan { version, value: Some((record, expires)), reply })
            }
        }
    }
}
