//! What the last release promised of a node. `e2e/released` has the facts, to which a release may only add.
//!
//! The flags are checked beside their parser, and `tests/processes/upgrade.rs` runs the release itself.

mod library;
mod peer;
mod samples;

use peerfill_e2e::released::{assert_kept, metric_facts};
use peerfill_node::groups::Groups;
use peerfill_node::metrics::Metrics;
use peerfill_store::{Ledger, MemoryTier};

#[test]
fn the_metrics_keep_their_names_and_labels() {
    let metrics = Metrics::new(&MemoryTier::new(Ledger::exact(1 << 20), Default::default(), 64, 0));
    metrics.track(&Groups::default().changed_to(&Default::default(), &Default::default(), Default::default()));
    assert_kept("metrics.txt", metric_facts(&metrics.encode().unwrap(), &["version"]));
}
