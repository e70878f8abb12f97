//! What a group shows its origin, and what it checks the origin against.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};
use peerfill_crds::{Group, OriginHeader, SecretKey, document};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use xxhash_rust::xxh3::xxh3_64;

/// Each one's bytes, or why they could not be read.
pub type Secrets = BTreeMap<SecretKey, Result<Vec<u8>, String>>;

#[derive(Clone)]
pub(crate) struct Credentials {
    pub headers: HeaderMap,
    pub(crate) ca: Option<Authority>,
}

#[derive(Clone)]
pub(crate) struct Authority {
    /// Keeps apart connections that were checked against different certificates.
    pub fingerprint: u64,
    pub tls: Arc<ClientConfig>,
}

impl Credentials {
    /// No error shows a secret's contents.
    pub(crate) fn of(group: &Group, secrets: &Secrets) -> Result<Self, String> {
        let headers = group.origin_headers.iter().map(|header| parse_header(header, secrets));
        let ca = group.origin_ca.as_ref().map(|secret| parse_secret(secret, secrets, parse_authority));
        Ok(Self { headers: headers.collect::<Result<_, _>>()?, ca: ca.transpose()? })
    }
}

fn parse_secret<T>(secret: &SecretKey, secrets: &Secrets, parse: fn(&str) -> Result<T, String>) -> Result<T, String> {
    let bytes = secrets.get(secret).map_or(Err("was not read"), |read| read.as_deref().map_err(String::as_str));
    bytes
        .map_err(str::to_owned)
        .and_then(|bytes| parse(&document::to_text(bytes).unwrap_or_default()))
        .map_err(|cause| format!("the key {:?} of the secret {:?} {cause}", secret.key, secret.name))
}

fn parse_header(header: &OriginHeader, secrets: &Secrets) -> Result<(HeaderName, HeaderValue), String> {
    let one_line = |text: &str| {
        let value = HeaderValue::try_from(text.trim()).ok().filter(|value| !value.is_empty());
        value.ok_or_else(|| "is not a single line of text; it must contain only the header's full value".to_owned())
    };
    let mut value = match &header.secret {
        Some(secret) => parse_secret(secret, secrets, one_line)?,
        None => header.value.as_deref().unwrap_or_default().try_into().map_err(|error| format!("{error}"))?,
    };
    value.set_sensitive(header.secret.is_some());
    Ok((header.name.parse().map_err(|error| format!("{error}"))?, value))
}

fn parse_authority(pem: &str) -> Result<Authority, String> {
    let tls = trusting(CertificateDer::pem_slice_iter(pem.as_bytes()).filter_map(Result::ok));
    let tls = tls.ok_or("contains no certificate; put the CA certificate in it, in PEM format")?;
    Ok(Authority { fingerprint: xxh3_64(pem.as_bytes()), tls })
}

/// `None` if none of them can be a root.
pub(super) fn trusting(certificates: impl IntoIterator<Item = CertificateDer<'static>>) -> Option<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    let builder = ClientConfig::builder_with_provider(crate::net::crypto_provider());
    let builder = builder.with_safe_default_protocol_versions().ok().filter(|_| !roots.is_empty())?;
    Some(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}
