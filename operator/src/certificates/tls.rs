//! What one holder is given, and its use with rustls.

use std::sync::Arc;

use anyhow::Result;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::issue::Pair;

#[derive(Clone, PartialEq)]
pub(crate) struct Credentials {
    /// The CAs' certificates, as PEM.
    pub trusted: String,
    pub own: Pair,
}

impl Credentials {
    pub(super) fn client_config(&self) -> Result<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
        Ok(builder
            .with_root_certificates(self.roots()?)
            .with_client_auth_cert(vec![self.certificate()?], self.key()?)?)
    }

    /// Asks callers for no certificate: an API server has none to show a webhook, unless it was set up to.
    pub(crate) fn server_config(&self) -> Result<ServerConfig> {
        let builder = ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
        Ok(builder.with_no_client_auth().with_single_cert(vec![self.certificate()?], self.key()?)?)
    }

    pub(super) fn roots(&self) -> Result<RootCertStore> {
        let mut roots = RootCertStore::empty();
        for certificate in CertificateDer::pem_slice_iter(self.trusted.as_bytes()) {
            roots.add(certificate?)?;
        }
        Ok(roots)
    }

    pub(super) fn certificate(&self) -> Result<CertificateDer<'static>> {
        Ok(CertificateDer::from_pem_slice(self.own.certificate.as_bytes())?)
    }

    fn key(&self) -> Result<PrivateKeyDer<'static>> {
        // The parser's own error may quote a line of the key.
        PrivateKeyDer::from_pem_slice(self.own.key.as_bytes())
            .map_err(|_| anyhow::anyhow!("a private key is not in PEM format"))
    }
}

pub(super) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is what the nodes use")]
    Arc::new(rustls::crypto::ring::default_provider())
}
