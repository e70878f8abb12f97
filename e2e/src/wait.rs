//! Waiting on a condition instead of sleeping.

use std::time::{Duration, Instant};

/// How long anything may take before it counts as hung. It is no speed target: debug builds share a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Returns once `condition` holds, and panics if it does not within [`PATIENCE`].
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < PATIENCE, "waited {PATIENCE:?} in vain until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
