//! A borrower's part: keeping a lease with each owner, and the copies that come under it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_crds::Mode;
use peerfill_store::clock::Moment;
use peerfill_store::key::Key;
use peerfill_store::{Entry, Purpose};
use tokio::time::{sleep, timeout};

use crate::command::Found;
use crate::near::{Invalidation, NEAR_LEASE, NearLease, Renewal};
use crate::node::Node;
use crate::peer::{Request, Response};
use crate::ring::{Peer, View};

const AGAIN: Duration = Duration::from_millis(100);

impl Node {
    /// The loan to borrow this key under, if it is worth a copy.
    pub(in crate::node) fn loan_for(
        self: &Arc<Self>,
        view: &View,
        owner: &Peer,
        key: &Key<'_>,
    ) -> Option<Arc<NearLease>> {
        match self.groups().get(key.group).mode() {
            Mode::Partitioned => None,
            Mode::Replicated if view.in_ring => self.loan_from(owner),
            Mode::Near | Mode::Replicated => self.loan_from(owner).filter(|_| self.sightings.is_repeat(key)),
        }
    }

    fn loan_from(self: &Arc<Self>, owner: &Peer) -> Option<Arc<NearLease>> {
        let near_lease = self.near_copies.from(owner.name());
        if matches!(near_lease, Err(true)) {
            self.spawn(|node| node.keep_renewing(owner.name().to_owned()));
        }
        near_lease.ok()
    }

    /// A member borrows from every other without being asked, when some group is replicated.
    pub(in crate::node) fn start_mirroring(self: &Arc<Self>) {
        let view = self.view();
        if self.mirrors(&view) {
            view.peers.values().filter(|peer| peer.in_ring).for_each(|peer| drop(self.loan_from(peer)));
        }
    }

    fn mirrors(&self, view: &View) -> bool {
        view.in_ring && self.groups().has_any(|group| group.mode() == Mode::Replicated)
    }

    pub(in crate::node) fn keep_copy(
        &self,
        near_lease: &Arc<NearLease>,
        invalidation_count: u64,
        key: &Key<'_>,
        found: &Found,
        asked: Moment,
    ) {
        if found.record.key() != &*key.bytes {
            return;
        }
        // Room is made first, which may evict owned entries while copies are within their share.
        drop(self.budget.try_reserve(found.record.footprint(), Purpose::PeersValue));
        let entry = Entry { record: found.record.clone(), version: found.version, expires: asked.expiry(found.ttl) };
        self.near_copies.add(near_lease, invalidation_count, self.slot_of(key), key, entry);
    }

    async fn keep_renewing(self: Arc<Self>, owner: String) {
        let (mut near_lease, mut is_mirrored): (Option<Arc<NearLease>>, _) = (None, false);
        while !self.has_returned_loans.load(SeqCst) {
            let (view, sent) = (self.view(), self.clock.now());
            // A leaver is called until it has taken its copies back.
            let Some(peer) = view.peers.get(&owner) else { break };
            let (session, confirmed) = (
                near_lease.as_ref().map(|near_lease| near_lease.session),
                near_lease.as_ref().map_or(0, |near_lease| near_lease.invalidation_count()),
            );
            let Ok(Ok(Response::Renewal(renewal))) =
                timeout(NEAR_LEASE, self.call(&view, peer, Request::Renew { session, confirmed })).await
            else {
                sleep(AGAIN).await;
                continue;
            };
            if self.has_returned_loans.load(SeqCst) {
                break;
            }
            let current =
                near_lease.take().filter(|near_lease| near_lease.session == renewal.session).unwrap_or_else(|| {
                    is_mirrored = false;
                    self.near_copies.begin(&owner, renewal.session)
                });
            self.take_renewal(&current, renewal, sent);
            if !is_mirrored && self.mirrors(&view) {
                is_mirrored = true;
                self.spawn(|node| node.keep_mirroring(owner.clone(), current.clone()));
            }
            near_lease = Some(current);
        }
        self.return_loan(&owner).await;
    }

    /// Drops what is recalled, and only then extends the lease.
    fn take_renewal(&self, near_lease: &Arc<NearLease>, renewal: Renewal, sent: Moment) {
        let Some(known) = near_lease.invalidation_count().checked_sub(renewal.after) else { return };
        for invalidation in renewal.invalidations.into_iter().skip(known as usize) {
            match invalidation {
                Invalidation::Key { group, key } => {
                    self.near_copies.invalidate_key(near_lease, self.groups().named_key(&group, key).ok().as_ref())
                }
                Invalidation::Slots(slots) => self.near_copies.invalidate_slots(near_lease, &slots),
            }
        }
        near_lease.extend(sent + renewal.lease.min(NEAR_LEASE));
    }

    async fn keep_mirroring(self: Arc<Self>, owner: String, near_lease: Arc<NearLease>) {
        while !near_lease.has_ended() {
            let (view, asked) = (self.view(), self.clock.now());
            let Some(peer) = view.peers.get(&owner).filter(|_| self.mirrors(&view)) else {
                sleep(NEAR_LEASE).await;
                continue;
            };
            let request = Request::Mirror { session: near_lease.session };
            let Ok(Response::Mirrored { invalidation_count, entries }) = self.call(&view, peer, request).await else {
                sleep(AGAIN).await;
                continue;
            };
            let groups = self.groups();
            let keyed = entries.iter().filter_map(|moved| {
                Some((groups.named_key(&moved.group, moved.found.record.key()).ok()?, &moved.found))
            });
            keyed.for_each(|(key, found)| self.keep_copy(&near_lease, invalidation_count, &key, found, asked));
        }
    }

    async fn return_loan(self: &Arc<Self>, owner: &str) {
        let view = self.view();
        if let Some((session, peer)) = self.near_copies.end(owner).zip(view.peers.get(owner)) {
            let _ = timeout(self.settings.peer_timeout(), self.call(&view, peer, Request::Return { session })).await;
        }
    }

    /// Gives every copy back, so that no write waits for this node's lease after it has gone.
    pub async fn return_loans(self: &Arc<Self>) {
        self.has_returned_loans.store(true, SeqCst);
        join_all(self.view().peers.keys().map(|owner| self.return_loan(owner))).await;
    }
}
