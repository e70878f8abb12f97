//! Certificates for rings and for the webhook: issuing them, renewing them and keeping them.

mod clock;
mod issue;
mod keyring;
mod ring;
mod store;
mod tls;

pub use clock::unix_seconds;
pub use issue::Holder;
pub use ring::RingCertificates;
pub use store::renewed;
