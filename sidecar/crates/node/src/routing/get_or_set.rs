//! A caller's side of get-or-set.

use std::time::Duration;

use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;
use tokio::time::timeout;

use super::router::Router;
use crate::command::{KeyCommand, Outcome, Read, Reply};
use crate::fill_lease::{FILL_LEASE_WAIT, LONGEST_FILL_LEASE};

/// The key's value, or else its fill lease. While another caller has the lease, this one waits.
pub(crate) async fn get_or_lease(router: &Router, key: &Key<'static>, ttl: Duration) -> Outcome {
    let wait = async {
        let mut may_ask_again = true;
        loop {
            let read = match router.fresh_here(key, &Read::plain(false), |_| true) {
                Some(found) => Reply::Value(found),
                None => router.route(key, &KeyCommand::Get { load: false }).await?,
            };
            if read.found().is_some_and(|found| !found.record.is_absence()) {
                return Ok(read);
            }
            // The owner keeps a caller waiting for a while before it answers `Busy`.
            match router.route(key, &KeyCommand::FillLease { ttl }).await {
                Ok(Reply::Busy) => {}
                // The owner was lost meanwhile. At worst this caller now waits for a lease of its own to lapse.
                Err(failure) if failure.kind == FailureKind::OutcomeUnknown && std::mem::take(&mut may_ask_again) => {}
                leased => return leased,
            }
        }
    };
    let outcome = timeout(LONGEST_FILL_LEASE + 2 * FILL_LEASE_WAIT, wait).await.unwrap_or_else(|_| {
        Err(FailureKind::Unavailable.because("other requests have held the key's fill lease for an hour; retry"))
    });
    router.env.metrics.outcomes.count_request(key.group, &outcome);
    outcome
}
