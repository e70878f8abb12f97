//! Running a test again in namespaces of its own, where it may change the network.

use peerfill_e2e::Network;

use crate::programs::{outcome, start};
use crate::support::share_of_the_machine;

/// Returns the network in the second run. In the first it returns `None`, once the second has passed.
pub(crate) async fn in_namespaces(test: &str) -> Option<Network> {
    let _permit = share_of_the_machine().await;
    idle_in_namespaces(test).await
}

/// As [`in_namespaces`], for a long test that is nearly idle. It keeps no heavy test waiting.
pub(crate) async fn idle_in_namespaces(test: &str) -> Option<Network> {
    if let Some(network) = Network::within_a_rerun() {
        return Some(network);
    }
    let output = outcome(start(&mut Network::rerun(test), Network::REMEDY), b"").await;
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(printed.contains("test result:"), "{errors}\nThe test did not start; {}.", Network::REMEDY);
    assert!(printed.contains("ok. 1 passed"), "{printed}{errors}");
    None
}
