//! What the publisher tells the reconciler.

use std::sync::Arc;

use peerfill_crds::Membership;

use super::observation::{Contact, Observation};
use crate::problem::Problem;

/// A ring as its publisher sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    pub membership: Arc<Membership>,
    pub pods: Vec<Observation>,
    /// Why a membership cannot be published.
    pub problem: Option<Problem>,
}

impl Report {
    /// Whether the membership names this pod, at its present address.
    pub(crate) fn in_ring(&self, seen: &Observation) -> bool {
        seen.is_in(&self.membership)
    }

    pub(crate) fn has_the_first_release(&self) -> bool {
        self.pods.iter().any(|seen| matches!(&seen.contact, Contact::Answering(status) if status.revision.is_none()))
    }
}
