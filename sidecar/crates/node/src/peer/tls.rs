//! Mutual TLS between nodes. The CA stands for the cluster, and a certificate names a role rather than an address,
//! since pods change addresses and other pods reuse them.

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use peerfill_crds::{CLIENT_NAME, MEMBER_NAME};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme, version,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use tokio_util::either::Either;

use super::network::Role;
use crate::net::crypto_provider;

/// In the order that [`Tls::new`] takes their contents.
pub const TLS_FILES: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// The default has no certificates, and fails every connection until it is renewed.
#[derive(Default)]
pub struct Tls(ArcSwapOption<Configs>);

struct Configs {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Tls {
    pub fn new(files: &[Vec<u8>; 3]) -> Result<Self, String> {
        Configs::new(files).map(|configs| Self(ArcSwapOption::from_pointee(configs)))
    }

    /// For later connections. Those that are open stay as they are, so no request fails.
    pub fn renew(&self, files: &[Vec<u8>; 3]) -> Result<(), String> {
        Configs::new(files).map(|configs| self.0.store(Some(Arc::new(configs))))
    }

    fn configs(&self) -> io::Result<Arc<Configs>> {
        self.0.load_full().ok_or_else(|| io::Error::other("this node has no certificates yet"))
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<(Stream, Role)> {
        let acceptor = TlsAcceptor::from(self.configs()?.server.clone());
        let stream = acceptor.accept(stream).await?;
        let role = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map_or(Role::Client, role_of);
        Ok((Either::Right(Box::new(stream.into())), role))
    }

    pub async fn connect(&self, stream: TcpStream) -> io::Result<Stream> {
        let connector = TlsConnector::from(self.configs()?.client.clone());
        let name = ServerName::try_from(MEMBER_NAME).map_err(io::Error::other)?;
        Ok(Either::Right(Box::new(connector.connect(name, stream).await?.into())))
    }
}

fn role_of(certificate: &CertificateDer<'_>) -> Role {
    match (ParsedCertificate::try_from(certificate), ServerName::try_from(CLIENT_NAME)) {
        (Ok(parsed), Ok(name)) if verify_server_name(&parsed, &name).is_err() => Role::Member,
        _ => Role::Client,
    }
}

fn certificates(file: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    found
        .filter(|found| !found.is_empty())
        .ok_or_else(|| format!("{file} is not a PEM certificate; use a file that starts with BEGIN CERTIFICATE"))
}

impl Configs {
    fn new([authorities, chain, key]: &[Vec<u8>; 3]) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        for authority in certificates("ca.crt", authorities)? {
            roots.add(authority).map_err(|error| {
                format!("ca.crt contains a certificate that cannot be used as a CA ({error}); replace it")
            })?;
        }
        let roots = Arc::new(roots);
        let chain = certificates("tls.crt", chain)?;
        let provider = crypto_provider();
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| "tls.key is not a PEM private key; use a key without a passphrase")?;
        let unusable = |error: rustls::Error| {
            format!(
                "tls.crt and tls.key cannot be used together ({error}); use an X.509 version 3 certificate and its \
                 matching key"
            )
        };

        let callers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|error| error.to_string())?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&version::TLS13])
            .map_err(unusable)?;
        let mut server = server
            .with_client_cert_verifier(callers)
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(unusable)?;
        server.send_tls13_tickets = 0;

        let members = Arc::new(AnyMember { roots, algorithms: provider.signature_verification_algorithms });
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&version::TLS13])
            .map_err(unusable)?;
        let mut client = client
            .dangerous()
            .with_custom_certificate_verifier(members)
            .with_client_auth_cert(chain, key)
            .map_err(unusable)?;
        client.resumption = Resumption::disabled();
        Ok(Self { server: Arc::new(server), client: Arc::new(client) })
    }
}

/// Checks all that the standard verifier does, but for the role in place of the host name.
#[derive(Debug)]
struct AnyMember {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyMember {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        between: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        verify_server_cert_signed_by_trust_anchor(&leaf.try_into()?, &self.roots, between, now, self.algorithms.all)?;
        match role_of(leaf) {
            Role::Member => Ok(ServerCertVerified::assertion()),
            Role::Client => Err(CertificateError::NotValidForName.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, leaf, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, leaf, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
