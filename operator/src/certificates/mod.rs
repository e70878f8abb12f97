//! Certificates for rings and for the webhook: issuing them, renewing them and keeping them.

mod issue;
mod keyring;
mod ring;
mod store;
mod tls;

use std::time::{Duration, SystemTime};

pub use issue::Holder;
pub use keyring::Keyring;
pub use ring::RingCertificates;
pub use store::renewed;
pub use tls::Credentials;

/// A timer does not count the time for which its machine slept, so none runs longer than this.
pub const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}

#[cfg(test)]
pub mod tests {
    pub use super::ring::holders;
}
