//! Tests that have a usual size, and a larger one that takes too long for every run.

/// The second under `make soak`, and otherwise the first.
pub fn usually_or_in_a_soak(usual: usize, long: usize) -> usize {
    if std::env::var_os("PEERFILL_SOAK").is_some() { long } else { usual }
}
