//! For tests, here and in the crates above.

use std::sync::Arc;

use crate::budget::Budget;
use crate::ledger::Ledger;
use crate::memory::MemoryTier;

/// A budget over an empty memory tier.
pub fn test_budget(capacity: usize) -> Budget {
    let ledger = Ledger::exact(capacity);
    Budget::new(ledger.clone(), Arc::new(MemoryTier::new(ledger, Default::default(), 64, 0)))
}
