//! The near copies that this node holds of other owners' keys, and the near lease that it keeps with each owner.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_crds::Mode;
use peerfill_store::clock::Moment;
use peerfill_store::key::Key;
use peerfill_store::{Entry, Purpose, Record, Tier};
use tokio::time::{sleep, timeout};

use crate::base::Base;
use crate::caching::judge;
use crate::command::{Found, Read};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::near::{AdmissionFilter, Invalidation, LeaseLookup, NEAR_LEASE, NearCopies, NearLease, Renewal};
use crate::peer::{MovedEntry, Request, Response};
use crate::ring::{Peer, View};
use crate::rpc::Rpc;

const AGAIN: Duration = Duration::from_millis(100);

pub(crate) struct NearCache {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    rpc: Arc<Rpc>,
    copies: NearCopies,
    admission: AdmissionFilter,
    is_closed: AtomicBool,
}

impl NearCache {
    pub(crate) fn new(base: &Base, rpc: &Arc<Rpc>, tier: Arc<dyn Tier>) -> Self {
        let slot_count = base.env.geometry.slots;
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            rpc: rpc.clone(),
            copies: NearCopies::new(tier, slot_count),
            admission: AdmissionFilter::new(slot_count * 4),
            is_closed: AtomicBool::new(false),
        }
    }

    /// A copy that answers the read, under a near lease that has not run out.
    pub(crate) fn get(
        &self,
        key: &Key<'_>,
        read: &Read,
        now: Moment,
        is_wanted: impl Fn(&Record) -> bool,
    ) -> Option<Found> {
        let copy = self.copies.get(self.env.slot_of(key), key, now).filter(|copy| is_wanted(&copy.record))?;
        self.judge(Found::stored(copy, now), read, now).inspect(|_| _ = self.env.metrics.near.hits.inc())
    }

    /// The copy, if it answers the read. Its owner has checked that it is from the group's current origin.
    pub(crate) fn judge(&self, copy: Found, read: &Read, now: Moment) -> Option<Found> {
        judge(Some(copy), read.proxied.as_deref(), None, self.env.unix_at(now)).usable()
    }

    /// The near lease under which to ask for a copy of this key, if it is worth one.
    pub(crate) fn lease_for(self: &Arc<Self>, view: &View, owner: &Peer, key: &Key<'_>) -> Option<Arc<NearLease>> {
        match self.env.mode_of(key.group) {
            Mode::Partitioned => None,
            Mode::Replicated if view.in_ring => self.lease_from(owner),
            Mode::Near | Mode::Replicated => self.lease_from(owner).filter(|_| self.admission.is_repeat(key)),
        }
    }

    /// The first call for an owner starts the task that gets the lease.
    fn lease_from(self: &Arc<Self>, owner: &Peer) -> Option<Arc<NearLease>> {
        match self.copies.lease_from(owner.name()) {
            LeaseLookup::Held(lease) => Some(lease),
            LeaseLookup::Pending => None,
            LeaseLookup::MustRequest => {
                self.env.spawn(self.clone().keep_renewing(owner.name().to_owned()));
                None
            }
        }
    }

    /// Keeps a copy that was granted after `invalidation_count` invalidations, in answer to a call at `asked`.
    pub(crate) fn keep(
        &self,
        lease: &Arc<NearLease>,
        invalidation_count: u64,
        key: &Key<'_>,
        found: &Found,
        asked: Moment,
    ) {
        if found.record.key() != &*key.bytes {
            return;
        }
        // Room is made first, which may evict owned entries while copies are within their share.
        drop(self.env.budget.try_reserve(found.record.footprint(), Purpose::PeersValue));
        let entry = Entry { record: found.record.clone(), version: found.version, expires: asked.expiry(found.ttl) };
        self.copies.add(lease, invalidation_count, self.env.slot_of(key), key, entry);
    }

    /// When some group is replicated, a member copies its keys from every other member without being asked.
    pub(crate) fn start_mirroring(self: &Arc<Self>) {
        let view = self.view.get();
        if self.mirrors(&view) {
            view.other_members().for_each(|peer| drop(self.lease_from(peer)));
        }
    }

    fn mirrors(&self, view: &View) -> bool {
        view.in_ring && self.env.groups().has_any(|group| group.mode() == Mode::Replicated)
    }

    /// Drops some of what has expired. Returns whether there is more to do at once.
    pub(crate) fn tidy(&self) -> bool {
        self.copies.tidy(self.env.now())
    }

    async fn keep_renewing(self: Arc<Self>, owner: String) {
        let mut lease: Option<Arc<NearLease>> = None;
        let mut is_mirrored = false;
        while !self.is_closed.load(SeqCst) {
            let view = self.view.get();
            let sent = self.env.now();
            // A leaver is called until it has invalidated its copies.
            let Some(peer) = view.peers.get(&owner) else { break };
            let request = Request::Renew {
                session: lease.as_ref().map(|lease| lease.session),
                confirmed: lease.as_ref().map_or(0, |lease| lease.invalidation_count()),
            };
            let Ok(Ok(Response::Renewal(renewal))) = timeout(NEAR_LEASE, self.rpc.call(&view, peer, request)).await
            else {
                sleep(AGAIN).await;
                continue;
            };
            if self.is_closed.load(SeqCst) {
                break;
            }
            let current = lease.take().filter(|lease| lease.session == renewal.session).unwrap_or_else(|| {
                is_mirrored = false;
                self.copies.begin(&owner, renewal.session)
            });
            self.take_renewal(&current, renewal, sent);
            if !is_mirrored && self.mirrors(&view) {
                is_mirrored = true;
                self.env.spawn(self.clone().keep_mirroring(owner.clone(), current.clone()));
            }
            lease = Some(current);
        }
        self.end_lease(&owner).await;
    }

    /// Drops what is invalidated, and only then extends the lease.
    fn take_renewal(&self, lease: &Arc<NearLease>, renewal: Renewal, sent: Moment) {
        let Some(known) = lease.invalidation_count().checked_sub(renewal.after) else { return };
        for invalidation in renewal.invalidations.into_iter().skip(known as usize) {
            match invalidation {
                Invalidation::Key { group, key } => {
                    self.copies.invalidate_key(lease, self.env.groups().named_key(&group, key).ok().as_ref())
                }
                Invalidation::Slots(slots) => self.copies.invalidate_slots(lease, &slots),
            }
        }
        lease.extend(sent + renewal.lease.min(NEAR_LEASE));
    }

    async fn keep_mirroring(self: Arc<Self>, owner: String, lease: Arc<NearLease>) {
        while !lease.has_ended() {
            let view = self.view.get();
            let asked = self.env.now();
            let Some(peer) = view.peers.get(&owner).filter(|_| self.mirrors(&view)) else {
                sleep(NEAR_LEASE).await;
                continue;
            };
            let answer = self.rpc.call(&view, peer, Request::Mirror { session: lease.session }).await;
            let Ok(Response::Mirrored { invalidation_count, entries }) = answer else {
                sleep(AGAIN).await;
                continue;
            };
            let groups = self.env.groups();
            for MovedEntry { group, found, .. } in &entries {
                if let Ok(key) = groups.named_key(group, found.record.key()) {
                    self.keep(&lease, invalidation_count, &key, found, asked);
                }
            }
        }
    }

    async fn end_lease(&self, owner: &str) {
        let view = self.view.get();
        if let Some((session, peer)) = self.copies.end(owner).zip(view.peers.get(owner)) {
            let call = self.rpc.call(&view, peer, Request::Return { session });
            let _ = timeout(self.env.settings.peer_timeout(), call).await;
        }
    }

    /// Drops every copy and tells the owners, so that no write waits for this node's near lease after it has gone.
    pub(crate) async fn close(&self) {
        self.is_closed.store(true, SeqCst);
        join_all(self.view.get().peers.keys().map(|owner| self.end_lease(owner))).await;
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::peer::CallError;
    use crate::testing::{CALL_TIME, Fixture, found};

    fn renew_with(node: &Fixture, invalidations: Vec<Invalidation>) {
        let renewal = Renewal { session: 9, after: 0, invalidations, lease: NEAR_LEASE };
        node.network.answer(move |_, _| Ok(Response::Renewal(renewal.clone())));
    }

    /// Gets a near lease from `b`, and keeps a copy of one of its keys.
    async fn keep_a_copy(node: &Fixture) -> Key<'static> {
        let key = node.key("near", "b");
        let view = node.view();
        let ask = || node.near_cache().lease_for(&view, &view.peers["b"], &key);
        renew_with(node, Vec::new());
        assert!(ask().is_none(), "there is no near lease yet");
        sleep(2 * CALL_TIME).await;
        assert!(ask().is_none(), "a key that is read once is not worth a copy");
        node.near_cache().keep(&ask().unwrap(), 0, &key, &found(&key, "value", 1), node.now());
        assert!(is_served(node, &key));
        key
    }

    fn is_served(node: &Fixture, key: &Key<'_>) -> bool {
        node.near_cache().get(key, &Read::plain(false), node.now(), |_| true).is_some()
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_is_served_only_while_its_owner_renews_the_near_lease() {
        let node = Fixture::new(&["a", "b"]);
        let key = keep_a_copy(&node).await;
        sleep(NEAR_LEASE).await;
        assert!(is_served(&node, &key));
        node.network.answer(|_, _| Err(CallError::Lost));
        sleep(NEAR_LEASE).await;
        assert!(!is_served(&node, &key));
    }

    #[tokio::test(start_paused = true)]
    async fn an_invalidation_drops_the_copy_and_is_confirmed_in_the_next_call() {
        let node = Fixture::new(&["a", "b"]);
        let key = keep_a_copy(&node).await;
        renew_with(&node, vec![Invalidation::Key { group: "near".to_owned(), key: key.bytes.to_vec() }]);
        sleep(3 * CALL_TIME).await;
        assert!(!is_served(&node, &key));
        assert!(matches!(node.network.take_requests().last(), Some(Request::Renew { confirmed: 1, .. })));
    }

    #[tokio::test(start_paused = true)]
    async fn closing_drops_the_copies_and_tells_their_owner() {
        let node = Fixture::new(&["a", "b"]);
        let key = keep_a_copy(&node).await;
        node.near_cache().close().await;
        assert!(!is_served(&node, &key));
        assert!(node.network.take_requests().iter().any(|it| matches!(it, Request::Return { session: 9 })));
    }
}
