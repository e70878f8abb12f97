//! Taking a new list, whether a file, the operator or a peer offers it.

use std::sync::Arc;

use peerfill_crds::Membership;
use peerfill_crds::document::Document;
use peerfill_store::metrics::count_and_may_log;

use super::Node;
use crate::ring::{Ring, Stamp};

#[derive(Debug, thiserror::Error)]
pub enum MembershipError {
    #[error(
        "the list is for the cluster {offered:?}, and this node belongs to {ours:?}; to move it, restart it with an empty --data-dir or none"
    )]
    OtherCluster { offered: String, ours: String },
    #[error("{0}")]
    CannotListen(String),
}

impl Node {
    /// Whether a message for this name and cluster is meant for this node. A side that names no cluster fits any.
    pub fn answers_to(&self, name: &str, cluster: Option<&str>) -> bool {
        name == self.name
            && cluster
                .zip(self.view.load().ring.membership().cluster.as_deref())
                .is_none_or(|(theirs, ours)| theirs == ours)
    }

    /// Takes the list if its epoch is higher, and says whether it was.
    pub fn offer(self: &Arc<Self>, membership: Membership) -> Result<bool, MembershipError> {
        let mut address = self.listing.lock();
        let view = self.view();
        if let Some((offered, ours)) = membership
            .cluster
            .clone()
            .zip(view.ring.membership().cluster.clone().or_else(|| self.tiers.disk.as_ref()?.cluster()))
            && offered != ours
        {
            return Err(MembershipError::OtherCluster { offered, ours });
        }
        if membership.epoch <= view.ring.membership().epoch {
            return Ok(false);
        }
        if let Some(me) = membership.member(&self.name) {
            self.network.listen_as(me).map_err(MembershipError::CannotListen)?;
            *address = Some(me.address.clone());
        }
        let role = if membership.member(&self.name).is_some() { "member" } else { "client" };
        tracing::info!(epoch = membership.epoch, members = membership.members.len(), role, "took a new membership");
        let ring = Arc::new(Ring::new(membership, self.settings.copies(), self.geometry));
        self.update(|ownership, now| ownership.handle_membership(ring, now));
        Ok(true)
    }

    pub(super) fn catch_up(self: &Arc<Self>, stamp: Stamp, json: &str) {
        if stamp.epoch <= self.view.load().ring.membership().epoch {
            return;
        }
        let membership = Membership::parse_sent(json.as_bytes()).map_err(|error| format!("it {error}"));
        if let Err(cause) = membership.and_then(|membership| self.offer(membership).map_err(|error| error.to_string()))
        {
            // Every heartbeat brings it again, so the log takes fewer and fewer of them.
            if count_and_may_log(&self.metrics.membership_errors) {
                tracing::error!(epoch = stamp.epoch, cause, "refused a peer's membership");
            }
        }
    }
}
