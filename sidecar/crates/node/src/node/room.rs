//! With `eviction: none`, asking a key's other holders for room before a write. A write cannot be taken back once its
//! owner has made it, so only this lets a full replica cause a 507, which promises that nothing was changed.

use std::sync::Arc;

use futures_util::future::join_all;
use peerfill_crds::Eviction;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;

use super::Node;
use crate::peer::{KeyName, Request, Response};
use crate::ring::{Peer, View};

impl Node {
    pub(super) fn may_lack_room_elsewhere(&self, view: &View, key: &Key<'_>) -> bool {
        self.settings.eviction == Some(Eviction::None)
            && !key.group.is_non_evictable()
            && view.holders(self.slot_of(key)).any(|(_, keeps)| keeps)
    }

    /// Only a clear no refuses the write. A holder that cannot say is found out when it is told of the change.
    pub(super) async fn check_room_at_holders(
        self: &Arc<Self>,
        view: &View,
        key: &Key<'_>,
        length: u64,
    ) -> Result<(), Failure> {
        let ask = async |holder: &Peer| match self
            .call(view, holder, Request::HasRoom { key: self.name_of(key), length })
            .await
        {
            Ok(Response::Outcome(Err(failure))) if failure.kind == FailureKind::Full => {
                Err(FailureKind::Full.because(format!("at {:?}, which keeps a copy, {failure}", holder.name())))
            }
            _ => Ok(()),
        };
        let keepers: Vec<_> = view.holders(self.slot_of(key)).filter(|(_, keeps)| *keeps).map(|(it, _)| it).collect();
        join_all(keepers.into_iter().map(ask)).await.into_iter().collect()
    }

    pub(super) fn answer_has_room(&self, key: KeyName, length: u64) -> Response {
        let check =
            |key: Key<'_>| self.tiers.check_room(&key, length, self.groups().policy(key.group), self.clock.now());
        self.key_named(key).and_then(check).map_or_else(|failure| Response::Outcome(Err(failure)), |()| Response::Done)
    }
}
