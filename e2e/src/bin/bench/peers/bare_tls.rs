//! The ceiling for a handoff: one TLS stream from another process, whose bytes are read and dropped.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use peerfill_e2e::eventually;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Peer;

static PIECE: [u8; 64 << 10] = [7; 64 << 10];

#[expect(deprecated, reason = "it must be the one that the nodes use")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// `folder` is as for `--tls-dir`.
pub(crate) async fn start(folder: &Path) -> Result<Peer> {
    let peer = Peer::spawn(|_, address| {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("bare-tls").arg(address.to_string()).arg(folder);
        Ok(command)
    })?;
    eventually("the bare sender listens", async || TcpStream::connect(peer.address()).await.is_ok()).await;
    Ok(peer)
}

/// Sends to one caller at a time, until that hangs up.
pub(crate) async fn serve(address: SocketAddr, folder: &Path) -> Result<()> {
    let certificate = CertificateDer::from_pem_file(folder.join("tls.crt"))?;
    let key = PrivateKeyDer::from_pem_file(folder.join("tls.key"))?;
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![certificate], key)?;
    let acceptor = TlsAcceptor::from(Arc::new(config));
    let listener = TcpListener::bind(address).await?;
    loop {
        if let Ok(mut stream) = acceptor.accept(listener.accept().await?.0).await {
            while stream.write_all(&PIECE).await.is_ok() {}
        }
    }
}

/// Of a stream of this many bytes from a sender whose certificate has this name.
pub(crate) async fn megabytes_a_second(sender: &Peer, ca: &Path, name: &'static str, bytes: usize) -> Result<f64> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let socket = TcpStream::connect(sender.address()).await?;
    let mut stream = TlsConnector::from(Arc::new(config)).connect(name.try_into()?, socket).await?;
    let mut buffer = PIECE.to_vec();
    let mut read = 0;
    let started = Instant::now();
    while read < bytes {
        let count = stream.read(&mut buffer).await?;
        ensure!(count > 0, "the bare sender hung up");
        read += count;
    }
    Ok(read as f64 / 1e6 / started.elapsed().as_secs_f64())
}
