//! Making one key and its certificate. Times are Unix seconds.

use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, date_time_ymd,
};
use serde::{Deserialize, Serialize};

/// Certificates are dated this far back, for a node whose clock is behind.
const SKEW: u64 = 3600;

/// Whom a certificate is for.
#[derive(Clone, Debug)]
pub(crate) struct Holder {
    /// Its DNS name.
    pub name: String,
    pub serves: bool,
    pub calls: bool,
}

/// As PEM. Not `Debug`, so that no log can show the key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pair {
    pub certificate: String,
    pub key: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Authority {
    name: String,
    pub expires: u64,
    pub pair: Pair,
}

impl Authority {
    pub(super) fn new(now: u64, expires: u64) -> Result<Self, rcgen::Error> {
        let name = format!("peerfill CA {now}");
        let key = KeyPair::generate()?;
        let certificate = authority_params(&name, now, expires).self_signed(&key)?.pem();
        Ok(Self { name, expires, pair: Pair { certificate, key: key.serialize_pem() } })
    }

    pub(super) fn issue(&self, holder: &Holder, now: u64, expires: u64) -> Result<Pair, rcgen::Error> {
        // Not the DNS name, which may be longer than a common name may.
        let mut params = params("peerfill", now, expires.min(self.expires));
        params.subject_alt_names = vec![rcgen::SanType::DnsName(holder.name.as_str().try_into()?)];
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages.extend(holder.serves.then_some(ExtendedKeyUsagePurpose::ServerAuth));
        params.extended_key_usages.extend(holder.calls.then_some(ExtendedKeyUsagePurpose::ClientAuth));
        let issuer = Issuer::new(authority_params(&self.name, now, self.expires), KeyPair::from_pem(&self.pair.key)?);
        let key = KeyPair::generate()?;
        Ok(Pair { certificate: params.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
    }
}

fn authority_params(name: &str, now: u64, expires: u64) -> CertificateParams {
    let mut params = params(name, now, expires);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn params(common_name: &str, now: u64, expires: u64) -> CertificateParams {
    /// The end of the year 9999, past which dates overflow.
    const LAST: u64 = 253_402_300_799;
    let date = |seconds: u64| date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds.min(LAST));
    let mut params = CertificateParams::default();
    params.not_before = date(now.saturating_sub(SKEW));
    params.not_after = date(expires);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}
