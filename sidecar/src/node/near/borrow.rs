//! A borrower's part: keeping a lease with each owner, and the copies that come under it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_crds::Mode;
use tokio::time::{sleep, timeout};

use crate::command::Found;
use crate::host::Moment;
use crate::key::Key;
use crate::near::{LOAN_LEASE, Loan, Recall, Renewal};
use crate::node::Node;
use crate::peer::{Request, Response};
use crate::ring::{Peer, View};
use crate::store::{Entry, Purpose};

const AGAIN: Duration = Duration::from_millis(100);

impl Node {
    /// The loan to borrow this key under, if it is worth a copy.
    pub(in crate::node) fn loan_for(self: &Arc<Self>, view: &View, owner: &Peer, key: &Key<'_>) -> Option<Arc<Loan>> {
        match self.groups().get(key.group).mode() {
            Mode::Partitioned => None,
            Mode::Replicated if view.listed => self.loan_from(owner),
            Mode::Near | Mode::Replicated => self.loan_from(owner).filter(|_| self.sightings.is_repeat(key)),
        }
    }

    fn loan_from(self: &Arc<Self>, owner: &Peer) -> Option<Arc<Loan>> {
        let loan = self.loans.from(owner.name());
        if matches!(loan, Err(true)) {
            self.spawn(|node| node.keep_renewing(owner.name().to_owned()));
        }
        loan.ok()
    }

    /// A member borrows from every other without being asked, when some group is replicated.
    pub(in crate::node) fn start_mirroring(self: &Arc<Self>) {
        let view = self.view();
        if self.mirrors(&view) {
            view.peers.values().filter(|peer| peer.listed).for_each(|peer| drop(self.loan_from(peer)));
        }
    }

    fn mirrors(&self, view: &View) -> bool {
        view.listed && self.groups().has_any(|group| group.mode() == Mode::Replicated)
    }

    pub(in crate::node) fn keep_copy(
        &self,
        loan: &Arc<Loan>,
        recall_count: u64,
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
        self.loans.add(loan, recall_count, self.slot_of(key), key, entry);
    }

    async fn keep_renewing(self: Arc<Self>, owner: String) {
        let (mut loan, mut is_mirrored): (Option<Arc<Loan>>, _) = (None, false);
        while !self.has_returned_loans.load(SeqCst) {
            let (view, sent) = (self.view(), self.clock.now());
            // A leaver is called until it has taken its copies back.
            let Some(peer) = view.peers.get(&owner) else { break };
            let (session, confirmed) =
                (loan.as_ref().map(|loan| loan.session), loan.as_ref().map_or(0, |loan| loan.recall_count()));
            let Ok(Ok(Response::Renewal(renewal))) =
                timeout(LOAN_LEASE, self.call(&view, peer, Request::Renew { session, confirmed })).await
            else {
                sleep(AGAIN).await;
                continue;
            };
            if self.has_returned_loans.load(SeqCst) {
                break;
            }
            let current = loan.take().filter(|loan| loan.session == renewal.session).unwrap_or_else(|| {
                is_mirrored = false;
                self.loans.begin(&owner, renewal.session)
            });
            self.take_renewal(&current, renewal, sent);
            if !is_mirrored && self.mirrors(&view) {
                is_mirrored = true;
                self.spawn(|node| node.keep_mirroring(owner.clone(), current.clone()));
            }
            loan = Some(current);
        }
        self.return_loan(&owner).await;
    }

    /// Drops what is recalled, and only then extends the lease.
    fn take_renewal(&self, loan: &Arc<Loan>, renewal: Renewal, sent: Moment) {
        let Some(known) = loan.recall_count().checked_sub(renewal.after) else { return };
        for recall in renewal.recalls.into_iter().skip(known as usize) {
            match recall {
                Recall::Key { group, key } => {
                    self.loans.recall_key(loan, self.groups().named_key(&group, key).ok().as_ref())
                }
                Recall::Slots(slots) => self.loans.recall_slots(loan, &slots),
            }
        }
        loan.extend(sent + renewal.lease.min(LOAN_LEASE));
    }

    async fn keep_mirroring(self: Arc<Self>, owner: String, loan: Arc<Loan>) {
        while !loan.has_ended() {
            let (view, asked) = (self.view(), self.clock.now());
            let Some(peer) = view.peers.get(&owner).filter(|_| self.mirrors(&view)) else {
                sleep(LOAN_LEASE).await;
                continue;
            };
            let request = Request::Mirror { session: loan.session };
            let Ok(Response::Mirrored { recall_count, entries }) = self.call(&view, peer, request).await else {
                sleep(AGAIN).await;
                continue;
            };
            let groups = self.groups();
            let keyed = entries.iter().filter_map(|moved| {
                Some((groups.named_key(&moved.group, moved.found.record.key()).ok()?, &moved.found))
            });
            keyed.for_each(|(key, found)| self.keep_copy(&loan, recall_count, &key, found, asked));
        }
    }

    async fn return_loan(self: &Arc<Self>, owner: &str) {
        let view = self.view();
        if let Some((session, peer)) = self.loans.end(owner).zip(view.peers.get(owner)) {
            let _ = timeout(self.settings.peer_timeout(), self.call(&view, peer, Request::Return { session })).await;
        }
    }

    /// Gives every copy back, so that no write waits for this node's lease after it has gone.
    pub async fn return_loans(self: &Arc<Self>) {
        self.has_returned_loans.store(true, SeqCst);
        join_all(self.view().peers.keys().map(|owner| self.return_loan(owner))).await;
    }
}
