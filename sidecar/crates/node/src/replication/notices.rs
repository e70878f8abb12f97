//! Who has yet to hear of one write. That changes with the view: a holder may fail, and the slot may move.

use peerfill_store::slots::Slot;

use crate::ring::{Peer, View};

/// What a holder is to do about a change.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Duty {
    DropOlder,
    /// It drops the older value too.
    KeepNew,
}

pub(super) struct Notices<'a> {
    made_under: &'a View,
    slot: Slot,
    is_delete: bool,
    done: Vec<(String, Duty)>,
}

impl<'a> Notices<'a> {
    pub(super) fn new(made_under: &'a View, slot: Slot, is_delete: bool) -> Self {
        Self { made_under, slot, is_delete, done: Vec::new() }
    }

    pub(super) fn note(&mut self, holder: &Peer, duty: Duty) {
        self.done.push((holder.name().to_owned(), duty));
    }

    /// Those that have this duty under `view`, and have not done it.
    pub(super) fn due<'v>(&self, view: &'v View, duty: Duty) -> Vec<&'v Peer>
    where
        'a: 'v,
    {
        let mut holders = match duty {
            Duty::KeepNew if self.is_delete => Vec::new(),
            Duty::KeepNew => self.keepers(view),
            Duty::DropOlder => self.former_holders(view),
        };
        holders.retain(|holder| !self.done.iter().any(|(name, done)| name == holder.name() && *done >= duty));
        holders
    }

    /// Once the slot has left this node, its new owner takes the second copy. If that is unreachable too, the write has
    /// met its one fault, and goes on without it.
    fn keepers<'v>(&self, view: &'v View) -> Vec<&'v Peer> {
        if view.owned.contains(self.slot) {
            return view.replicas(self.slot).collect();
        }
        Vec::from_iter(view.other_owner(self.slot).filter(|owner| view.ring.copies() > 1 && owner.is_reachable()))
    }

    /// A member forgets a peer only when that is down, voted out or empty. Other nodes also forget one that is silent.
    fn former_holders<'v>(&self, view: &'v View) -> Vec<&'v Peer>
    where
        'a: 'v,
    {
        let as_it_is_now =
            |(then, _): (&'a Peer, bool)| view.peers.get(then.name()).or((!view.in_ring).then_some(then));
        self.made_under.holders(self.slot).filter_map(as_it_is_now).collect()
    }
}
