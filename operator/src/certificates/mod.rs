//! Certificates for rings and for the webhook: issuing them, renewing them and keeping them.

mod clock;
mod issue;
mod keyring;
mod ring;
mod store;
mod tls;

pub(crate) use clock::unix_seconds;
pub(crate) use issue::Holder;
pub(crate) use ring::RingCertificates;
pub(crate) use store::renewed;
