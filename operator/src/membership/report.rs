//! What the publisher tells the reconciler.

use std::sync::Arc;

use peerfill_crds::Membership;

use super::sighting::Sighting;
use crate::problem::Problem;

/// A ring as its publisher sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub list: Arc<Membership>,
    pub pods: Vec<Sighting>,
    /// Why a list cannot be published.
    pub problem: Option<Problem>,
}

impl Report {
    /// Whether the list names this pod, at its present address.
    pub fn lists(&self, seen: &Sighting) -> bool {
        self.list.member(&seen.pod.name).is_some_and(|member| member.ip == seen.pod.ip)
    }
}
