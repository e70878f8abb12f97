//! Feeding the ownership state machine, and carrying out what it decides.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use peerfill_store::clock::Moment;

use super::Node;
use crate::ring::{Ownership, View};

impl Node {
    /// Waits for a view that `is_wanted` accepts.
    pub async fn until(&self, is_wanted: impl Fn(&View) -> bool) {
        loop {
            let changed = self.changed.notified();
            if is_wanted(&self.view.load()) {
                return;
            }
            changed.await;
        }
    }

    /// Hands the state machine an event, and carries out what follows from it.
    pub(super) fn update<T>(self: &Arc<Self>, event: impl FnOnce(&mut Ownership, Moment) -> T) -> T {
        let mut ownership = self.ownership.lock();
        let before = self.view();
        let result = event(&mut ownership, self.clock.now());
        let (must_reset, view) = (ownership.poll_reset(), ownership.poll_view().map(Arc::new));
        if must_reset {
            self.quorum_lease_until.store(0, SeqCst);
        }
        self.tell_bucket(&ownership, must_reset);
        if let Some(view) = &view {
            self.tiers.disk.iter().for_each(|disk| disk.note_membership(view.ring.membership()));
            self.view.store(view.clone());
        }
        if must_reset {
            self.set_everything_aside();
        }
        self.quorum_lease_until.store(ownership.quorum_lease_until().0, SeqCst);
        view.iter().for_each(|view| self.mark_disk(view));
        if let Some(gained) =
            view.as_ref().map(|view| view.claimed.without(&before.claimed)).filter(|slots| !slots.is_empty())
        {
            self.sessions.offer(gained.iter().collect::<Vec<_>>());
        }
        self.note_taking_over(ownership.view());
        self.tend_new_peers(ownership.view());
        drop(ownership);
        if view.is_some() {
            self.changed.notify_waiters();
        }
        result
    }

    fn set_everything_aside(&self) {
        self.sessions.close_all();
        self.gates.each(|gate| gate.flights.retain(|_, _| false));
        let slots = self.occupied_slots();
        if !slots.is_empty() {
            tracing::warn!("the ring may have gone on without this node, so it has set aside all that it held");
            self.metrics.resets.inc();
        }
        slots.iter().for_each(|slot| self.set_aside(slot));
    }

    fn tend_new_peers(self: &Arc<Self>, view: &View) {
        let Some(tended) = &mut *self.tended.lock() else { return };
        let already = *tended;
        for peer in view.peers.values().filter(|peer| peer.id > already) {
            *tended = peer.id.max(*tended);
            self.spawn(|node| node.keep_greeting(peer.name().to_owned(), peer.id));
            self.spawn(|node| node.keep_doing_chores(peer.name().to_owned(), peer.id));
        }
    }
}
