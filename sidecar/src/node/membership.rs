//! Taking a new list, whether a file, the operator or a peer offers it.

use std::sync::Arc;

use peerfill_crds::Membership;
use peerfill_crds::document::Document;

use super::Node;
use crate::metrics::count_and_may_log;
use crate::ring::{Ring, Stamp};

#[derive(Debug, thiserror::Error)]
pub enum ListError {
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
            && cluster.zip(self.view.load().ring.list().cluster.as_deref()).is_none_or(|(theirs, ours)| theirs == ours)
    }

    /// Takes the list if its epoch is higher, and says whether it was.
    pub fn offer(self: &Arc<Self>, list: Membership) -> Result<bool, ListError> {
        let mut address = self.listing.lock();
        let view = self.view();
        if let Some((offered, ours)) =
            list.cluster.clone().zip(view.ring.list().cluster.clone().or_else(|| self.tiers.disk.as_ref()?.cluster()))
            && offered != ours
        {
            return Err(ListError::OtherCluster { offered, ours });
        }
        if list.epoch <= view.ring.list().epoch {
            return Ok(false);
        }
        if let Some(me) = list.member(&self.name) {
            self.network.listen_as(me).map_err(ListError::CannotListen)?;
            *address = Some(me.address.clone());
        }
        let role = if list.member(&self.name).is_some() { "member" } else { "client" };
        tracing::info!(epoch = list.epoch, members = list.members.len(), role, "took a new membership");
        let ring = Arc::new(Ring::new(list, self.settings.copies(), self.geometry));
        self.update(|ownership, now| ownership.handle_list(ring, now));
        Ok(true)
    }

    pub(super) fn catch_up(self: &Arc<Self>, stamp: Stamp, json: &str) {
        if stamp.epoch <= self.view.load().ring.list().epoch {
            return;
        }
        let list = Membership::parse_sent(json.as_bytes()).map_err(|error| format!("it {error}"));
        if let Err(cause) = list.and_then(|list| self.offer(list).map_err(|error| error.to_string())) {
            // Every heartbeat brings it again, so the log takes fewer and fewer of them.
            if count_and_may_log(&self.metrics.membership_errors) {
                tracing::error!(epoch = stamp.epoch, cause, "refused a peer's membership");
            }
        }
    }
}
