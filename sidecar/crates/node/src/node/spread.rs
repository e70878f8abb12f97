//! Telling a key's other holders of its change.

use std::sync::Arc;

use futures_util::future::{join, join_all};
use peerfill_store::Written;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use tokio::sync::oneshot;

use super::Node;
use super::gate::Author;
use crate::peer::{CallError, Request, Response};
use crate::ring::{Health, Peer, View};

impl Node {
    /// Tells the holders in a task of its own, so that a caller who leaves does not stop it halfway.
    pub(super) async fn spread(
        self: &Arc<Self>,
        view: Arc<View>,
        key: &Key<'static>,
        version: u64,
        is_put: bool,
        owed: Option<[Written; 2]>,
    ) -> Result<(), Failure> {
        let ((done, outcome), key) = (oneshot::channel(), key.clone());
        self.spawn(|node| async move {
            let slot = node.slot_of(&key);
            let told = join_all(
                view.holders(slot).map(|(peer, keeps)| node.tell(&view, peer, &key, version, keeps && is_put)),
            );
            let (told, recorded) = join(told, node.confirm_below(&key, owed)).await;
            // Had this node been passed over meanwhile, a new owner could have copied the older value from a holder.
            let is_still_trusted = node.has_lease() && node.view.load().incarnation == view.incarnation;
            node.gates.lock(slot).end_change(&key, Author::ThisNode);
            let trusted = if is_still_trusted { Ok(()) } else { Err(unconfirmed("the key's owner lost its majority")) };
            let _ = done.send(told.into_iter().collect::<Result<(), _>>().and(recorded).and(trusted));
        });
        outcome.await.unwrap_or_else(|_| Err(Failure::panicked()))
    }

    /// A load is no write: a copy that misses it is only incomplete, and is made up later.
    pub(super) async fn copy_loaded(self: &Arc<Self>, key: &Key<'static>, version: u64) {
        let (view, slot) = (self.view(), self.slot_of(key));
        if view.claimed.contains(slot) {
            join_all(
                view.holders(slot)
                    .filter(|(_, keeps)| *keeps)
                    .map(|(peer, _)| self.tell(&view, peer, key, version, true)),
            )
            .await;
        }
    }

    async fn tell(
        self: &Arc<Self>,
        view: &View,
        holder: &Peer,
        key: &Key<'static>,
        version: u64,
        keep: bool,
    ) -> Result<(), Failure> {
        let response = match holder.health {
            Health::Down if keep => Err(CallError::Refused),
            _ => self.call(view, holder, Request::Changed { key: self.name_of(key), version, keep }).await,
        };
        if keep && !matches!(response, Ok(Response::Done | Response::Outcome(_))) {
            let slots = [self.slot_of(key)].into_iter().collect();
            self.update(|ownership, now| ownership.handle_missed_copy(holder.name(), &slots, now));
        }
        match response {
            // After `Moved` it has dropped the older value, and the new epoch's owner sees to the copy.
            Ok(Response::Done | Response::Moved) => Ok(()),
            Err(CallError::Refused) if !keep => Ok(()),
            // A leaver is forgotten once it holds nothing, and may then be gone before it answers.
            Err(_) if self.has_left_empty(view, holder) => Ok(()),
            Ok(Response::Outcome(Err(failure))) if failure.kind == FailureKind::Full => {
                Err(unconfirmed(&format!("{:?}, which also holds the key, is full", holder.name())))
            }
            _ => Err(unconfirmed(&format!("{:?}, which also holds the key, did not confirm it", holder.name()))),
        }
    }

    fn has_left_empty(&self, view: &View, holder: &Peer) -> bool {
        let now = self.view.load();
        now.round == view.round && !now.peers.contains_key(holder.name())
    }
}

pub(super) fn unconfirmed(cause: &str) -> Failure {
    FailureKind::OutcomeUnknown.because(format!("the write may or may not last, as {cause}; send it again"))
}
